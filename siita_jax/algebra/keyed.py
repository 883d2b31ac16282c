"""Tables whose rows are sorted by whole-number keys, for things too many to give every combination a row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from siita_jax.algebra.arrays import on_host, overwrite_rows, replaced, set_rows, take, xp
from siita_jax.algebra.loops import iterate

_MANY_KEYS = 16  # Numbering a table's keys pays for at least one search per this many.


class Keyed(NamedTuple):
    """The first `count` of `keys`, (room, width), are in dictionary order. `rows` is a pytree with a row per key."""

    keys: Any
    rows: Any
    count: Any

    @property
    def room(self) -> int:
        return len(self.keys)

    @property
    def used(self) -> Array:
        return xp.arange(self.room) < self.count

    def at(self, positions: Array) -> Any:
        return jax.tree.map(lambda column: take(column, positions), self.rows)

    def written(self, positions: Array, rows: Any) -> "Keyed":
        return self._replace(rows=jax.tree.map(lambda old, new: set_rows(old, positions, new), self.rows, rows))


def numbered(*tables: Any) -> list[np.ndarray] | None:
    """On the host, a number for each key of these tables, in dictionary order; or None if they span too many."""
    numbers, combinations = [np.zeros(len(table), np.int64) for table in tables], 1
    for columns in zip(*(table.T for table in tables)):
        ends = [int(end(column)) for column in columns if len(column) for end in (np.min, np.max)] or [0]
        if (combinations := combinations * (span := max(ends) - min(ends) + 1)) >= 2**62:
            return None
        numbers = [number * span + column - min(ends) for number, column in zip(numbers, columns)]
    return numbers


def up_to(table: Keyed, keys: Array) -> Array:
    """How many of the table's keys are at most each of `keys`."""

    if on_host() and len(keys) * _MANY_KEYS > table.count and (numbers := numbered(table.keys[: table.count], keys)):
        return xp.searchsorted(numbers[0], numbers[1], "right")
    rounds = table.room.bit_length()

    def halve(number: Array, counted: Array) -> Array:
        stride = 1 << (rounds - 1 - number)
        probe = take(table.keys, counted + stride - 1)
        passes = probe[:, -1] <= keys[:, -1]
        for column in reversed(range(keys.shape[1] - 1)):
            passes = xp.where(probe[:, column] == keys[:, column], passes, probe[:, column] < keys[:, column])
        return counted + (stride * (passes & (counted + stride <= table.count))).astype(np.int32)

    return iterate(rounds, halve, xp.zeros(len(keys), np.int32))


def find(table: Keyed, keys: Array) -> tuple[Array, Array]:
    """The position of the last key that is at most each of `keys`, and whether it is that very key."""
    positions = up_to(table, keys) - 1
    return positions, (positions >= 0) & (take(table.keys, positions) == keys).all(1)


def merged(table: Keyed, new: Keyed, wanted: Array) -> Keyed:
    """`table` with the `wanted` rows of `new`, each after any equal key. Only the host can add room for them."""
    if on_host() and not wanted.any():
        return table
    count = table.count + wanted.sum(dtype=np.int32)
    room = max(table.room, int(count)) if on_host() else table.room
    places = xp.where(wanted, up_to(table, new.keys) + xp.cumsum(wanted, dtype=np.int32) - 1, room)
    taken = overwrite_rows(xp.zeros(room, np.int32), places, 1)
    sources = xp.arange(room, dtype=np.int32) - xp.cumsum(taken, dtype=np.int32)
    keys, rows = jax.tree.map(lambda old, added: overwrite_rows(take(old, sources), places, added), table[:2], new[:2])
    return Keyed(keys, rows, count)


def only(table: Keyed, kept: Array, room: int) -> Keyed:
    """The `kept` rows in a table of `room` rows, with zeros after them: nothing of the others stays behind."""
    places = xp.where(kept, xp.cumsum(kept, dtype=np.int32) - 1, room)
    keys, rows = jax.tree.map(lambda old: set_rows(xp.zeros((room, *old.shape[1:]), old.dtype), places, old), table[:2])
    return Keyed(keys, rows, kept.sum(dtype=np.int32))


def resized(table: Keyed, room: int) -> Keyed:
    def fit(column: Array) -> Array:
        return xp.pad(column[:room], [(0, max(room - table.room, 0))] + [(0, 0)] * (column.ndim - 1))

    return Keyed(*jax.tree.map(fit, table[:2]), table.count)  # type: ignore[call-arg]


def distinct(keys: Array, count: Array, most: int) -> Keyed:
    """Each of the first `count` of these sorted keys once, in a table without rows."""
    table = Keyed(keys, (), count)
    return only(table, table.used & replaced((keys != xp.roll(keys, 1, 0)).any(1), 0, True), min(most, len(keys)))


def once_each(function: Callable[[Array], Any], keys: Any) -> Any:
    """`function(keys)`, which must work row by row. NumPy cannot fuse its steps, so the host takes no key twice."""
    if not on_host() or not (numbers := numbered(keys)):
        return function(keys)
    _, first, inverse = np.unique(numbers[0], return_index=True, return_inverse=True)
    return jax.tree.map(lambda rows: take(rows, inverse), function(keys[first]))
