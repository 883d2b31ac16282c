"""Several rows for one cell: measurements of the same thing, or events that add up."""

import numpy as np

from siita_jax.backend.keys import groups
from siita_jax.learners.observations import Observations
from siita_jax.tables.entries.ledger import mixed


def has_repeats(rows: Observations) -> bool:
    return not np.diff(np.sort(mixed(list(rows.indices.T)))).all()  # Far quicker than numbering the cells.


def _one_for_each(rows: Observations, group: np.ndarray, **sums: np.ndarray) -> Observations:
    """The first row of each group, in the table's order, with the group's sums of these columns."""
    first = np.sort(np.unique(group, return_index=True)[1])
    return rows.only(first)._replace(**{name: np.bincount(group, terms)[group[first]] for name, terms in sums.items()})


def added_up(rows: Observations) -> Observations:
    """A row per cell, whose value is the total of its values times their weights."""
    rows = rows._replace(values=rows.values * rows.weights, weights=np.ones(rows.size))
    return _one_for_each(rows, groups(rows.indices), values=rows.values) if has_repeats(rows) else rows


def discounted(rows: Observations, noise: np.ndarray | float) -> Observations:
    """Each of a cell's n repeats weighs 1 / (1 + (n − 1)·ρ), and exact copies become one row.

    ρ is the share of the `noise` variance, of all rows or of each, that the repeats' own scatter does not show.
    """
    cell, counted = groups(rows.indices), rows.weights > 0
    repeats = np.maximum(np.bincount(cell, counted), 1)
    if repeats.max() == 1:
        return rows
    scatter = (rows.values - (np.bincount(cell, rows.values * counted) / repeats)[cell]) * counted
    shared = np.clip(1 - (scatter**2 / np.maximum(noise, 1e-300)).sum() / (repeats - 1).sum(), 0, 1)
    copy = mixed([cell, *((column + 0.0).view(np.uint64) for column in (rows.values, *rows.covariates.T))])
    weights = rows.weights / (1 + (repeats - 1) * shared)[cell]
    return _one_for_each(rows, np.unique(copy, return_inverse=True)[1], weights=weights)
