"""A sparse matrix and its products: segment sums in a program, and SciPy's on the host."""

import dataclasses
import functools
from typing import Any

import jax
import scipy
from jax import Array

from siita_jax.backend.arrays import on_host, take


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """Non-zeros sorted by row; row i holds positions `starts[i]` to `starts[i + 1]`. Zeros may pad them.

    No row has more than `fullest`.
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

    @functools.cached_property
    def in_scipy(self) -> tuple[Any, Any]:
        """The matrix and its transpose, for the host. Making them takes longer than a product."""
        matrix = scipy.sparse.coo_array((self.values, (self.rows, self.columns)), self.shape)
        return matrix, matrix.T


def sparse_product(matrix: SparseMatrix, table: Array, transposed: bool) -> Array:
    if on_host():
        return matrix.in_scipy[transposed] @ table
    rows, columns = (matrix.columns, matrix.rows) if transposed else (matrix.rows, matrix.columns)
    return jax.ops.segment_sum(matrix.values[:, None] * take(table, columns), rows, matrix.shape[transposed])
