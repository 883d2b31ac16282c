"""From the rows' posteriors to a cell's: value = Σₙ bₙ + Σᵣ Πₙ eₙᵣ + noise."""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from siita_jax.algebra.entries import take
from siita_jax.algebra.gaussian import triangle
from siita_jax.algebra.side import Features, rows_times
from siita_jax.learners.bayesian.beliefs import independent
from siita_jax.learners.bayesian.state import Belief, Prior, Rows


def product(terms: Sequence[Array]) -> Array:
    return functools.reduce(operator.mul, terms)


def is_factor(like: Array) -> np.ndarray:
    return np.arange(like.shape[-1]) > 0


def stored(rows: Rows, index: Array) -> Belief:
    return jax.tree.map(lambda table: take(table, index), rows.belief)


def prior_mean(prior: Prior, features: Features | None, index: Array) -> Array:
    if features is None:
        return jnp.broadcast_to(prior.intercept, (len(index), len(prior.intercept)))
    return prior.intercept + rows_times(features, index, prior.slopes)


def believed(rows: Rows, prior: Prior, features: Features | None, unit: Array, index: Array) -> Belief:
    """The posterior of observed rows, and the prior of the others.

    A time beyond the last observed one, such as next week, leans towards that one as far as neighbouring
    times have been alike.
    """
    last = jnp.maximum(prior.last, 0)[None]
    departure = (take(rows.belief.mean, last) - prior_mean(prior, features, last)) * (prior.last >= 0)
    gap = (index - prior.last)[:, None]
    carried = (gap > 0) * jnp.exp(jnp.abs(gap) * jnp.log(jnp.maximum(prior.persistence, 1e-30)))
    guess = independent(prior_mean(prior, features, index) + carried * departure, prior.variance * unit**2)
    observed = take(rows.noise, index)[:, None] > 0
    return Belief(*(jnp.where(observed, known, guessed) for known, guessed in zip(stored(rows, index), guess)))


def mean(means: Sequence[Array]) -> Array:
    return jnp.where(is_factor(means[0]), product(means), sum(means)).sum(1)


def offset_covariance(beliefs: Sequence[Belief]) -> Array:
    """cov(Σ b, Π e) per component, (n, D); position 0 means nothing."""
    terms = [
        product([belief.cross if k == n else belief.mean for k, belief in enumerate(beliefs)])
        for n in range(len(beliefs))
    ]
    return functools.reduce(operator.add, terms)


def _product_moments(beliefs: Sequence[Belief]) -> tuple[Array, Array]:
    """For the product of the rows' factors: its mean's outer product, and its covariance to first order."""
    outer, spread = beliefs[0].outer, beliefs[0].spread
    for belief in beliefs[1:]:
        outer, spread = outer * belief.outer, spread * belief.outer + outer * belief.spread
    return outer, spread


def variance(beliefs: Sequence[Belief], exact: bool = False) -> Array:
    """The variance of the noiseless value, to first order in the rows' covariances unless `exact`."""
    factor = is_factor(beliefs[0].mean)
    rows, columns = triangle(len(factor))
    outer, spread = _product_moments(beliefs)
    if exact:
        spread = product([belief.outer + belief.spread for belief in beliefs]) - outer
    multiplicity = ((rows > 0) * (1 + (rows != columns))).astype(outer.dtype)
    with_offsets = jnp.where(factor, 2 * offset_covariance(beliefs), sum(belief.cross for belief in beliefs))
    return jnp.maximum(spread @ multiplicity + with_offsets.sum(1), 0)


def design(others: Sequence[Belief], value: Array) -> tuple[Array, Array, Array]:
    """What an entry tells one of its rows, with φ = (1, the product of the other rows' factors).

    Returns E[φ]E[φ]ᵀ, cov(φ) to first order, and E[φ·(value − the other offsets)]. The higher orders would
    pull a mode's factors to zero for as long as the other modes have learned nothing, and zero is a trap.
    """
    outer, spread = _product_moments(others)
    means = [other.mean for other in others]
    target = value[:, None] - sum(mean[:, :1] for mean in means)
    return outer, spread, jnp.where(is_factor(means[0]), product(means) * target - offset_covariance(others), target)
