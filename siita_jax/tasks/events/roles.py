"""Which of a table's modes are its users and its items. The order of the modes has no say."""

import re

import numpy as np
import scipy

from siita_jax.learners.observations import Axes, Observations
from siita_jax.tables.modes.schema import Schema

_USERS = re.compile(
    "user|customer|household|member|visitor|shopper|buyer|listener|reader|viewer|session", re.IGNORECASE
)
_ITEMS = re.compile("item|product|movie|film|article|song|artist|book|video", re.IGNORECASE)
_SLICES = 256  # Of time, with as many events in each. A visit should mostly fall within one.


def _evenness(index: np.ndarray) -> float:
    """The entropy of the ids' shares of the events, less the most that it could be. Items have hits."""
    counts = np.bincount(index)
    return float(scipy.special.entr(counts / len(index)).sum() - np.log(np.count_nonzero(counts)))


def _burstiness(index: np.ndarray, periods: np.ndarray) -> float:
    """How much more often an id recurs within a slice of time than its decay over the next two suggests.

    A user comes for a visit, and leaves. An item that is fresh fades gradually.
    """
    _, place, counts = np.unique(periods, return_inverse=True, return_counts=True)
    slices = np.unique((counts.cumsum() - counts) * _SLICES // len(index), return_inverse=True)[1][place]
    if slices.max() < 2:
        return 0.0
    table = scipy.sparse.csr_array((np.ones(len(index)), (index, slices)))
    same = (table * table).sum() - len(index)
    near, far = ((table[:, lag:] * table[:, :-lag]).sum() for lag in (1, 2))
    by_chance = (table.sum(1) ** 2).sum() / table.shape[1]  # Added to each count, since a few pairs prove nothing.
    return max(float(np.log((same + by_chance) * (far + by_chance) / (near + by_chance) ** 2)), 0)


def roles_of(schema: Schema, axes: Axes, rows: Observations) -> tuple[int, int]:
    """Those that the user named; or else the two longest modes, told apart by their names or by their events."""
    names = [mode.name for mode in schema.modes]
    users, items = (None if name is None else schema.find(name) for name in schema.roles)
    free = [n for n in range(len(names)) if n not in (users, items)]
    free.sort(key=lambda n: (n == axes.time_mode, -axes.shape[n], names[n]))
    if users is not None or items is not None:
        return free[0] if users is None else users, free[0] if items is None else items

    def likeness(mode: int) -> tuple[float, float]:
        """To a mode of users."""
        index = rows.indices[:, mode]
        bursts = _burstiness(index, axes.keys(rows.indices)[:, -1]) if axes.time else 0
        by_name = bool(_USERS.search(names[mode])) - bool(_ITEMS.search(names[mode]))
        return np.inf if mode == axes.time_mode else by_name, _evenness(index) + bursts

    first, second = free[:2]
    return (first, second) if likeness(first) >= likeness(second) else (second, first)
