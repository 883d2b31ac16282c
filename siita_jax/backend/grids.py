"""Products of a table with sparse matrices that have the same cells and different values.

A program sums them by segments. The host has matrix products for the job, which are quicker and compile nothing.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy
from jax import Array

from siita_jax.backend.arrays import on_host, pad_rows, take, xp
from siita_jax.backend.compilation import tuning
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.kernels import BLOCK_ENTRIES, Segments, by_rows
from siita_jax.backend.threads import in_parallel

_CELLS_PER_ENTRY = 5  # Up to here, a dense product with zeros in the holes is the quicker.
_NARROW = 4  # A cell's product needs few numbers, so this many times the usual chunk fits the cache.


class _Dense(NamedTuple):
    places: np.ndarray
    shape: tuple[int, int]
    is_transposed: bool

    def add_product(self, values: np.ndarray, table: np.ndarray, totals: np.ndarray) -> None:
        matrix = np.zeros(self.shape, totals.dtype)
        np.add.at(matrix.ravel(), self.places, values[: len(self.places)].astype(matrix.dtype, copy=False))
        matrix = matrix.T if self.is_transposed else matrix
        totals[: len(matrix)] = matrix @ table[: matrix.shape[1]]


class _Strip(NamedTuple):
    """A block of entries in compressed rows."""

    rows: slice
    positions: np.ndarray
    columns: np.ndarray
    edges: np.ndarray


class Compressed(NamedTuple):
    strips: list[_Strip]

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray) -> "Compressed":
        def strip(positions: np.ndarray) -> _Strip:
            own = rows.take(positions)
            edges = np.searchsorted(own, np.arange(own[0], own[-1] + 2, dtype=own.dtype)).astype(columns.dtype)
            return _Strip(slice(own[0], own[-1] + 1), positions, columns.take(positions), edges)

        order = np.argsort(rows.astype(np.min_scalar_type(rows.max())), kind="stable").astype(np.int32)
        return cls(list(in_parallel(strip, np.array_split(order, len(order) // BLOCK_ENTRIES + 1))))

    def add_product(self, values: np.ndarray, table: np.ndarray, totals: np.ndarray) -> None:
        table, compressed = np.ascontiguousarray(table, totals.dtype), scipy.sparse.csr_array

        def product(strip: _Strip) -> np.ndarray:
            cells = values.take(strip.positions).astype(table.dtype, copy=False), strip.columns, strip.edges
            return compressed(cells, (len(strip.edges) - 1, len(table))) @ table

        for strip, part in zip(self.strips, in_parallel(product, self.strips)):
            np.add(totals[strip.rows], part, out=totals[strip.rows])

    def places(self, width: int) -> list[np.ndarray]:
        """Of each strip's cells, in a dense matrix of that strip's rows."""
        return [np.arange(len(s.edges) - 1).repeat(np.diff(s.edges)) * width + s.columns for s in self.strips]

    def of_product(self, width: int, places: list[np.ndarray], left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left·rightᵀ at the cells. A strip of it stays in the cache, as the whole would not."""
        values = np.empty(sum(map(len, places)), np.result_type(left, right))
        for strip, own in zip(self.strips, places):
            values[strip.positions] = (left[strip.rows] @ right[:width].T).take(own)
        return values

    def dot_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left·rightᵀ at the cells, one at a time, for a matrix that is mostly empty."""
        values = np.empty(sum(len(strip.positions) for strip in self.strips), np.result_type(left, right))

        def fill(strip: _Strip) -> None:
            rows = left[strip.rows].repeat(np.diff(strip.edges), 0)
            values[strip.positions] = np.einsum("nr,nr->n", rows, right.take(strip.columns, 0, mode="clip"))

        list(in_parallel(fill, self.strips))
        return values


def _terms(tables: Array, chunk: Entries) -> Array:
    _, column, values = chunk.indices
    return xp.where(chunk.weights[:, None] > 0, values, 0)[:, :, None] * take(tables, column)


def _products(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    return (take(left, rows) * take(right, columns)).sum(1)


class Grid(NamedTuple):
    """A window whose `indices` are rows and columns; a repeated cell adds up. On the host it starts at 0."""

    window: Window
    rows: int
    on_host: Any

    def times(self, values: Array, tables: Array) -> Array:
        """(k, cells) values and (columns, k or 1, width) tables give k products, as (rows, k, width)."""
        if self.on_host is None:
            window = self.window.with_indices((*self.window.entries.indices, values.T))
            return Segments.of(window, self.rows).sum(functools.partial(_terms, tables))
        totals = xp.zeros((len(values), self.rows, tables.shape[2]))
        for k, total in enumerate(totals):
            self.on_host.add_product(values[k], tables[:, k % tables.shape[1]], total)
        return totals.swapaxes(0, 1)

    def at_cells(self, left: Array, right: Array, count: Any) -> Array:
        """left·rightᵀ at the first `count` cells, on every device."""
        rows, columns = self.window.entries.indices
        if isinstance(dense := self.on_host, _Dense) and not dense.is_transposed:
            return pad_rows((left[: dense.shape[0]] @ right[: dense.shape[1]].T).take(dense.places), len(rows))
        product = functools.partial(_products, left, right)
        return by_rows(product, count, _NARROW * tuning().entry_chunk, rows, columns)


def grid_and_transpose(window: Window, rows: int, columns: int) -> tuple[Grid, Grid]:
    forms: tuple[Any, Any] = None, None
    if on_host():
        row, column = (index[: window.stop] for index in window.entries.indices)
        height, width = int(row.max(initial=-1)) + 1, int(column.max(initial=-1)) + 1
        if height * width <= max(_CELLS_PER_ENTRY * len(row), BLOCK_ENTRIES):
            dense = _Dense(row * np.intp(width) + column, (height, width), False)
            forms = dense, dense._replace(is_transposed=True)
        else:
            forms = Compressed.of(row, column), Compressed.of(column, row)
    return Grid(window, rows, forms[0]), Grid(window.with_indices(window.entries.indices[::-1]), columns, forms[1])
