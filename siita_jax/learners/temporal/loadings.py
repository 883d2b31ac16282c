"""Each series in the shared part: its loadings, a profile over each period, an AR(1) component and noise."""

import functools

import numpy as np
from jax import Array

from siita_jax.algebra.gaussian import outer, posterior, trace_of_product, triangle
from siita_jax.algebra.kalman import Links, conditioned, leave_each_out, predicted
from siita_jax.backend.arrays import add_rows, root, take, xp
from siita_jax.backend.compilation import bucket, tuning
from siita_jax.backend.kernels import by_rows
from siita_jax.backend.scans import Lanes
from siita_jax.learners.temporal.cycles import Cycle
from siita_jax.learners.temporal.panel import Panel, typical
from siita_jax.learners.temporal.state import Evidence, Latent, Settings

_RATES = np.array([2.4, 0.9, 0.36, 0.16, 0.07, 0.03, 0.01, 0.003])  # Per typical gap.
_SHARES = np.array([0.02, 0.2, 0.4, 0.6, 0.8, 0.92, 0.98])  # Of the residuals' variance that lasts.
_MOST_CORRELATION = 0.95  # So that every reading keeps some worth.
_PEER_READINGS = 60  # How many readings the other series' choice of the two is worth.


def evidence(settings: Settings, panel: Panel, latent: Latent, target: Array, weight: Array) -> tuple[Array, Array]:
    """Λ and h of each series' loadings: the sums of E[φ·φᵀ] and of φ·target, with φ = (1, covariates, x)."""
    weighted = panel.times_given(weight, weight * target)
    on_given = xp.stack([xp.stack(panel.by_series(*panel.times_given(row)), 1) for row in weighted], 1)
    products = xp.concatenate([on_given, panel.per_series.times(weighted, latent.mean[:, None])], 2)
    squares = panel.per_series.times(weight[None], (outer(latent.mean) + latent.covariance)[:, None])[:, 0]
    return xp.concatenate([products[:, row, row:] for row in range(settings.given)] + [squares], 1), products[:, -1]


def independence(panel: Panel, error: Array) -> Array:
    """What a reading of each series is worth to its loadings. A run of like errors would make them too sure."""
    lagged, squares = panel.by_series(error * xp.roll(error, 1) * ~panel.first, error**2)
    correlation = xp.clip(lagged / (squares + 1e-9), 0, _MOST_CORRELATION)
    return root((1 - correlation) / (1 + correlation))


def _loadings(variance: Array, precision: Array, information: Array, mean: Array, new: Array) -> tuple[Array, ...]:
    mean, covariance = posterior(precision, information, mean, xp.broadcast_to(root(variance), mean.shape))
    covariance = covariance[triangle(len(variance))].T
    return mean, covariance, trace_of_product(outer(mean) + covariance, new, len(variance))


def posteriors(known: Evidence, new: Array, mean: Array, variance: Array, count: Array) -> tuple[Array, Array, Array]:
    """Of the first `count` series: the posterior means, the packed covariances, and the expected sum of the fitted
    values' squares over the readings whose Λ is `new`."""
    tables = known.precision, known.information, mean, new
    return by_rows(functools.partial(_loadings, variance), count, tuning().row_chunk, *tables)


def fitted(panel: Panel, mean: Array, latent: Latent) -> Array:
    given = 1 + panel.covariates.shape[1]
    effects = (panel.of_series(mean[:, n]) * column for n, column in enumerate(panel.covariates.T, 1))
    return sum(
        effects, panel.of_series(mean[:, 0]) + panel.per_series.at_cells(mean[:, given:], latent.mean, panel.count)
    )


def phase_cells(panel: Panel, cycle: Cycle) -> Array:
    """Each reading's place in a flat table of series × phases."""
    return panel.series * cycle.phases + cycle.phase(panel.step)


def phase_sums(panel: Panel, cycle: Cycle, cells: Array, weight: Array, target: Array) -> list[Array]:
    """The precision and the information vector of each series' effect at each phase."""
    zeros = xp.zeros(panel.series_capacity * cycle.phases, target.dtype)
    return [add_rows(zeros, cells, term).reshape(-1, cycle.phases) for term in (weight, weight * target)]


def at_phase(table: Array, rows: Array, phases: Array) -> Array:
    if not table.size:
        return xp.zeros(phases.shape, table.dtype)
    return take(table.ravel(), rows * table.shape[1] + phases)


def _losses(capacity: int, rates: Array, shares: Array, lanes: Lanes, first: Array, *columns: Array) -> Array:
    """Twice each chain's negative log likelihood at each rate and share. The columns are the gap, value and weight."""
    inputs, chain = xp.stack(columns, 1), xp.cumsum(first, dtype=np.int32) - 1

    def advance(position: Array, carry: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
        losses, belief = carry
        gap, value, weight = take(inputs, position).T[:, :, None]
        kept = xp.exp(-gap * rates)
        mean, variance = predicted(belief, kept, 0, shares * (1 - kept**2))
        total, rows = variance + 1 - shares, xp.where(position < len(inputs), take(chain, position), capacity)
        losses = add_rows(losses, rows, weight * (xp.log(total) + (value - mean) ** 2 / total))
        return losses, conditioned((mean, variance), weight / (1 - shares), value)

    zeros = xp.zeros((len(lanes.first), len(rates)), inputs.dtype)
    return lanes.scan(len(inputs), advance, (xp.zeros((capacity, len(rates)), inputs.dtype), (zeros, zeros)))[0]


def persistence(panel: Panel, residual: Array, weight: Array) -> tuple[Array, Array]:
    """For residuals with variance 1, each series' likeliest rate and AR(1) share; the last row is for all."""
    rates, shares = (grid.ravel().astype(residual.dtype) for grid in np.meshgrid(_RATES, _SHARES))
    rates = rates / typical(panel.gap)
    scan = functools.partial(_losses, min(bucket(panel.series_capacity, 1024), panel.chains.capacity), rates, shares)
    losses = panel.chains.per_chain(scan, panel.first, xp.where(panel.first, 1e9, panel.gap), residual, weight)
    has_chain = panel.by_series(panel.first.astype(weight.dtype))[0] > 0
    losses = xp.where(has_chain[:, None], take(losses, xp.cumsum(has_chain) - 1), 0)
    peers = _PEER_READINGS * losses.sum(0) / xp.maximum(weight.sum(), 1)
    best = xp.vstack([losses + peers, peers]).argmin(1)
    return take(rates, best), take(shares, best)


def others_say(panel: Panel, links: Links, precision: Array, value: Array) -> tuple[Array, Array]:
    """r/√ar_variance at each reading, given all the other readings of its series."""
    return panel.chains.per_position(functools.partial(leave_each_out), links, precision, value)
