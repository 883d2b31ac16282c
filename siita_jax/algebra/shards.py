"""Tables whose rows are cut among the devices of a mesh, each holding an equal run.

Inside `jax.shard_map`, such a table is shorter than its `capacity`. Any other table is whole, and needs no exchange.
"""

from typing import Any, NamedTuple

import jax
from jax import Array, lax

from siita_jax.algebra.side import Features, some_rows
from siita_jax.backend.arrays import overwrite_rows, take, xp
from siita_jax.backend.devices import AXIS


class Shard(NamedTuple):
    """This device holds `rows` of a table's `capacity` rows."""

    rows: int
    capacity: int

    @property
    def is_whole(self) -> bool:
        return self.rows == self.capacity

    @property
    def first(self) -> Array:
        return lax.axis_index(AXIS) * self.rows

    def _own(self, index: Array) -> Array:
        """Other devices' rows lie past the end."""
        return index if self.is_whole else xp.where(index >= self.first, index - self.first, self.rows)

    def sum(self, partial_sums: Any) -> Any:
        return partial_sums if self.is_whole else lax.psum(partial_sums, AXIS)

    def read(self, tables: Any, index: Array) -> Any:
        own = self._own(index)
        found = jax.tree.map(lambda table: take(table, own), tables)
        return found if self.is_whole else self.sum(jax.tree.map(lambda part: (part.T * (own < self.rows)).T, found))

    def write(self, table: Array, index: Array, values: Any) -> Array:
        return overwrite_rows(table, self._own(index), values)

    def features(self, features: Features | None) -> Features | None:
        return features if self.is_whole or features is None else some_rows(features, self.first, self.rows)

    def previous(self, table: Array) -> Array:
        """For each row the one before it, and zeros for the very first."""
        edge = xp.zeros_like(table[:1])
        if not self.is_whole:
            edge = lax.ppermute(table[-1:], AXIS, [(n, n + 1) for n in range(lax.axis_size(AXIS) - 1)])
        return xp.concatenate([edge, table[:-1]])
