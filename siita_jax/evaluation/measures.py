"""The scores that suit each kind of value."""

import numpy as np
import scipy

_TINY = 1e-12


def of_chances(outcomes: np.ndarray, chances: np.ndarray) -> dict[str, float]:
    """Equal chances are one threshold of the curves."""
    _, level = np.unique(-chances, return_inverse=True)
    ones, zeros = np.bincount(level, outcomes), np.bincount(level, 1 - outcomes)
    right = np.where(outcomes > 0, chances, 1 - chances)
    return {
        "log_loss": float(-np.log(np.maximum(right, _TINY)).mean()),
        "auc": float(zeros @ (ones.cumsum() - ones / 2) / max(ones.sum() * zeros.sum(), 1)),
        "average_precision": float(ones @ (ones.cumsum() / (ones + zeros).cumsum()) / max(ones.sum(), 1)),
    }


def of_numbers(kind: str, values: np.ndarray, means: np.ndarray) -> dict[str, float]:
    """The deviance is Poisson's for counts, and for amounts the gamma's unless some are zero."""
    scores = {"rmse": float(np.sqrt(np.mean((means - values) ** 2))), "mae": float(np.abs(means - values).mean())}
    if kind == "real":
        return scores
    means = np.maximum(means, 1e-3 * values.mean() + _TINY)
    if kind == "count" or not values.all():
        return {
            "poisson_deviance": 2 * float((scipy.special.xlogy(values, values / means) - values + means).mean())
        } | scores
    return {"gamma_deviance": 2 * float((values / means - np.log(values / means) - 1).mean())} | scores
