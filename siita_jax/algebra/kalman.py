"""Gaussian chains in time: one of vectors, and many of scalars side by side.

In a chain, position k is `decay[k]` times position k − 1, plus a Gaussian with `mean[k]` and `variance[k]`.
A decay of 0 starts it afresh, and only there may the mean differ from 0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from siita_jax.algebra.gaussian import eliminate, triangle, unpacking
from siita_jax.backend.arrays import set_rows, take, xp
from siita_jax.backend.loops import repeat
from siita_jax.backend.scans import Lanes

_TINY = 1e-12


class Links(NamedTuple):
    decay: Array
    mean: Array
    variance: Array


def bridge(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """For a point of a chain with variance 1, correlated by `left` and `right` with its two neighbours:
    the share of each in its mean, and its variance given both."""
    spread = xp.maximum(1 - (left * right) ** 2, _TINY)
    return left * (1 - right**2) / spread, right * (1 - left**2) / spread, (1 - left**2) * (1 - right**2) / spread


def smooth_vectors(
    first: Array, stop: Array, links: Links, precision: Array, information: Array
) -> tuple[Array, Array, Array]:
    """The posterior of positions `first` to `stop`, given evidence Λ, (n, packed), and h, (n, R), on each.

    Returns the means, the packed covariances, and per component E[z[k]·z[k − 1]]. The posterior's precision is
    block tridiagonal, so one pass eliminates it and another substitutes back.
    """
    length, rank = information.shape
    position = jnp.arange(length)[:, None]
    coupling = jnp.where((position > first) & (position < stop), links.decay / links.variance, 0)
    onward = jnp.roll(coupling, -1, 0)
    own = 1 / links.variance + onward * jnp.roll(links.decay, -1, 0)
    information = information + links.mean / links.variance
    scales = jnp.concatenate([-coupling, jnp.ones((length, 1), information.dtype)], 1)

    def row(table: Array, k: Array) -> Array:
        return lax.dynamic_index_in_dim(table, k, keepdims=False, allow_negative_indices=False)

    def put(table: Array, k: Array, block: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, block, k, 0, allow_negative_indices=False)

    def forward(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """[M | μ] ← solve([D − c·M·c | h + c·μ])."""
        table, before = carry
        k = first + count
        matrix = take(row(precision, k), unpacking(rank)) + row(own, k) * jnp.eye(rank, dtype=own.dtype)
        block = jnp.column_stack([matrix, row(information, k)]) + row(coupling, k)[:, None] * before * row(scales, k)
        solved = jnp.column_stack(eliminate(block, _TINY))
        return put(table, k, solved), solved

    def backward(count: Array, carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        """With G = M·c: m ← μ + G·m, and Σ ← M + G·Σ·Gᵀ."""
        tables, after = carry
        k = stop - 1 - count
        gain = row(blocks, k)[:, :rank] * row(onward, k)
        carried = gain @ after
        smoothed = row(blocks, k) + jnp.column_stack([carried[:, :rank] @ gain.T, carried[:, rank]])
        found = smoothed[:, rank], smoothed[triangle(rank)], jnp.diagonal(carried)
        return [put(table, k, part) for table, part in zip(tables, found)], smoothed

    blocks = jnp.zeros((length, rank, rank + 1), own.dtype)
    nothing, tables = blocks[0], [jnp.zeros_like(like) for like in (information, precision, information)]
    blocks, _ = repeat(stop - first, length, forward, (blocks, nothing))
    (means, covariances, lags), _ = repeat(stop - first, length, backward, (tables, nothing))
    return means, covariances, jnp.roll(lags, 1, 0) + means * jnp.roll(means, 1, 0)


def predicted(belief: Any, decay: Array, mean: Any, variance: Array) -> tuple[Array, Array]:
    """m ← a·m + b, and v ← a²·v + q."""
    return decay * belief[0] + mean, decay**2 * belief[1] + variance


def conditioned(belief: Any, precision: Array, value: Array) -> tuple[Array, Array]:
    """1/v ← 1/v + τ, and m ← m + v·τ·(y − m)."""
    variance = belief[1] / (1 + belief[1] * precision)
    return belief[0] + variance * precision * (value - belief[0]), variance


def leave_each_out(lanes: Lanes, links: Links, precision: Array, value: Array) -> tuple[Array, Array]:
    """For chains with variance 1: each position's mean and variance given all the other values.

    One filter runs forward and another back, and each position joins what the two predict for it.
    """
    length = len(value)
    inputs = jnp.stack([*links, precision, value], 1)
    lanes = lanes.both_ways()
    ahead = lanes.direction > 0

    def advance(position: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        table, belief = carry
        decay, mean, variance, precision, value = take(inputs, position).T
        back = jnp.where(position == lanes.first, 0, take(links.decay, position + 1))
        belief = predicted(
            belief, jnp.where(ahead, decay, back), jnp.where(ahead, mean, 0), jnp.where(ahead, variance, 1 - back**2)
        )
        place = jnp.where(position < length, position + length * ~ahead, 2 * length)
        return set_rows(table, place, jnp.stack(belief, 1)), conditioned(belief, precision, value)

    zeros = jnp.zeros(len(ahead), value.dtype)
    table, _ = lanes.scan(length, advance, (jnp.tile(jnp.array([0, 1], value.dtype), (2 * length, 1)), (zeros, zeros)))
    return _fused(table[:length].T, table[length:].T)


def _fused(before: Any, after: Any) -> tuple[Array, Array]:
    """The belief given both sides. Each has counted the chain's own variance of 1, so one of those is taken out."""
    total = xp.maximum(before[1] + after[1] - before[1] * after[1], _TINY)
    return (before[0] * after[1] + after[0] * before[1]) / total, before[1] * after[1] / total
