"""A learner's bounded memory, and the schedule by which any memory is learned again."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Int

from siita_jax.backend.arrays import set_rows, take, xp
from siita_jax.backend.compilation import tuning
from siita_jax.backend.entries import Entries, Window

_LEAVING = 8  # An eighth of a full memory leaves at once.


class Schedule(NamedTuple):
    """A refit is due when one in `growth` of the memory is new, so all refits together cost about so many fits.

    Once more entries have left than are held, it also needs `enough` of them.
    """

    growth: int = 8
    enough: float = 0

    def is_due(self, pending: Any, held: Any, retired: Any = 0) -> Any:
        return (pending >= held // self.growth) & ((held >= retired) | (held >= self.enough))


def kept_of(capacity: int) -> int:
    """How many entries a full memory keeps, which leaves room until the next refit."""
    return capacity - capacity // _LEAVING


def room_for(kept: int) -> int:
    """The capacity of a memory that always keeps so many."""
    return kept + kept // (_LEAVING - 1)


class Memory(NamedTuple):
    """The first `held` of the `entries` are remembered. The last `pending` have come since all were learned again."""

    entries: Entries
    held: Int[Array, ""]
    pending: Int[Array, ""]

    @classmethod
    def empty(cls, size: int, order: int) -> "Memory":
        none = xp.zeros((), np.int32)
        return cls(Entries(xp.zeros((size, order), np.int32), xp.zeros(size), xp.zeros(size)), none, none)

    @property
    def size(self) -> int:
        return len(self.entries.values)

    def first(self, count: Int[Array, ""]) -> Window:
        return Window(self.entries, np.int32(0), count, self.size, tuning().entry_chunk)

    def then(self, new: Entries) -> "Memory":
        """With the new entries that are no padding. Its arrays grow by the length of theirs."""
        counts = new.weights > 0
        places = xp.where(counts, self.held + xp.cumsum(counts, dtype=np.int32) - 1, self.size + len(counts))
        entries = jax.tree.map(
            lambda old, added: set_rows(xp.concatenate([old, 0 * added]), places, added), self.entries, new
        )
        added = counts.sum(dtype=np.int32)
        return Memory(entries, self.held + added, self.pending + added)

    def without_first(self, count: Int[Array, ""], size: int) -> "Memory":
        """In arrays of this `size`."""
        entries = jax.tree.map(lambda column: take(column, count + xp.arange(size)), self.entries)
        return self._replace(entries=entries, held=self.held - count)
