"""The schedule of a bounded memory: when its entries are learned again, and how many stay once it is full."""

from typing import Any, NamedTuple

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
