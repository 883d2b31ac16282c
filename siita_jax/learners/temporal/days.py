"""Which kinds of day, such as the first of a month or a holiday, stand out in a table of series."""

from collections.abc import Mapping

import numpy as np

from siita_jax.backend.keys import series_numbers

_MOST_READINGS, _MOST_KINDS = 2**20, 12
_FEWEST_DAYS = 2
_CLEAR = 9.0  # A squared standard score. The best of many series must do better.


def _contrasts(series: np.ndarray, days: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Each day's mean less the median of the same weekday's in the four nearest weeks, as a standard score."""
    places = series * (np.ptp(days) + 29) + days
    wanted = places + 7 * np.array([[-2], [-1], [1], [2]])
    found = np.searchsorted(places, wanted).clip(max=len(places) - 1)
    others = np.ma.masked_array(means[found], places[found] != wanted)
    contrasts = np.ma.filled(means - np.ma.median(others, 0), 0)
    sizes = np.bincount(series, np.abs(contrasts)) / np.bincount(series)
    return contrasts / (1.25 * sizes + 1e-300)[series]


def standing_out(
    keys: np.ndarray, values: np.ndarray, steps_a_day: float, kinds: Mapping[str, np.ndarray], times: np.ndarray
) -> tuple[str, ...]:
    """Keys are sorted ids and local periods, and `times` has each reading's place in the arrays of `kinds`."""
    keys, values, times = (column[:_MOST_READINGS] for column in (keys, values, times))
    series, days = series_numbers(keys), (keys[:, -1] // steps_a_day).astype(np.int64)
    firsts = np.flatnonzero((np.diff(series, prepend=-1) != 0) | (np.diff(days, prepend=days[0]) != 0))
    means = np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))
    series, days, times = series[firsts], days[firsts], times[firsts]
    kinds = {name: on[times] for name, on in kinds.items() if len(np.unique(days[on[times]])) >= _FEWEST_DAYS}
    contrasts, strengths = _contrasts(series, days, means) if kinds else means, {}
    for name, on in kinds.items():
        # Clipped, so that one wild day is not enough.
        squares = np.bincount(series, on * contrasts.clip(-4, 4)) ** 2 / np.maximum(np.bincount(series, on), 1)
        strengths[name] = max(squares.mean(), squares.max() - 4 * np.log(len(squares)))
    return tuple(sorted((n for n in kinds if strengths[n] > _CLEAR), key=lambda n: -strengths[n])[:_MOST_KINDS])
