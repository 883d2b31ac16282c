"""How a table's ids, times and covariates become the temporal learner's keys and numbers, and back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from siita_jax.backend.keys import in_order, series_numbers
from siita_jax.errors import InputError
from siita_jax.learners import bends as bending
from siita_jax.learners.effects import Effects
from siita_jax.learners.observations import Axes, Observations, Time
from siita_jax.learners.temporal import days
from siita_jax.learners.temporal.learner import MOST_COVARIATES

_FARTHEST_STEP = 2**29  # So that the difference of two steps fits an int32.
_FARTHEST_COVARIATE = 1e4  # In standard deviations.
_LARGEST = 1e15  # Of a number; its square must fit a float32.
_MOST_LEVELS = 12  # Of a category. The rarer ones count as the commonest.
_DAY = 86_400
_ENOUGH_FOR_BENDS = 2**14  # Pairs of readings.


def time_last(axes: Axes, per_mode: Any, filler: Any) -> list[Any]:
    """The state has the id modes, or one of a single row for a lone series, and then the time, which needs no rows."""
    return [*([item for n, item in enumerate(per_mode) if n != axes.time_mode] or [filler]), filler]


def _levels(axes: Axes, rows: Observations) -> tuple[tuple[float, ...], ...]:
    spare = (MOST_COVARIATES - rows.covariates.shape[1]) // max(sum(axes.categorical), 1)
    found = (np.unique(column, return_counts=True) for column in rows.covariates.T[np.flatnonzero(axes.categorical)])
    return tuple(tuple(codes[np.argsort(-counts)][: min(spare + 2, _MOST_LEVELS)].tolist()) for codes, counts in found)


def _days(axes: Axes, rows: Observations) -> tuple[str, ...]:
    assert axes.time is not None
    if not (kinds := {name: on for name, on in axes.time.days.items() if on.any()}):
        return ()
    order = in_order(keys := axes.keys(rows.indices))
    times, steps_a_day = rows.indices[order, axes.time.mode], _DAY / (axes.time.seconds or _DAY)
    return days.standing_out(keys[order], rows.values[order], steps_a_day, kinds, times)


def _bends(axes: Axes, rows: Observations) -> tuple[bending.Bend, ...]:
    """One shape for all series, from the changes over the shortest period, which cancel levels and seasons."""
    if all(axes.categorical):
        return ()
    order, lag = in_order(keys := axes.keys(rows.indices)), max(round(min(axes.cycles, default=1)), 1)
    series, values = series_numbers(keys[order]), rows.values[order]
    places = series * (int(np.ptp(keys[:, -1])) + lag + 1) + keys[order, -1]
    earlier = np.searchsorted(places, places - lag, "right") - 1
    later = np.flatnonzero((earlier >= 0) & (series[earlier] == series))
    if not len(later):
        return ()
    squares = np.bincount(series[later], (values[later] - values[earlier[later]]) ** 2)
    sizes = np.sqrt(squares / np.maximum(np.bincount(series[later]), 1)) + 1e-300
    later = later[:: len(later) // _ENOUGH_FOR_BENDS + 1]
    both = rows.only(order[np.append(later, earlier[later])])
    design = Effects.unfitted(both, axes.categorical).design(both.covariates)
    values = both.values / np.tile(sizes[series[later]], 2)

    def precision(columns: np.ndarray) -> np.ndarray:
        return np.vstack([changes := np.subtract(*np.split(columns, 2)), -changes])

    return bending.found(both.covariates, axes.categorical, design, values, len(later), precision)


def _days_on(time: Time, name: str, periods: Sequence[int]) -> np.ndarray:
    """A holiday that has been renamed is known by the `periods` on which it fell."""
    is_marked = np.isin(time.periods, periods)
    alike = [on for on in time.days.values() if is_marked.any() and on[is_marked].all()]
    return time.days.get(name, min(alike, key=np.count_nonzero, default=np.zeros(len(time.periods))))


class Coding(NamedTuple):
    """A step is a period less `origin`.

    The learner's covariates are the table's numbers, an indicator for each of a category's `levels` but the first,
    one for each kind of day in `days`, the `bends`, and the attributes of the time mode. Each has one of `centres` and
    `spreads`. `dates` has some periods on which each kind of day fell.
    """

    origin: int = 0
    centres: tuple[float, ...] = ()
    spreads: tuple[float, ...] = ()
    levels: tuple[tuple[float, ...], ...] = ()
    days: tuple[str, ...] = ()
    bends: tuple[bending.Bend, ...] = ()
    dates: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(cls, axes: Axes, rows: Observations) -> "Coding":
        assert axes.time is not None
        origin = int(np.median(axes.time.periods[rows.indices[:, axes.time.mode]]))
        named = _days(axes, rows)
        dates = tuple(tuple(np.sort(axes.time.periods[axes.time.days[name]])[[0, -1]].tolist()) for name in named)
        coding = cls(origin, levels=_levels(axes, rows), days=named, bends=_bends(axes, rows), dates=dates)
        given = np.ma.masked_invalid(coding._covariates(axes, rows, MOST_COVARIATES))
        varies = np.ma.filled(given.max(0) > given.min(0), False)
        spreads = np.where(varies, np.ma.filled(given.std(0), 1), 1)
        return coding._replace(centres=tuple(np.ma.filled(given.mean(0), 0).tolist()), spreads=tuple(spreads.tolist()))

    def _covariates(self, axes: Axes, rows: Observations, most: int) -> np.ndarray:
        assert axes.time is not None
        times, is_category = rows.indices[:, axes.time.mode], np.array(axes.categorical, bool)
        categories = zip(rows.covariates.T[is_category], self.levels)
        columns = [rows.covariates[:, ~is_category], *(codes[:, None] == own[1:] for codes, own in categories)]
        dates = dict(zip(self.days, self.dates))
        columns += [_days_on(axes.time, name, dates.get(name, ()))[times] for name in self.days]
        columns += bending.columns(self.bends, rows.covariates)
        if (features := axes.side[axes.time.mode]) is not None:
            columns.append(features[:, : min(axes.features[axes.time.mode], most)].toarray()[times])
        return np.column_stack(columns)[:, :most]

    def steps(self, periods: np.ndarray) -> np.ndarray:
        steps = periods - self.origin
        if len(steps) and np.abs(steps).max() >= _FARTHEST_STEP:
            raise InputError(
                f"A time lies {np.abs(steps).max():,} periods from the model's first ones; the limit is "
                f"{_FARTHEST_STEP:,}. Mend that time, or choose a longer unit."
            )
        return steps

    def encoded(self, axes: Axes, rows: Observations) -> Observations:
        """With keys for indices. A blank covariate counts as the table's mean."""
        keys, given = axes.keys(rows.indices), self._covariates(axes, rows, len(self.centres))
        keys[:, -1] = self.steps(keys[:, -1])
        covariates = np.nan_to_num((given - self.centres) / self.spreads).clip(
            -_FARTHEST_COVARIATE, _FARTHEST_COVARIATE
        )
        return Observations(keys.astype(np.int32), rows.values.clip(-_LARGEST, _LARGEST), rows.weights, covariates)
