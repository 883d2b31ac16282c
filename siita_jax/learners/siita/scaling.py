"""SIITA's default optimizer, whose steps are scaled to the values and the features."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from siita_jax.algebra.moments import Moments
from siita_jax.algebra.side import Features, Side, map_values, times, transposed_times
from siita_jax.algebra.tucker import OwnRows, Params
from siita_jax.backend.arrays import float_type

# Shares of the values' spread, chosen by validation error on ratings. Adagrad's steps shrink as a row is seen again,
# which suits rows of their own: most are seen rarely, and a few all the time.
_ADAM_STEP, _ADAGRAD_STEP = 0.003, 0.03
_ADAGRAD_START = 100.0  # Without it, a row's first entry would move it as far as a thousand do.
_SHARED_STEP = 0.3  # Beside own rows, a feature moves many rows at once, so it moves slowly.
_ADAGRAD_LEVEL = 2.0  # A row's level is worth learning faster than its tastes.


def default_step(own_rows: bool) -> float:
    return _ADAGRAD_STEP if own_rows else _ADAM_STEP


def default_rule(own_rows: bool, relative_step: float | Array | None) -> optax.GradientTransformation:
    step = default_step(own_rows) if relative_step is None else relative_step
    return optax.adagrad(step, _ADAGRAD_START) if own_rows else optax.adam(step)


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


def magnitudes(values: Moments) -> tuple[Array, Array]:
    """The values' root mean square and their spread, both positive."""
    size = jnp.sqrt(values.mean**2 + values.variance)
    size = jnp.where(size > 0, size, 1)
    # A handful of values says little about the spread, so their size stands in for a few more.
    return size, jnp.sqrt(values.variance + size**2 / (1 + values.weight) ** 2)


def _units(params: Params, side: Side, level: Array, spread: Array) -> Params:
    """How far each parameter must move to shift the predictions by the values' spread."""

    def of(features: Features | None, factor: Any) -> Any:
        if isinstance(factor, OwnRows):
            return OwnRows(_SHARED_STEP * of(features, factor.shared), of(None, factor.own))
        # The first column multiplies the mean, which may be far larger than the spread.
        return feature_units(features) * jnp.ones(factor.shape[1], factor.dtype).at[0].set(level)

    return Params(spread, tuple(map(of, side, params.factors)))


def in_units(
    rule: optax.GradientTransformation, params: Params, side: Side, values: Moments, own_rows: bool
) -> optax.GradientTransformation:
    """`rule`, as it would act if the values had a spread of 1 and so did each parameter's effect on them."""
    size, spread = magnitudes(values)
    units = _units(params, side, spread / size * (_ADAGRAD_LEVEL if own_rows else 1), spread)

    def update(gradient: Any, state: optax.OptState, params: Any = None) -> tuple[Any, optax.OptState]:
        change, state = rule.update(
            jax.tree.map(lambda g, unit: g * (unit / spread**2), gradient, units), state, params
        )
        return jax.tree.map(jnp.multiply, change, units), state

    return optax.GradientTransformation(rule.init, update)
