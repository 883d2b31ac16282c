"""An extended Kalman filter for value = Σₙ bₙ + Σᵣ Πₙ eₙᵣ + noise, with a Gaussian for each row's θ = (b, e).

Variational sweeps shrink a factor by the other rows' uncertainty, and learn the priors' variances. While nothing is
known both draw every factor to zero, which is a fixed point. This filter counts that uncertainty as noise instead,
and keeps a wide prior, so a faint interaction grows from step to step. Values are in standard deviations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from siita_jax.algebra.gaussian import diagonal, posterior, unrolled_outer
from siita_jax.backend.arrays import xp
from siita_jax.learners.bayesian import products

_OFFSET_VARIANCE, _FACTOR_VARIANCE = 0.2, 0.5
_SPREAD, _FIRST_COMPONENT = 0.1, 0.6  # Of the random start. One component starts away from 0, as in positive data.
_FORGETTING = 0.005  # Per entry of a row, at an error of 1.


class Gaussian(NamedTuple):
    """Each row's mean, and the packed precision Λ that its entries have added to the prior's."""

    mean: Float[Array, "rows D"]
    precision: Float[Array, "rows packed"]


def prior_variance(free: np.ndarray) -> np.ndarray:
    """A coordinate that is not `free` lies beyond its mode's rank, and stays at 1."""
    return np.where(free, np.where(np.arange(len(free)) > 0, _FACTOR_VARIANCE, _OFFSET_VARIANCE), 1e-10)


def start(noise: Float[Array, "rows D"], free: np.ndarray) -> Float[Array, "rows D"]:
    """From random numbers with a variance of 1."""
    coordinate = np.arange(len(free))
    return xp.where(free, _SPREAD * noise * (coordinate > 0) + _FIRST_COMPONENT * (coordinate == 1), 1)


def rough_variance(rows: Gaussian, prior: np.ndarray) -> Float[Array, "rows D"]:
    """Of each coordinate, if the others were known."""
    return 1 / (diagonal(rows.precision, len(prior)) + 1 / prior)


def slope(means: Sequence[Float[Array, "n D"]], mode: int) -> Float[Array, "n D"]:
    """g = ∂value/∂θ for this mode's row: 1, and then the product of the other rows' factors."""
    return xp.where(products.is_factor(means[0]), products.product([*means[:mode], *means[mode + 1 :]]), 1)


def evidence(
    means: Sequence[Array], variances: Sequence[Array], values: Array, weights: Array, error: Array
) -> tuple[Float[Array, "n packed"], Float[Array, "n D"]]:
    """What each entry tells its row of the first mode: w·g·gᵀ and w·g·(value − prediction).

    1/w is the recent squared `error`, plus gᵀ·diag(variance)·g for each of the other rows, whose `variances` are given.
    """
    others = sum((slope(means, n) ** 2 * variance).sum(1) for n, variance in enumerate(variances, 1))
    weight, g = (weights / (error + others))[:, None], slope(means, 0)
    return weight * unrolled_outer(g), weight * g * (values - products.mean(means))[:, None]


def faded(rows: Gaussian, entries: Float[Array, " rows"], error: Array) -> Gaussian:
    """Past entries were linearised about rows that have moved since. Rows move while the error is large."""
    return rows._replace(precision=rows.precision * xp.exp(-_FORGETTING * error * entries)[:, None])


def updated(prior_std: Float[Array, " D"], rows: Gaussian, precision: Array, gradient: Array) -> Gaussian:
    """From a row's summed `evidence`: Λ' = Λ + Σ w·g·gᵀ, and θ' = θ + (Λ' + prior⁻¹)⁻¹·Σ w·g·residual."""
    precision = rows.precision + precision
    move, _ = posterior(precision, gradient, xp.zeros_like(gradient), xp.broadcast_to(prior_std, gradient.shape))
    return Gaussian(rows.mean + move, precision)
