"""Small Gaussian posteriors, many at once. Symmetric matrices are packed as their upper triangles."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from siita_jax.backend.arrays import columns_of, matrices_times, take

_ROUNDING = 256  # Machine epsilons by which a long sum can leave Λ indefinite.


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


def outer(vectors: Float[Array, "*n size"]) -> Float[Array, "*n packed"]:
    """v·vᵀ, packed, for each row v."""
    rows, columns = triangle(vectors.shape[1])
    return columns_of(vectors, rows) * columns_of(vectors, columns)


def unrolled_outer(vectors: Float[Array, "n size"]) -> Float[Array, "n packed"]:
    """`outer`, for a kernel's hot loop. Slices make a larger program than a gather, but a quicker one."""
    return jnp.concatenate([vectors[:, n, None] * vectors[:, n:] for n in range(vectors.shape[1])], 1)


def diagonal(packed: Float[Array, "*n packed"], size: int) -> Float[Array, "*n size"]:
    return columns_of(packed, np.diagonal(unpacking(size)))


def trace_of_product(a: Float[Array, "*n packed"], b: Float[Array, "*n packed"], size: int) -> Float[Array, "*n"]:
    """tr(A·B) for each row; with B = outer(v), that is vᵀ·A·v."""
    rows, columns = triangle(size)
    return (a * b) @ (1 + (rows != columns)).astype(a.dtype)


def eliminate(block: Array, least_pivot: float) -> tuple[Array, Array]:
    """From [B | y], (D, D + 1, …) with B positive definite, to B⁻¹ and B⁻¹y by the symmetric sweep operator.

    With the batch along the last axis every operation is a vector one, which LAPACK's cannot be.
    """
    size, batch = len(block), (1,) * (block.ndim - 2)

    def at(array: Array, k: Array, axis: int) -> Array:
        return lax.dynamic_slice_in_dim(array, k, 1, axis, allow_negative_indices=False)

    def sweep(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The pivot's row is carried beside the block, which can then be overwritten in place."""
        block, row = carry
        is_row, is_column = (
            (jnp.arange(size) == k).reshape(-1, 1, *batch),
            (jnp.arange(size + 1) == k).reshape(1, -1, *batch),
        )
        column = jnp.where(is_row, -1, row[0, :size, None])
        row = jnp.where(is_column, -1, row) * (1 / jnp.maximum(at(row, k, 1), least_pivot))
        block = jnp.where(is_row | is_column, 0, block) - column * row
        return block, at(block, k + 1, 0)

    block, _ = lax.fori_loop(0, size, sweep, (block, block[:1]))
    return -block[:, :size], block[:, size]


def product_with(packed: Float[Array, "n packed"], vectors: Float[Array, "n size"]) -> Float[Array, "n size"]:
    """Symmetric matrices, (n, packed), times vectors, (n, D)."""
    return matrices_times(packed, unpacking(vectors.shape[1]), vectors)


def posterior(
    precision: Float[Array, "n packed"],
    information: Float[Array, "n size"],
    prior_mean: Float[Array, "n size"],
    prior_std: Float[Array, "n size"],
) -> tuple[Float[Array, "n size"], Float[Array, "n packed"]]:
    """The means, (n, D), and covariances, (D, D, n), from packed Λ, h and a diagonal prior, (n, D). For kernels."""
    size, std = information.shape[1], prior_std.T
    identity = jnp.eye(size, dtype=information.dtype)[:, :, None]
    lift = 1 + _ROUNDING * jnp.finfo(information.dtype).eps * identity
    scaled = take(precision.T, unpacking(size)) * (lift * std[:, None] * std) + identity
    target = (information * prior_std + prior_mean / prior_std).T
    inverse, solution = eliminate(jnp.concatenate([scaled, target[:, None]], 1), 1)
    return solution.T * prior_std, inverse * (std[:, None] * std)


def numpy_posterior(precision: Any, information: Any, prior_mean: Any, prior_std: Any) -> tuple[Any, Any]:
    """`posterior`, by LAPACK."""
    identity, both = np.eye(information.shape[1]), prior_std[:, :, None] * prior_std[:, None]
    lift = 1 + _ROUNDING * np.finfo(information.dtype).eps * identity
    inverse = np.linalg.inv(precision[:, unpacking(len(identity))] * lift * both + identity)
    mean = prior_std * (inverse @ (information * prior_std + prior_mean / prior_std)[..., None])[..., 0]
    return mean.astype(information.dtype), (inverse * both).astype(information.dtype).transpose(1, 2, 0)
