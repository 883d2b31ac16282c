"""Empirical Bayes for one mode's prior: a random-effects regression of each coordinate of its rows on their features.

Each row enters through its `weight` and `information`, with the row itself integrated out. Only products with the
side matrix are needed, so wide sparse features cost their non-zeros.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from siita_jax.algebra.side import Features, map_values, rows_times, scale_columns, times, transposed_times
from siita_jax.backend.arrays import rsqrt, xp
from siita_jax.backend.loops import iterate
from siita_jax.backend.sparse import SparseMatrix

Across = Callable[[Array], Array]
_SOLVER_STEPS = 5  # The next round goes on from where these end.
_SLOPE_GUESS_WORTH = 12  # Features' worth of trust in the first guess at the slopes' variance.
_SLOPE_SHARE = 0.22  # That guess, as a share of the rows' variance.
_NEARBY = 0.25  # In prior deviations. A tenth slows the learning of features' effects.
_TINY = 1e-12  # Its square, in a derivative, still fits float32.


class Line(NamedTuple):
    """Row i ~ N(intercept + A[i]·slopes, variance), with the variances relative to a unit."""

    intercept: Float[Array, " D"]
    slopes: Float[Array, "features D"]
    variance: Float[Array, " D"]
    slope_variance: Float[Array, " D"]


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


def expected_rows(line: Any, features: Features | None, index: Array | None) -> Array:
    """The prior means of these rows, or of all, from anything with an `intercept` and `slopes`."""
    if features is None:
        return xp.broadcast_to(line.intercept, (1 if index is None else len(index), len(line.intercept)))
    return line.intercept + (
        times(features, line.slopes) if index is None else rows_times(features, index, line.slopes)
    )


def _standardised(features: Features, observed: Array, rows: Array, across: Across) -> tuple[Features, Array, Array]:
    """The features on a common scale over the observed rows, with the centres and multipliers used.

    Dividing the squares by the count of non-zeros gives a number unit variance and leaves a 0/1 flag alone,
    so a rare category gets no wider a prior than a common one.
    """

    def total(features: Features) -> Array:
        return across(transposed_times(features, observed))[:, 0]

    filled = total(map_values(features, lambda a: (a != 0).astype(a.dtype)))
    squares = total(map_values(features, xp.square))
    centres, spreads = xp.zeros_like(squares), squares
    if not isinstance(features, SparseMatrix):
        centres = total(features) / rows
        features = features - centres
        spreads = total(features**2)
    varies = spreads > 1e-10 * squares
    multipliers = xp.where(varies, rsqrt(xp.where(varies, spreads / xp.maximum(filled, 1), 1)), 0)
    return scale_columns(features, multipliers), centres, multipliers


def _conjugate_gradients(apply: Callable[[Array], Array], target: Array, start: Array, preconditioner: Array) -> Array:
    """A few steps on independent systems, one per column. The warm start does the rest over time."""

    def ratio(a: Array, b: Array) -> Array:
        return xp.where(b > 1e-30, a, 0) / xp.maximum(b, 1e-30)

    def improve(_: int, carry: Any) -> Any:
        solution, residual, direction, size_before = carry
        size = (preconditioner * residual**2).sum(0)
        direction = preconditioner * residual + ratio(size, size_before) * direction
        applied = apply(direction)
        length = ratio(size, (direction * applied).sum(0))
        return solution + length * direction, residual - length * applied, direction, size

    zeros = xp.zeros_like(start)
    return iterate(_SOLVER_STEPS, improve, (start, target - apply(start), zeros, zeros[0]))[0]


def _safe_share(move: Array, slope: Array, weight: Array, variance: Array, distance: Array, across: Across) -> Array:
    """Per coordinate, the share of `move` to make, given the `slope` and curvature `weight` of the rows' evidence.

    Each coordinate moves as if the others stood still. But rows with an entry or two cannot tell them apart, so all D
    correct the same error, and the fit would swing ever wider. So the squared slopes estimate the true curvature
    along the move. That holds only nearby, since the modes' factors multiply; a longer move gets at most the share
    that would be safe if the coordinates were unlike each other.
    """

    def ratio(assumed: Array, actual: Array) -> Array:
        return (across(assumed.sum(0)) + _TINY) / (across(actual.sum(0)) + _TINY)

    size, squares, gains = move.shape[-1], move**2, slope * move
    at_worst = ratio(weight * squares, size * weight / (1 + (size - 1) * variance * weight) * squares)
    estimated = ratio((gains**2).sum(1), gains.sum(1) ** 2)
    return xp.minimum(xp.clip(_NEARBY * rsqrt(distance + _TINY), at_worst, 1), estimated)


def regress(
    line: Line,
    weight: Float[Array, "rows D"],
    information: Float[Array, "rows D"],
    observed: Bool[Array, " rows"],
    features: Features | None,
    hyper: Hyperprior,
    unit: Array,
    across: Across = lambda sums: sums,
    coupled: bool = False,
) -> tuple[Line, Array]:
    """One round of updates to the means and variances; also returns the rows' departures, relative to `unit`.

    `weight` is the precision of a row's own evidence, and `information` that times the value it points to.
    The variances follow MacKay's rule, which needs far fewer rounds than EM's. Where the devices share the rows,
    `across` adds up their sums. If `coupled`, a coordinate's information depends on the others' means.
    """

    def summed(terms: Array) -> Array:
        return across(terms.sum(0))

    def by_feature(features: Features, terms: Array) -> Array:
        return across(transposed_times(features, terms))

    rows = xp.maximum(across(observed.sum(dtype=unit.dtype)), 1)
    before, own_weight = line, (weight * unit) * unit
    shrink = 1 / (1 + line.variance * own_weight)
    weight, information = own_weight * shrink, information * unit * shrink
    total = summed(weight) + hyper.mean_precision

    def intercept_for(effect: Array) -> Array:
        return (summed(information - weight * effect) + hyper.mean_precision * hyper.mean) / total

    effect = centring = xp.zeros_like(total)
    effective = weight
    if features is not None:
        standard, centres, multipliers = _standardised(features, observed.astype(unit.dtype)[:, None], rows, across)
        squared = map_values(standard, xp.square)
        # The slopes' posterior variances, with the other slopes of a row counted as added noise.
        uncertainty = 1 / (by_feature(squared, weight) + 1 / line.slope_variance)
        effective = weight / (1 + weight * times(squared, uncertainty))
        signal_to_noise = by_feature(squared, effective) * line.slope_variance

        def normal_equations(slopes: Array) -> Array:
            weighted = weight * times(standard, slopes)
            return by_feature(standard, weighted - weight * summed(weighted) / total) + slopes / line.slope_variance

        target = by_feature(standard, information - weight * intercept_for(effect))
        to_raw = multipliers[:, None] * unit * hyper.free
        start = xp.where(to_raw > 0, line.slopes, 0) / xp.where(to_raw > 0, to_raw, 1)
        slopes = _conjugate_gradients(normal_equations, target, start, uncertainty)
        effect, centring = times(standard, slopes), centres @ (slopes * to_raw)
        determined = (signal_to_noise / (1 + signal_to_noise)).sum(0)
        slope_variance = ((slopes**2).sum(0) + _SLOPE_GUESS_WORTH * hyper.slope_variance) / (
            determined + _SLOPE_GUESS_WORTH
        )
        line = line._replace(slopes=slopes * to_raw, slope_variance=slope_variance)

    intercept = intercept_for(effect)
    fitted, line = intercept + effect, line._replace(intercept=intercept * unit - centring)
    if coupled:
        old = expected_rows(before, features, None) / unit
        move = (fitted - old) * hyper.free
        distance = summed(move**2 * observed[:, None]) / line.variance / rows
        share = _safe_share(move, information - weight * old, weight, line.variance, distance, across)
        fitted = old + share * (fitted - old)
        line = line._replace(
            intercept=before.intercept + share * (line.intercept - before.intercept),
            slopes=before.slopes + share * (line.slopes - before.slopes),
        )
    departures = line.variance * (information - weight * fitted)
    determined = line.variance * summed(effective)
    variance = (summed(departures**2) + hyper.rows * hyper.variance) / (determined + hyper.rows)
    intercept = xp.where(hyper.free, line.intercept, hyper.mean * unit)
    return line._replace(intercept=intercept, variance=xp.where(hyper.free, variance, hyper.variance)), departures
