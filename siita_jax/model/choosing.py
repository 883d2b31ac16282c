"""What the default works out from a table: whether it is made of series, and whether to take roots or logs.

Keys are rows of ids and then a step, in dictionary order.
"""

import numpy as np

from siita_jax.model.kinds import skew
from siita_jax.streams.temporal_jobs import starts_series

_ENOUGH_TIMES = 8  # With fewer, a series has no neighbours or seasons to learn from.
_DENSE = 0.7  # A table this full is made of series even if it is short,
_FEWEST_TIMES = 3  # down to this many times.
_GROWING_SPREAD = 0.25  # Halfway between a constant spread and one that the square root makes constant.
_PROPORTIONAL_SPREAD = 0.75  # And between that and one that the log does.
_FEWEST_PAIRS = 50  # Of high and of low readings, to compare their jumps.


def series_numbers(keys: np.ndarray) -> np.ndarray:
    return np.cumsum(starts_series(keys)) - 1


def is_made_of_series(keys: np.ndarray) -> tuple[bool, str]:
    """And the reason."""
    series = series_numbers(keys)
    is_new_time = starts_series(keys) | (keys[:, -1] != np.roll(keys[:, -1], 1))
    times = np.bincount(series, is_new_time)
    usual, all_times = int(np.median(times[series])), len(np.unique(keys[:, -1]))
    found = usual >= _ENOUGH_TIMES or usual >= max(_FEWEST_TIMES, _DENSE * all_times)
    return found, f"a typical row's ids occur at {'' if found else 'only '}{usual:,} of {all_times:,} times"


def transform_for(keys: np.ndarray, values: np.ndarray) -> str:
    """For non-negative values, by how much further they jump between readings where their series is high."""
    if np.isin(values, (0, values.max())).all():
        return "none"
    series = series_numbers(keys)
    means = np.bincount(series, values) / np.bincount(series)
    relative = np.minimum(values / np.maximum(means, 1e-300)[series], 10)
    pairs = ~starts_series(keys)[1:]
    levels, jumps = ((relative[1:] + relative[:-1]) / 2)[pairs], np.abs(np.diff(relative))[pairs]
    high, low = levels > 1, (levels > 0) & (levels < 1)
    if min(high.sum(), low.sum()) < _FEWEST_PAIRS:
        return "none"
    rise = levels[high].mean() / levels[low].mean()
    if rise <= 1.2 or jumps[high].mean() <= jumps[low].mean() * rise**_GROWING_SPREAD:
        return "none"
    is_proportional = jumps[high].mean() > jumps[low].mean() * rise**_PROPORTIONAL_SPREAD
    logs_are_more_even = abs(skew(np.log(relative[relative > 0]))) < skew(np.sqrt(relative))
    return "log" if is_proportional and logs_are_more_even else "root"
