"""SIITA's default optimizer, whose steps are scaled to the values and the features."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from siita_jax.algebra.likelihoods import Likelihood, identity
from siita_jax.algebra.moments import Moments
from siita_jax.algebra.side import Features, Side, map_values, times, transposed_times
from siita_jax.algebra.tucker import OwnRows, Params
from siita_jax.backend.arrays import add_rows, float_type
from siita_jax.backend.entries import Window

# Shares of the values' spread, chosen by validation error on ratings. Adagrad's steps shrink as a row is seen again,
# which suits rows of their own: most are seen rarely, and a few all the time.
_ADAM_STEP, _ADAGRAD_STEP = 0.003, 0.03
_ADAGRAD_START = 100.0  # Without it, a row's first entry would move it as far as a thousand do.
_UNDER_THE_ROOT = 1e-24  # A row without entries has no gradient, and the root of 0 has no derivative.
_SHARED_STEP = 0.3  # Beside own rows, a feature moves many rows at once, so it moves slowly.
_ADAGRAD_LEVEL = 2.0  # A row's level is worth learning faster than its tastes.
_WIDEST = 3.0  # The most for the spread of log odds or logs, unless their level is larger.
_WHOLE_STEP, _FEWEST = 0.9, 4  # A row has a step to itself with more than this share of its entries, and this many.
_HASTE, _STEPS_AT_FULL_PACE, _SLOWEST = 10.0, 16, 0.02


def default_step(own_rows: bool) -> float:
    return _ADAGRAD_STEP if own_rows else _ADAM_STEP


def default_rule(own_rows: bool, relative_step: float | Array | None) -> optax.GradientTransformation:
    step = default_step(own_rows) if relative_step is None else relative_step
    return optax.adagrad(step, _ADAGRAD_START) if own_rows else optax.adam(step, eps_root=_UNDER_THE_ROOT)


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


class Scores(NamedTuple):
    """The values so far, on the scale of the model's scores. `size` is their root mean square.

    `stiffness` is how much the loss of a typical entry rises, twice over, if its score is off by the `spread`.
    """

    level: Array
    size: Array
    spread: Array
    stiffness: Array
    entries: Array

    @classmethod
    def of(cls, values: Moments, likelihood: Likelihood) -> "Scores":
        size = jnp.sqrt(values.mean**2 + values.variance)
        size = jnp.where(size > 0, size, 1)
        # A handful of values says little about the spread, so their size stands in for a few more.
        spread = jnp.sqrt(values.variance + size**2 / (1 + values.weight) ** 2)
        if likelihood.mean is identity:
            return cls(values.mean, size, spread, spread**2, values.weight)
        level = likelihood.link(values.mean)
        mean, slope = jax.jvp(likelihood.mean, (level[None],), (jnp.ones_like(level[None]),))
        spread = jnp.minimum(spread / slope[0], jnp.maximum(_WIDEST, jnp.abs(level)))
        curvature = jax.grad(jax.grad(lambda score: likelihood.loss(score[None], mean)[0]))(level)
        return cls(
            level, jnp.hypot(level, spread), spread, jnp.where(curvature > 0, curvature, 1) * spread**2, values.weight
        )


def _units(params: Params, side: Side, level: Array, spread: Array) -> Params:
    """How far each parameter must move to shift the predictions by the values' spread."""

    def of(features: Features | None, factor: Any) -> Any:
        if isinstance(factor, OwnRows):
            return OwnRows(_SHARED_STEP * of(features, factor.shared), of(None, factor.own))
        # The first column multiplies the mean, which may be far larger than the spread.
        return feature_units(features) * jnp.ones(factor.shape[1], factor.dtype).at[0].set(level)

    return Params(spread, tuple(map(of, side, params.factors)))


def _paces(params: Params, window: Window, side: Side, entries: Array) -> Params:
    """A factor on each parameter's step. It is 1, unless one row has all of the step's entries, as a time has.

    That row gets these K steps and no others, so it must move fast. The other parameters must slow down as entries
    pile up: the rows of earlier times are never learned again, and hold only while the rest stays as it was.
    """

    def is_whole(mode: int, rows: int) -> Array:
        zeros = jnp.zeros(rows, float_type())
        weights = window.across_devices(
            window.fold(lambda sums, c: add_rows(sums, c.indices[:, mode], c.weights), zeros)
        )
        return ((weights > _WHOLE_STEP * weights.sum()) & (weights > _FEWEST))[:, None]

    modes = enumerate(zip(side, params.factors))
    masks = [
        is_whole(n, len(u)) if features is None and len(u) > 2 else jnp.zeros((1, 1), bool)
        for n, (features, u) in modes
    ]
    share = window.sum(lambda chunk: chunk.weights.sum()) / entries
    slow = jnp.where(
        jnp.stack([mask.any() for mask in masks]).any(), jnp.clip(_STEPS_AT_FULL_PACE * share, _SLOWEST, 1), 1
    )
    return Params(slow, tuple(jnp.where(mask, _HASTE, slow) for mask in masks))


def in_units(
    rule: optax.GradientTransformation, params: Params, window: Window, side: Side, scores: Scores, own_rows: bool
) -> optax.GradientTransformation:
    """`rule`, as it would act if the values had a spread of 1 and so did each parameter's effect on them."""
    units = _units(params, side, scores.spread / scores.size * (_ADAGRAD_LEVEL if own_rows else 1), scores.spread)
    steps = units if own_rows else jax.tree.map(jnp.multiply, units, _paces(params, window, side, scores.entries))

    def update(gradient: Any, state: optax.OptState, params: Any = None) -> tuple[Any, optax.OptState]:
        change, state = rule.update(
            jax.tree.map(lambda g, unit: g * (unit / scores.stiffness), gradient, units), state, params
        )
        return jax.tree.map(jnp.multiply, change, steps), state

    return optax.GradientTransformation(rule.init, update)
