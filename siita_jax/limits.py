"""Sizes beyond which work is refused before anything is allocated."""

import contextlib
import math
import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

from siita_jax.errors import InputError

DEFAULT_MEMORY = 2**21  # Entries that a model remembers; a refit of as many stays under 3 GB.
MOST_GROWN_BYTES = 2**33  # A rank grows by itself only so far. The limit is fixed, so every machine gives one result.
MAX_ORDER = 12
MAX_RANK = 256
MAX_EFFORT = 4
MAX_CORE_CELLS = 2**24
MAX_ROWS = 2**30
MAX_ENTRIES_AT_ONCE = 2**30
MAX_LINE_BYTES = 2**23
MAX_ID_CHARACTERS = 10_000
MAX_COLUMNS = 2**16
MAX_UNPACKED_BYTES, MAX_PACKING = 2**29, 200  # An archive may pass the first only within the second ratio.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

Rank = int | Sequence[int]


def check_shape(shape: Sequence[int]) -> tuple[int, ...]:
    if not 2 <= len(shape) <= MAX_ORDER:
        raise InputError(f"A tensor needs from 2 to {MAX_ORDER} modes; this one has {len(shape)}.")
    for mode, rows in enumerate(shape):
        if not (1 <= rows <= MAX_ROWS and rows == int(rows)):
            raise InputError(f"Mode {mode} has {rows:,} rows; it needs a whole number from 1 to {MAX_ROWS:,}.")
    return tuple(int(rows) for rows in shape)


def ranks_per_mode(rank: Rank, order: int) -> tuple[int, ...]:
    ranks = tuple(rank) if hasattr(rank, "__iter__") else (rank,) * order
    if len(ranks) != order:
        raise InputError(f"The rank {rank} has {len(ranks)} numbers, but the tensor has {order} modes.")
    if not all(isinstance(r, Integral) and 1 <= int(r) <= MAX_RANK for r in ranks):
        raise InputError(f"A rank must be a whole number from 1 to {MAX_RANK}; got {rank}.")
    return tuple(int(r) for r in ranks)


def check_core(ranks: Sequence[int]) -> None:
    if math.prod(ranks) > MAX_CORE_CELLS:
        raise InputError(
            f"A core of rank {tuple(ranks)} has {math.prod(ranks):,} cells; the limit is {MAX_CORE_CELLS:,}. "
            "Lower the rank."
        )


def usable_memory() -> float:
    """In bytes: the machine's, or less where a container or `ulimit` allows less."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # Without a limit the file is absent, or says "max".
            sizes.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        sizes += [
            size for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA) if (size := resource.getrlimit(kind)[0]) > 0
        ]
    return min(sizes)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def rows_that_fit(bytes_each: int) -> int:
    """Of a table that is held whole, beside the libraries themselves."""
    return int(min(max(usable_memory() - 1.5e9, 2e8) / bytes_each, 2**26))


def check_memory(numbers: int) -> None:
    """Refuse a state of this many float32 numbers if this process could never hold it."""
    if 4 * numbers > (usable := usable_memory()):
        raise InputError(
            f"The model would take {4 * numbers / 1e9:,.0f} GB, and this machine allows "
            f"{usable / 1e9:.0f} GB. Lower the rank or the number of rows."
        )
