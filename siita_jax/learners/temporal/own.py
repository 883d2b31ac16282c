"""Each series' own part: a structural model of its readings, less their covariates' effects and fixed profiles.

Its parameters are a few draws from their posterior over the `candidates`, and its answers are the draws' average.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from siita_jax.algebra import structural
from siita_jax.algebra.keyed import Keyed, up_to
from siita_jax.algebra.structural import FixedPoint, Gaussian, Parameters, Transition
from siita_jax.backend.arrays import (
    add_rows,
    capacity_for,
    constant,
    float_type,
    overwrite_rows,
    replaced,
    root,
    take,
    xp,
)
from siita_jax.backend.compilation import tuning
from siita_jax.backend.kernels import by_rows
from siita_jax.backend.loops import iterate, repeat, select
from siita_jax.learners.temporal import candidates
from siita_jax.learners.temporal.cycles import Cycle, all_phases, bridged
from siita_jax.learners.temporal.loadings import at_phase, phase_cells
from siita_jax.learners.temporal.panel import Panel, typical
from siita_jax.learners.temporal.state import DRAWS, Own, OwnParameters, OwnPosterior, OwnSums, Settings

_SCREENED, _FEWEST_SCREENED, _MOST_SCREENED = 2**14, 128, 1024  # Readings of all series, and of each.
_MOST_FILTERED = 1024  # Of a series' latest readings. Older ones count through its fixed profiles.
_POOLING_ROUNDS, _POOLED_SHARE = 2, 0.7  # How far the candidates' prior follows the other series' posteriors.
_NEIGHBOURS = 10  # Readings on each side of a gap that its smoother takes.
_SHORT_PERIOD = 12  # Forecasts learn a period up to this long as drifting seasons alone.


class Filter(NamedTuple):
    """After some readings. The seasons are (series × phases, draws), and the rest has a lane for each series and draw.

    The lanes are flat: XLA would unroll a short inner axis, which takes four times as long to compile and to run.
    """

    belief: Gaussian
    season_mean: Array
    season_variance: Array
    squares: Array
    logs: Array
    scored: Array  # For each series.


def _table(columns: Sequence[Array]) -> Float[Array, "readings columns"]:
    return xp.stack(columns, 1, dtype=float_type())


def _parameters(table: Float[Array, "series draws 8"]) -> Parameters:
    return Parameters(*table.reshape(-1, len(Parameters._fields)).T)


def _belief(mean: Float[Array, "series 4 draws"], covariance: Float[Array, "series 10 draws"]) -> Gaussian:
    return Gaussian(*(list(table.swapaxes(0, 1).reshape(table.shape[1], -1)) for table in (mean, covariance)))


def _fresh(p: Parameters, level: Array, phases: int) -> Filter:
    variance = xp.repeat(p.season_variance.reshape(len(level), -1), max(phases, 1), 0)
    belief, zeros = structural.prior(p, xp.repeat(level, variance.shape[1])), 0 * p.season_variance
    return Filter(belief, 0 * variance, variance * bool(phases), zeros, zeros, 0 * level - 1)


def _filtered(p: Parameters, start: Filter, readings: Array, first: Array, count: Array, most: int) -> Filter:
    """The rows of `readings` hold the time since the one before, the value, whether it counts, and the phase."""
    series, draws = len(first), start.season_mean.shape[1]
    phases, lanes = len(start.season_mean) // series, functools.partial(xp.repeat, repeats=draws)

    def advance(number: Array, now: Filter) -> Filter:
        is_due = number < count
        elapsed, value, counts, phase = take(readings, first + number).T * is_due
        row = xp.arange(series) * phases + phase.astype(np.int32)
        mean, variance = (take(table, row).ravel() if phases > 1 else table.ravel() for table in now[1:3])
        before = structural.predicted(now.belief, Transition.over(p, lanes(elapsed)))
        belief, news = structural.conditioned(before, lanes(value) - mean, 1 + variance, lanes(counts))
        is_scored = lanes(counts * (now.scored >= 0))  # The first reading only sets the level.
        now = now._replace(
            belief=belief,
            squares=now.squares + is_scored * news.error**2 * news.precision,
            logs=now.logs + is_scored * xp.log(news.variance),
            scored=now.scored + counts,
        )
        if phases == 1:
            return now
        kept = xp.where(lanes(is_due), p.season_kept, 1)
        mean = kept * (mean + variance * news.precision * news.error)
        variance = kept**2 * (variance - variance**2 * news.precision - p.season_variance) + p.season_variance
        return now._replace(
            season_mean=overwrite_rows(now.season_mean, row, mean.reshape(series, draws)),
            season_variance=overwrite_rows(now.season_variance, row, variance.reshape(series, draws)),
        )

    return repeat(count.max(), most, advance, start)


def _log_likelihoods(phases: int, most: int, table: Array, readings: Array, first: Array, count: Array) -> Array:
    """Of each candidate, at the likeliest variance of the noise."""
    p = _parameters(xp.tile(table[: candidates.COUNT], (len(first), 1)))
    found = _filtered(p, _fresh(p, take(readings, first)[:, 1], phases), readings, first, count, most)
    count, squares = xp.maximum(found.scored, 1e-9)[:, None], found.squares.reshape(len(first), -1)
    return -0.5 * (count * xp.log(squares / count + 1e-9) + found.logs.reshape(squares.shape))


def _advanced(
    phases: int, most: int, readings: Array, first: Array, count: Array, draws: Array, old: OwnPosterior, sums: OwnSums
) -> tuple[OwnPosterior, OwnSums]:
    """After more readings. A series that has had none starts from its first."""
    p, series, is_new = _parameters(draws), len(first), sums.scored < 0
    fresh = _fresh(p, take(readings, first)[:, 1], phases)
    belief = select(xp.repeat(is_new, DRAWS), fresh.belief, _belief(old.mean, old.covariance))
    stored = [table.reshape(-1, DRAWS) for table in (old.season_mean, old.season_variance)]
    mean, variance = select(xp.repeat(is_new, max(phases, 1))[:, None], list(fresh[1:3]), stored)
    start = Filter(belief, mean, variance, sums.squares.ravel(), fresh.logs, sums.scored)
    found = _filtered(p, start, readings, first, count, most)
    mean, covariance = (xp.stack(part).reshape(-1, series, DRAWS).swapaxes(0, 1) for part in found.belief)
    posterior = old._replace(
        mean=mean,
        covariance=covariance,
        season_mean=found.season_mean.reshape(series, -1, DRAWS),
        season_variance=found.season_variance.reshape(series, -1, DRAWS),
    )
    return posterior, OwnSums(found.squares.reshape(series, DRAWS), found.scored)


def _drawn(log_likelihoods: Float[Array, "series candidates"], used: Array) -> Int[Array, "series draws"]:
    """Systematic draws from each series' posterior, under a prior that is learned from all of them."""
    used = used.astype(log_likelihoods.dtype)
    likelihoods = xp.exp(log_likelihoods - log_likelihoods.max(1, keepdims=True)) * used[:, None] + 1e-20
    posterior = likelihoods / likelihoods.sum(1, keepdims=True)
    for _ in range(_POOLING_ROUNDS):
        pooled = (used @ posterior + 1) / (used.sum() + candidates.COUNT)
        posterior = likelihoods * (_POOLED_SHARE * pooled + (1 - _POOLED_SHARE) / candidates.COUNT)
        posterior = posterior / posterior.sum(1, keepdims=True)
    below = xp.cumsum(posterior, 1)
    return xp.stack([(below < (n + 0.5) / DRAWS).sum(1) for n in range(DRAWS)], 1)


def _profile(panel: Panel, cycle: Cycle, values: Array, counts: Array, starts: Array, stops: Array) -> Array:
    """Each phase's mean about a moving average of one period, shrunk by how far the series' phases stand out."""
    position, steps = xp.arange(len(values)), panel.step
    density = (stops - starts) / xp.maximum(take(steps, stops - 1) - take(steps, starts) + 1, 1)
    half = panel.of_series(xp.maximum(xp.round(cycle.period * density / 2), 1).astype(np.int32))
    # Near its ends a series borrows the average of its first or last whole period.
    first, stop = panel.of_series(starts), panel.of_series(stops)
    low = xp.maximum(xp.minimum(position - half, stop - 2 * half - 1), first)
    high = xp.minimum(low + 2 * half, stop - 1)

    def window_sum(terms: Array) -> Array:
        running = xp.cumsum(terms)
        return take(running, high) - take(running, low) + (take(terms, low) - take(terms, high)) / 2

    rest = values - window_sum(values * counts) / xp.maximum(window_sum(counts), 0.5)
    weights = counts * xp.where(low == position - half, 1, 0.2).astype(values.dtype)
    cells, zeros = phase_cells(panel, cycle), xp.zeros(panel.series_capacity * cycle.phases)
    seen, totals = (add_rows(zeros, cells, terms).reshape(-1, cycle.phases) for terms in (weights, weights * rest))
    phases, explained = (seen > 0).sum(1), (totals**2 / xp.maximum(seen, 1e-9)).sum(1)
    count, squares = panel.by_series(counts, weights * rest**2)
    within = xp.maximum(squares - explained, 0) / xp.maximum(count - phases, 1e-3) + 1e-9
    between = xp.maximum(explained - within * phases, 0) / xp.maximum(seen.sum(1), 1e-9) * (count > 1.4 * phases)
    return bridged(totals * between[:, None] / (seen * between[:, None] + within[:, None]), seen > 0)


def _fixed(settings: Settings, profiles: Array, rows: Array, steps: Array) -> tuple[Array, Array]:
    """The profiles' effects: those that the drifting seasons stand in for, and the others."""
    zeros = xp.zeros(len(rows))
    terms = [at_phase(profiles, rows, cycle.first + cycle.phase(steps)) for cycle in settings.profiles]
    is_short = int(bool(settings.drifting) and settings.cycles[0].period <= _SHORT_PERIOD)
    return sum(terms[:is_short], zeros), sum(terms[is_short:], zeros)


def _phase(settings: Settings, steps: Array) -> Array:
    return settings.cycles[0].phase(steps) if settings.drifting else xp.zeros_like(steps)


def _spans(panel: Panel) -> tuple[Array, Array]:
    counts = xp.round(panel.by_series(xp.ones(len(panel.step)))[0]).astype(np.int32)
    stops = xp.cumsum(counts, dtype=np.int32)
    return stops - counts, stops


def _series_chunk() -> int:
    """One series at a time takes a CPU several times as long."""
    return max(tuning().row_chunk // 32, 4)


def _continued(settings: Settings, own: Own, readings: Array, panel: Panel, first: Array, series: Any) -> Own:
    """With each series' filters advanced over its readings from position `first` on."""
    most, stops = min(len(readings), _MOST_FILTERED), _spans(panel)[1]
    first = xp.maximum(first, stops - most)
    advance = functools.partial(_advanced, settings.drifting, _bound(most), readings)
    filters = own.parameters.draws, own.posterior._replace(latest=None), own.sums
    posterior, sums = by_rows(advance, series, 4 * _series_chunk(), first, stops - first, *filters)
    latest = xp.where(stops > first, take(panel.step, stops - 1), own.posterior.latest)
    return Own(own.parameters, posterior._replace(latest=latest), sums)


def _bound(readings: int) -> int:
    """Only a gradient's loop is as long as this; a kernel's length must not depend on the table."""
    return max(capacity_for(_MOST_FILTERED, readings), 1)


def refitted(
    settings: Settings, panel: Panel, values: Array, counts: Array, series: Keyed, keeps_draws: bool = False
) -> tuple[Own, Array]:
    """From all the series' `values`, less their covariates' effects. Also returns those values as gaps need them.

    With `keeps_draws`, a series whose parameters were drawn from a full window of readings is not screened again.
    """
    (starts, stops), old, (centre, scale) = _spans(panel), series.rows.own, series.rows.parameters[:2]
    rest = values = (values - panel.of_series(centre)) / panel.of_series(scale) * counts
    profiles = xp.zeros((panel.series_capacity, all_phases(settings.profiles)))
    for cycle in settings.profiles:
        profile = _profile(panel, cycle, rest, counts, starts, stops)
        profiles, rest = (
            replaced(profiles, np.s_[:, cycle.span], profile),
            rest - take(profile.ravel(), phase_cells(panel, cycle)),
        )
    spacing = xp.maximum(xp.floor(typical(panel.gap)), 1)
    values = values - _fixed(settings, profiles, panel.series, panel.step)[1]
    columns = (panel.gap / spacing, values, counts, _phase(settings, panel.step))
    readings = _table(columns)

    longest = max((cycle.period for cycle in settings.cycles), default=1)
    table = xp.asarray(candidates.table(longest), values.dtype)
    length = xp.clip(settings.effort * _SCREENED / xp.maximum(series.count, 1), _FEWEST_SCREENED, _MOST_SCREENED)
    is_drawn = (old.sums.scored >= length) & keeps_draws
    first = xp.where(is_drawn, stops, xp.maximum(starts, stops - length.astype(np.int32)))
    screen = functools.partial(_log_likelihoods, settings.drifting, _bound(min(len(values), _MOST_SCREENED)))
    screen = functools.partial(screen, table, constant(readings))
    chosen = _drawn(by_rows(screen, series.count, _series_chunk(), first, stops - first), series.used & ~is_drawn)
    draws = xp.where(is_drawn[:, None, None], old.parameters.draws, take(table, chosen))
    own = Own(
        OwnParameters(draws, profiles, centre, scale, spacing + 0 * scale),
        old.posterior._replace(latest=series.rows.posterior.latest),
        OwnSums(squares=0 * old.sums.squares, scored=0 * scale - 1),
    )
    return _continued(settings, own, readings, panel, starts, series.count), rest


def updated(settings: Settings, panel: Panel, values: Array, counts: Array, series: Keyed) -> tuple[Own, Array]:
    """As `refitted`, for new readings. Those before a series' latest serve only its gaps, until the next refit."""
    own, (starts, stops) = series.rows.own, _spans(panel)
    _, profiles, centre, scale, spacing = own.parameters
    values = (values - panel.of_series(centre)) / panel.of_series(scale) * counts
    short, long = _fixed(settings, profiles, panel.series, panel.step)
    latest = panel.of_series(own.posterior.latest)
    elapsed = panel.step - xp.maximum(xp.where(panel.first, latest, xp.roll(panel.step, 1)), latest)
    columns = elapsed / panel.of_series(spacing), values - long, counts, _phase(settings, panel.step)
    late = xp.round(panel.by_series((panel.step <= latest).astype(values.dtype))[0]).astype(np.int32)
    first = xp.where(own.sums.scored > 0, starts + late, stops)
    return _continued(settings, own, _table(columns), panel, first, series.count), values - short - long


def _averaged(means: Array, variances: Array, squares: Float[Array, "n draws"], count: Array) -> Float[Array, "n 2"]:
    """The draws' mixture, with each one's own variance of the noise, widened for how little a few readings say."""
    means, variances = means.reshape(squares.shape), variances.reshape(squares.shape)
    noise = (squares + 1e-6) / xp.maximum(count[:, None] - 2, 0.3)
    mean = means.mean(1)
    return xp.stack([mean, (variances * noise + (means - mean[:, None]) ** 2).mean(1)], 1)


def _per_draw(column: Array) -> Array:
    return xp.repeat(column, DRAWS)


def _ahead(period: float, tables: list[Array], row: Array, elapsed: Array, steps: Array, place: Array) -> Array:
    parameters, mean, covariance, squares, count, season_mean, season_variance = tables
    p = _parameters(take(parameters, row))
    belief = _belief(*(take(table, row).reshape(len(row), -1, DRAWS) for table in (mean, covariance)))
    belief = structural.predicted(belief, Transition.over(p, _per_draw(elapsed)))
    kept = p.season_kept ** _per_draw(xp.maximum(steps - 1, 0) // max(period, 1))
    season = kept**2 * take(season_variance, place).ravel() + (1 - kept**2) * p.season_variance * bool(period)
    means = structural.signal(belief.mean) + kept * take(season_mean, place).ravel()
    return _averaged(means, structural.signal_variance(belief) + season + 1, take(squares, row), take(count, row)[:, 0])


def _between(
    tables: list[Array], readings: Array, row: Array, step: Array, first: Array, after: Array, stop: Array
) -> Array:
    """The filter runs up to the cell, and the smoother on from there. `readings` has steps, values and counts."""
    parameters, squares, count, spacing = (take(table, row) for table in tables)
    p = _parameters(parameters)

    def advance(number: Array, carry: tuple[Gaussian, FixedPoint, Array]) -> tuple[Gaussian, FixedPoint, Array]:
        """The cell takes the middle turn, as a reading that does not count. A loop for each side compiles twice."""
        (belief, point, time), side = carry, number - _NEIGHBOURS
        position = xp.where(side < 0, first + number, after + side - 1)
        is_there = (side != 0) & (position < xp.where(side < 0, after, stop))
        at, value, counts = take(readings, position).T
        at = xp.where(is_there, at, xp.where(side == 0, step, time))
        transition = Transition.over(p, _per_draw((at - time) / spacing[:, 0]))
        before = structural.predicted(belief, transition)
        belief, news = structural.conditioned(before, _per_draw(value), 1, _per_draw(counts * is_there))
        return belief, select(side > 0, point.smoothed(transition, before, news), FixedPoint.at(before)), at

    start = take(readings, first)
    belief = structural.prior(p, _per_draw(start[:, 1]))
    _, point, _ = iterate(2 * _NEIGHBOURS + 1, advance, (belief, FixedPoint.at(belief), xp.minimum(start[:, 0], step)))
    return _averaged(point.mean, xp.maximum(point.variance, 0) + 1, squares, count[:, 0])


def _flat(*tables: Array) -> list[Array]:
    return [table.reshape(len(table), -1) for table in tables]


def predicted(
    settings: Settings, own: Own, residuals: Keyed, rows: Array, keys: Array, in_gaps: bool
) -> tuple[Array, ...]:
    """The means and standard deviations, and where they hold: ahead of each series and, if `in_gaps`, within it."""
    steps, chunk = keys[:, -1], tuning().row_chunk
    (draws, profiles, centre, scale, spacing), filters, (squares, scored) = own
    ahead = steps - take(filters.latest, rows)
    elapsed, is_known = xp.maximum(ahead, 0).astype(scale.dtype), take(scored, rows) > 0
    seasons = [table.reshape(-1, DRAWS) for table in (filters.season_mean, filters.season_variance)]
    tables = [*_flat(draws, filters.mean, filters.covariance, squares, scored), *seasons]
    forecast = functools.partial(_ahead, settings.cycles[0].period if settings.drifting else 0, tables)
    place = rows * filters.season_mean.shape[1] + _phase(settings, steps)
    columns = rows, elapsed / take(spacing, rows), elapsed, place
    found = by_rows(forecast, xp.where((ahead > 0).any(), len(rows), 0), chunk, *columns)
    (short, long), holds = _fixed(settings, profiles, rows, steps), is_known & (ahead > 0)
    if in_gaps:
        ends = (up_to(residuals, replaced(keys, np.s_[:, -1], end)) for end in (-(2**30), 2**30))
        (first, stop), after = ends, up_to(residuals, keys)
        readings = _table((residuals.keys[:, -1], residuals.rows.adjusted, residuals.rows.precision > 0))
        smoother = functools.partial(_between, _flat(draws, squares, scored, spacing), readings)
        window = xp.maximum(first, after - _NEIGHBOURS), after, stop
        is_within = is_known & (ahead <= 0) & (stop > first)
        within = by_rows(
            smoother, xp.where(is_within.any(), len(rows), 0), chunk, rows, steps.astype(elapsed.dtype), *window
        )
        found, long, holds = xp.where(is_within[:, None], within, found), long + short * is_within, holds | is_within
    scale, found = take(scale, rows), xp.where(holds[:, None], found, 1)
    return take(centre, rows) + scale * (found[:, 0] + long), scale * root(found[:, 1]), holds
