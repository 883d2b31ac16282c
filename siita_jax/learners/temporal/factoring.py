"""The shared part of the model, Σ w·x, as a Tucker pair. Runs on the host."""

import math
from collections.abc import Sequence

import numpy as np
import scipy
from jax import Array

from siita_jax import limits
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import pad_rows
from siita_jax.backend.compilation import bucket
from siita_jax.backend.routes import hosted_or_compiled
from siita_jax.learners.base import Decomposition
from siita_jax.learners.temporal import predictive, shared
from siita_jax.learners.temporal.state import Settings, TemporalState

_ALL_COMBINATIONS = 2**17  # Of more ids, only the combinations that have readings are included.
_WIDEST = 64  # Columns of an id mode's factor; the core grows with their product.
_DENSE_ROWS = 2**10  # Up to here a dense solver is the quicker.


def _parts(settings: Settings, state: TemporalState, ids: Array, steps: Array, side: Side) -> tuple[Array, Array]:
    series, posterior, *_ = predictive.series_at(settings, state, ids, side)[0]
    loadings = series.scale[:, None] * posterior.mean[:, np.r_[0, settings.given : settings.size]]
    x = shared.latents_at(settings, state.parameters.dynamics, state.latents, steps).mean
    return loadings + series.centre[:, None] * (np.arange(loadings.shape[1]) == 0), x


_compiled_parts = hosted_or_compiled(_parts, static_argnums=0)


def shared_part(
    settings: Settings, state: TemporalState, steps: np.ndarray, side: Side
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ids of the series, their loadings, and what those multiply at `steps`: a constant, and the components."""
    shape = settings.ids(np.asarray(state.layout.shape).tolist())
    ids = np.asarray(state.series.keys)[: state.series.count]
    if len(shape) == 1 or math.prod(shape) <= _ALL_COMBINATIONS:
        ids = np.indices(shape, np.int32).reshape(len(shape), -1).T
    padded = (pad_rows(array.astype(np.int32), bucket(len(array))) for array in (ids, steps))
    loadings, x = map(np.asarray, _compiled_parts(settings, state, *padded, side))
    return ids, loadings[: len(ids)].astype(float), np.column_stack([np.ones(len(steps)), x[: len(steps)]])


def _leading_vectors(ids: np.ndarray, loadings: np.ndarray, mode: int, rows: int, width: int) -> np.ndarray:
    """Those of the loadings' unfolding along one mode, each with its largest entry positive."""
    size = loadings.shape[1]
    others = np.unique(np.delete(ids, mode, 1), axis=0, return_inverse=True)[1].reshape(-1, 1)
    places = ids[:, mode].repeat(size), (others * size + np.arange(size)).ravel()
    unfolding = scipy.sparse.csr_array((loadings.ravel(), places), (rows, (others.max() + 1) * size))
    if rows <= _DENSE_ROWS:
        vectors = np.linalg.eigh((unfolding @ unfolding.T).toarray())[1]
    elif unfolding.shape[1] <= _DENSE_ROWS:
        vectors = np.linalg.svd(unfolding.toarray(), full_matrices=False)[0][:, ::-1]
    else:
        vectors = scipy.sparse.linalg.svds(unfolding, width, v0=np.ones(min(unfolding.shape)))[0]
    vectors = vectors[:, ::-1][:, :width]
    return vectors * np.sign(vectors[np.abs(vectors).argmax(0), np.arange(vectors.shape[1])])


def tucker(ids: np.ndarray, loadings: np.ndarray, x: np.ndarray, shape: Sequence[int], time_mode: int) -> Decomposition:
    """`shape` is that of the id modes. One of them has the loadings as its factor; several, their higher-order SVD."""
    size = loadings.shape[1]
    core, factors = np.eye(size), [loadings]
    if len(shape) > 1:
        width = max(min(_WIDEST, int((limits.MAX_CORE_CELLS / 16 / size) ** (1 / len(shape)))), 1)
        factors = [_leading_vectors(ids, loadings, mode, rows, width) for mode, rows in enumerate(shape)]
        widths = [factor.shape[1] for factor in factors]
        core = np.zeros((math.prod(widths[:-1]), widths[-1] * size))
        for part in np.array_split(np.arange(len(ids)), len(ids) * len(core) // 2**22 + 1):
            left = np.ones((len(part), 1))
            for factor, rows in zip(factors[:-1], ids[part].T):
                left = (left[:, :, None] * factor[rows][:, None]).reshape(len(part), -1)
            core += left.T @ (factors[-1][ids[part, -1]][:, :, None] * loadings[part, None]).reshape(len(part), -1)
        core = core.reshape(*widths, size)
    return np.moveaxis(core, -1, time_mode), [*factors[:time_mode], x, *factors[time_mode:]]
