"""Several rows for one cell: measurements of the same thing, or events that add up."""

from collections.abc import Callable

import numpy as np

from siita_jax.backend.keys import groups
from siita_jax.learners.observations import Observations
from siita_jax.tables.entries.ledger import mixed

_LEADING_BITS = 20


def _hashes(rows: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Of each row's cell; and those that occur again. That is far quicker than numbering the cells."""
    ordered = np.sort(hashes := mixed(list(rows.indices.T)))
    return hashes, ordered[1:][ordered[1:] == ordered[:-1]]


def has_repeats(rows: Observations) -> bool:
    return len(_hashes(rows)[1]) > 0


def added_up(rows: Observations) -> Observations:
    """A row per cell, whose value is the total of its values times their weights."""
    rows = rows._replace(values=rows.values * rows.weights, weights=np.ones(rows.size))
    if not has_repeats(rows):
        return rows
    first = np.sort(np.unique(cell := groups(rows.indices), return_index=True)[1])
    return rows.only(first)._replace(values=np.bincount(cell, rows.values)[cell[first]])


def _repeated(rows: Observations) -> np.ndarray:
    """The places of the rows that share their cell. Only those whose hashes begin like a repeated one are grouped."""
    hashes, again = _hashes(rows)
    if not len(again):
        return np.zeros(0, np.intp)
    is_suspect = np.zeros(2**_LEADING_BITS, bool)
    is_suspect[again >> (64 - _LEADING_BITS)] = True
    places = np.flatnonzero(is_suspect[hashes >> (64 - _LEADING_BITS)])
    cell = groups(rows.indices[places])
    return places[np.bincount(cell).take(cell) > 1]


def discounted(rows: Observations, noise_of: Callable[[Observations], np.ndarray | float]) -> Observations:
    """Each of a cell's n repeats weighs 1 / (1 + (n − 1)·ρ), and exact copies become one row.

    ρ is the share of the noise's variance, of all rows or of each, that the repeats' own scatter does not show.
    """
    if not len(places := _repeated(rows)):
        return rows
    some = rows.only(places)
    cell, counted = groups(some.indices), some.weights > 0
    repeats = np.maximum(np.bincount(cell, counted), 1)
    if repeats.max() == 1:
        return rows
    scatter = (some.values - (np.bincount(cell, some.values * counted) / repeats)[cell]) * counted
    shared = np.clip(1 - (scatter**2 / np.maximum(noise_of(some), 1e-300)).sum() / (repeats - 1).sum(), 0, 1)
    copies = mixed([cell, *((column + 0.0).view(np.uint64) for column in (some.values, *some.covariates.T))])
    _, first, copy = np.unique(copies, return_index=True, return_inverse=True)
    weights = rows.weights.astype(np.float64)
    weights[places[first]] = np.bincount(copy, some.weights / (1 + (repeats - 1) * shared)[cell])
    rows, later = rows._replace(weights=weights), np.delete(places, first)
    return rows.only(np.delete(np.arange(rows.size), later)) if len(later) else rows
