"""Rows that are held out, and the simplest way to choose them: as random cells."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from siita_jax.tables.entries.ledger import mixed

TRAIN, CELLS = -1, 0
FEWEST_ROWS = 100  # With fewer, a score would be noise.
SHARE, _SMALL_SHARE, _SMALL_TABLE = 0.1, 0.2, 1000
MOST_HELD = 2**14  # So many give an error to about 1%.


class Pattern(NamedTuple):
    """How a table of series lacks readings.

    If `is_ragged`, the series end at different times. Those that share their ids in the columns `together` often go
    missing at the same times, in a *blackout*. With no columns that is all of them, and with None there are none.
    """

    is_ragged: bool = False
    together: Sequence[int] | None = None


class Split(NamedTuple):
    """Each row's `part` is TRAIN, CELLS, or the number of its stretch from 1.

    Rows with the same `case` were hidden together, and `importance` makes up for kinds of gap that are hidden more
    often than they occur.
    """

    part: np.ndarray
    case: np.ndarray
    importance: np.ndarray
    has_gaps: bool = True
    pattern: Pattern = Pattern()

    @classmethod
    def of(cls, is_held: np.ndarray) -> "Split":
        return cls(np.where(is_held, CELLS, TRAIN).astype(np.int8), np.arange(len(is_held)), np.ones(len(is_held)))

    def in_turn(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each part, masks of its rows and of the stretch that must be learned before it is asked about."""
        for part in range(self.part.max() + 1):
            yield self.part == part, (self.part == part - 1) & (part > 1)


def chances(columns: Sequence[np.ndarray], seed: int) -> np.ndarray:
    hashes = mixed([np.full(len(columns[0]), seed + 1), *columns, np.zeros(len(columns[0]))])
    return (hashes >> np.uint64(11)) / 2.0**53


def of_cells(indices: np.ndarray, seed: int) -> Split | None:
    """Repeats of a cell stay together."""
    count = len(indices)
    share = min(_SMALL_SHARE if count < _SMALL_TABLE else SHARE, MOST_HELD / count)
    held = chances(list(indices.T), seed) < share
    if count < FEWEST_ROWS or held.all() or not held.any():
        return None
    return Split.of(held)
