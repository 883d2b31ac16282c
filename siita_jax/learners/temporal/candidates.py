"""The settings that each series' own model may have. There is no optimiser: all are filtered side by side."""

import functools

import numpy as np

from siita_jax.algebra.structural import Parameters

COUNT = 128
_USUAL_PERIOD = 12  # The ranges suit monthly data. With more readings to a period, things change less at each.


def _evenly_spread(count: int, dimensions: int) -> np.ndarray:
    """A Latin hypercube on an additive recurrence, (dimensions, count)."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (dimensions + 1))
    points = (0.5 + np.outer(root ** -np.arange(1, dimensions + 1), 7 * np.arange(count))) % 1
    return (points.argsort(1).argsort(1) + 0.5) / count


@functools.cache
def table(longest: float) -> np.ndarray:
    """A row of `Parameters` for each candidate, for series whose longest period has so many readings."""
    slow, draws = min(1, _USUAL_PERIOD / longest), iter(_evenly_spread(COUNT, len(Parameters._fields)))

    def between(low: float, high: float) -> np.ndarray:
        return low * (high / low) ** next(draws)

    return np.column_stack(
        Parameters(
            level_variance=between(1e-3 * slow, 1e2),
            slope_variance=between(1e-4 * slow**3, 10),
            drift_variance=between(1e-3 / longest * slow**2, 10 * slow**2),
            ar_variance=between(1e-2, 1e2),
            slope_rate=1 / between(2, min(20 * longest**0.5, 200)),
            ar_rate=-np.log(0.9 * next(draws)),
            season_variance=between(1e-2, 1e3),
            season_kept=np.exp(-1 / between(3, 300)),
        )
    )
