"""Small Gaussian posteriors, many at once. Symmetric matrices are packed as their upper triangles."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from siita_jax.algebra.arrays import columns_of, take


@functools.cache
def triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each packed position. The first `size` positions are row 0."""
    rows, columns = np.triu_indices(size)
    return rows.astype(np.int32), columns.astype(np.int32)


def packed_size(size: int) -> int:
    return size * (size + 1) // 2


@functools.cache
def unpacking(size: int) -> np.ndarray:
    """The packed position of each cell of the full matrix."""
    rows, columns = triangle(size)
    positions = np.zeros((size, size), np.int32)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def outer(vectors: Array) -> Array:
    """v·vᵀ, packed, for each row v."""
    rows, columns = triangle(vectors.shape[1])
    return columns_of(vectors, rows) * columns_of(vectors, columns)


def diagonal(packed: Array, size: int) -> Array:
    return columns_of(packed, np.diagonal(unpacking(size)))


def trace_of_product(a: Array, b: Array, size: int) -> Array:
    """tr(A·B) for each row; with B = outer(v), that is vᵀ·A·v."""
    rows, columns = triangle(size)
    return (a * b) @ (1 + (rows != columns)).astype(a.dtype)


def eliminate(block: Array, least_pivot: float) -> tuple[Array, Array]:
    """From [B | y], (D, D + 1, …) with B positive definite, to B⁻¹ and B⁻¹y by Gauss-Jordan elimination.

    With the batch along the last axis every operation is a vector one, which LAPACK's cannot be.
    """
    size = len(block)
    is_row, is_column = (lax.broadcasted_iota(jnp.int32, block.shape, axis) for axis in (0, 1))

    def sweep(k: Array, block: Array) -> Array:
        row = lax.dynamic_slice_in_dim(block, k, 1, 0, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(block, k, 1, 1, allow_negative_indices=False)
        pivot = jnp.maximum(lax.dynamic_slice_in_dim(row, k, 1, 1, allow_negative_indices=False), least_pivot)
        row = jnp.where(is_column[:1] == k, 1, row) / pivot
        return jnp.where(is_row == k, row, jnp.where(is_column == k, 0, block) - column * row)

    block = lax.fori_loop(0, size, sweep, block)
    return block[:, :size], block[:, size]


def product_with(packed: Array, vectors: Array) -> Array:
    """Symmetric matrices, (n, packed), times vectors, (n, D)."""
    return (take(packed.T, unpacking(vectors.shape[1])) * vectors.T).sum(1).T


def posterior(precision: Array, pull: Array, prior_mean: Array, prior_std: Array) -> tuple[Array, Array]:
    """The means, (n, D), and covariances, (D, D, n), from packed Λ, h and a diagonal prior, (n, D). For kernels."""
    size = pull.shape[1]
    stacked = jnp.concatenate([precision.T, (pull - product_with(precision, prior_mean)).T])
    positions = np.column_stack([unpacking(size), precision.shape[1] + np.arange(size, dtype=np.int32)])
    scales = prior_std.T[:, None] * jnp.vstack([prior_std.T, jnp.ones(len(pull), pull.dtype)])
    identity = jnp.eye(size, size + 1, dtype=pull.dtype)[:, :, None]
    lift = 1 + 256 * jnp.finfo(pull.dtype).eps * identity  # Rounding in a long sum can leave Λ slightly indefinite.
    inverse, shift = eliminate(take(stacked, positions) * (lift * scales) + identity, 1)
    return prior_mean + shift.T * prior_std, inverse * scales[:, :size]
