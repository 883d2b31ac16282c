"""Observed cells, and the chunked loop that every learner reads them through."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from siita_jax.backend.arrays import by_columns, on_host, take, xp
from siita_jax.backend.compilation import bucket, tuning
from siita_jax.backend.loops import over_chunks

Carry = TypeVar("Carry")
_HOST_CHUNK = 2**16  # Long enough to hide the cost of a NumPy call, and short enough for the cache.


class Entries(NamedTuple):
    """Observed cells of a tensor. A value of 0 is an ordinary observation.

    Attributes:
      indices: a row for each entry and a column for each mode, counted from 0.
      values: one for each entry.
      weights: one for each entry, or None. An entry of weight 0 is padding.
    """

    indices: Any
    values: Any
    weights: Any = None


def chunk_size(typical_step: int) -> int:
    """The platform's chunk, or a smaller one where steps would leave most of it empty."""
    return min(tuning().entry_chunk, bucket(typical_step // 3))


def chunk_for(longest: int, wanted: int) -> int:
    """An accelerator takes a whole step at once if it can, since it would wait for its host between two chunks."""
    return min(tuning().entry_chunk, longest) if tuning().waits_to_branch else wanted


def wide_chunk() -> int:
    """For entries that each bring whole matrices or long rows, so that fewer fill the cache."""
    return tuning().entry_chunk // 4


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
        if on_host():
            inside = slice(self.start + first, min(self.start + first + size, self.stop))
            indices, values, weights = jax.tree.map(lambda column: column[inside], self.entries)
            if weights is None:
                return Entries(indices, values, np.ones_like(values))
            return Entries(indices, np.where(weights > 0, values, 0), weights)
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

    def whole(self) -> Entries:
        """All its entries, padded to the longest step. Each device gets those of the others too."""
        entries = self.read(0, self.longest)
        return entries if self.axis is None else Entries(*lax.all_gather(tuple(entries), self.axis, tiled=True))

    def fold(self, body: Callable[[Carry, Entries], Carry], carry: Carry) -> Carry:
        """Pass `carry` through `body` for each chunk of this device's entries."""
        size = _HOST_CHUNK if on_host() else self.chunk
        return over_chunks(self.length, self.longest, size, lambda first, now: body(now, self.read(first, size)), carry)

    def alone(self) -> "Window":
        """The same entries in arrays of their own, no longer than need be. Those outside the window have no weight."""
        entries = self.read(0, self.longest)
        size = len(entries.values)
        start = 0 if on_host() else self.start - jnp.minimum(self.start, len(self.entries.values) - size)
        return Window(entries, start, start + self.length, size, self.chunk, self.axis)

    def in_wide_chunks(self) -> "Window":
        """The host's kernels always get the same chunk, so that one of each serves every step."""
        return dataclasses.replace(self, chunk=wide_chunk() if on_host() else min(self.chunk, wide_chunk()))

    def with_indices(self, indices: Any) -> "Window":
        return dataclasses.replace(self, entries=self.entries._replace(indices=indices))

    def across_devices(self, partial_sums: Carry) -> Carry:
        return partial_sums if self.axis is None else lax.psum(partial_sums, self.axis)

    def max(self, term: Callable[[Entries], Array], floor: Array) -> Array:
        """The largest `term(chunk)`, one row per entry, over the entries of positive weight on all devices."""

        def larger(best: Array, chunk: Entries) -> Array:
            return xp.maximum(best, xp.where(chunk.weights > 0, by_columns(term(chunk)).T, floor[:, None]).max(1))

        local = self.fold(larger, floor)
        return local if self.axis is None else lax.pmax(local, self.axis)

    def sum(self, term: Callable[[Entries], Carry]) -> Carry:
        """Add `term(chunk)`, a small pytree, over all chunks on all devices."""
        if on_host() and self.length <= _HOST_CHUNK:
            return jax.tree.map(xp.asarray, term(self.read(0, _HOST_CHUNK)))
        like = term(self.read(0, 0)) if on_host() else jax.eval_shape(lambda: term(self.read(0, self.chunk)))
        zeros = jax.tree.map(lambda part: xp.zeros(part.shape, part.dtype), like)
        return self.across_devices(self.fold(lambda total, chunk: jax.tree.map(xp.add, total, term(chunk)), zeros))


def gather(tables: Sequence[Array], indices: Array) -> list[Array]:
    """Each mode's rows for these cells."""
    return [take(table, rows) for table, rows in zip(tables, indices.T)]
