"""What each series has always done, and is taken to keep doing: it is never negative, never falls, is only 0 or 1,
or is 0 at certain phases of its period."""

from typing import NamedTuple

import numpy as np

from siita_jax.tasks.series.neighbours import Neighbours

_FEWEST_READINGS = 20  # Fewer might all be 0 or 1, or positive, by chance.
_FEWEST_TURNS, _BY_CHANCE = 5, 0.02  # How often a phase must be seen, and how unlikely its zeros must be.
_MOST_PHASES_PER_READING = 0.25
_MOST_UNKNOWN = 0.75  # In the series' own size.


class Limits(NamedTuple):
    """For each cell, in the table's units. `unknown` is a standard deviation that its band gains.

    Cells with the same `run` from 0 belong to one series that never falls, at their `steps`.
    """

    floor: np.ndarray
    ceiling: np.ndarray
    unknown: np.ndarray
    run: np.ndarray
    steps: np.ndarray

    def applied(self, answers: np.ndarray) -> np.ndarray:
        answers, own = answers.clip(self.floor, self.ceiling), np.flatnonzero(self.run >= 0)
        own = own[np.lexsort((self.steps[own], self.run[own]))]
        # Ranks, offset by run, make one running maximum serve all runs exactly.
        levels, ranks = np.unique(answers[own], return_inverse=True)
        ranks = ranks + self.run[own] * len(levels)
        rising = np.maximum.accumulate(ranks), np.minimum.accumulate(ranks[::-1])[::-1]
        answers[own] = sum(levels[found % max(len(levels), 1)] for found in rising) / 2
        return answers


def _may_all_be_positive(counts: np.ndarray, is_positive: np.ndarray) -> bool:
    """Whether a short series can be taken to be like the others, because those are hardly ever negative."""
    return bool(np.average(is_positive, weights=counts) > 1 - _BY_CHANCE)


class Habits:
    """Of the series that a model remembers. The tables have a last row for a series that it does not."""

    def __init__(self, readings: Neighbours, values: np.ndarray, may_be_negative: bool) -> None:
        """`values` has the readings in their order, in the table's units."""
        self._readings, self._values, series = readings, values, readings.series
        firsts = np.flatnonzero(np.diff(series, prepend=-1))
        counts, is_zero = np.bincount(series), values == 0
        zeros, ones = (np.bincount(series, terms) for terms in (is_zero, values == 1))
        is_positive = (np.bincount(series, values < 0) == 0) & (not may_be_negative)
        is_positive &= (counts >= _FEWEST_READINGS) | _may_all_be_positive(counts, is_positive)
        is_binary = (zeros + ones == counts) & (np.minimum(zeros, ones) > 0) & (counts >= _FEWEST_READINGS)
        self._floors = np.append(np.where(is_positive | is_binary, 0, -np.inf), -np.inf)
        self._ceilings = np.append(np.where(is_binary & (not may_be_negative), 1, np.inf), np.inf)
        self._spans = np.append(np.maximum.reduceat(readings.steps, firsts) - readings.steps[firsts] + 1, np.inf)
        means = np.bincount(series, values) / counts
        self._sizes = np.append(np.minimum(np.abs(means), np.abs(means - values.mean()) + values.std()), 0)
        self._phases = readings.lag if readings.lag * len(counts) <= _MOST_PHASES_PER_READING * len(values) else 0
        self._is_off = np.zeros((len(counts) + 1, max(self._phases, 1)), bool)
        if self._phases and is_zero.any():
            places = series * self._phases + readings.steps % self._phases
            seen, off = (
                np.bincount(places, w, self._is_off[1:].size).reshape(len(counts), -1) for w in (None, is_zero)
            )
            self._is_off[:-1] = (
                (seen == off) & (seen >= _FEWEST_TURNS) & ((zeros / counts)[:, None] ** seen < _BY_CHANCE)
            )

    def limits(self, keys: np.ndarray) -> Limits:
        series, steps = self._readings.series_of(keys), keys[:, -1].astype(np.int64)
        distances, positions = self._readings.around(keys)
        is_held = self._readings.rises[series] & np.isfinite(distances)
        edges = np.where(is_held, self._values[positions], [[-np.inf], [np.inf]])
        is_off = self._is_off[series, steps % self._is_off.shape[1]]
        floor = np.where(is_off, 0, np.maximum(self._floors[series], edges[0]))
        ceiling = np.where(is_off, 0, np.minimum(self._ceilings[series], edges[1]))
        outside = np.where(np.isinf(distances).sum(0) == 1, distances.min(0), 0) / self._spans[series]
        unknown = np.clip((outside - 1) / 2, 0, _MOST_UNKNOWN) * self._sizes[series]
        return Limits(floor, ceiling, unknown, np.where(self._readings.rises[series], series, -1), steps)
