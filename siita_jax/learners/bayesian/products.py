"""From the rows' posteriors to a cell's: value = Σₙ bₙ + Σᵣ Πₙ eₙᵣ + noise."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from siita_jax.algebra.gaussian import triangle
from siita_jax.backend.arrays import take, xp
from siita_jax.backend.entries import wide_chunk
from siita_jax.backend.kernels import by_rows
from siita_jax.learners.bayesian.beliefs import RowMoments


def product(terms: Sequence[Array]) -> Array:
    return functools.reduce(operator.mul, terms)


def is_factor(like: Array) -> np.ndarray:
    return np.arange(like.shape[-1]) > 0


def at(beliefs: Sequence[RowMoments], slots: Sequence[Array]) -> list[RowMoments]:
    return [RowMoments(*(take(table, index) for table in belief)) for belief, index in zip(beliefs, slots)]


def mean(means: Sequence[Array]) -> Array:
    return xp.where(is_factor(means[0]), product(means), sum(means)).sum(1)


def offset_covariance(beliefs: Sequence[RowMoments]) -> Array:
    """cov(Σ b, Π e) per component, (n, D); position 0 means nothing."""
    terms = [
        product([belief.cross if k == n else belief.mean for k, belief in enumerate(beliefs)])
        for n in range(len(beliefs))
    ]
    return functools.reduce(operator.add, terms)


def _product_moments(beliefs: Sequence[RowMoments]) -> tuple[Array, Array]:
    """For the product of the rows' factors: its mean's outer product, and its covariance to first order."""
    outer, spread = beliefs[0].outer, beliefs[0].spread
    for belief in beliefs[1:]:
        outer, spread = outer * belief.outer, spread * belief.outer + outer * belief.spread
    return outer, spread


def variance(beliefs: Sequence[RowMoments], exact: bool = False) -> Array:
    """The variance of the noiseless value, to first order in the rows' covariances unless `exact`."""
    factor = is_factor(beliefs[0].mean)
    rows, columns = triangle(len(factor))
    outer, spread = _product_moments(beliefs)
    if exact:
        spread = product([belief.outer + belief.spread for belief in beliefs]) - outer
    multiplicity = ((rows > 0) * (1 + (rows != columns))).astype(outer.dtype)
    with_offsets = xp.where(factor, 2 * offset_covariance(beliefs), sum(belief.cross for belief in beliefs))
    return xp.maximum(spread @ multiplicity + with_offsets.sum(1), 0)


def _moments(beliefs: Sequence[RowMoments], *slots: Array) -> tuple[Array, Array, Array]:
    own = at(beliefs, slots)
    return mean([belief.mean for belief in own]), variance(own), variance(own, exact=True)


def moments(beliefs: Sequence[RowMoments], slots: Sequence[Array], count: Any) -> tuple[Array, Array, Array]:
    """For the first `count` cells: the mean, the variance to first order, and the exact variance."""
    function = functools.partial(_moments, beliefs)
    return by_rows(function, count, wide_chunk(), *slots, on_numpy=function)


def design(others: Sequence[RowMoments], value: Array) -> tuple[Array, Array, Array]:
    """What an entry tells one of its rows, with φ = (1, the product of the other rows' factors).

    Returns E[φ]E[φ]ᵀ, cov(φ) to first order, and E[φ·(value − the other offsets)]. The higher orders would
    pull a mode's factors to zero for as long as the other modes have learned nothing, and zero is a trap.
    """
    outer, spread = _product_moments(others)
    means = [other.mean for other in others]
    target = value[:, None] - sum(mean[:, :1] for mean in means)
    return outer, spread, xp.where(is_factor(means[0]), product(means) * target - offset_covariance(others), target)
