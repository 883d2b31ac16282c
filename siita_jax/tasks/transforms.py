"""What the tasks share in choosing a transform: the skew of some values, and the unit of their logs."""

import dataclasses

import numpy as np

from siita_jax.learners.kinds import Kind

_ENOUGH_FOR_SKEW = 2**16  # Values; more would not change a decision.
_LEFT_SKEW = -0.4  # Logs may not overshoot this skew.


def skew(values: np.ndarray) -> float:
    """Without the very highest values, so that a stray one does not decide."""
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
