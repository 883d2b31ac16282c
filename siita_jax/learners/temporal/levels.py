"""Each series' centre and scale."""

import numpy as np
from jax import Array

from siita_jax.backend.arrays import root, xp
from siita_jax.learners.temporal.panel import Panel
from siita_jax.learners.temporal.state import Evidence, SeriesParameters

_ROUNDING = 1e-6  # A smaller spread, relative to the centre, is float32's own.


def is_intermittent(sums: Evidence, count: Array) -> Array:
    """Whether most of a series' readings are 0, with `count` new ones, whose non-zeros the `sums` have."""
    return 2 * sums.non_zero < sums.count + count


def measured(
    panel: Panel, values: Array, weights: Array, series: SeriesParameters, before: Evidence
) -> tuple[Array, ...]:
    """The centres, the counts and the variances about the centres. A centre that sums rest on stays."""
    count, total = panel.by_series(weights, weights * (values - panel.of_series(series.centre)))
    centre = series.centre + xp.where(before.count > 0, 0, total / xp.maximum(count, 1e-9))
    # Sums about a distant first centre lose digits, so a second round corrects it.
    offsets = xp.where(weights > 0, values - panel.of_series(centre), 0)
    total, squares = panel.by_series(weights * offsets, weights * offsets**2)
    shift, count = xp.where(before.count > 0, 0, total / xp.maximum(count, 1e-9)), count + before.count
    squares = before.spread * series.scale**2 + squares - shift * total
    return centre + shift, count, xp.maximum(squares, 0) / xp.maximum(count, 1e-9)


def own_log_scale(centre: Array, count: Array, variance: Array) -> tuple[Array, Array]:
    """The log of each series' deviation, and how many readings that is worth: none, if it is constant."""
    varies = (variance > (_ROUNDING * centre) ** 2) & (count > 1)
    worth = xp.where(varies, count - 1, 0)
    return 0.5 * xp.log(xp.where(varies, variance * count / xp.where(varies, worth, 1), 1)), worth


def in_units(evidence: Evidence, ratio: Array) -> Evidence:
    """The same evidence about values that are `ratio` times as large."""
    column = ratio[:, None]
    return evidence._replace(
        spread=evidence.spread * ratio**2,
        squares=evidence.squares * ratio**2,
        fit_variance=evidence.fit_variance * ratio**2,
        precision=evidence.precision / column**2,
        information=evidence.information / column,
        phase_precision=evidence.phase_precision / column**2,
        phase_information=evidence.phase_information / column,
    )


def _spread_of_centres(centre: Array, used: Array) -> Array:
    def mean(terms: Array) -> Array:
        return xp.where(used, terms, 0).sum() / xp.maximum(used.sum(), 1)

    return root(mean((centre - mean(centre)) ** 2))


def usual_log_scale(centre: Array, count: Array, log_scale: Array, worth: Array) -> Array:
    """The mean over the series that vary. If none does, the spread of their centres has to serve."""
    spread = _spread_of_centres(centre, count > 0) + _ROUNDING * xp.abs(centre).max()
    varies = xp.minimum(worth, 1)
    return xp.where(varies.any(), (varies * log_scale).sum() / xp.maximum(varies.sum(), 1e-9), xp.log(spread + 1e-15))


def unit_of_centres(series: SeriesParameters, used: Array) -> Array:
    return _spread_of_centres(series.centre, used) + xp.where(used, series.scale, np.inf).min()
