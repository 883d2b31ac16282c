"""Side matrices: dense, sparse or absent. An absent one is an identity that is never built."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import scipy
from jax import Array

from siita_jax.algebra.arrays import on_host, take, xp
from siita_jax.algebra.loops import repeat
from siita_jax.errors import InputError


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


Features = Array | SparseMatrix
Side = Sequence[Features | None]


def _check_width(features: Features, weights: Array) -> None:
    if features.shape[1] != len(weights):
        raise InputError(f"A side matrix has {features.shape[1]} columns, but its factor has {len(weights)} rows.")


def _sparse_product(matrix: SparseMatrix, table: Array, transposed: bool) -> Array:
    if on_host():
        return matrix.in_scipy[transposed] @ table
    rows, columns = (matrix.columns, matrix.rows) if transposed else (matrix.rows, matrix.columns)
    return jax.ops.segment_sum(matrix.values[:, None] * take(table, columns), rows, matrix.shape[transposed])


def times(features: Features | None, weights: Array) -> Array:
    """A·U."""
    if features is None:
        return weights
    _check_width(features, weights)
    if not isinstance(features, SparseMatrix):
        return features @ weights
    return _sparse_product(features, weights, transposed=False)


def transposed_times(features: Features | None, table: Array) -> Array:
    """Aᵀ·V."""
    if features is None:
        return table
    if not isinstance(features, SparseMatrix):
        return features.T @ table
    return _sparse_product(features, table, transposed=True)


def rows_times(features: Features | None, rows: Array, weights: Array) -> Array:
    """A[rows]·U, at a cost that follows the rows asked for."""
    if features is None:
        return take(weights, rows)
    _check_width(features, weights)
    if not isinstance(features, SparseMatrix):
        return take(features, rows) @ weights
    first = take(features.starts, rows)
    lengths = take(features.starts, rows + 1) - first

    def add_kth_feature(k: Array, total: Array) -> Array:
        values = xp.where(k < lengths, take(features.values, first + k), 0)
        return total + values[:, None] * take(weights, take(features.columns, first + k))

    zeros = xp.zeros((len(rows), weights.shape[1]), weights.dtype)
    return repeat(lengths.max(initial=0), features.fullest, add_kth_feature, zeros)


def some_rows(features: Features, first: Array, count: int) -> Features:
    """`count` rows from `first` on, for `times` and `transposed_times`. Past the end they are zeros."""
    rows = first + xp.arange(count)
    if not isinstance(features, SparseMatrix):
        return take(features, rows) * (rows < len(features))[:, None]
    inside = (features.rows >= first) & (features.rows < first + count)
    starts = take(features.starts, first + xp.arange(count + 1))
    return dataclasses.replace(
        features, starts=starts, rows=(features.rows - first) * inside, values=features.values * inside
    )


def map_values(features: Features, function: Any) -> Features:
    """Apply an elementwise `function` that keeps 0 at 0."""
    if isinstance(features, SparseMatrix):
        return dataclasses.replace(features, values=function(features.values))
    return function(features)


def scale_columns(features: Features, factors: Array) -> Features:
    if isinstance(features, SparseMatrix):
        return dataclasses.replace(features, values=features.values * take(factors, features.columns))
    return features * factors
