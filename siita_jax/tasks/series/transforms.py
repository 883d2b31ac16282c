"""Whether to learn series as they are, as square roots or as logs."""

import dataclasses

import numpy as np

from siita_jax.backend.keys import in_order, series_numbers
from siita_jax.learners.kinds import Kind
from siita_jax.tasks.transforms import as_logs, skew, some

_GROWING_SPREAD = 0.25  # Halfway between a constant spread and one that the square root makes constant.
_PROPORTIONAL_SPREAD = 0.75  # Halfway between a spread that the root makes constant and one that the log does.
_MOST_INTERMITTENT = 0.2  # The share of series that may be mostly zeros, if a transform is to be used.
_FEWEST_PAIRS = 50  # Of high and of low readings, to compare their jumps.


def mostly_zeros(series: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each series."""
    return 2 * np.bincount(series, values == 0) > np.bincount(series)


def _guess(series: np.ndarray, values: np.ndarray) -> str:
    """By how much further the values jump between readings where their series is high."""
    means = np.bincount(series, values) / np.bincount(series)
    relative, pairs = np.minimum(values / np.maximum(means, 1e-300)[series], 10), np.diff(series) == 0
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


def candidates(kind: Kind, keys: np.ndarray, values: np.ndarray, may_transform: bool) -> list[Kind]:
    """The likeliest first. A mean cannot be read back from a transform of mostly zeros, so those have none."""
    sizes = np.abs(some(values[values != 0]))
    plain = dataclasses.replace(
        kind, transform="none", unit=2.0 ** round(np.log2(np.median(sizes))) if len(sizes) else 1.0
    )
    if not may_transform or values.min() < 0 or np.isin(values, (0, values.max())).all():
        return [plain]
    order = in_order(keys)
    series, values = series_numbers(keys[order]), values[order]
    if mostly_zeros(series, values).mean() > _MOST_INTERMITTENT:
        return [plain]
    first = _guess(series, values)
    kinds = [plain, dataclasses.replace(plain, transform="root"), as_logs(kind, values)]
    return sorted(kinds, key=lambda kind: kind.transform != first)
