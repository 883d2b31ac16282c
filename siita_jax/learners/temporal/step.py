"""Learning a batch of readings: admit it, then update or refit, then retire what the memory cannot hold."""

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
from siita_jax.backend.loops import alongside, iterate, select, when
from siita_jax.learners.temporal import hierarchy, levels, loadings, own, predictive, shared, sweeps
from siita_jax.learners.temporal.panel import Panel, panel_of, typical
from siita_jax.learners.temporal.state import (
    NEVER,
    Capacity,
    Evidence,
    Own,
    Series,
    Settings,
    TemporalState,
    empty_state,
    no_evidence,
    no_own,
    scaled,
)

_GROWTH = 8  # A refit is due when an eighth of the memory is new; retiring frees as much.
_ENOUGH_TO_REFIT = 2**14  # A smaller memory would spoil what a longer history has taught.
_FIRST_RATE = 0.7  # Per typical gap.


class Batch(NamedTuple):
    """New readings, and the distinct series and steps among them."""

    readings: Keyed
    series: Keyed
    latents: Keyed


def refit_is_due(state: TemporalState, new: Array) -> Array:
    held = state.memory.count + new
    is_enough = (state.sealed == NEVER) | (held >= _ENOUGH_TO_REFIT) | (held >= state.series.rows.retired.count.sum())
    return is_enough & (state.pending + new >= held // _GROWTH)


def admitted(settings: Settings, state: TemporalState, batch: Batch, side: Side) -> TemporalState:
    """With a row for each new series and step, which holds what was expected of it."""
    ids, steps = batch.series.keys, batch.latents.keys
    unseen, none = hierarchy.unseen_series(settings, state.hierarchy, ids, side), no_evidence(settings, len(ids))
    series = batch.series._replace(rows=unseen._replace(known=none, retired=none, own=no_own(settings, len(ids))))
    latents = batch.latents._replace(rows=shared.latents_at(settings, state.dynamics, state.latents, steps[:, 0]))
    return state._replace(
        series=merged(state.series, series, series.used & ~find(state.series, ids)[1]),
        latents=merged(state.latents, latents, latents.used & ~find(state.latents, steps)[1]),
    )


def remembered(state: TemporalState, readings: Keyed) -> TemporalState:
    return state._replace(memory=merged(state.memory, readings, readings.used), pending=state.pending + readings.count)


def _faded(forgetting: Any, steps: Array) -> Array:
    return xp.exp(xp.log(forgetting) * xp.maximum(steps, 0).astype(float_type()))


class _Prepared(NamedTuple):
    before: Evidence  # In the series' new units.
    weights: Array
    ages: Array
    votes: tuple[Array, Array]  # The precision and the vote of each centre and log scale.


def _prepared(
    state: TemporalState, panel: Panel, prior_log_scale: Array | None, forgetting: Any
) -> tuple[Series, _Prepared]:
    """The series with new centres, scales and latest steps.

    Given a prior, the panel adds to all that is known. Without, it is the memory, and adds to what has retired.
    """
    series, readings = state.series.rows, state.memory.rows
    latest = raise_rows(series.latest, panel.series, panel.step)
    fading = _faded(forgetting, xp.where(series.latest > NEVER, latest - series.latest, 0))
    retired, ages = scaled(series.retired, fading), _faded(forgetting, panel.of_series(latest) - panel.step)
    is_refit = prior_log_scale is None
    before = retired if is_refit else scaled(series.known, fading)
    weights, before = levels.tame(panel, readings.values, readings.weights * state.memory.used, before)
    centre, count, variance = levels.measured(panel, readings.values, weights * ages, series, before)
    log_scale, worth = levels.own_log_scale(centre, count, variance)
    if prior_log_scale is None:
        prior_log_scale = levels.usual_log_scale(centre, count, log_scale, worth)
    scale = xp.exp((worth * log_scale + prior_log_scale) / (worth + 1))
    ratio = xp.where(state.series.used, series.scale / scale, 1)
    retired = levels.in_units(retired, xp.where(retired.count > 0, ratio, 1))
    sums = retired if is_refit else levels.in_units(before, xp.where(before.count > 0, ratio, 1))
    before = sums._replace(non_zero=before.non_zero, log_sizes=before.log_sizes, spread=count * variance / scale**2)
    kept = xp.where(series.known.count > 0, ratio, 1)  # What was only expected of a series is in any units.
    moved = (series.known.count > 0) * (series.centre - centre) / scale
    series = series._replace(
        centre=centre,
        scale=scale,
        mean=series.mean * kept[:, None] + moved[:, None] * (np.arange(series.mean.shape[1]) == 0),
        covariance=series.covariance * kept[:, None] ** 2,
        noise=series.noise * kept**2,
        ar_variance=series.ar_variance * kept**2,
        latest=latest,
        known=levels.in_units(series.known, kept),
        retired=retired,
    )
    precision = xp.stack([count / scale**2, 2 * worth], 1)
    return series, _Prepared(before, weights, ages, (precision, precision * xp.stack([centre, log_scale], 1)))


def _started(
    settings: Settings, state: TemporalState, problem: sweeps.Problem, side: Side, goes_on: Any = False
) -> sweeps.Fit:
    profiles, _ = predictive.profiles_at(settings, state, problem.panel.series, problem.panel.step)
    prior_mean = hierarchy.expected(settings, state.hierarchy, state.series.keys, side)[:, : settings.size]
    fitted = loadings.fitted(problem.panel, state.series.rows.mean, state.latents.rows) + profiles.sum(0)
    error, zeros = (
        xp.where(state.memory.rows.precision > 0, problem.values - fitted, 0) * goes_on,
        xp.zeros_like(problem.values),
    )
    return sweeps.Fit(state, prior_mean, tuple(profiles), error, problem.residual, zeros)


def _finished(problem: sweeps.Problem, fit: sweeps.Fit) -> TemporalState:
    """With r as all readings see it, at each of them and at the tip of each series."""
    panel, series, memory = problem.panel, fit.state.series.rows, fit.state.memory
    precision = sweeps.precision_of(problem, fit, problem.weights)
    residual = xp.stack(sweeps.residual_of(problem, fit, problem.weights), 1)
    is_tip = xp.roll(panel.first, -1) & (panel.step == panel.of_series(series.latest))
    fit = fit.with_series(tip=set_rows(series.tip, xp.where(is_tip, panel.series, panel.series_capacity), residual))
    rows = memory.rows._replace(precision=precision, residual=residual * memory.used[:, None])
    return fit.state._replace(memory=memory._replace(rows=rows))


def _own_part(settings: Settings, state: TemporalState, panel: Panel, weights: Array, learn: Callable[..., Any]) -> Any:
    series, readings = state.series.rows, state.memory.rows
    effects = panel.of_series(series.mean[:, 1 : settings.given] * series.scale[:, None]) * readings.covariates
    return learn(settings, panel, readings.values - effects.sum(1), (weights > 0).astype(weights.dtype), state.series)


def _with_own(state: TemporalState, parts: Own, adjusted: Array) -> TemporalState:
    return state._replace(
        series=state.series._replace(rows=state.series.rows._replace(own=parts)),
        memory=state.memory._replace(rows=state.memory.rows._replace(adjusted=adjusted * state.memory.used)),
    )


def _is_robust(settings: Settings, panel: Panel, before: Evidence, weights: Array) -> Array:
    return ~panel.of_series(levels.is_intermittent(before, panel.by_series(weights)[0])) & settings.robust


def _standardised(panel: Panel, series: Series, values: Array, weights: Array) -> Array:
    return xp.where(weights > 0, (values - panel.of_series(series.centre)) / panel.of_series(series.scale), 0)


def updated(
    settings: Settings, state: TemporalState, batch: Batch, side: Side, forgetting: Any, axis: str | None
) -> tuple[TemporalState, Keyed]:
    """Learn an admitted batch on copies of the rows that it touches. Also returns its readings, as learned."""
    rows, latents = (
        xp.where(new.used, find(table, new.keys)[0], table.capacity)
        for new, table in ((batch.series, state.series), (batch.latents, state.latents))
    )
    local = state._replace(
        series=batch.series._replace(rows=state.series.at(rows)),
        latents=batch.latents._replace(rows=state.latents.at(latents)),
        memory=batch.readings,
    )
    panel, old = panel_of(batch.readings, local.series, local.latents, axis), local.series.rows
    neighbours = old._replace(**{name: panel.of_series(getattr(old, name)) for name in ("latest", "tip", "rate")})
    residual, _ = predictive.residual_at(state, batch.readings.keys, neighbours)
    expected = hierarchy.expected(settings, state.hierarchy, local.series.keys, side)
    series, (before, weights, ages, _) = _prepared(local, panel, expected[:, -1], forgetting)
    # The past is known from more than this batch, so only what follows the latest step forms a chain.
    steps, latest = batch.latents.keys[:, 0], xp.where(state.series.used, state.series.rows.latest, NEVER).max()
    problem = sweeps.Problem(
        panel,
        _standardised(panel, series, batch.readings.rows.values, weights),
        weights,
        ages,
        before,
        local.latents.rows,
        replaced(xp.roll(steps, 1), 0, NEVER) <= latest,
        residual,
        panel.first | (xp.roll(panel.step, 1) <= neighbours.latest),
        _is_robust(settings, panel, before, weights),
    )
    local = local._replace(series=local.series._replace(rows=series))
    local = _finished(problem, sweeps.updated(settings, problem, _started(settings, local, problem, side)))
    if settings.has_own:
        local = _with_own(local, *_own_part(settings, local, panel, weights, own.updated))
    series_table = state.series.written(rows, local.series.rows)
    return state._replace(series=series_table, latents=state.latents.written(latents, local.latents.rows)), local.memory


def _unlearned(settings: Settings, state: TemporalState, panel: Panel) -> TemporalState:
    """With the series' levels, the retired sums and the memory, and nothing that sweeps have found."""
    series = state.series.rows
    blank = empty_state(settings, Capacity(1, state.latents.capacity, 1), state.seed, state.layout)
    unit = replaced(blank.hierarchy.unit, -2, levels.unit_of_centres(series, state.series.used))
    series = series._replace(
        noise=xp.ones_like(series.noise),
        ar_variance=0 * series.ar_variance,
        share=0 * series.share,
        known=series.retired,
    )
    return state._replace(
        series=state.series._replace(rows=series),
        latents=state.latents._replace(rows=blank.latents.rows),
        dynamics=blank.dynamics._replace(rate=blank.dynamics.rate * _FIRST_RATE / typical(panel.gap)),
        hierarchy=blank.hierarchy._replace(unit=unit),
    )


def _refitted_shared(
    settings: Settings, state: TemporalState, panel: Panel, found: _Prepared, side: Side, afresh: Array
) -> TemporalState:
    values = _standardised(panel, state.series.rows, state.memory.rows.values, found.weights)
    zero, one = (xp.broadcast_to(xp.asarray(number, values.dtype), values.shape) for number in (0, 1))
    problem = sweeps.Problem(
        panel,
        values,
        found.weights,
        found.ages,
        found.before,
        state.latents.rows,
        state.latents.keys[:, 0] <= state.sealed,
        (zero, one),
        panel.first,
        _is_robust(settings, panel, found.before, found.weights),
    )
    fit = sweeps.refitted(
        settings, problem, _started(settings, state, problem, side, ~afresh), found.votes, side, afresh
    )
    return _finished(problem, fit)


def refitted(
    settings: Settings, state: TemporalState, side: Side, forgetting: Any, axis: str | None, afresh: Array
) -> TemporalState:
    """Learn everything again from the memory: `afresh`, which needs every reading, or from where it stands."""
    panel = panel_of(state.memory, state.series, state.latents, axis)
    series, found = _prepared(state, panel, None, forgetting)
    state = state._replace(series=state.series._replace(rows=series), pending=np.int32(0))
    state = select(afresh, _unlearned(settings, state, panel), state)
    learn_own = functools.partial(_own_part, settings, panel=panel, weights=found.weights, learn=own.refitted)
    has_own = settings.has_own and settings.job != "sweep"
    # Only the covariates' effects make the own part wait for the shared one, and after the check those have settled.
    is_ready = not settings.covariates or settings.job == "finish"
    early = alongside(functools.partial(learn_own, state), len(panel.step)) if has_own and is_ready else None
    state = _refitted_shared(settings, state, panel, found, side, afresh)
    if has_own:
        state = _with_own(state, *(early() if early else learn_own(state)))
    importance = (state.series.rows.mean[:, settings.given :] ** 2 * state.series.used[:, None]).sum(0)
    return state._replace(dynamics=shared.with_drift(settings, state.dynamics, state.latents, importance))


def learn(
    settings: Settings, state: TemporalState, batch: Batch, side: Side, forgetting: Any, axis: str | None
) -> tuple[TemporalState, Keyed]:
    """The state with the batch in its memory, and the batch's readings."""
    due, afresh = refit_is_due(state, batch.readings.count), state.sealed == NEVER
    if settings.job != "auto":
        due, afresh = xp.asarray(settings.job != "update"), xp.asarray(False)
    state, readings = admitted(settings, state, batch, side), batch.readings
    if settings.job in ("auto", "update"):
        state, readings = when(
            ~due, lambda now: updated(settings, now[0], batch, side, forgetting, axis), (state, readings)
        )
    if settings.job != "sweep":
        state = remembered(state, readings)
    return when(due, lambda now: refitted(settings, now, side, forgetting, axis, afresh), state), readings


def retired(state: TemporalState, memory: Any) -> TemporalState:
    """Drop the oldest steps' readings. A series' retired sums gain those readings' share of its remembered ones."""
    steps, used, series = state.memory.keys[:, -1], state.memory.used, state.series.rows

    def raise_bar(bit: Array, bar: Array) -> Array:
        higher = bar + (2**30 >> bit)
        return xp.where((used & (steps >= higher)).sum() > memory - memory // _GROWTH, higher, bar)

    last = iterate(31, raise_bar, xp.asarray(NEVER))
    kept = used & (steps > last)
    rows = xp.where(used, find(state.series, state.memory.keys[:, :-1])[0], state.series.capacity)
    terms = state.memory.rows.weights[:, None] * xp.stack([~kept, used], 1)
    leaving, held = add_rows(xp.zeros((state.series.capacity, 2), terms.dtype), rows, terms).T
    moved = scaled(jax.tree.map(xp.subtract, series.known, series.retired), leaving / xp.maximum(held, 1e-20))
    series = series._replace(retired=jax.tree.map(xp.add, series.retired, moved))
    return state._replace(
        series=state.series._replace(rows=series),
        memory=only(state.memory, kept, state.memory.capacity),
        sealed=xp.maximum(state.sealed, last),
    )
