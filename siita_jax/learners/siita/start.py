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
from siita_jax.algebra.side import Features, Side, scale_columns, times, transposed_times
from siita_jax.algebra.tucker import OwnRows, Params
from siita_jax.learners.siita.scaling import Scores, feature_units

Start = Literal["scaled", "unit", "uniform"]
_JITTER = 0.1  # Enough for the columns to part ways, and too little to move the predictions.
_CP_TERM = 2.5e-5  # So small that the components emerge one at a time, and do not all chase the same error.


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


def uniform_start(key: Array, ranks: Sequence[int], capacity: Sequence[int], side: Side, is_cp: bool) -> Params:
    """The authors' start: every parameter from U[0, 1)."""
    shapes = [tuple(ranks[:1] if is_cp else ranks), *factor_shapes(ranks, capacity, side)]
    core, *factors = drawn(jax.random.uniform, key, shapes)
    return Params(core, tuple(factors))


def unit_start(key: Array, ranks: Sequence[int], capacity: Sequence[int], side: Side, is_cp: bool) -> Params:
    """A start whose predictions are near 1."""
    shapes = [tuple(ranks[:1] if is_cp else ranks), *factor_shapes(ranks, capacity, side)]
    core, *noises = drawn(jax.random.normal, key, shapes)
    factors, jitter = [], _CP_TERM ** (1 / len(ranks)) if is_cp else _JITTER
    for features, noise in zip(side, noises):
        units = feature_units(features)
        factors.append((jitter * units * noise).at[:, :1].set(_towards_one(features, units)))
    core = jnp.ones_like(core) if is_cp else core / sum(ranks) ** 0.5
    return Params(core.at[(0,) * core.ndim].set(1), tuple(factors))


def scaled_start(unit: Params, scores: Scores) -> Params:
    core, (first, *others) = unit.core * scores.spread, unit.factors
    if core.ndim == len(unit.factors):
        return unit._replace(core=core.at[(0,) * core.ndim].set(scores.level))
    # A CP core stays as it starts, so a level of 0 in it would cost a component.
    first = jax.tree.map(lambda table: table.at[:, 0].multiply(jnp.abs(scores.level) / scores.size), first)
    return Params(core.at[0].set(jnp.where(scores.level < 0, -scores.size, scores.size)), (first, *others))


def with_own_rows(params: Params, capacity: Sequence[int], side: Side, hold_the_level: bool) -> Params:
    """A row's own term starts at 0, so one that has no entry yet is predicted from its features.

    If they `hold_the_level`, the first column's 1 moves into the own terms, since no mix of features need give it.
    """

    def split(shared: Array, rows: int) -> OwnRows:
        is_level = hold_the_level & (jnp.arange(shared.shape[1]) == 0)
        return OwnRows(shared * ~is_level, jnp.zeros((rows, shared.shape[1]), shared.dtype) + is_level)

    modes = zip(params.factors, capacity, side)
    return Params(params.core, tuple(u if a is None else split(u, rows) for u, rows, a in modes))
