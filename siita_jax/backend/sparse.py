"""A sparse matrix and its products: segment sums in a program, and SciPy's on the host."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from siita_jax.backend.arrays import on_host, take
from siita_jax.backend.loops import repeat

_FEW_ROWS = 128  # SciPy multiplies so many sooner than it picks some out.
_SHORT_ROW = 32  # Features.
_SMALL = 2**18  # Cells.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """Non-zeros sorted by row; row i holds positions `starts[i]` to `starts[i + 1]`. Zeros may pad them.

    No row has more than `fullest`. For a user's model, it acts like a matrix; only `@` and rows stay sparse.
    """

    starts: Any
    rows: Any
    columns: Any
    values: Any
    width: int = dataclasses.field(metadata={"static": True})
    fullest: int = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, self.width

    ndim = 2
    __array_ufunc__ = None  # So that a NumPy array on the left of `@` hands over.

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def T(self) -> Array:
        return self.toarray().T

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, table: Any) -> Array:
        if len(table) != self.width:
            raise TypeError(f"A side matrix of shape {self.shape} cannot multiply an array of shape {table.shape}.")
        return sparse_product(self, table.reshape(len(table), -1), False).reshape(len(self), *table.shape[1:])

    def __rmatmul__(self, table: Any) -> Array:
        return table @ self.toarray()

    def __getitem__(self, where: Any) -> Array:
        """Dense. An array of rows costs only those rows, unless the matrix is small."""
        if getattr(where, "ndim", 0) != 1 or where.dtype == bool or len(self) * self.width <= _SMALL:
            return self.toarray()[where]
        places = take(self.starts, where)[:, None] + jnp.arange(self.fullest)
        values = jnp.where(places < take(self.starts, where + 1)[:, None], take(self.values, places), 0)
        rows = jnp.arange(len(where))[:, None]
        return jnp.zeros((len(where), self.width), self.dtype).at[rows, take(self.columns, places)].add(values)

    def toarray(self) -> Array:
        return jnp.zeros(self.shape, self.dtype).at[self.rows, self.columns].add(self.values)

    __jax_array__ = todense = toarray

    def __mul__(self, other: Any) -> Array:
        return self.toarray() * other

    __rmul__ = __mul__

    def sum(self, *arguments: Any, **keywords: Any) -> Array:
        return self.toarray().sum(*arguments, **keywords)

    @functools.cached_property
    def in_scipy(self) -> tuple[Any, Any]:
        """The matrix and its transpose, for the host. Making them takes longer than a product."""
        matrix = scipy.sparse.csr_array(tuple(map(np.array, (self.values, self.columns, self.starts))), self.shape)
        return matrix, matrix.T


def sparse_product(matrix: SparseMatrix, table: Array, transposed: bool) -> Array:
    if on_host():
        return matrix.in_scipy[transposed] @ table
    rows, columns = (matrix.columns, matrix.rows) if transposed else (matrix.rows, matrix.columns)
    return jax.ops.segment_sum(matrix.values[:, None] * take(table, columns), rows, matrix.shape[transposed])


def rows_product(matrix: SparseMatrix, rows: Array, table: Array) -> Array:
    if on_host() and len(matrix) <= max(2 * len(rows), _FEW_ROWS):
        return take(sparse_product(matrix, table, False), rows)
    if on_host():
        return matrix.in_scipy[0][np.minimum(rows, len(matrix) - 1)] @ table
    first = take(matrix.starts, rows)
    lengths = take(matrix.starts, rows + 1) - first

    def add_kth_feature(k: Array, total: Array) -> Array:
        values = jnp.where(k < lengths, take(matrix.values, first + k), 0)
        return total + values[:, None] * take(table, take(matrix.columns, first + k))

    zeros = jnp.zeros((len(rows), table.shape[1]), table.dtype)
    return repeat(lengths.max(initial=0), matrix.fullest, add_kth_feature, zeros, is_usual=matrix.fullest <= _SHORT_ROW)
