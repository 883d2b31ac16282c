"""Rows' Gaussian posteriors, in the form that the other modes need. Symmetric matrices are packed triangles."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from siita_jax.algebra.gaussian import (
    numpy_posterior,
    outer,
    packed_size,
    posterior,
    product_with,
    triangle,
    unrolled_outer,
)
from siita_jax.backend.arrays import is_certain, take, xp
from siita_jax.backend.compilation import tuning
from siita_jax.backend.kernels import by_rows
from siita_jax.learners.bayesian.state import Rows


class RowMoments(NamedTuple):
    mean: Float[Array, "rows D"]  # E[θ]
    outer: Float[Array, "rows packed"]  # (1, E[e])(1, E[e])ᵀ
    spread: Float[Array, "rows packed"]  # the covariance of (1, e)
    cross: Float[Array, "rows D"]  # cov(b, θ)


class Sums(NamedTuple):
    """What some entries say of each row."""

    precision: Float[Array, "rows packed"]  # Λ
    information: Float[Array, "rows D"]  # h

    def times(self, shares: Array) -> "Sums":
        if is_certain((shares == 1).all()):
            return self
        return Sums(self.precision * shares[:, None], self.information * shares[:, None])

    def plus(self, other: "Sums | None") -> "Sums":
        if other is None:
            return self
        return Sums(self.precision + other.precision, self.information + other.information)


def no_sums(rows: int, size: int) -> Sums:
    return Sums(xp.zeros((rows, packed_size(size))), xp.zeros((rows, size)))


def no_belief(rows: int, size: int) -> RowMoments:
    matrix, vector = no_sums(rows, size)
    return RowMoments(vector, matrix, matrix, vector)


def past_of(rows: Rows) -> Sums:
    """h is what holds the mean where it is, against the pull of the prior."""
    std = xp.where(rows.prior_std > 0, rows.prior_std, 1)
    return Sums(rows.precision, product_with(rows.precision, rows.mean) + (rows.mean - rows.prior_mean) / std / std)


def belief(mean: Array, covariance: Array, squared: Any = unrolled_outer) -> RowMoments:
    """From θ's means, (n, D), and covariances, (D, D, n)."""
    size = mean.shape[1]
    rows, columns = triangle(size)
    spread = take(covariance.reshape(size * size, -1), rows * size + columns) * (rows > 0)[:, None]
    return RowMoments(mean, squared(xp.where(np.arange(size) > 0, mean, 1)), spread.T, covariance[0].T)


def _with_stds(belief: RowMoments, covariance: Array, prior_std: Array) -> tuple[RowMoments, Array]:
    return belief, xp.sqrt(xp.maximum(xp.diagonal(covariance), 1e-10 * prior_std**2))


def _solve(sums: Sums, prior_mean: Array, prior_std: Array) -> tuple[RowMoments, Array]:
    mean, covariance = posterior(*sums, prior_mean, prior_std)
    return _with_stds(belief(mean, covariance), covariance, prior_std)


def _solve_few(sums: Sums, prior_mean: Array, prior_std: Array) -> tuple[RowMoments, Array]:
    mean, covariance = numpy_posterior(*sums, prior_mean, prior_std)
    return _with_stds(belief(mean, covariance, outer), covariance, prior_std)


def solved(sums: Sums, prior_mean: Array, prior_std: Array, count: Any) -> tuple[RowMoments, Array]:
    """The posteriors of the first `count` rows, and their standard deviations."""
    prior_std = xp.broadcast_to(prior_std, prior_mean.shape)
    return by_rows(
        functools.partial(_solve), count, tuning().row_chunk, sums, prior_mean, prior_std, on_numpy=_solve_few
    )
