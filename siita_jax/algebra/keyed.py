"""Tables whose rows are sorted by whole-number keys, for things too many to give every combination a row."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from siita_jax.algebra.entries import set_rows, take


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
        return jnp.arange(self.room) < self.count

    def at(self, positions: Array) -> Any:
        return jax.tree.map(lambda column: take(column, positions), self.rows)

    def written(self, positions: Array, rows: Any) -> "Keyed":
        return self._replace(rows=jax.tree.map(lambda old, new: set_rows(old, positions, new), self.rows, rows))


def up_to(table: Keyed, keys: Array) -> Array:
    """How many of the table's keys are at most each of `keys`."""

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        counted, stride = carry
        probe = take(table.keys, counted + stride - 1)
        passes = probe[:, -1] <= keys[:, -1]
        for column in reversed(range(keys.shape[1] - 1)):
            passes = jnp.where(probe[:, column] == keys[:, column], passes, probe[:, column] < keys[:, column])
        return counted + stride * (passes & (counted + stride <= table.count)), stride // 2

    count = jnp.asarray(table.count, jnp.int32)
    longest = jnp.where(count > 0, 1 << (31 - lax.clz(count)), 0)
    return lax.while_loop(lambda carry: carry[1] > 0, halve, (jnp.zeros(len(keys), jnp.int32), longest))[0]


def find(table: Keyed, keys: Array) -> tuple[Array, Array]:
    """The position of the last key that is at most each of `keys`, and whether it is that very key."""
    positions = up_to(table, keys) - 1
    return positions, (positions >= 0) & (take(table.keys, positions) == keys).all(1)


def merged(table: Keyed, new: Keyed, wanted: Array) -> Keyed:
    """`table` with the `wanted` rows of `new`, each after any equal key. The caller sees to the room."""
    places = jnp.where(wanted, up_to(table, new.keys) + jnp.cumsum(wanted, dtype=jnp.int32) - 1, table.room)
    taken = set_rows(jnp.zeros(table.room, jnp.int32), places, 1)
    sources = jnp.arange(table.room, dtype=jnp.int32) - jnp.cumsum(taken, dtype=jnp.int32)
    keys, rows = jax.tree.map(lambda old, added: set_rows(take(old, sources), places, added), table[:2], new[:2])
    return Keyed(keys, rows, table.count + wanted.sum(dtype=jnp.int32))


def only(table: Keyed, kept: Array, room: int) -> Keyed:
    """The `kept` rows in a table of `room` rows, with zeros after them: nothing of the others stays behind."""
    places = jnp.where(kept, jnp.cumsum(kept, dtype=jnp.int32) - 1, room)
    keys, rows = jax.tree.map(
        lambda old: set_rows(jnp.zeros((room, *old.shape[1:]), old.dtype), places, old), table[:2]
    )
    return Keyed(keys, rows, kept.sum(dtype=jnp.int32))


def resized(table: Keyed, room: int) -> Keyed:
    def fit(column: Array) -> Array:
        return jnp.pad(column[:room], [(0, max(room - table.room, 0))] + [(0, 0)] * (column.ndim - 1))

    return Keyed(*jax.tree.map(fit, table[:2]), table.count)  # type: ignore[call-arg]


def distinct(keys: Array, count: Array, most: int) -> Keyed:
    """Each of the first `count` of these sorted keys once, in a table without rows."""
    table = Keyed(keys, (), count)
    return only(table, table.used & (keys != jnp.roll(keys, 1, 0)).any(1).at[0].set(True), min(most, len(keys)))
