"""The simple answers that use covariates or side tables."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy

from siita_jax.algebra import smoothness
from siita_jax.algebra.process import Process
from siita_jax.learners import effects
from siita_jax.learners.estimator import Belief
from siita_jax.learners.observations import Axes, Observations
from siita_jax.learners.offsets import OFFSETS, Offsets
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.schema import Mode, Schema
from siita_jax.tasks import nearby
from siita_jax.tasks.known import Answer

LINE, LINE_AND_OFFSETS = "a line in the covariates", "a line in the covariates with offsets for pairs of ids"
SMOOTH = "a kernel regression on the side tables"
NAMES = (LINE, LINE_AND_OFFSETS, SMOOTH, nearby.NEARBY)
_BINS, _MOST_PAIRS, _MOST_ROWS = 16, 28, 2**18
_MOST_WORK = 2**22  # Cells of the whole tensor × ids with features.
_NOISE, _MOST_STEPS = 0.04, 150  # The first is a share of the variance.


def _bare(mean: np.ndarray) -> Belief:
    return Belief(mean, None)  # type: ignore[arg-type]


def _on_use(make: Callable[[], Answer]) -> Answer:
    made = functools.cache(make)
    return lambda cells: made()(cells)


def _line(axes: Axes, rows: Observations) -> Answer:
    found = effects.pooled(rows, axes.categorical)
    return lambda cells: _bare(np.asarray(found.of(cells.covariates)))


def _line_and_offsets(axes: Axes, rows: Observations) -> Answer:
    """Covariates are cut into bins that count as ids, so the offsets also give their bends and their interactions."""
    line = effects.beside_offsets(rows := rows.only(slice(None, None, rows.size // _MOST_ROWS + 1)), axes.categorical)
    shares = np.linspace(0, 1, _BINS + 1)[1:-1]
    edges = [
        np.unique(column if is_category else np.quantile(np.nan_to_num(column), shares))
        for column, is_category in zip(rows.covariates.T, axes.categorical)
    ]
    columns = range(len(axes.shape) + len(edges))
    terms = [*itertools.combinations(columns, 1), *itertools.islice(itertools.combinations(columns, 2), _MOST_PAIRS)]

    def keys(cells: Observations) -> list[np.ndarray]:
        ids = [*cells.indices.T.astype(np.int64), *map(np.searchsorted, edges, cells.covariates.T)]
        return [functools.reduce(lambda a, b: a << 31 | b, (ids[n] for n in term)) for term in terms]

    known, numbers = zip(*(np.unique(column, return_inverse=True) for column in keys(rows)))
    offsets = Offsets(line.taken_from(rows)._replace(indices=np.transpose(numbers)))

    def answer(cells: Observations) -> Belief:
        places = ((own, wanted, np.searchsorted(own, wanted)) for own, wanted in zip(known, keys(cells)))
        found = [np.where(own.take(at, mode="clip") == wanted, at, len(own)) for own, wanted, at in places]
        return _bare(line.of(cells.covariates) + offsets.predictions([OFFSETS], np.transpose(found))[OFFSETS])

    return answer


def of_covariates(axes: Axes, rows: Observations) -> dict[str, Answer]:
    makers = {LINE: _line, LINE_AND_OFFSETS: _line_and_offsets} if axes.categorical else {}
    return {name: _on_use(functools.partial(make, axes, rows)) for name, make in makers.items()}


def of_numbers(schema: Schema, axes: Axes, rows: Observations) -> dict[str, Answer]:
    if not (axes.nearby and rows.size):
        return {}
    return {nearby.NEARBY: _on_use(functools.partial(nearby.answer, schema, axes, Process(*axes.nearby), rows))}


def _kernel(mode: Mode, ids: np.ndarray) -> np.ndarray:
    assert mode.side is not None
    points, is_described = (
        mode.side.for_rows(mode.ids[ids], len(mode.side.features), False),
        positions(mode.side.ids, mode.ids[ids]) >= 0,
    )
    length = smoothness.typical_distance(smoothness.squared_distances(points, points))
    found = smoothness.Kernel.of_length(smoothness.EXPONENTIAL, length)(points, points)
    return np.maximum(found * np.outer(is_described, is_described), np.eye(len(ids)))


def of_side_tables(schema: Schema, rows: Observations) -> dict[str, Answer]:
    """For a small tensor: a Gaussian process over its cells, whose kernel is Πₙ (1 + Kₙ)/2.

    On few entries it is surer than learned factors. The kernel is a Kronecker product, so a step costs little.
    """
    shape = rows.indices.max(0, initial=0) + 1
    described = sum(int(size) for size, mode in zip(shape, schema.modes) if mode.side)
    if not 0 < math.prod(shape.tolist()) * described <= _MOST_WORK or not rows.size:
        return {}

    def fitted() -> Answer:
        kernels = [_kernel(mode, np.arange(size)) if mode.side else None for size, mode in zip(shape, schema.modes)]
        places, mean = np.ravel_multi_index(tuple(rows.indices.T), shape), np.average(rows.values, weights=rows.weights)

        def smoothed(weights: np.ndarray) -> np.ndarray:
            tensor = np.bincount(places, weights, shape.prod()).reshape(shape)
            for n, kernel in enumerate(kernels):
                alike = tensor if kernel is None else np.moveaxis(np.tensordot(kernel, tensor, (1, n)), 0, n)
                tensor = (tensor.sum(n, keepdims=True) + alike) / 2
            return tensor

        system = scipy.sparse.linalg.LinearOperator(
            (rows.size, rows.size), lambda w: smoothed(w).ravel()[places] + _NOISE / rows.weights * w, dtype=float
        )
        tensor = mean + smoothed(scipy.sparse.linalg.cg(system, rows.values - mean, rtol=1e-3, maxiter=_MOST_STEPS)[0])
        for n in range(len(shape)):  # A last row, for any later id.
            tensor = np.concatenate([tensor, tensor.mean(n, keepdims=True)], n)
        return lambda cells: _bare(tensor[tuple(np.minimum(cells.indices, shape).T)])

    return {SMOOTH: _on_use(fitted)}
