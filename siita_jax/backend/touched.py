"""The rows that some entries touch, so that work follows those and not the rows in the model."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from siita_jax.backend.arrays import capacity_for, raise_rows, set_rows, take, xp
from siita_jax.backend.entries import Window


class Touched(NamedTuple):
    """The first `count` of `rows` are distinct, and the others lie past the table. Entry i has `rows[slots[i]]`."""

    rows: Array
    count: Any
    slots: Array


def touched(index: Array, wanted: Array, capacity: int) -> Touched:
    position = xp.arange(len(index), dtype=np.int32)
    latest = take(raise_rows(xp.zeros(capacity, np.int32), xp.where(wanted, index, capacity), position), index)
    is_latest = wanted & (latest == position)
    number = xp.cumsum(is_latest, dtype=np.int32) - 1
    count = number[-1] + 1
    size = capacity_for(count, min(capacity, len(index)))
    rows = set_rows(xp.full(size, capacity, np.int32), xp.where(is_latest, number, size), index)
    return Touched(rows, count, take(number, latest) * wanted)


def touched_by(window: Window, capacities: tuple[int, ...]) -> list[Touched]:
    """Per mode, for a window that is `alone`. Every device lists the rows of all devices' entries, in one order."""
    indices, wanted = window.entries.indices, window.entries.weights > 0
    if window.axis is None:
        return [touched(index, wanted, capacity) for index, capacity in zip(indices.T, capacities)]
    size, (indices, wanted) = len(wanted), lax.all_gather((indices, wanted), window.axis, tiled=True)
    modes = [touched(index, wanted, capacity) for index, capacity in zip(indices.T, capacities)]
    return [
        t._replace(slots=lax.dynamic_slice_in_dim(t.slots, lax.axis_index(window.axis) * size, size)) for t in modes
    ]
