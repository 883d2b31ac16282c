"""Empirical Bayes for one mode's prior: a random-effects regression of each coordinate of θ on the features.

Each row enters through its `weight` and `vote`, with the row itself integrated out. Only products with the
side matrix are needed, so wide sparse features cost their non-zeros.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from siita_jax.algebra.side import Features, SparseMatrix, map_values, scale_columns, times, transposed_times
from siita_jax.learners.bayesian.hyperprior import SLOPE_DOUBT, Hyperprior
from siita_jax.learners.bayesian.state import Prior, Rows

_SOLVER_STEPS = 5
_MOST_PERSISTENCE = 0.97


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


def _persistence(departures: Array) -> Array:
    """The lag-one correlation of the rows' departures from the prior, less what chance would give."""
    pairs = departures[1:] * departures[:-1]
    excess = pairs.sum(0) - jnp.sqrt((pairs**2).sum(0) + 1e-30)
    return jnp.clip(excess / ((departures**2).sum(0) + 1e-12), 0, _MOST_PERSISTENCE)


def fit(
    prior: Prior, rows: Rows, features: Features | None, hyper: Hyperprior, unit: Array, trust: Array, is_time: bool
) -> Prior:
    """One round of updates to the prior's means and variances, from all observed rows.

    The variances follow MacKay's rule, which needs far fewer rounds than EM's.
    """
    own_weight = trust[:, None] * (rows.weight * unit) * unit
    shrink = 1 / (1 + prior.variance * own_weight)
    weight, vote = own_weight * shrink, trust[:, None] * rows.vote * unit * shrink
    total = weight.sum(0) + hyper.mean_precision

    def intercept_for(effect: Array) -> Array:
        return ((vote - weight * effect).sum(0) + hyper.mean_precision * hyper.mean) / total

    effect = centring = jnp.zeros_like(total)
    effective = weight
    if features is not None:
        standard, centres, multipliers = _standardised(features, (rows.noise > 0).astype(unit.dtype)[:, None])
        squared = map_values(standard, jnp.square)
        # The slopes' posterior variances, with the other slopes of a row counted as added noise.
        uncertainty = 1 / (transposed_times(squared, weight) + 1 / prior.slope_variance)
        effective = weight / (1 + weight * times(squared, uncertainty))
        certainty = transposed_times(squared, effective) * prior.slope_variance

        def normal_equations(slopes: Array) -> Array:
            weighted = weight * times(standard, slopes)
            weighted -= weight * weighted.sum(0) / total
            return transposed_times(standard, weighted) + slopes / prior.slope_variance

        target = transposed_times(standard, vote - weight * intercept_for(effect))
        to_raw = multipliers[:, None] * unit * hyper.free
        start = jnp.where(to_raw > 0, prior.slopes, 0) / jnp.where(to_raw > 0, to_raw, 1)
        slopes = _conjugate_gradients(normal_equations, target, start, uncertainty)
        effect, centring = times(standard, slopes), centres @ (slopes * to_raw)
        determined = (certainty / (1 + certainty)).sum(0)
        slope_variance = ((slopes**2).sum(0) + SLOPE_DOUBT * hyper.slope_variance) / (determined + SLOPE_DOUBT)
        prior = prior._replace(slopes=slopes * to_raw, slope_variance=slope_variance)

    intercept = intercept_for(effect)
    departures = prior.variance * (vote - weight * (intercept + effect))
    determined = prior.variance * effective.sum(0)
    variance = ((departures**2).sum(0) + hyper.rows * hyper.variance) / (determined + hyper.rows)
    return prior._replace(
        intercept=jnp.where(hyper.free, intercept * unit - centring, hyper.mean * unit),
        variance=jnp.where(hyper.free, variance, hyper.variance),
        persistence=_persistence(departures) if is_time else prior.persistence,
        observed=jnp.sum(rows.noise > 0, dtype=jnp.int32),
        credit=jnp.zeros_like(prior.credit),
    )
