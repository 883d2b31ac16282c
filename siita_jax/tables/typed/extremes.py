"""What a table's values are like: the kinds that they fit, and those far from all the others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from siita_jax.tables.cells.columns import Column

_MISFITS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "real": (lambda values: np.zeros(len(values), bool), ""),
    "binary": (lambda values: ~np.isin(values, (0, 0.5, 1)), "is neither 0 nor 1, nor 0.5 for a draw"),
    "count": (lambda values: (values < 0) | (values != np.round(values)), "is not a whole number from 0"),
    "positive": (lambda values: values < 0, "is negative"),
    "implicit": (lambda values: values < 0, "is negative"),
}
KINDS = tuple(_MISFITS)
_EXTREMES = 8  # Kept at each end, so that warnings can name their rows without flooding the screen.
_FEWEST = 10  # Fewer values cannot say what is usual.
_WILD = 20  # Times the distance from the median within which nearly all values lie.


class Extreme(NamedTuple):
    value: float
    place: str


def kinds_that_fit(values: np.ndarray, column: Column | None, given: str | None) -> set[str]:
    if column is not None and given is not None and (misfits := _MISFITS[given][0](values)).any():
        column.fail(misfits, f"{_MISFITS[given][1]}, so it does not fit the kind {given}.")
    return {kind for kind, (misfits, _) in _MISFITS.items() if not misfits(values).any()}


def extremes(before: list[Extreme], values: np.ndarray, column: Column) -> list[Extreme]:
    """The few lowest and highest values so far, so that a wild one can be reported with its line."""
    rows = np.arange(len(values))
    if len(rows) > 2 * _EXTREMES:
        rows = np.argpartition(values, [_EXTREMES, -_EXTREMES])[np.r_[:_EXTREMES, -_EXTREMES:0]]
    found = sorted([*before, *(Extreme(float(values[n]), f"{column.place} {column.lines[n]}") for n in rows)])
    return found if len(found) <= 2 * _EXTREMES else found[:_EXTREMES] + found[-_EXTREMES:]


def sane_range(values: np.ndarray) -> tuple[float, float]:
    """The median, and the distance from it beyond which a value is wild. Up to one in a hundred may be."""
    centre = float(np.median(values))
    distances = np.abs(values - centre)
    usual = len(values) - 2 - len(values) // 100
    reach = _WILD * float(np.partition(distances, usual)[usual]) if len(values) >= _FEWEST else 0
    return centre, reach or np.inf
