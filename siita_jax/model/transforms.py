"""Whether to learn a table's values as they are, as square roots or as logs."""

import dataclasses

import numpy as np

from siita_jax.backend.keys import groups, in_order, series_numbers, starts_series
from siita_jax.learners.estimator import Observations
from siita_jax.learners.kinds import Kind
from siita_jax.model.contents import Contents

_ENOUGH_FOR_SKEW = 2**16  # Values; more would not change a decision.
_SKEWED, _LEFT_SKEW = 1.0, -0.4  # Logs are taken above the first, and may not overshoot the second.

_GROWING_SPREAD = 0.25  # Halfway between a constant spread and one that the square root makes constant.
_PROPORTIONAL_SPREAD = 0.75  # And between that and one that the log does.
_MOST_INTERMITTENT = 0.2  # The share of series that may be mostly zeros, if a transform is to be used.
_FEWEST_PAIRS = 50  # Of high and of low readings, to compare their jumps.


def skew(values: np.ndarray) -> float:
    """Without the very highest values, so that a wild one does not decide."""
    cap = len(values) - 2 - len(values) // 200
    values = np.minimum(values, np.partition(values, cap)[cap]) if cap > 0 else values
    deviations = values - values.mean()
    return float((deviations**2 * deviations).mean() / ((deviations**2).mean() ** 1.5 + 1e-300))


def some(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // _ENOUGH_FOR_SKEW + 1]


def as_logs(kind: Kind, values: np.ndarray) -> Kind:
    """Below the unit the transform is linear. It is the smallest that gives small values no long tail."""
    middle = float(np.median(values[values > 0]))
    units = [max(middle / divisor, float(kind.name == "count")) for divisor in (256, 64, 16, 4, 1)]
    unit = next((u for u in units if values.min() > 0 and skew(np.arcsinh(values / u)) > _LEFT_SKEW), units[-1])
    return dataclasses.replace(kind, transform="log", unit=unit)


def for_table(kind: Kind, values: np.ndarray) -> Kind:
    values = some(values)
    if kind.name in ("count", "positive") and skew(values) > _SKEWED:
        return as_logs(kind, values)
    return dataclasses.replace(kind, transform="none", unit=1.0)


def mostly_zeros(series: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each series."""
    return 2 * np.bincount(series, values == 0) > np.bincount(series)


def _are_intermittent(series: np.ndarray, values: np.ndarray) -> bool:
    """A mean cannot be read back from a transform of mostly zeros."""
    return bool(mostly_zeros(series, values).mean() > _MOST_INTERMITTENT)


def transform_for(keys: np.ndarray, values: np.ndarray) -> str:
    """For non-negative values, by how much further they jump between readings where their series is high."""
    series = series_numbers(keys)
    if np.isin(values, (0, values.max())).all() or _are_intermittent(series, values):
        return "none"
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


def _usual_size(values: np.ndarray) -> float:
    sizes = np.abs(some(values[values != 0]))
    return 2.0 ** round(np.log2(np.median(sizes))) if len(sizes) else 1.0


def for_series(kind: Kind, keys: np.ndarray, values: np.ndarray, are_amounts: bool) -> Kind:
    order = in_order(keys)
    transform = transform_for(keys[order], values[order]) if are_amounts else "none"
    if transform == "log":
        return as_logs(kind, values)
    return dataclasses.replace(kind, transform=transform, unit=_usual_size(values))


def first_guess(contents: Contents, rows: Observations) -> Kind:
    """The kind, with the transform and the unit that these values seem to call for."""
    estimator, kind, values = contents.estimator, contents.kind, rows.values - contents.kind.offset
    kind = dataclasses.replace(kind, knots=())
    if kind.name == "implicit":
        return dataclasses.replace(kind, unit=float(np.median(values[values > 0])) if values.any() else 1.0)
    if estimator.is_series:
        return for_series(kind, estimator.axes.keys(rows.indices), values, _are_amounts(contents, values))
    return for_table(kind, values) if estimator.is_scale_free and not kind.offset else kind


def _are_amounts(contents: Contents, values: np.ndarray) -> bool:
    return (
        not contents.kind.offset
        and values.min() >= 0
        and contents.schema.kind != "real"
        and not contents.kind.is_chance
    )


def candidates(contents: Contents, rows: Observations) -> list[Kind]:
    """The first guess, and then its rivals."""
    first, values = first_guess(contents, rows), rows.values
    if not contents.estimator.is_series:
        return [first, *[dataclasses.replace(first, transform="none", unit=1.0)] * (first.transform != "none")]
    if not _are_amounts(contents, values) or np.isin(values, (0, values.max())).all():
        return [first]
    if not values.all() and _are_intermittent(groups(contents.estimator.axes.keys(rows.indices)[:, :-1]), values):
        return [first]
    plain = dataclasses.replace(first, unit=_usual_size(values))
    kinds = [*(dataclasses.replace(plain, transform=name) for name in ("none", "root")), as_logs(first, values)]
    return [first, *(kind for kind in kinds if kind.transform != first.transform)]
