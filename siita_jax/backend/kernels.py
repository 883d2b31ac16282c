"""The heavy loops. In a program they are plain loops over chunks.

On the host each is a small program of its own that works on a block of fixed size, so that the size of a table compiles
nothing, and the blocks are shared among the cores. A kernel's `function` is a `functools.partial` of a top-level
function. Of its bound arguments, Python values shape the program, and matrices are tables that it only reads by row.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from siita_jax.backend.arrays import add_rows, float_type, on_host, pad_rows
from siita_jax.backend.blocks import Function, runner
from siita_jax.backend.compilation import bucket
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.keys import in_order
from siita_jax.backend.loops import over_chunks
from siita_jax.backend.threads import in_parallel

_CHUNKS_PER_BLOCK = 16  # So many repay a call and a thread. Each call clears a whole block for its results.
_BLOCK_ROWS, BLOCK_ENTRIES = 2**10, 2**15  # A float32 sum of many more terms than this would lose percents.
_ENTRIES_PER_ROW = 4  # But a program clears its partial sums no more often than this.
_FEW = 64  # NumPy is through with so many rows or entries before a program's blocks have been cleared.
_CACHED_ROWS = 2**11  # A shorter table stays in the cache in any order.


def _block_of(tree: Any, rows: Any, size: int) -> Any:
    return jax.tree.map(lambda column: pad_rows(column[rows], size), tree)


def _by_blocks(function: Function, count: int, size: int, tables: Any, capacity: int) -> Any:
    stride = size * _CHUNKS_PER_BLOCK

    def block(first: int) -> Any:
        return np.int32(min(count - first, stride)), size, *_block_of(tables, slice(first, first + stride), stride)

    run = runner(by_rows, function, example := block(0))
    parts = in_parallel(lambda first: run(block(first) if first else example), range(0, max(count, 1), stride))
    return jax.tree.map(lambda *own: pad_rows(np.concatenate(own)[:capacity], capacity), *parts)


def by_rows(function: Function, count: Any, size: int, *tables: Any, on_numpy: Any = None) -> Any:
    """`function(*tables)`, which must work row by row, on the first `count` rows, `size` at a time.

    What the other rows get is unspecified. The host gives a few rows to `on_numpy`, a form of the function for NumPy.
    """
    capacity = len(jax.tree.leaves(tables)[0])
    if on_host():
        if on_numpy and capacity <= _FEW:
            return on_numpy(*tables)
        return _by_blocks(function, count, size, tables, capacity)

    def chunk(first: Array | int) -> Any:
        return function(
            *jax.tree.map(lambda table: lax.dynamic_slice_in_dim(table, first, min(size, capacity)), tables)
        )

    def fill(first: Array, results: Any) -> Any:
        return jax.tree.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, first, 0), results, chunk(first))

    zeros = jax.tree.map(
        lambda like: jnp.zeros((capacity, *like.shape[1:]), like.dtype), jax.eval_shape(lambda: chunk(0))
    )
    return over_chunks(count, capacity, size, fill, zeros)


def _called(function: Function, *arguments: Any) -> Any:
    return function(*arguments)


def on_a_block(function: Function, *block: Any) -> Any:
    """`function(*block)` as a kernel of the host, from any thread."""
    return runner(_called, function, block)(block)


def at_once(function: Function, *columns: Any) -> Any:
    """`function(*columns)`, for a loop that cannot be cut. On the host, columns and results are padded."""
    if not on_host():
        return function(*columns)
    rows = bucket(len(jax.tree.leaves(columns)[0]), _BLOCK_ROWS)
    return on_a_block(function, *_block_of(columns, slice(None), rows))


def _pieces(entries: int) -> int:
    """An even number keeps two cores busy to the end. It must not follow the cores, or the rounding would."""
    return 1 if entries < BLOCK_ENTRIES // 4 else 2 * (entries // (2 * BLOCK_ENTRIES) + 1)


class _Segment(NamedTuple):
    first_row: int
    length: int
    entries: Entries


class Segments(NamedTuple):
    """A window's entries, to be summed by row. Its `indices` are a tuple of columns, and the first holds the row."""

    window: Window
    rows: int
    blocks: list[_Segment]  # On the host: the entries of a block of rows, a block of entries at a time.

    @classmethod
    def of(cls, window: Window, rows: int, along: int | None = None, is_on_xp: bool = False) -> "Segments":
        """The host takes a block's entries in the order of the column `along`, so that its table is read in turn.

        If the terms will be written on `xp`, it sums a few entries without any blocks.
        """
        if not on_host() or (is_on_xp and window.length <= _FEW):
            return cls(window, rows, [])
        entries = window.read(0, window.longest)
        block = np.minimum(entries.indices[0], rows - 1) // _BLOCK_ROWS
        if along is not None and (column := entries.indices[along]).max(initial=0) > _CACHED_ROWS:
            order = in_order(np.array([block, column]).T).astype(np.int32)
        else:
            order = np.argsort(block.astype(np.min_scalar_type(rows // _BLOCK_ROWS)), kind="stable").astype(np.int32)
        ends = np.cumsum(np.bincount(block, minlength=1)).tolist()
        parts = [
            (number * _BLOCK_ROWS, positions)
            for number, (start, stop) in enumerate(zip([0, *ends], ends))
            for positions in np.array_split(order[start:stop], _pieces(stop - start))
        ]

        def segment(part: tuple[int, np.ndarray]) -> _Segment:
            first_row, positions = part
            columns = jax.tree.map(lambda column: pad_rows(column.take(positions, 0), BLOCK_ENTRIES), entries)
            return _Segment(first_row, len(positions), columns)

        return cls(window, rows, list(in_parallel(segment, parts)))

    def sum(self, term: Function) -> Any:
        """Per row, the sum of `term(chunk)`, a pytree with a row per entry, over the entries on all devices."""
        if not on_host():
            return self.window.across_devices(_row_sums(term, self.window, 0, self.rows))

        if not self.blocks:
            chunk = self.window.read(0, self.window.longest)
            is_own = (chunk.indices[0] == np.arange(self.rows)[:, None]).astype(float_type())
            return jax.tree.map(lambda terms: is_own @ terms.astype(is_own.dtype), term(chunk))

        def arguments(block: _Segment) -> Any:
            window = Window(block.entries, np.int32(0), np.int32(block.length), BLOCK_ENTRIES, self.window.chunk)
            return window, np.int32(block.first_row), _BLOCK_ROWS

        run, totals = runner(_row_sums, term, arguments(self.blocks[0])), None
        # The blocks are added in their order, so the result does not depend on the number of cores.
        for block, sums in zip(self.blocks, in_parallel(lambda block: run(arguments(block)), self.blocks)):
            if totals is None:
                totals = jax.tree.map(lambda part: np.zeros((self.rows, *part.shape[1:]), part.dtype), sums)
            for total, part in zip(jax.tree.leaves(totals), jax.tree.leaves(sums)):
                total[block.first_row : block.first_row + _BLOCK_ROWS] += part[: self.rows - block.first_row]
        return totals


def _row_sums(term: Function, window: Window, first_row: Any, rows: int) -> Any:
    like = jax.eval_shape(lambda: term(window.read(0, 1)))
    zeros = jax.tree.map(lambda part: jnp.zeros((rows, *part.shape[1:]), part.dtype), like)

    def add(sums: Any, chunk: Entries) -> Any:
        return jax.tree.map(lambda table, part: add_rows(table, chunk.indices[0] - first_row, part), sums, term(chunk))

    run = window.chunk * -(-max(BLOCK_ENTRIES, _ENTRIES_PER_ROW * rows) // window.chunk)
    if window.longest <= run:
        return window.fold(add, zeros)

    def add_run(first: Array, totals: Any) -> Any:
        start = window.start + first
        part = dataclasses.replace(window, start=start, stop=jnp.minimum(start + run, window.stop), longest=run)
        return jax.tree.map(jnp.add, totals, part.fold(add, zeros))

    return over_chunks(window.length, window.longest, run, add_run, zeros)
