"""SIITA's start and default step, both scaled to the data.

Each factor's first column starts at embeddings of 1 and the core's first cell at the mean value, so
predictions start at the mean for any rank. The other columns start small and random.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from siita_jax.algebra.arrays import float_type
from siita_jax.algebra.moments import Moments
from siita_jax.algebra.side import Features, Side, map_values, scale_columns, times, transposed_times
from siita_jax.algebra.tucker import Params

JITTER = 0.1
RELATIVE_STEP = 0.003


def feature_units(features: Features | None) -> Array:
    """Per feature, the change in U that moves a typical embedding by about 1, as a column."""
    if features is None:
        return jnp.ones((1, 1), float_type())
    ones = jnp.ones((features.shape[0], 1), float_type())
    present = map_values(features, lambda a: (a != 0).astype(a.dtype))
    counts = transposed_times(present, ones)
    squares = transposed_times(map_values(features, jnp.square), ones)
    sizes = jnp.sqrt(jnp.where(counts > 0, squares / jnp.maximum(counts, 1), 1))
    rows_with_features = jnp.sum(times(present, jnp.ones_like(counts)) > 0)
    per_row = jnp.maximum(counts.sum() / jnp.maximum(rows_with_features, 1), 1)
    return 1 / (sizes * jnp.sqrt(per_row))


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
    core, *factors = map(jax.random.uniform, jax.random.split(key, len(shapes)), shapes)
    return Params(core, tuple(factors))


def unit_start(key: Array, ranks: Sequence[int], capacity: Sequence[int], side: Side) -> Params:
    """A start whose predictions are near 1."""
    shapes = [tuple(ranks), *factor_shapes(ranks, capacity, side)]
    core, *noises = map(jax.random.normal, jax.random.split(key, len(shapes)), shapes)
    factors = []
    for features, noise in zip(side, noises):
        units = feature_units(features)
        factors.append((JITTER * units * noise).at[:, :1].set(_towards_one(features, units)))
    return Params((core / sum(ranks) ** 0.5).at[(0,) * len(ranks)].set(1), tuple(factors))


def _magnitudes(values: Moments) -> tuple[Array, Array]:
    """The values' root mean square and their spread, both positive."""
    size = jnp.sqrt(values.mean**2 + values.variance)
    size = jnp.where(size > 0, size, 1)
    # A handful of values says little about the spread, so their size stands in for a few more.
    return size, jnp.sqrt(values.variance + size**2 / (1 + values.weight) ** 2)


def scaled_core(unit_core: Array, values: Moments) -> Array:
    return (unit_core * _magnitudes(values)[1]).at[(0,) * unit_core.ndim].set(values.mean)


def step_units(params: Params, units: Sequence[Array], values: Moments) -> tuple[Params, Array]:
    """How far each parameter must move to shift predictions by the values' spread, and the loss's scale."""
    size, spread = _magnitudes(values)
    # The first columns multiply the mean, which may be far larger than the spread.
    factors = [unit * jnp.ones(u.shape[1], u.dtype).at[0].set(spread / size) for unit, u in zip(units, params.factors)]
    return Params(spread, tuple(factors)), spread**2
