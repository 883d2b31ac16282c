"""Weights and repeats. A row of weight n is n observations, and so are n copies of it.

A cell's observations share some of their error, so together they are worth less than as many separate cells.
"""

from collections.abc import Callable

import numpy as np

from siita_jax.backend.keys import groups
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.tables.entries.ledger import mixed

_LEADING_BITS = 20
Moments = Callable[[Observations], tuple[np.ndarray, np.ndarray]]  # Each row's expected value, and its variance.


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


def _alike(rows: Observations, is_chance: bool) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of rows that one weighted row can stand for, and each row's set."""
    columns = [*rows.covariates.T, *([] if is_chance else [rows.values])]
    hashes = mixed([*rows.indices.T, *((column + 0.0).view(np.uint64) for column in columns)])
    return np.unique(hashes, return_index=True, return_inverse=True)[1:]


def _combined(rows: Observations, places: np.ndarray, is_chance: bool) -> Observations:
    """Among the rows at these places, copies become one row, and a cell's yeses and noes its rate."""
    first, which = _alike(some := rows.only(places), is_chance)
    values, weights = rows.values.astype(float), rows.weights.astype(float)
    weights[places[first]] = totals = np.bincount(which, some.weights)
    if is_chance:
        values[places[first]] = np.bincount(which, some.weights * some.values) / np.maximum(totals, 1e-300)
    rows, later = rows._replace(values=values, weights=weights), np.delete(places, first)
    return rows.only(np.delete(np.arange(rows.size), later)) if len(later) else rows


def discounted(rows: Observations, kind: Kind) -> Observations:
    """Combined, and with the weights that they are worth."""
    totals = rows.weights.astype(float)
    if len(places := _repeated(rows)):
        totals[places] = np.bincount(cell := groups(rows.indices[places]), totals[places])[cell]
    rows = rows._replace(weights=kind.worth(rows.weights, totals))
    return _combined(rows, places, kind.is_chance) if len(places) else rows


def _correlation(rows: Observations, cell: np.ndarray, is_chance: bool, moments: Moments) -> float:
    """Of the errors of two observations of a cell. The weights are counts."""
    counts, (mean, variance) = np.bincount(cell, rows.weights), moments(rows)
    variance, freedom = np.maximum(variance, 1e-300), np.maximum(counts - 1, 0).sum() + 1e-300
    squares = (rows.values - (np.bincount(cell, rows.weights * rows.values) / counts)[cell]) ** 2
    scatter = rows.weights @ ((squares + is_chance * rows.values * (1 - rows.values)) / variance) / freedom
    if not is_chance:
        return float(np.clip(1 - scatter, 0, 1))
    # The scatter of rare events is too uncertain, so this is Williams's estimate, from the cells' Pearson residuals.
    # A model that has fitted those cells makes it too low, which shows where they have next to no scatter.
    errors, expected = (np.bincount(cell, rows.weights * terms) for terms in (rows.values - mean, variance))
    return float(np.clip(max((errors**2 / expected - 1).sum() / freedom, 1 - 2 * scatter), 0, 1))


def discount(rows: Observations, kind: Kind, moments: Moments) -> tuple[float, float]:
    """For `Kind.worth`. With a correlation ρ, each of m observations of a cell is worth 1 / (1 + (m − 1)·ρ).

    Where cells show no scatter ρ is 1, and every cell would count alike whatever its weight. So m is the mean weight
    of a distinct row, times the number of those that a cell with such a total has.
    """
    rows, unit = rows.only(rows.weights > 0), max(kind.weight_unit, 1)
    if len(places := _repeated(rows)):
        rows = _combined(rows, places, kind.is_chance)
        places = _repeated(rows)
    counts = unit * rows.weights
    is_rate = kind.is_chance & (rows.values % 1 > 0) & (counts > 1)  # It stands for a row of yes and one of no.
    if not (len(places) or is_rate.any()):
        return float(rows.weights.mean()) if rows.size else 1.0, 0.0
    is_several = (counts > 1) | np.isin(np.arange(rows.size), places)
    some, distinct = rows._replace(weights=counts).only(is_several), rows.size + is_rate.sum()
    totals = np.bincount(cell := groups(some.indices), some.weights)
    rho, copies = _correlation(some, cell, kind.is_chance, moments), counts.sum() / distinct
    novelty = min((some.size + is_rate.sum() - len(totals)) / (np.maximum(totals - 1, 0).sum() + 1e-300), 1)
    return float(1 - rho + rho * copies * (1 - novelty)) / unit, float(rho * copies * novelty)
