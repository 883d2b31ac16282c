"""A row's Gaussian posterior, in the form that the other modes need."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from siita_jax.algebra.entries import take
from siita_jax.algebra.gaussian import triangle
from siita_jax.learners.bayesian.state import Belief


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
