"""Side matrices: dense, sparse or absent. An absent one is an identity that is never built."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from siita_jax.algebra.entries import take
from siita_jax.algebra.loops import repeat
from siita_jax.errors import InputError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """Non-zeros sorted by row; row i holds positions `starts[i]` to `starts[i + 1]`. Zeros may pad them."""

    starts: Any
    rows: Any
    columns: Any
    values: Any
    width: int = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, self.width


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
    terms = features.values[:, None] * take(weights, features.columns)
    return jax.ops.segment_sum(terms, features.rows, features.shape[0])


def transposed_times(features: Features | None, table: Array) -> Array:
    """Aᵀ·V."""
    if features is None:
        return table
    if not isinstance(features, SparseMatrix):
        return features.T @ table
    terms = features.values[:, None] * take(table, features.rows)
    return jax.ops.segment_sum(terms, features.columns, features.width)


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
        values = jnp.where(k < lengths, take(features.values, first + k), 0)
        return total + values[:, None] * take(weights, take(features.columns, first + k))

    zeros = jnp.zeros((len(rows), weights.shape[1]), weights.dtype)
    return repeat(lengths.max(initial=0), features.width, add_kth_feature, zeros)


def map_values(features: Features, function: Any) -> Features:
    """Apply an elementwise `function` that keeps 0 at 0."""
    if isinstance(features, SparseMatrix):
        return dataclasses.replace(features, values=function(features.values))
    return function(features)


def scale_columns(features: Features, factors: Array) -> Features:
    if isinstance(features, SparseMatrix):
        return dataclasses.replace(features, values=features.values * take(factors, features.columns))
    return features * factors
