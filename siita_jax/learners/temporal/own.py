"""What each series has of its own: loadings, a profile over each period, a lasting residual and noise."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from siita_jax.algebra.chains import Links, conditioned, filter_scalars, fused, predicted
from siita_jax.algebra.compilation import tuning
from siita_jax.algebra.entries import add_rows, take
from siita_jax.algebra.gaussian import outer, posterior, triangle
from siita_jax.algebra.loops import by_chunks
from siita_jax.learners.temporal.cycles import Cycle
from siita_jax.learners.temporal.panel import Chunk, Panel, typical, with_constant
from siita_jax.learners.temporal.state import Moment, Settings

_RATES = np.array([2.4, 0.9, 0.36, 0.16, 0.07, 0.03, 0.01, 0.003])  # Per typical gap.
_SHARES = np.array([0.02, 0.2, 0.4, 0.6, 0.8, 0.92, 0.98])
_MOST_CORRELATION = 0.95
_PEER_READINGS = 60  # How many readings the other series' choice of the two is worth.


def evidence(settings: Settings, panel: Panel, moment: Moment, target: Array, weight: Array) -> tuple[Array, Array]:
    """Λ and h of each series' loadings: the sums of E[φ·φᵀ] and of φ·target, with φ = (1, covariates, x)."""
    squares = outer(moment.mean) + moment.covariance

    def term(chunk: Chunk) -> tuple[Array, ...]:
        x, given = take(moment.mean, chunk.moment), with_constant(chunk.covariates)
        weighted = (chunk.weight * jnp.concatenate([given, chunk.target], 1))[:, :, None]
        return weighted * given[:, None], weighted * x[:, None], chunk.weight * take(squares, chunk.moment)

    *parts, squares = panel.sum("series", term, target, weight)
    products = jnp.concatenate(parts, 2)
    return jnp.concatenate([products[:, row, row:] for row in range(settings.given)] + [squares], 1), products[:, -1]


def independence(panel: Panel, error: Array) -> Array:
    """What a reading of each series is worth to its loadings. A run of like errors would make them too sure."""
    lagged, squares = panel.by_series(error * jnp.roll(error, 1) * ~panel.first, error**2)
    correlation = jnp.clip(lagged / (squares + 1e-9), 0, _MOST_CORRELATION)
    return jnp.sqrt((1 - correlation) / (1 + correlation))


def loadings(precision: Array, pull: Array, mean: Array, variance: Array, count: Array) -> tuple[Array, Array]:
    """The posterior means and packed covariances of the first `count` series."""

    def solve(precision: Array, pull: Array, mean: Array) -> tuple[Array, Array]:
        mean, covariance = posterior(precision, pull, mean, jnp.sqrt(variance))
        return mean, covariance[triangle(len(variance))].T

    return by_chunks(solve, count, tuning().row_chunk, precision, pull, mean)


def fitted(panel: Panel, mean: Array, moment: Moment) -> Array:
    given = 1 + panel.covariates.shape[1]
    on_shared = mean[:, given:]

    def product(series: Array, row: Array, covariates: Array) -> Array:
        on_given = (take(mean[:, :given], series) * with_constant(covariates)).sum(1)
        return on_given + (take(on_shared, series) * take(moment.mean, row)).sum(1)

    return by_chunks(product, panel.count, tuning().entry_chunk, panel.series, panel.moment, panel.covariates)


def phase_sums(panel: Panel, cycle: Cycle, weight: Array, target: Array) -> Array:
    """The precision and the pull of each series' effect at each phase."""
    sums = jnp.zeros((panel.series_room, cycle.phases, 2), target.dtype)
    terms = jnp.stack([weight, weight * target], 1)
    sums = sums.at[panel.series, cycle.phase(panel.step)].add(terms, mode="drop", wrap_negative_indices=False)
    return jnp.moveaxis(sums, 2, 0)


def at_phase(table: Array, rows: Array, phases: Array) -> Array:
    if not table.size:
        return jnp.zeros(phases.shape, table.dtype)
    return table.at[rows, phases].get(mode="clip", wrap_negative_indices=False)


def persistence(panel: Panel, residual: Array, weight: Array) -> tuple[Array, Array]:
    """For residuals with variance 1, each series' likeliest rate and lasting share; the last row is for all."""
    rates, shares = (grid.ravel().astype(residual.dtype) for grid in np.meshgrid(_RATES, _SHARES))
    rates = rates / typical(panel.gap)
    inputs = jnp.stack([jnp.where(panel.first, 1e9, panel.gap), residual, weight], 1)

    def advance(position: Array, carry: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
        losses, belief = carry
        gap, value, weight = take(inputs, position).T[:, :, None]
        kept = jnp.exp(-gap * rates)
        mean, variance = predicted(belief, kept, 0, shares * (1 - kept**2))
        total = variance + 1 - shares
        series = jnp.where(position < len(inputs), take(panel.series, position), panel.series_room)
        losses = add_rows(losses, series, weight * (jnp.log(total) + (value - mean) ** 2 / total))
        return losses, conditioned((mean, variance), weight / (1 - shares), value)

    zeros = jnp.zeros((len(panel.lanes.first), len(rates)), residual.dtype)
    losses = jnp.zeros((panel.series_room, len(rates)), residual.dtype)
    losses, _ = panel.lanes.walk(len(inputs), advance, (losses, (zeros, zeros)))
    peers = _PEER_READINGS * losses.sum(0) / jnp.maximum(weight.sum(), 1)
    best = jnp.vstack([losses + peers, peers]).argmin(1)
    return take(rates, best), take(shares, best)


def others_say(panel: Panel, links: Links, precision: Array, value: Array) -> tuple[Array, Array]:
    """r/√lasting at each reading, given all the other readings of its series."""
    return fused(*filter_scalars(links, precision, value, panel.lanes))
