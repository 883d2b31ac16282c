"""The simple answers for series, each made from the readings around a cell."""

import functools
from collections.abc import Collection, Sequence

import numpy as np

from siita_jax.backend.arrays import hosted
from siita_jax.backend.keys import in_order, runs, search, starts_series

LINES, NEIGHBOURS, SERIES_MEAN = "straight lines", "the neighbouring periods", "each series' mean"
LAST_PERIOD = "the last period"
MOVED = "the last value plus its last change"
BEYOND_THE_END = {LINES: "the last value", NEIGHBOURS: LAST_PERIOD}  # What they come to in a forecast.
_PERIODS_TRIED = 6  # On each side of a cell.
_FEWEST_RISES, _FEWEST_READINGS = 5, 20  # With fewer, a series might never fall by chance.
_PIECE = 2**16  # Cells at once.
_STEPS = 2**34  # More than any two steps are apart.


class Neighbours:
    """Readings in the order of their series and steps. A series without any gets the mean of all.

    `values` may have a row for each of several forms, such as logs. The answers then do too, and share their searches.
    """

    def __init__(self, keys: np.ndarray, values: np.ndarray, periods: Sequence[float] = ()) -> None:
        self.order = in_order(keys)
        keys, self.values = keys.take(self.order, 0), values.take(self.order, -1)
        firsts = np.flatnonzero(starts_series(keys))
        counts = np.diff(firsts, append=len(keys))
        self.ids, self._origin = keys[firsts, :-1], int(keys[0, -1]) - _STEPS // 2
        self.series, self.steps = np.arange(len(firsts)).repeat(counts), keys[:, -1]
        self._places = self.series * _STEPS + (keys[:, -1].astype(np.int64) - self._origin)
        means = np.add.reduceat(self.values, firsts, -1, float) / counts
        self._means = np.append(means, self.values.mean(-1, keepdims=True), -1)
        self.latest, self.lag = int(keys[:, -1].max()), round(min(periods, default=0))
        self.names = (LINES, *[NEIGHBOURS] * bool(self.lag), SERIES_MEAN)
        self._blocks: dict[tuple[int, ...], np.ndarray] = {}

    @functools.cached_property
    def rises(self) -> np.ndarray:
        """Whether each series never falls; and then False, for a series that it does not have."""
        changes = np.diff(np.atleast_2d(self.values)[0], prepend=0) * (np.diff(self.series, prepend=-1) == 0)
        counts = np.bincount(self.series)
        falls, rises = (np.add.reduceat(terms, counts.cumsum() - counts) for terms in (changes < 0, changes > 0))
        return np.append((falls == 0) & (rises >= _FEWEST_RISES) & (counts > _FEWEST_READINGS), False)

    @functools.cached_property
    def last_changes(self) -> np.ndarray:
        """Each series' change per step between its last two readings; and then 0, for a new series."""
        last = np.flatnonzero(np.diff(self.series, append=-1))
        steps = (self.steps[last] - self.steps[last - 1]) * (self.series[last - 1] == self.series[last])
        return np.append((steps > 0) * (self.values[last] - self.values[last - 1]) / np.maximum(steps, 1), 0)

    def series_of(self, keys: np.ndarray) -> np.ndarray:
        """The number of each cell's series, or −1. Keys are ids and then a period."""
        found = hosted(search)(self.ids, len(self.ids), keys[:, :-1]) - 1
        return np.where((self.ids[found] == keys[:, :-1]).all(1), found, -1).astype(np.int64)

    def in_blackout(self, keys: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """Whether no series that shares these columns' ids with a cell has a reading at its time."""
        if (blocks := self._blocks.get(tuple(columns))) is None:
            order, is_first = runs(known := np.column_stack([self.ids[:, columns][self.series], self.steps]))
            blocks = self._blocks[tuple(columns)] = known[order[is_first]]
        asked = keys[:, [*columns, -1]]
        return (blocks[hosted(search)(blocks, len(blocks), asked) - 1] != asked).any(1)

    def _place(self, keys: np.ndarray) -> np.ndarray:
        return self.series_of(keys) * _STEPS + (keys[:, -1].astype(np.int64) - self._origin)

    def around(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The steps to the nearest reading at or before each cell and after it, (2, n), or inf; and their positions."""
        place = self._place(keys)
        found = np.searchsorted(self._places, place, "right") - np.array([[1], [0]])
        nearest = self._places.take(found, mode="clip")
        exists = (found >= 0) & (found < len(self._places)) & (nearest // _STEPS == place // _STEPS)
        return np.where(exists, np.abs(nearest - place), np.inf), found.clip(0, len(self._places) - 1)

    def periods_away(self, keys: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `around`, for each of the nearest few places that are whole periods away: (2, tried, n)."""
        place, sides = self._place(keys), np.array([-1, 1])[:, None, None]
        first = np.maximum(np.ceil(np.nan_to_num(distances, posinf=0) / self.lag), 1).astype(np.int64)
        turns = first[:, None] + np.arange(_PERIODS_TRIED)[:, None]
        wanted = place + sides * turns * self.lag
        found = np.searchsorted(self._places, wanted).clip(max=len(self._places) - 1)
        return np.where(self._places.take(found) == wanted, turns, np.inf), found

    def between(self, distances: np.ndarray, positions: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The mean of the readings at these positions, each weighted by the inverse of its distance."""
        nearness = 1 / np.maximum(distances, 1e-9)
        total, weighted = nearness.sum(0), (nearness * self.values.take(positions, -1)).sum(-2)
        return np.where(total > 0, weighted / np.maximum(total, 1e-300), otherwise)

    def predictions(self, names: Collection[str], keys: np.ndarray) -> dict[str, np.ndarray]:
        """Each answer falls back on a simpler one, so they share their work."""
        if len(keys) > _PIECE:
            pieces = [self.predictions(names, part) for part in np.array_split(keys, len(keys) // _PIECE + 1)]
            return {name: np.concatenate([piece[name] for piece in pieces], -1) for name in names}
        found = {SERIES_MEAN: self._means.take(self.series_of(keys), -1)}
        distances, positions = self.around(keys)
        lines = found[LINES] = self.between(distances, positions, found[SERIES_MEAN])
        if not found.keys() >= set(names):
            distances, positions = self.periods_away(keys, distances)
            distances, positions = (
                distances.min(1),
                np.take_along_axis(positions, distances.argmin(1)[:, None], 1)[:, 0],
            )
            found[NEIGHBOURS] = self.between(distances, positions, lines)
            found[LAST_PERIOD] = self.between(distances[:1], positions[:1], lines)
        return {name: found[name] for name in names}

    def jumps(self) -> np.ndarray:
        """Each series' mean error in repeating its shortest period, or else its last value; and 0 for a new series."""
        places, series = self._places, self.series
        before = np.searchsorted(places, places - self.lag) if self.lag else np.arange(len(places)) - 1
        is_pair = places[before] == places - self.lag if self.lag else (series[before] == series) & (before >= 0)
        errors, pairs = (np.bincount(series, is_pair * w) for w in (np.abs(self.values - self.values[before]), 1))
        return np.append(errors / np.maximum(pairs, 1), 0)
