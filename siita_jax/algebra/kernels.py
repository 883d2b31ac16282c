"""The heavy loops. In a program they are plain loops over chunks.

On the host each is a small program of its own that works on a page of fixed size, so that the size of a table compiles
nothing, and the pages are shared among the cores. A kernel's `function` is a `functools.partial` of a top-level
function. Of its bound arguments, Python values shape the program, and matrices are tables that it only reads by row.
"""

import dataclasses
import functools
import math
import mmap
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from siita_jax import limits
from siita_jax.algebra.arrays import add_rows, hosting, on_host
from siita_jax.algebra.compilation import bucket, program
from siita_jax.algebra.entries import Entries, Window
from siita_jax.algebra.loops import over_chunks

Function = functools.partial[Any]
_CHUNKS_PER_PAGE = 8  # Enough to repay a call, and few enough to keep every core busy.
_PAGE_ROWS, _PAGE_ENTRIES = 2**10, 2**15  # A float32 sum of many more terms than this would lose percents.
_ENTRIES_PER_ROW = 4  # But a program clears its partial sums no more often than this.
_TABLE_ROWS, _TABLE_NUMBERS = 2**16, 2**24  # Tables are padded to the first, within the second. Untouched, it is free.
_HUGE = 2**21  # Bytes from which NumPy asks for huge pages.
_ALIGNMENT = 64  # XLA reads an array in place if it starts at a multiple of this many bytes.


def _padded(array: np.ndarray, rows: int) -> np.ndarray:
    size = rows * math.prod(array.shape[1:]) * array.itemsize
    # NumPy would ask for huge pages, and the system clear megabytes that are never read.
    raw = (
        np.frombuffer(mmap.mmap(-1, size + _ALIGNMENT, access=mmap.ACCESS_COPY), np.uint8)
        if size > _HUGE
        else np.zeros(size + _ALIGNMENT, np.uint8)
    )
    padded = raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(array.dtype).reshape(rows, *array.shape[1:])
    padded[: len(array)] = array
    return padded


def _pages(tree: Any, rows: Any, size: int) -> Any:
    return jax.tree.map(lambda column: _padded(column[rows], size), tree)


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(limits.usable_cores(), "siita")


def in_parallel(job: Callable[[Any], Any], items: Sequence[Any]) -> Iterable[Any]:
    """`map`, on all cores. The job must not itself call this."""
    wide = jax.enable_x64.value

    def as_the_caller(item: Any) -> Any:
        with jax.enable_x64(wide):
            return job(item)

    return _workers().map(as_the_caller, items) if len(items) > 1 else map(job, items)


@functools.lru_cache(maxsize=256)
def _executable(loop: Callable[..., Any], function: Any, structure: Any, leaves: tuple[Any, ...], _: bool) -> Any:
    """`leaves` has a shape in place of each array. The executable takes the arrays."""

    def kernel(*arrays: Array) -> Any:
        given = iter(arrays)
        filled = [next(given) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in leaves]
        bound, arguments = jax.tree.unflatten(structure, filled)
        return loop(functools.partial(function, *bound), *arguments)

    kernel.__name__ = function.__name__
    with hosting(False):
        return program(kernel).lower(*(leaf for leaf in leaves if isinstance(leaf, jax.ShapeDtypeStruct))).compile()


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | Array)


def _on_pages(loop: Callable[..., Any], function: Function, page: Callable[[Any], Any], items: Sequence[Any]) -> Any:
    """`loop(function, *page(item))` for each item, through one executable."""
    tables = [leaf for leaf in jax.tree.leaves(function.args) if np.ndim(leaf) > 1]
    widest = max((math.prod(table.shape[1:]) for table in tables), default=1)
    least = min(_TABLE_ROWS, _TABLE_NUMBERS // max(widest, 1))
    rows = bucket(max(map(len, tables), default=0), least)
    bound = jax.tree.map(lambda leaf: _padded(leaf, rows) if np.ndim(leaf) > 1 else leaf, function.args)
    first = page(items[0])
    leaves, structure = jax.tree.flatten((bound, first))
    dtype = jax.dtypes.canonicalize_dtype
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, dtype(leaf.dtype)) if _is_array(leaf) else leaf for leaf in leaves)
    run = _executable(loop, function.func, structure, shapes, jax.enable_x64.value)

    def job(number: int) -> Any:
        arrays = filter(_is_array, jax.tree.leaves((bound, page(items[number]) if number else first)))
        return jax.tree.map(np.asarray, run(*arrays))

    return in_parallel(job, range(len(items)))


def by_rows(function: Function, count: Any, size: int, *tables: Any) -> Any:
    """`function(*tables)`, which must work row by row, on the first `count` rows, `size` at a time.

    What the other rows get is unspecified.
    """
    room = len(jax.tree.leaves(tables)[0])
    if on_host():
        rows = size * _CHUNKS_PER_PAGE

        def page(first: int) -> Any:
            return np.int32(min(count - first, rows)), size, *_pages(tables, slice(first, first + rows), rows)

        pages = _on_pages(by_rows, function, page, range(0, room, rows))
        return jax.tree.map(lambda *parts: (np.concatenate(parts) if parts[1:] else parts[0])[:room], *pages)

    def chunk(first: Array | int) -> Any:
        return function(*jax.tree.map(lambda table: lax.dynamic_slice_in_dim(table, first, min(size, room)), tables))

    def fill(first: Array, results: Any) -> Any:
        return jax.tree.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, first, 0), results, chunk(first))

    zeros = jax.tree.map(lambda like: jnp.zeros((room, *like.shape[1:]), like.dtype), jax.eval_shape(lambda: chunk(0)))
    return over_chunks(count, room, size, fill, zeros)


def _called(function: Function, *arguments: Any) -> Any:
    return function(*arguments)


def at_once(function: Function, *columns: Any) -> Any:
    """`function(*columns)`, for a loop that cannot be cut. On the host, columns and results are padded."""
    if not on_host():
        return function(*columns)
    rows = bucket(len(jax.tree.leaves(columns)[0]), _PAGE_ROWS)
    return next(iter(_on_pages(_called, function, lambda _: _pages(columns, slice(None), rows), [0])))


class _Block(NamedTuple):
    first_row: int
    positions: np.ndarray
    entries: Entries


class Segments(NamedTuple):
    """A window's entries, to be summed by row. Its `indices` are a tuple of columns, and the first holds the row."""

    window: Window
    rows: int
    blocks: list[_Block]  # On the host: the entries of a page of rows, a page of entries at a time.

    @classmethod
    def of(cls, window: Window, rows: int) -> "Segments":
        if not on_host():
            return cls(window, rows, [])
        entries = window.read(0, window.longest)
        page = np.minimum(entries.indices[0], rows - 1) // _PAGE_ROWS
        order = np.argsort(page.astype(np.min_scalar_type(rows // _PAGE_ROWS)), kind="stable").astype(np.int32)
        ends = np.cumsum(np.bincount(page, minlength=1)).tolist()
        parts = [
            (number * _PAGE_ROWS, positions)
            for number, (start, stop) in enumerate(zip([0, *ends], ends))
            for positions in np.array_split(order[start:stop], (stop - start) // _PAGE_ENTRIES + 1)
        ]

        def block(part: tuple[int, np.ndarray]) -> _Block:
            return _Block(*part, jax.tree.map(lambda column: _padded(column.take(part[1], 0), _PAGE_ENTRIES), entries))

        return cls(window, rows, list(in_parallel(block, parts)))

    def with_values(self, values: Array, weights: Array) -> "Segments":
        """The same entries with other values and weights. On the host, the window must start at 0."""
        entries = Entries(self.window.entries.indices, values, weights)

        def block(old: _Block) -> _Block:
            columns = (
                _padded(c.take(old.positions).astype(old.entries.values.dtype), _PAGE_ENTRIES) for c in entries[1:]
            )
            return old._replace(entries=Entries(old.entries.indices, *columns))

        blocks = list(in_parallel(block, self.blocks))
        return Segments(dataclasses.replace(self.window, entries=entries), self.rows, blocks)

    def sum(self, term: Function) -> Any:
        """Per row, the sum of `term(chunk)`, a pytree with a row per entry, over the entries on all devices."""
        if not on_host():
            return self.window.across_devices(_row_sums(term, self.window, 0, self.rows))

        def page(block: _Block) -> Any:
            window = Window(
                block.entries, np.int32(0), np.int32(len(block.positions)), _PAGE_ENTRIES, self.window.chunk
            )
            return window, np.int32(block.first_row), _PAGE_ROWS

        return self._added(iter(_on_pages(_row_sums, term, page, self.blocks)))

    def _added(self, pages: Iterator[Any]) -> Any:
        totals = None
        for block, sums in zip(self.blocks, pages):
            if totals is None:
                totals = jax.tree.map(lambda part: np.zeros((self.rows, *part.shape[1:]), part.dtype), sums)
            for total, part in zip(jax.tree.leaves(totals), jax.tree.leaves(sums)):
                total[block.first_row : block.first_row + _PAGE_ROWS] += part[: self.rows - block.first_row]
        return totals


def _row_sums(term: Function, window: Window, first_row: Any, rows: int) -> Any:
    like = jax.eval_shape(lambda: term(window.read(0, 1)))
    zeros = jax.tree.map(lambda part: jnp.zeros((rows, *part.shape[1:]), part.dtype), like)

    def add(sums: Any, chunk: Entries) -> Any:
        return jax.tree.map(lambda table, part: add_rows(table, chunk.indices[0] - first_row, part), sums, term(chunk))

    run = window.chunk * -(-max(_PAGE_ENTRIES, _ENTRIES_PER_ROW * rows) // window.chunk)
    if window.longest <= run:
        return window.fold(add, zeros)

    def add_run(first: Array, totals: Any) -> Any:
        start = window.start + first
        part = dataclasses.replace(window, start=start, stop=jnp.minimum(start + run, window.stop), longest=run)
        return jax.tree.map(jnp.add, totals, part.fold(add, zeros))

    return over_chunks(window.length, window.longest, run, add_run, zeros)
