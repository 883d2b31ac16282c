"""Sweeps over a panel of readings, each of which fits every part of the model to what the others leave."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra.kalman import Links, conditioned
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import decayed, is_traced, replaced, root, rsqrt, take, xp
from siita_jax.backend.loops import branch, iterate, repeat, select, when
from siita_jax.learners.temporal import hierarchy, loadings, shared
from siita_jax.learners.temporal.cycles import effect, effect_variance
from siita_jax.learners.temporal.panel import Panel
from siita_jax.learners.temporal.state import Evidence, HierarchicalPrior, Latent, Series, Settings, TemporalState

_FEWEST_SWEEPS, _MOST_SWEEPS = 7, 20  # Of a refit, after a first one without the shared components.
_HASTIEST = 3  # At any effort; with fewer, the chain would get no turn.
_SWEEP_BUDGET = 2500  # Over the root of the number of readings.
_OUTAGE = 16  # A series is out if it misses this many of the others' steps in a row.
_UPDATE_SWEEPS = 2  # With the variances held, few are needed.
_MACKAY_ROUNDS = 2  # Per sweep.
_POOL_WORTH = 5  # How many readings the noise of all series is worth to each.
_HUBER = 5  # Beyond this many deviations a reading pulls no harder.
_LEAST_VARIANCE = 1e-6  # So that a constant series has a finite precision.


class Problem(NamedTuple):
    """What stays the same through the sweeps. Anchored steps and readings start from a given belief."""

    panel: Panel
    values: Array  # Centred and scaled.
    weights: Array
    ages: Array  # What forgetting leaves of each reading.
    before: Evidence  # From other readings.
    latents: Latent
    anchored_latents: Array
    residual: tuple[Array, Array]
    anchored_readings: Array
    is_robust: Array  # Where most readings are 0, a large one is no outlier.


class Fit(NamedTuple):
    state: TemporalState
    prior_mean: Array  # Of each series' loadings.
    profiles: tuple[Array, ...]  # The rest is per reading.
    error: Array  # What is left for r and the noise.
    others: tuple[Array, Array]  # r/√ar_variance, given the series' other readings.
    excess: Array  # The variance that Huber's rule adds to a surprising reading.

    @property
    def series(self) -> Series:
        return self.state.series.rows

    @property
    def prior(self) -> HierarchicalPrior:
        return self.state.parameters.hierarchy

    def with_series(self, rows: Series) -> "Fit":
        return self._replace(state=self.state.with_series(rows))

    def with_parameters(self, **changes: Any) -> "Fit":
        return self._replace(state=self.state.with_parameters(**changes))

    def with_latents(self, rows: Latent) -> "Fit":
        return self._replace(state=self.state._replace(latents=self.state.latents._replace(rows=rows)))


def precision_of(problem: Problem, fit: Fit, weights: Array) -> Array:
    return weights / (problem.panel.of_series(fit.series.parameters.noise) + weights * fit.excess)


def _working(problem: Problem, fit: Fit, weights: Array) -> tuple[Array, Array]:
    """Each value less r, and its weight. r is as the other readings see it, so it cannot explain a value away."""
    ar_variance, precision = (
        problem.panel.of_series(fit.series.parameters.ar_variance),
        precision_of(problem, fit, weights),
    )
    mean, variance = fit.others
    return problem.values - root(ar_variance) * mean, precision / (1 + precision * ar_variance * variance)


def _fit_shared(settings: Settings, problem: Problem, fit: Fit, weights: Array, refit: bool) -> Fit:
    state, (target, weight) = fit.state, _working(problem, fit, weights)
    sums = shared.evidence(settings, problem.panel, fit.series.posterior, target - sum(fit.profiles), weight)
    dynamics = state.parameters.dynamics
    dynamics = shared.with_seasons(settings, dynamics, state.latents) if refit else dynamics
    rows, lag = shared.smoothed(settings, dynamics, state.latents, problem.latents, problem.anchored_latents, sums)
    fit = fit.with_latents(rows)
    if refit:
        dynamics = shared.with_chain(settings, dynamics, fit.state.latents, lag, problem.anchored_latents)
    return fit.with_parameters(dynamics=dynamics)


def _fit_series(settings: Settings, problem: Problem, fit: Fit, weights: Array, refit: bool) -> Fit:
    """The loadings, the profiles, and the variance of what they leave."""
    panel, before, state = problem.panel, problem.before, fit.state
    prior, latents = fit.prior, state.latents.rows
    target, weight = _working(problem, fit, weights)
    weight, weights = weight * problem.ages, weights * problem.ages
    precision, information = loadings.evidence(settings, panel, latents, target - sum(fit.profiles), weight)
    worth = loadings.independence(panel, fit.error * weights)[:, None]
    known = before._replace(
        precision=before.precision + worth * precision, information=before.information + worth * information
    )
    variance = hierarchy.loading_variance(settings, prior)
    mean, covariance, expected = loadings.posteriors(known, precision, fit.prior_mean, variance, state.series.count)
    fitted = loadings.fitted(panel, mean, latents)

    profiles, variances, fit_variance = list(fit.profiles), prior.profile_variance, xp.zeros(panel.series_capacity)
    for n, cycle in enumerate(settings.profiles):
        places = loadings.phase_cells(panel, cycle)
        new = loadings.phase_sums(panel, cycle, places, weight, target - fitted - sum(profiles) + profiles[n])
        sums = before.phase_precision[:, cycle.span] + new[0], before.phase_information[:, cycle.span] + new[1]
        for _ in range(_MACKAY_ROUNDS * refit):
            variances = replaced(variances, n, effect_variance(*sums, variances[n]))
        profile, effect_variances = effect(*sums, variances[n])
        profiles[n] = take(profile.ravel(), places)
        fit_variance = fit_variance + (new[0] * effect_variances).sum(1)
        known = known._replace(
            phase_precision=replaced(known.phase_precision, np.s_[:, cycle.span], sums[0]),
            phase_information=replaced(known.phase_information, np.s_[:, cycle.span], sums[1]),
        )

    error = problem.values - fitted - sum(profiles)
    count, squares, total_weight, explained = panel.by_series(weights, weights * error**2, weight, weight * fitted**2)
    fit_variance = fit_variance + xp.maximum(expected - explained, 0) * state.series.used
    known = known._replace(
        count=before.count + count,
        squares=before.squares + squares,
        fit_variance=before.fit_variance + fit_variance * count / xp.maximum(total_weight, 1e-20),
    )
    if refit:
        pooled = xp.stack([known.squares.sum(), known.fit_variance.sum()]) / xp.maximum(known.count.sum(), 1e-9)
        prior = prior._replace(profile_variance=variances, unexplained=pooled)
    fit = fit._replace(profiles=tuple(profiles), error=error).with_parameters(hierarchy=prior)
    rows = fit.series.with_posterior(mean=mean, covariance=covariance)
    return fit.with_series(rows._replace(sums=rows.sums._replace(known=known)))


def _unexplained(fit: Fit) -> tuple[Array, Array]:
    """Each series' mean square error, and the mean variance of its fitted values."""
    known, pooled = fit.series.sums.known, _POOL_WORTH * fit.prior.unexplained
    count = known.count + _POOL_WORTH
    return (known.squares + pooled[0]) / count + _LEAST_VARIANCE, (known.fit_variance + pooled[1]) / count


def _choose_persistence(problem: Problem, fit: Fit, weights: Array, is_due: Array) -> Fit:
    series, prior = fit.series.parameters, fit.prior

    def likeliest() -> tuple[Array, Array]:
        residual = fit.error * rsqrt(problem.panel.of_series(_unexplained(fit)[0]))
        return loadings.persistence(problem.panel, residual, xp.minimum(weights, 1) * (fit.excess == 0))

    held = xp.append(series.rate, prior.rate), xp.append(series.share, prior.share)
    rate, share = branch(is_due, likeliest, held)
    fit = fit.with_parameters(hierarchy=fit.prior._replace(rate=rate[-1], share=share[-1]))
    return fit.with_series(fit.series.with_parameters(rate=rate[:-1], share=share[:-1]))


def _fit_residuals(settings: Settings, problem: Problem, fit: Fit, weights: Array, lasts: Array | bool) -> Fit:
    panel, share, (squares, fit_variance) = problem.panel, fit.series.parameters.share, _unexplained(fit)
    variances = {"ar_variance": share * squares, "noise": (1 - share) * squares + fit_variance}
    fit = fit.with_series(fit.series.with_parameters(**variances))
    series = fit.series.parameters
    ar_variance = panel.of_series(series.ar_variance)

    def filtered() -> tuple[Array, Array]:
        exponent, anchored = -panel.of_series(series.rate) * panel.gap, problem.anchored_readings
        links = Links(
            xp.where(anchored, 0, xp.exp(exponent)),
            xp.where(anchored, problem.residual[0], 0),
            xp.where(anchored, problem.residual[1], decayed(-2 * exponent)),
        )
        return loadings.others_say(
            panel, links, precision_of(problem, fit, weights) * ar_variance, _in_own_units(problem, fit)
        )

    others = branch(lasts, filtered, fit.others)
    variance = panel.of_series(series.noise) + ar_variance * others[1]
    surprise = xp.abs(fit.error - root(ar_variance) * others[0]) * rsqrt(variance)
    return fit._replace(others=others, excess=variance * xp.maximum(surprise / _HUBER - 1, 0) * problem.is_robust)


def residual_of(problem: Problem, fit: Fit, weights: Array) -> tuple[Array, Array]:
    """r/√ar_variance at each reading, as all readings see it."""
    precision = precision_of(problem, fit, weights) * problem.panel.of_series(fit.series.parameters.ar_variance)
    return conditioned(fit.others, precision, _in_own_units(problem, fit))


def _in_own_units(problem: Problem, fit: Fit) -> Array:
    return fit.error * rsqrt(problem.panel.of_series(fit.series.parameters.ar_variance) + 1e-20)


def updated(settings: Settings, problem: Problem, fit: Fit) -> Fit:
    """With the variances and the dynamics held."""

    def sweep(_: int, fit: Fit) -> Fit:
        fit = _fit_shared(settings, problem, fit, problem.weights, refit=False)
        fit = _fit_series(settings, problem, fit, problem.weights, refit=False)
        return _fit_residuals(settings, problem, fit, problem.weights, lasts=True)

    return iterate(_UPDATE_SWEEPS, sweep, fit)


def _sweeps_for(panel: Panel, effort: Any) -> Array:
    """Small tables settle slowly, and so do those with long outages."""
    missed = xp.where(panel.first, 0, panel.latent - xp.roll(panel.latent, 1) - 1).astype(panel.gap.dtype)
    out = (missed * (missed >= _OUTAGE)).sum() / (missed.sum() + panel.count + 1)
    wanted = xp.maximum(_SWEEP_BUDGET * rsqrt(panel.count + 1.0), _FEWEST_SWEEPS + _MOST_SWEEPS * out)
    return xp.maximum(effort * xp.clip(wanted, _FEWEST_SWEEPS, _MOST_SWEEPS), _HASTIEST).astype(np.int32)


def refitted(
    settings: Settings, problem: Problem, fit: Fit, levels: tuple[Array, Array], side: Side, afresh: Array, share: float
) -> Fit:
    """With everything free. `levels` is the precision and the information of each series' centre and log scale."""
    panel, ids, weights = problem.panel, fit.state.series.keys, problem.weights
    wanted = _sweeps_for(panel, settings.effort)
    last = xp.maximum(xp.round(share * wanted), xp.where(afresh, _HASTIEST, 2)).astype(np.int32)
    ar_from = xp.where(afresh, xp.minimum(wanted // 3 + 1, last), 0)  # Or r would take what the series have in common.

    def start_shared(fit: Fit, is_due: Array) -> Fit:
        """The components start with the seasons in them, and take over half of the profiles.

        A series' usual day then says what it does on an unusual one, as it could not if the profiles kept it all.
        """

        def leading() -> Array:
            values = xp.clip(fit.error + sum(fit.profiles), -_HUBER, _HUBER)
            return shared.leading_components(settings, panel, values, problem.weights, fit.state.seed[0])

        rows = fit.state.latents.rows
        started = fit.with_latents(rows._replace(mean=branch(is_due, leading, rows.mean)))
        return started._replace(profiles=select(is_due, tuple(profile / 2 for profile in fit.profiles), fit.profiles))

    def fit_hierarchy(fit: Fit) -> Fit:
        prior, used = fit.prior, fit.state.series.used[:, None]
        variance = hierarchy.loading_variance(settings, prior)
        of_loadings = hierarchy.own_evidence(settings, fit.series.posterior, fit.prior_mean, variance)
        weight, information = (used * xp.concatenate(parts, 1) for parts in zip(of_loadings, levels))
        learned = hierarchy.learned(settings, prior, ids, weight, information, side)
        prior = hierarchy.damped(settings, prior, learned, fit.series.posterior, used[:, 0].astype(weight.dtype))
        prior_mean = hierarchy.expected(settings, prior, ids, side)[:, : settings.size]
        return fit._replace(prior_mean=prior_mean).with_parameters(hierarchy=prior)

    def swept(n: Array, fit: Fit) -> Fit:
        fit = start_shared(fit, afresh & (n == 1))
        fit = when(n > 1 * afresh, lambda fit: _fit_shared(settings, problem, fit, weights, refit=True), fit)
        fit = _fit_series(settings, problem, fit, weights, refit=True)
        fit = when(n > 0, fit_hierarchy, fit)
        return _choose_persistence(problem, fit, weights, xp.where(afresh, n == ar_from, n == last - 1))

    def sweep(n: Array, fit: Fit) -> Fit:
        """A fit that goes on from an earlier one first finds r again, which it does not keep."""
        return _fit_residuals(
            settings, problem, when(afresh | (n > 0), functools.partial(swept, n), fit), weights, n >= ar_from
        )

    most = math.ceil(_MOST_SWEEPS * (limits.MAX_EFFORT if is_traced(settings.effort) else max(settings.effort, 1)))
    return repeat(last + 1, most + 1, sweep, fit)
