"""Lasting shifts in a series' level. Its readings before one are moved to the new level, and its answers moved back.

A jump is the mean of the window after a reading less that of the window before it. It is a shift if it is sudden,
nearly all the readings of the window take part, the windows on either side stay apart, and the series has never jumped
half as far only to come back.
"""

from typing import TYPE_CHECKING

import numpy as np
import scipy

from siita_jax.backend.keys import groups, in_order, starts_series
from siita_jax.learners.observations import Axes, Observations

if TYPE_CHECKING:
    from siita_jax.tasks.task import Task

Shifts = tuple[tuple[float, ...], ...]  # The series' ids, the first period at the new level, a factor and an offset.
_SHORTEST_WINDOW, _FEWEST_WINDOWS, _LASTS = 7, 6, 4  # In readings; in windows of a series, and on each side of a shift.
_FAR, _UNPRECEDENTED = 3, 2  # In the series' mean jumps; and in its largest jump that is no shift.
_NEARLY_ALL = 0.85
_AT_ONCE = 0.4  # The share of a shift that comes with one reading; across a gap, twice as much.
_LARGEST_FACTOR = 20


class _Windows:
    """Of `length` readings, in the order of their keys."""

    def __init__(self, keys: np.ndarray, length: int) -> None:
        self.length, self.starts = length, np.flatnonzero(starts_series(keys))
        self.series = np.arange(len(self.starts)).repeat(counts := np.diff(self.starts, append=len(keys)))
        self.before = np.arange(len(keys)) - self.starts[self.series]
        self.after = counts[self.series] - self.before
        self.fit = (np.minimum(self.before, self.after) >= length) & (counts >= _FEWEST_WINDOWS * length)[self.series]

    def jumps(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each reading, less its series' drift; whether that is far; and the drift."""
        changes = (values - np.roll(values, self.length)) * (self.before >= self.length)
        running = np.cumsum(np.concatenate([[0], changes, np.zeros(self.length)]))
        jumps = self.fit * (running[self.length : -1] - running[: len(values)]) / self.length
        sizes = np.abs(jumps - self._mean(jumps, self.fit))
        drift = self._mean(jumps, self.fit & (sizes <= _FAR * self._mean(sizes, self.fit)))
        sizes = np.abs(jumps := self.fit * (jumps - drift))
        return jumps, sizes > _FAR * self._mean(sizes, self.fit), drift

    def _mean(self, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
        total, count = (np.add.reduceat(terms, self.starts, dtype=float) for terms in (values * counts, counts))
        return (total / np.maximum(count, 1))[self.series]

    def around(self, values: np.ndarray, places: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """(places, before and after, windows from the nearest on, readings), without the drift; NaN past the ends."""
        starts = np.stack([-1 - np.arange(_LASTS), np.arange(_LASTS)]) * self.length
        steps = starts[..., None] + np.arange(self.length)
        at, before, after, drift = (
            own[:, None, None, None] for own in (places, self.before[places], self.after[places], drift[places])
        )
        found = values.take(at + steps, mode="clip") - drift * steps / self.length
        return np.where((steps[..., :1] >= -before) & (steps[..., -1:] < after), found, np.nan)

    def widened(self, values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.maximum_filter1d(values, 2 * self.length + 1)


def _stays(around: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    shares = around / jumps[:, None, None, None]
    levels = shares.mean(3)
    is_apart = np.nanmin(levels[:, 1], 1) - np.nanmax(levels[:, 0], 1) > 1 / 2
    return is_apart & ((shares[:, 1, 0] - shares[:, 0, 0] > 1 / 4).mean(1) >= _NEARLY_ALL)


def _sizes(around: np.ndarray, lowest: np.ndarray, may_be_negative: bool) -> tuple[np.ndarray, np.ndarray]:
    """A factor, unless an offset maps the phases before onto those after clearly better; or NaN, if neither can."""
    before, after = np.nanmean(around, 2).swapaxes(0, 1)
    old, new = before.mean(1), after.mean(1)
    can_scale = (lowest >= 0) & (np.minimum(old, new) * _LARGEST_FACTOR > np.maximum(old, new))
    factor = np.divide(new, old, np.ones(len(old)), where=can_scale)
    can_add = may_be_negative | (lowest + new - old >= 0)
    scales = can_scale & ~(can_add & (2 * (after - before).var(1) < (after - factor[:, None] * before).var(1)))
    return np.where(scales, factor, 1), np.where(scales, 0, np.where(can_add, new - old, np.nan))


def found(keys: np.ndarray, values: np.ndarray, covariates: np.ndarray, period: int) -> Shifts:
    """Among readings in the order of their keys. A jump that comes with one of a covariate is left to that."""
    windows = _Windows(keys, max(period, 1) * -(-_SHORTEST_WINDOW // max(period, 1)))
    jumps, is_far, drift = windows.jumps(values)
    if not is_far.any():
        return ()
    sizes = np.abs(jumps)
    places = np.flatnonzero(is_far & (sizes == windows.widened(sizes)) & (sizes > np.roll(sizes, 1)))
    near = places[:, None] + np.arange(-1, 2)
    gaps = np.maximum(keys[near, -1] - keys[near - 1, -1], 1)
    across_gap = np.minimum(gaps / gaps.min(1, keepdims=True), 2)
    places = places[((values[near] - values[near - 1]) / jumps[places, None] / across_gap).max(1) > _AT_ONCE]
    places = places[_stays(windows.around(values, places, drift), jumps[places])]
    is_near = windows.widened(np.bincount(places, minlength=len(values))) > 0
    places = places[
        sizes[places] > _UNPRECEDENTED * np.maximum.reduceat(sizes * ~is_near, windows.starts)[windows.series[places]]
    ]
    for column in covariates.T if len(places) else ():
        places = places[~windows.jumps(np.nan_to_num(column))[1][places]]
    lowest = np.minimum.reduceat(values, windows.starts)[windows.series[places]]
    factor, offset = _sizes(windows.around(values, places, drift), lowest, values.min() < 0)
    return tuple(
        (*key, a, b) for key, a, b in zip(keys[places].tolist(), factor.tolist(), offset.tolist()) if not np.isnan(b)
    )


def _are_alike(shifts: Shifts, others: Shifts) -> bool:
    return [own[:-2] for own in shifts] == [own[:-2] for own in others] and np.allclose(
        [own[-2:] for own in shifts], [own[-2:] for own in others], rtol=0.03
    )


def axes_with(task: "Task", given: Observations) -> Axes:
    """The task's very axes, unless these rows of series show other shifts."""
    axes = task.axes
    if task.kind.is_chance:
        return axes
    rows = task.merged(given.only(given.weights > 0))
    rows = rows.only(in_order(axes.keys(rows.indices)))
    values, period = rows.values.clip(-1e15, 1e15), round(min(axes.cycles, default=0))
    shifts = found(axes.keys(rows.indices), values, rows.covariates, period) if rows.size else ()
    return axes if _are_alike(shifts, axes.shifts) else axes._replace(shifts=shifts)


def to_latest(shifts: Shifts, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factor and the offset that take each cell's value to the latest level of its series."""
    table, factors, offsets = np.array(shifts), np.ones(len(keys)), np.zeros(len(keys))
    own, series = np.split(groups(np.vstack([table[:, :-3].astype(keys.dtype), keys[:, :-1]])), [len(table)])
    turns = np.arange(len(own)) - np.maximum.accumulate(np.arange(len(own)) * (np.diff(own, prepend=-1) != 0))
    for turn in range(turns.max() + 1):  # Each series' first shift, then its second.
        of_series = np.full((len(keys) + len(own), 3), -np.inf)
        of_series[own[turns == turn]] = table[turns == turn, -3:]
        _, factor, offset = of_series[series[cells := np.flatnonzero(keys[:, -1] < of_series[series, 0])]].T
        factors[cells], offsets[cells] = factor * factors[cells], factor * offsets[cells] + offset
    return factors, offsets
