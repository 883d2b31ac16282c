"""Small Gaussian posteriors, many at once."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from siita_jax.algebra.entries import take
from siita_jax.learners.bayesian.state import Belief


def triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each packed position. The first `size` positions are row 0."""
    rows, columns = np.triu_indices(size)
    return rows.astype(np.int32), columns.astype(np.int32)


def _unpacking(size: int) -> np.ndarray:
    rows, columns = triangle(size)
    positions = np.zeros((size, size), np.int32)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def _sweep(block: Array) -> tuple[Array, Array]:
    """From [B | y], (D, D + 1, n) with B ⪰ I, to B⁻¹ and B⁻¹y by Gauss-Jordan elimination.

    With the batch along the last axis every operation is a vector one, which LAPACK's cannot be.
    """
    size = len(block)
    is_row, is_column = jnp.arange(size)[:, None, None], jnp.arange(size + 1)[None, :, None]

    def eliminate(k: Array, block: Array) -> Array:
        row = lax.dynamic_slice_in_dim(block, k, 1, 0, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(block, k, 1, 1, allow_negative_indices=False)
        pivot = jnp.maximum(lax.dynamic_slice_in_dim(row, k, 1, 1, allow_negative_indices=False), 1)
        row = jnp.where(is_column == k, 1, row) / pivot
        return jnp.where(is_row == k, row, jnp.where(is_column == k, 0, block) - column * row)

    block = lax.fori_loop(0, size, eliminate, block)
    return block[:, :size], block[:, size]


def product_with(packed: Array, vectors: Array) -> Array:
    """Symmetric matrices, (n, packed), times vectors, (n, D)."""
    return (take(packed.T, _unpacking(vectors.shape[1])) * vectors.T).sum(1).T


def posterior(precision: Array, pull: Array, prior_mean: Array, prior_std: Array) -> tuple[Array, Array]:
    """The means, (n, D), and covariances, (D, D, n), from packed Λ, h and a diagonal prior."""
    size = pull.shape[1]
    stacked = jnp.concatenate([precision.T, (pull - product_with(precision, prior_mean)).T])
    positions = np.column_stack([_unpacking(size), precision.shape[1] + np.arange(size, dtype=np.int32)])
    scales = (prior_std[:, None] * jnp.append(prior_std, 1))[:, :, None]
    identity = jnp.eye(size, size + 1, dtype=pull.dtype)[:, :, None]
    lift = 1 + 256 * jnp.finfo(pull.dtype).eps * identity  # Rounding in a long sum can leave Λ slightly indefinite.
    inverse, shift = _sweep(take(stacked, positions) * (lift * scales) + identity)
    return prior_mean + shift.T * prior_std, inverse * scales[:, :size]


def belief(mean: Array, covariance: Array) -> Belief:
    """From θ's means, (n, D), and covariances, (D, D, n)."""
    size = mean.shape[1]
    rows, columns = triangle(size)
    loading = jnp.where(np.arange(size)[:, None] > 0, mean.T, 1)
    spread = take(covariance.reshape(size * size, -1), rows * size + columns) * (rows > 0)[:, None]
    return Belief(mean, (take(loading, rows) * take(loading, columns)).T, spread.T, covariance[0].T)


def independent(mean: Array, variance: Array) -> Belief:
    size = len(variance)
    return belief(mean, jnp.broadcast_to(jnp.diag(variance)[:, :, None], (size, size, len(mean))))
