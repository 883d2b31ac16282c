"""Side matrices: dense, sparse or absent. An absent one is an identity that is never built."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jax import Array

from siita_jax.backend.arrays import take, xp
from siita_jax.backend.sparse import SparseMatrix, rows_product, sparse_product
from siita_jax.errors import InputError

Features = Array | SparseMatrix
Side = Sequence[Features | None]


def _check_width(features: Features, weights: Array) -> None:
    if features.shape[1] != len(weights):
        raise InputError(f"A side matrix has {features.shape[1]} columns, but its factor has {len(weights)} rows.")


def times(features: Features | None, weights: Array) -> Array:
    """A·U."""
    if features is None:
        return weights
    _check_width(features, weights)
    if not isinstance(features, SparseMatrix):
        return features @ weights
    return sparse_product(features, weights, transposed=False)


def transposed_times(features: Features | None, table: Array) -> Array:
    """Aᵀ·V."""
    if features is None:
        return table
    if not isinstance(features, SparseMatrix):
        return features.T @ table
    return sparse_product(features, table, transposed=True)


def rows_times(features: Features | None, rows: Array, weights: Array) -> Array:
    """A[rows]·U, at a cost that follows the rows asked for."""
    if features is None:
        return take(weights, rows)
    _check_width(features, weights)
    if not isinstance(features, SparseMatrix):
        return take(features, rows) @ weights
    return rows_product(features, rows, weights)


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
