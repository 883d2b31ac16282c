"""Which events to hold out: the latest."""

import numpy as np

from siita_jax.tasks.splits import FEWEST_ROWS, Split, chances

_LATEST, _MOST_LAST, _MOST_USERS = 0.05, 4, 1000  # A share of the rows; and the rows of one user's last period.


def are_latest(periods: np.ndarray, share: float) -> np.ndarray:
    """About this share of the rows, in whole periods."""
    return periods > np.quantile(periods, 1 - share, method="lower")


def _last_of_each(users: np.ndarray, periods: np.ndarray, seed: int) -> np.ndarray:
    """Some users' last few rows, where the times are fine enough to tell those from the rest."""
    latest = np.full(users.max() + 1, periods.min())
    np.maximum.at(latest, users, periods)
    counts, is_last = np.bincount(users), periods == latest[users]
    last = np.bincount(users, is_last)
    is_apt = (last <= _MOST_LAST) & (counts >= _MOST_LAST * last)
    return is_last & is_apt[users] & (chances([users], seed) < _MOST_USERS / max(is_apt.sum(), 1))


def of_latest(users: np.ndarray, periods: np.ndarray, seed: int) -> Split | None:
    """The latest rows, in whole periods, and some users' own last ones; or None if the times cannot be cut so."""
    held = are_latest(periods, _LATEST)
    held = held if held.any() else periods == periods.max()
    if len(periods) < FEWEST_ROWS or held.mean() > 1 / 3:
        return None
    return Split.of(held | _last_of_each(users, periods, seed))
