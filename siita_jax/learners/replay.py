"""The schedule of a bounded memory: when its entries are learned again, and how many stay once it is full."""

from typing import Any

_GROWTH = 8  # A refit is due when an eighth of the memory is new, so all refits together cost about nine fits.
_ENOUGH_TO_REFIT = 2**14  # Entries. A refit on fewer would spoil what a longer past has taught.


def refit_is_due(pending: Any, held: Any, retired: Any = 0) -> Any:
    """From the entries that are new since the last refit, those in the memory, and those that have left it, if they
    are not frozen exactly.
    """
    return (pending >= held // _GROWTH) & ((held >= retired) | (held >= _ENOUGH_TO_REFIT))


def kept_of(capacity: int) -> int:
    """How many entries a full memory keeps, which leaves room until the next refit."""
    return capacity - capacity // _GROWTH


def room_for(kept: int) -> int:
    """The capacity of a memory that always keeps so many."""
    return kept + kept // (_GROWTH - 1)
