"""Empirical Bayes for one mode's prior: a random-effects regression of each coordinate of its rows on their features.

Each row enters through its `weight` and `vote`, with the row itself integrated out. Only products with the
side matrix are needed, so wide sparse features cost their non-zeros.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from siita_jax.algebra.side import Features, SparseMatrix, map_values, scale_columns, times, transposed_times

_SOLVER_STEPS = 5
_SLOPE_DOUBT = 12  # Features' worth of trust in the first guess at the slopes' variance.
_SLOPE_SHARE = 0.22  # That guess, as a share of the rows' variance.


class Line(NamedTuple):
    """Row i ~ N(intercept + A[i]·slopes, variance), with the variances relative to a unit."""

    intercept: Array  # (D,)
    slopes: Array  # (features, D)
    variance: Array  # (D,)
    slope_variance: Array  # (D,)


class Hyperprior(NamedTuple):
    """Per coordinate. `rows` is how many rows the guess at `variance` is worth."""

    mean: Array
    mean_precision: Array
    variance: Array
    rows: Array
    free: np.ndarray

    @property
    def slope_variance(self) -> Array:
        return _SLOPE_SHARE * self.variance


def _standardised(features: Features, observed: Array) -> tuple[Features, Array, Array]:
    """The features on a common scale over the observed rows, with the centres and multipliers used.

    Dividing the squares by the count of non-zeros gives a number unit variance and leaves a 0/1 flag alone,
    so a rare category gets no wider a prior than a common one.
    """
    rows = jnp.maximum(observed.sum(), 1)
    filled = transposed_times(map_values(features, lambda a: (a != 0).astype(a.dtype)), observed)[:, 0]
    squares = transposed_times(map_values(features, jnp.square), observed)[:, 0]
    centres, spreads = jnp.zeros_like(squares), squares
    if not isinstance(features, SparseMatrix):
        centres = transposed_times(features, observed)[:, 0] / rows
        features = features - centres
        spreads = transposed_times(features**2, observed)[:, 0]
    varies = spreads > 1e-10 * squares
    multipliers = jnp.where(varies, lax.rsqrt(jnp.where(varies, spreads / jnp.maximum(filled, 1), 1)), 0)
    return scale_columns(features, multipliers), centres, multipliers


def _conjugate_gradients(apply: Callable[[Array], Array], target: Array, start: Array, preconditioner: Array) -> Array:
    """A few steps on independent systems, one per column. The warm start does the rest over time."""

    def ratio(a: Array, b: Array) -> Array:
        return jnp.where(b > 1e-30, a, 0) / jnp.maximum(b, 1e-30)

    def improve(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, size_before = carry
        size = (preconditioner * residual**2).sum(0)
        direction = preconditioner * residual + ratio(size, size_before) * direction
        applied = apply(direction)
        length = ratio(size, (direction * applied).sum(0))
        return solution + length * direction, residual - length * applied, direction, size

    zeros = jnp.zeros_like(start)
    return lax.fori_loop(0, _SOLVER_STEPS, improve, (start, target - apply(start), zeros, zeros[0]))[0]


def regress(
    line: Line, weight: Array, vote: Array, observed: Array, features: Features | None, hyper: Hyperprior, unit: Array
) -> tuple[Line, Array]:
    """One round of updates to the means and variances; also returns the rows' departures, relative to `unit`.

    `weight`, (rows, D), is the precision of a row's own evidence, and `vote` that times the value it points to.
    The variances follow MacKay's rule, which needs far fewer rounds than EM's.
    """
    own_weight = (weight * unit) * unit
    shrink = 1 / (1 + line.variance * own_weight)
    weight, vote = own_weight * shrink, vote * unit * shrink
    total = weight.sum(0) + hyper.mean_precision

    def intercept_for(effect: Array) -> Array:
        return ((vote - weight * effect).sum(0) + hyper.mean_precision * hyper.mean) / total

    effect = centring = jnp.zeros_like(total)
    effective = weight
    if features is not None:
        standard, centres, multipliers = _standardised(features, observed.astype(unit.dtype)[:, None])
        squared = map_values(standard, jnp.square)
        # The slopes' posterior variances, with the other slopes of a row counted as added noise.
        uncertainty = 1 / (transposed_times(squared, weight) + 1 / line.slope_variance)
        effective = weight / (1 + weight * times(squared, uncertainty))
        certainty = transposed_times(squared, effective) * line.slope_variance

        def normal_equations(slopes: Array) -> Array:
            weighted = weight * times(standard, slopes)
            weighted -= weight * weighted.sum(0) / total
            return transposed_times(standard, weighted) + slopes / line.slope_variance

        target = transposed_times(standard, vote - weight * intercept_for(effect))
        to_raw = multipliers[:, None] * unit * hyper.free
        start = jnp.where(to_raw > 0, line.slopes, 0) / jnp.where(to_raw > 0, to_raw, 1)
        slopes = _conjugate_gradients(normal_equations, target, start, uncertainty)
        effect, centring = times(standard, slopes), centres @ (slopes * to_raw)
        determined = (certainty / (1 + certainty)).sum(0)
        slope_variance = ((slopes**2).sum(0) + _SLOPE_DOUBT * hyper.slope_variance) / (determined + _SLOPE_DOUBT)
        line = line._replace(slopes=slopes * to_raw, slope_variance=slope_variance)

    intercept = intercept_for(effect)
    departures = line.variance * (vote - weight * (intercept + effect))
    determined = line.variance * effective.sum(0)
    variance = ((departures**2).sum(0) + hyper.rows * hyper.variance) / (determined + hyper.rows)
    intercept = jnp.where(hyper.free, intercept * unit - centring, hyper.mean * unit)
    return line._replace(intercept=intercept, variance=jnp.where(hyper.free, variance, hyper.variance)), departures
