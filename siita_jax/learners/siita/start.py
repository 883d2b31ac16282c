"""Where SIITA starts: line 1 of Algorithm 1, or a start that is scaled to the data.

Each factor's first column then starts at embeddings of 1 and the core's first cell at the mean value, so
predictions start at the mean for any rank. The other columns start small and random.
"""

from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from siita_jax.algebra.hashing import drawn
from siita_jax.algebra.moments import Moments
from siita_jax.algebra.side import Features, Side, scale_columns, times, transposed_times
from siita_jax.algebra.tucker import OwnRows, Params
from siita_jax.learners.siita.scaling import feature_units, magnitudes

Start = Literal["scaled", "unit", "uniform"]
_JITTER = 0.1  # Enough for the columns to part ways, and too little to move the predictions.


def _towards_one(features: Features | None, units: Array) -> Array:
    """The u whose embedding A·u is nearest to a column of ones."""
    if features is None:
        return units
    scaled = scale_columns(features, units[:, 0])
    target = transposed_times(scaled, jnp.ones((features.shape[0], 1), units.dtype))
    u, _ = jax.scipy.sparse.linalg.cg(
        lambda v: transposed_times(scaled, times(scaled, v)) + 1e-3 * v, target, maxiter=20
    )
    return u * units


def factor_shapes(ranks: Sequence[int], capacity: Sequence[int], side: Side) -> list[tuple[int, int]]:
    return [(rows if a is None else a.shape[1], r) for r, rows, a in zip(ranks, capacity, side)]


def uniform_start(key: Array, ranks: Sequence[int], capacity: Sequence[int], side: Side) -> Params:
    """The authors' start: every parameter from U[0, 1)."""
    shapes = [tuple(ranks), *factor_shapes(ranks, capacity, side)]
    core, *factors = drawn(jax.random.uniform, key, shapes)
    return Params(core, tuple(factors))


def unit_start(key: Array, ranks: Sequence[int], capacity: Sequence[int], side: Side) -> Params:
    """A start whose predictions are near 1."""
    shapes = [tuple(ranks), *factor_shapes(ranks, capacity, side)]
    core, *noises = drawn(jax.random.normal, key, shapes)
    factors = []
    for features, noise in zip(side, noises):
        units = feature_units(features)
        factors.append((_JITTER * units * noise).at[:, :1].set(_towards_one(features, units)))
    return Params((core / sum(ranks) ** 0.5).at[(0,) * len(ranks)].set(1), tuple(factors))


def scaled_core(unit_core: Array, values: Moments) -> Array:
    return (unit_core * magnitudes(values)[1]).at[(0,) * unit_core.ndim].set(values.mean)


def with_own_rows(params: Params, capacity: Sequence[int], side: Side, hold_the_level: bool) -> Params:
    """A row's own term starts at 0, so one that has no entry yet is predicted from its features.

    If they `hold_the_level`, the first column's 1 moves into the own terms, since no mix of features need give it.
    """

    def split(shared: Array, rows: int) -> OwnRows:
        is_level = hold_the_level & (jnp.arange(shared.shape[1]) == 0)
        return OwnRows(shared * ~is_level, jnp.zeros((rows, shared.shape[1]), shared.dtype) + is_level)

    modes = zip(params.factors, capacity, side)
    return Params(params.core, tuple(u if a is None else split(u, rows) for u, rows, a in modes))
