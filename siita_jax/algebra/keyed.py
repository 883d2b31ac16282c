"""Tables whose rows are sorted by whole-number keys, for things too many to give every combination a row."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from siita_jax.backend.arrays import capacity_for, is_certain, overwrite_rows, replaced, set_rows, take, xp
from siita_jax.backend.keys import search


class Keyed(NamedTuple):
    """The first `count` of `keys`, (capacity, width), are in dictionary order. The pytree `rows` has one per key."""

    keys: Any
    rows: Any
    count: Any

    @property
    def capacity(self) -> int:
        return len(self.keys)

    @property
    def used(self) -> Array:
        return xp.arange(self.capacity) < self.count

    def at(self, positions: Array) -> Any:
        return jax.tree.map(lambda column: take(column, positions), self.rows)

    def written(self, positions: Array, rows: Any) -> "Keyed":
        return self._replace(rows=jax.tree.map(lambda old, new: set_rows(old, positions, new), self.rows, rows))


def up_to(table: Keyed, keys: Array) -> Array:
    """How many of the table's keys are at most each of `keys`."""
    return search(table.keys, table.count, keys)


def find(table: Keyed, keys: Array) -> tuple[Array, Array]:
    """The position of the last key that is at most each of `keys`, and whether it is that very key."""
    positions = up_to(table, keys) - 1
    return positions, (positions >= 0) & (take(table.keys, positions) == keys).all(1)


def merged(table: Keyed, new: Keyed, wanted: Array) -> Keyed:
    """`table` with the `wanted` rows of `new`, each after any equal key. Only the host can add rows for them."""
    if is_certain(~wanted.any()):
        return table
    count = table.count + wanted.sum(dtype=np.int32)
    capacity = max(table.capacity, capacity_for(count, table.capacity))
    places = xp.where(wanted, up_to(table, new.keys) + xp.cumsum(wanted, dtype=np.int32) - 1, capacity)
    taken = overwrite_rows(xp.zeros(capacity, np.int32), places, 1)
    sources = xp.arange(capacity, dtype=np.int32) - xp.cumsum(taken, dtype=np.int32)
    keys, rows = jax.tree.map(lambda old, added: overwrite_rows(take(old, sources), places, added), table[:2], new[:2])
    return Keyed(keys, rows, count)


def only(table: Keyed, kept: Array, capacity: int) -> Keyed:
    """The `kept` rows in a table of `capacity` rows, with zeros after them: nothing of the others stays behind."""
    places = xp.where(kept, xp.cumsum(kept, dtype=np.int32) - 1, capacity)
    keys, rows = jax.tree.map(
        lambda old: set_rows(xp.zeros((capacity, *old.shape[1:]), old.dtype), places, old), table[:2]
    )
    return Keyed(keys, rows, kept.sum(dtype=np.int32))


def resized(table: Keyed, capacity: int) -> Keyed:
    def fit(column: Array) -> Array:
        return xp.pad(column[:capacity], [(0, max(capacity - table.capacity, 0))] + [(0, 0)] * (column.ndim - 1))

    return Keyed(*jax.tree.map(fit, table[:2]), table.count)  # type: ignore[call-arg]


def distinct(keys: Array, count: Array, most: int) -> Keyed:
    """Each of the first `count` of these sorted keys once, in a table without rows."""
    table = Keyed(keys, (), count)
    return only(table, table.used & replaced((keys != xp.roll(keys, 1, 0)).any(1), 0, True), min(most, len(keys)))
