"""Observed cells, and the chunked loop that every learner reads them through."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from siita_jax.algebra.compilation import bucket, tuning
from siita_jax.algebra.loops import over_chunks

Carry = TypeVar("Carry")


class Entries(NamedTuple):
    """Observed cells: `indices` (n, order) from 0, `values` (n,), and optional `weights` (n,).

    An entry of weight 0 is padding. A value of 0 is an ordinary observation.
    """

    indices: Any
    values: Any
    weights: Any = None


def chunk_size(typical_step: int) -> int:
    """The platform's chunk, or a smaller one where steps would leave most of it empty."""
    return min(tuning().entry_chunk, bucket(typical_step // 3))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Window:
    """The entries of one step: positions `start` to `stop` of longer flat arrays.

    `longest` bounds the length at trace time. With a mesh `axis`, each device holds an equal share.
    """

    entries: Entries
    start: Any
    stop: Any
    longest: int = dataclasses.field(metadata={"static": True})
    chunk: int = dataclasses.field(metadata={"static": True})
    axis: str | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def length(self) -> Array:
        return self.stop - self.start

    def read(self, first: Array | int, size: int) -> Entries:
        """`size` entries from position `first` of the window, with weight 0 on those outside it."""
        stored = len(self.entries.values)
        size = min(size, stored)
        wanted = self.start + first
        begin = jnp.minimum(wanted, stored - size)
        indices, values, weights = jax.tree.map(
            lambda column: lax.dynamic_slice_in_dim(column, begin, size), self.entries
        )
        positions = begin + jnp.arange(size, dtype=jnp.int32)
        inside = (positions >= wanted) & (positions < self.stop)
        weights = inside.astype(values.dtype) if weights is None else jnp.where(inside, weights, 0)
        return Entries(indices, jnp.where(weights > 0, values, 0), weights)

    def fold(self, body: Callable[[Carry, Entries], Carry], carry: Carry) -> Carry:
        """Pass `carry` through `body` for each chunk of this device's entries."""
        return over_chunks(
            self.length, self.longest, self.chunk, lambda i, now: body(now, self.read(i, self.chunk)), carry
        )

    def across_devices(self, partial_sums: Carry) -> Carry:
        return partial_sums if self.axis is None else lax.psum(partial_sums, self.axis)

    def max(self, term: Callable[[Entries], Array], floor: Array) -> Array:
        """The largest `term(chunk)`, one row per entry, over the entries of positive weight on all devices."""

        def larger(best: Array, chunk: Entries) -> Array:
            return jnp.maximum(best, jnp.where(chunk.weights[:, None] > 0, term(chunk), floor).max(0))

        local = self.fold(larger, floor)
        return local if self.axis is None else lax.pmax(local, self.axis)

    def sum(self, term: Callable[[Entries], Carry]) -> Carry:
        """Add `term(chunk)`, a small pytree, over all chunks on all devices."""
        shapes = jax.eval_shape(lambda: term(self.read(0, self.chunk)))
        zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        return self.across_devices(self.fold(lambda total, chunk: jax.tree.map(jnp.add, total, term(chunk)), zeros))


def take(table: ArrayLike, rows: ArrayLike) -> Array:
    """`table[rows]`, for rows that were checked on the host."""
    return jnp.asarray(table).at[rows].get(mode="clip", wrap_negative_indices=False)


def add_rows(table: Array, rows: Array, terms: Array) -> Array:
    """A segment sum into an existing table, so that a chunk's cost does not follow the table's size."""
    return table.at[rows].add(terms, mode="drop", wrap_negative_indices=False)


def set_rows(table: Array, rows: Array, values: Any) -> Array:
    """Overwrite `rows`; those past the end of the table are padding."""
    return table.at[rows].set(values, mode="drop", wrap_negative_indices=False)
