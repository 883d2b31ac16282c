"""How far answers lie from the truth. Rankings are measured by `events.queries`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

INTERVAL = 0.9  # The share of values that a scored interval should hold.
DIFFERENT_UNITS = 30  # Series whose sizes differ by a larger factor are taken to be in different units.


class Measure(NamedTuple):
    """The mean of a loss for each row, raised to a `power`."""

    name: str
    losses: Callable[[np.ndarray, np.ndarray], np.ndarray]
    power: float = 1.0

    def __call__(self, truth: np.ndarray, answers: np.ndarray, weights: Any = None, scales: Any = 1.0) -> float:
        return float(np.average(self.losses(truth / scales, answers / scales), weights=weights) ** self.power)

    def standard_error(self, truth: np.ndarray, answers: np.ndarray, weights: np.ndarray, case: np.ndarray) -> float:
        """As a share of the measure. The rows of one case are not independent."""
        losses = self.losses(truth, answers)
        shares = losses * weights / (losses @ weights + 1e-300) - weights / weights.sum()
        return self.power * float(np.linalg.norm(np.bincount(case - case.min(), shares))) if losses.any() else 0.0


RMSE = Measure("RMSE", lambda truth, means: (means - truth) ** 2, 0.5)
MAE = Measure("MAE", lambda truth, means: np.abs(means - truth))


def log_loss(least_chance: float) -> Measure:
    def losses(truth: np.ndarray, p: np.ndarray) -> np.ndarray:
        yes, no = (np.log(np.clip(chance, least_chance, 1)) for chance in (p, 1 - p))
        return -truth * yes - (1 - truth) * no

    return Measure("log loss", losses)


LOG_LOSS = log_loss(1e-3)  # So that one sure miss does not decide a choice.
TRUE_LOG_LOSS = log_loss(1e-15)


def mase(truth: np.ndarray, means: np.ndarray, series: np.ndarray, jumps: np.ndarray) -> float | None:
    """The mean over the series that vary of each one's MAE, over the MAE of a naive answer in its past."""
    if not (varies := jumps > 0).any():
        return None
    return MAE(truth[varies], means[varies], 1 / np.bincount(series[varies])[series[varies]], jumps[varies])


def coverage(truth: np.ndarray, low: Any, high: Any, weights: Any = None) -> float:
    return float(np.average((low <= truth) & (truth <= high), weights=weights))


def of_gaussians(values: np.ndarray, means: np.ndarray, stds: np.ndarray) -> dict[str, float]:
    """The negative log likelihood, and the continuous ranked probability score (Gneiting and Raftery 2007)."""
    z = (values - means) / (stds := np.maximum(stds, 1e-30))
    crps = stds * (z * scipy.special.erf(z / 2**0.5) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5)
    return {"nll": float(np.mean(np.log(2 * np.pi * stds**2) + z**2) / 2), "crps": float(crps.mean())}


def of_chances(outcomes: np.ndarray, chances: np.ndarray) -> dict[str, float]:
    """Equal chances are one threshold of the curves."""
    _, level = np.unique(-chances, return_inverse=True)
    ones, zeros = np.bincount(level, outcomes), np.bincount(level, 1 - outcomes)
    return {
        "log_loss": LOG_LOSS(outcomes, chances),
        "auc": float(zeros @ (ones.cumsum() - ones / 2) / max(ones.sum() * zeros.sum(), 1)),
        "average_precision": float(ones @ (ones.cumsum() / (ones + zeros).cumsum()) / max(ones.sum(), 1)),
    }


def of_numbers(kind: str, values: np.ndarray, means: np.ndarray) -> dict[str, float]:
    """The deviance is Poisson's for counts, and for amounts the gamma's unless some are zero."""
    scores = {"rmse": RMSE(values, means), "mae": MAE(values, means)}
    if kind == "real":
        return scores
    means = np.maximum(means, 1e-3 * values.mean() + 1e-12)
    if kind == "count" or not values.all():
        return {
            "poisson_deviance": 2 * float((scipy.special.xlogy(values, values / means) - values + means).mean())
        } | scores
    return {"gamma_deviance": 2 * float((values / means - np.log(values / means) - 1).mean())} | scores
