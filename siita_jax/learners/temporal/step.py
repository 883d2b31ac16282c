"""The temporal learner's kernels: `admit` new series and steps, then `update` or `refit`; and `retire` old readings.

They keep no readings and follow no schedule. Those are the caller's: `learner.py`, or a `Model`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from siita_jax.algebra.keyed import Keyed, find, merged, only
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import (
    add_rows,
    float_type,
    raise_rows,
    replaced,
    set_rows,
    xp,
)
from siita_jax.backend.loops import alongside, select
from siita_jax.learners.temporal import hierarchy, levels, loadings, own, predictive, shared, sweeps
from siita_jax.learners.temporal.cycles import bridged, effect
from siita_jax.learners.temporal.panel import Panel, panel_of, typical
from siita_jax.learners.temporal.state import (
    NEVER,
    Own,
    Parameters,
    Residual,
    Series,
    Settings,
    Sums,
    TemporalState,
    first_parameters,
    no_evidence,
    no_latents,
    no_own,
    scaled,
)

_FIRST_RATE = 0.7  # Per typical gap.


class Batch(NamedTuple):
    """New readings, and the distinct series and steps among them."""

    readings: Keyed
    series: Keyed
    latents: Keyed


def admit(settings: Settings, state: TemporalState, batch: Batch, side: Side) -> TemporalState:
    """With a row for each new series and step, which holds what was expected of it."""
    ids, steps, (dynamics, prior) = batch.series.keys, batch.latents.keys, state.parameters
    unseen, none = hierarchy.unseen_series(settings, prior, ids, side), no_evidence(settings, len(ids))
    series = batch.series._replace(rows=unseen._replace(sums=Sums(none, none), own=no_own(settings, len(ids))))
    latents = batch.latents._replace(rows=shared.latents_at(settings, dynamics, state.latents, steps[:, 0]))
    return state._replace(
        series=merged(state.series, series, series.used & ~find(state.series, ids)[1]),
        latents=merged(state.latents, latents, latents.used & ~find(state.latents, steps)[1]),
    )


def _faded(forgetting: Any, steps: Array) -> Array:
    return xp.exp(xp.log(forgetting) * xp.maximum(steps, 0).astype(float_type()))


def _rescaled(
    settings: Settings, state: TemporalState, panel: Panel, prior_log_scale: Array | None, forgetting: Any
) -> tuple[TemporalState, sweeps.Problem, tuple[Array, Array]]:
    """With new centres, scales and latest steps; the readings in those units; and what they say of the first two.

    Given a prior, the panel adds to all that is known. Without, it is the memory, and adds to what has retired.
    """
    old, posterior, (known, retired), _ = series = state.series.rows
    latest = raise_rows(posterior.latest, panel.series, panel.step)
    fading = _faded(forgetting, xp.where(posterior.latest > NEVER, latest - posterior.latest, 0))
    retired, ages = scaled(retired, fading), _faded(forgetting, panel.of_series(latest) - panel.step)
    is_refit = prior_log_scale is None
    weights, before = panel.weights, retired if is_refit else scaled(known, fading)
    before = before._replace(non_zero=before.non_zero + panel.by_series(weights * (panel.values != 0))[0])
    centre, count, variance = levels.measured(panel, panel.values, weights * ages, old, before)
    log_scale, worth = levels.own_log_scale(centre, count, variance)
    if prior_log_scale is None:
        prior_log_scale = levels.usual_log_scale(centre, count, log_scale, worth)
    scale = xp.exp((worth * log_scale + prior_log_scale) / (worth + 1))
    ratio = xp.where(state.series.used, old.scale / scale, 1)
    retired = levels.in_units(retired, xp.where(retired.count > 0, ratio, 1))
    sums = retired if is_refit else levels.in_units(before, xp.where(before.count > 0, ratio, 1))
    before = sums._replace(non_zero=before.non_zero, spread=count * variance / scale**2)
    kept = xp.where(known.count > 0, ratio, 1)  # What was only expected of a series is in any units.
    moved = (known.count > 0) * (old.centre - centre) / scale
    series = Series(
        old._replace(centre=centre, scale=scale, noise=old.noise * kept**2, ar_variance=old.ar_variance * kept**2),
        posterior._replace(
            mean=posterior.mean * kept[:, None] + moved[:, None] * (np.arange(settings.size) == 0),
            covariance=posterior.covariance * kept[:, None] ** 2,
            latest=latest,
        ),
        Sums(levels.in_units(known, kept), retired),
        series.own,
    )
    values = xp.where(weights > 0, (panel.values - panel.of_series(centre)) / panel.of_series(scale), 0)
    problem = sweeps.Problem(
        panel,
        values,
        weights,
        ages,
        before,
        latents=state.latents.rows,
        anchored_latents=state.latents.keys[:, 0] <= state.sealed,
        residual=(xp.broadcast_to(xp.zeros(()), values.shape), xp.broadcast_to(xp.ones(()), values.shape)),
        anchored_readings=panel.first,
        is_robust=~panel.of_series(levels.is_intermittent(before, panel.by_series(weights)[0])) & settings.robust,
    )
    precision = xp.stack([count / scale**2, 2 * worth], 1)
    return state.with_series(series), problem, (precision, precision * xp.stack([centre, log_scale], 1))


def _started(
    settings: Settings, state: TemporalState, problem: sweeps.Problem, side: Side, is_learned: Any = False
) -> sweeps.Fit:
    """A reading that has not been learned starts with no error, or r would explain it before x could."""
    profiles, _ = predictive.profiles_at(settings, state, problem.panel.series, problem.panel.step)
    prior_mean = hierarchy.expected(settings, state.parameters.hierarchy, state.series.keys, side)[:, : settings.size]
    fitted = loadings.fitted(problem.panel, state.series.rows.posterior.mean, state.latents.rows) + profiles.sum(0)
    error = xp.where(is_learned, problem.values - fitted, 0)
    return sweeps.Fit(state, prior_mean, tuple(profiles), error, problem.residual, xp.zeros_like(problem.values))


def _own_part(settings: Settings, state: TemporalState, problem: sweeps.Problem, learn: Callable[..., Any]) -> Any:
    panel, (parameters, posterior, *_) = problem.panel, state.series.rows
    effects = panel.of_series(posterior.mean[:, 1 : settings.given] * parameters.scale[:, None]) * panel.covariates
    counts = (problem.weights > 0).astype(problem.weights.dtype)
    return learn(settings, panel, panel.values - effects.sum(1), counts, state.series)


def _with_bridges(settings: Settings, fit: sweeps.Fit) -> sweeps.Fit:
    """A phase without readings gets the information that puts its prior mean between its neighbours' effects."""
    known = fit.series.sums.known
    information = known.phase_information
    for cycle, variance in zip(settings.profiles, fit.prior.profile_variance):
        precision, own = known.phase_precision[:, cycle.span], information[:, cycle.span]
        means = bridged(effect(precision, own, variance)[0], precision > 0)
        information = replaced(information, np.s_[:, cycle.span], xp.where(precision > 0, own, means / variance))
    sums = fit.series.sums._replace(known=known._replace(phase_information=information))
    return fit.with_series(fit.series._replace(sums=sums))


def _finished(problem: sweeps.Problem, fit: sweeps.Fit, readings: Keyed, parts: Own, adjusted: Array) -> TemporalState:
    """With the own parts, and with r as all readings see it: at each of them, and at the tip of each series."""
    panel, posterior = problem.panel, fit.series.posterior
    precision = sweeps.precision_of(problem, fit, problem.weights)
    moments = xp.stack(sweeps.residual_of(problem, fit, problem.weights), 1)
    is_tip = xp.roll(panel.first, -1) & (panel.step == panel.of_series(posterior.latest))
    tip = set_rows(posterior.tip, xp.where(is_tip, panel.series, panel.series_capacity), moments)
    residuals = readings._replace(rows=Residual(precision, moments * readings.used[:, None], adjusted * readings.used))
    return fit.state.with_series(fit.series.with_posterior(tip=tip)._replace(own=parts))._replace(residuals=residuals)


def update(
    settings: Settings, state: TemporalState, batch: Batch, side: Side, forgetting: Any = 1.0, axis: str | None = None
) -> TemporalState:
    """Learn an admitted batch, with the shared parameters held. It works on copies of the rows that it touches."""
    rows, latents = (
        xp.where(new.used, find(table, new.keys)[0], table.capacity)
        for new, table in ((batch.series, state.series), (batch.latents, state.latents))
    )
    local = state._replace(
        series=batch.series._replace(rows=state.series.at(rows)),
        latents=batch.latents._replace(rows=state.latents.at(latents)),
    )
    panel, old = panel_of(batch.readings, local.series, local.latents, axis), local.series.rows
    rate, latest, tip = map(panel.of_series, (old.parameters.rate, old.posterior.latest, old.posterior.tip))
    expected = hierarchy.expected(settings, state.parameters.hierarchy, local.series.keys, side)
    local, problem, _ = _rescaled(settings, local, panel, expected[:, -1], forgetting)
    # The past is known from more than this batch, so only what follows the latest step forms a chain.
    now = xp.where(state.series.used, state.series.rows.posterior.latest, NEVER).max()
    problem = problem._replace(
        anchored_latents=replaced(xp.roll(batch.latents.keys[:, 0], 1), 0, NEVER) <= now,
        residual=predictive.residual_at(state.residuals, batch.readings.keys, rate, latest, tip),
        anchored_readings=panel.first | (xp.roll(panel.step, 1) <= latest),
    )
    fit = sweeps.updated(settings, problem, _started(settings, local, problem, side))
    local = _finished(problem, fit, batch.readings, *_own_part(settings, fit.state, problem, own.updated))
    return state._replace(
        series=state.series.written(rows, local.series.rows),
        latents=state.latents.written(latents, local.latents.rows),
        residuals=merged(state.residuals, local.residuals, local.residuals.used),
    )


def _unlearned(settings: Settings, state: TemporalState, panel: Panel) -> TemporalState:
    """With the series' centres, scales and retired sums, and nothing that sweeps have found."""
    series, (dynamics, prior) = state.series.rows, first_parameters(settings, state.layout)
    zeros, retired = 0 * series.parameters.share, series.sums.retired
    unit = replaced(prior.unit, -2, levels.unit_of_centres(series.parameters, state.series.used))
    series = series.with_parameters(noise=zeros + 1, ar_variance=zeros, share=zeros)
    return state.with_series(series._replace(sums=Sums(retired, retired)))._replace(
        latents=state.latents._replace(rows=no_latents(settings, state.latents.capacity)),
        parameters=Parameters(
            dynamics._replace(rate=dynamics.rate * _FIRST_RATE / typical(panel.gap)), prior._replace(unit=unit)
        ),
    )


def refit(
    settings: Settings,
    state: TemporalState,
    readings: Keyed,
    side: Side,
    forgetting: Any = 1.0,
    axis: str | None = None,
    *,
    afresh: Any = True,
    share: float = 1.0,
    with_own: bool = True,
    keeps_draws: bool = False,
) -> TemporalState:
    """Learn everything again from all the admitted readings that have not retired.

    Args:
      afresh: start from nothing, which needs every reading; or else go on from where the state stands.
      share: of the usual number of sweeps.
      with_own: learn the own parts too. For more sweeps over the same readings, they may stay as they are.
      keeps_draws: the state has been fitted to most of these readings, so its own parts need no new search.
    """
    panel, afresh = panel_of(readings, state.series, state.latents, axis), xp.asarray(afresh)
    state, problem, of_levels = _rescaled(settings, state, panel, None, forgetting)
    state = select(afresh, _unlearned(settings, state, panel), state)
    problem = problem._replace(latents=state.latents.rows)

    positions, is_found = find(state.residuals, readings.keys)
    precision, _, adjusted = state.residuals.at(positions)

    def own_part(now: TemporalState) -> Any:
        if not with_own:
            return now.series.rows.own, adjusted
        return _own_part(settings, now, problem, functools.partial(own.refitted, keeps_draws=keeps_draws))

    # Only the covariates' effects make the own part wait for the shared one, unless they have settled before.
    is_ready = keeps_draws or not settings.covariates
    early = alongside(functools.partial(own_part, state), len(panel.step)) if is_ready else None
    start = _started(settings, state, problem, side, is_found & (precision > 0) & readings.used & ~afresh)
    fit = _with_bridges(settings, sweeps.refitted(settings, problem, start, of_levels, side, afresh, share))
    return _finished(problem, fit, readings, *(early() if early else own_part(fit.state)))


def retire(state: TemporalState, last: Any) -> TemporalState:
    """For the readings up to the step `last`, which no refit will see again.

    A series' retired sums gain those readings' share of the sums from its remembered ones.
    """
    residuals, series = state.residuals, state.series.rows
    kept, (known, retired) = residuals.used & (residuals.keys[:, -1] > last), series.sums
    rows = xp.where(residuals.used, find(state.series, residuals.keys[:, :-1])[0], state.series.capacity)
    terms = xp.stack([~kept, residuals.used], 1).astype(float_type())
    leaving, held = add_rows(xp.zeros((state.series.capacity, 2)), rows, terms).T
    moved = scaled(jax.tree.map(xp.subtract, known, retired), leaving / xp.maximum(held, 1))
    state = state.with_series(series._replace(sums=Sums(known, jax.tree.map(xp.add, retired, moved))))
    return state._replace(residuals=only(residuals, kept, residuals.capacity), sealed=xp.maximum(state.sealed, last))
