"""Joint draws for many cells, whose errors are alike as far as they share rows, series or times.

To first order, a cell's error is Σₖ loadingsₖ·εₖ + noise. Each εₖ is standard normal, and belongs to a group of cells.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from siita_jax.backend.arrays import eigh, xp

_WIDEST_ODDS = 9.0  # The most variance for a draw's log odds.


class Term(NamedTuple):
    """Within a group, ε may change with the `step`, as a Gaussian chain that keeps exp(−rate) of itself at each.

    `unknown` is the share of that chain's prior variance that the posterior has left.
    """

    group: Int[Array, "cells columns"]
    loadings: Float[Array, "cells D"]
    step: Float[Array, " cells"]
    rate: Float[Array, "cells D"]
    unknown: Float[Array, "cells D"]

    @classmethod
    def of(cls, group: Any, loadings: Any) -> "Term":
        """One that does not change."""
        still = xp.zeros_like(loadings[:, :1])
        return cls(group.reshape(len(loadings), -1), loadings, still[:, 0], still, 1 + still)


class Errors(NamedTuple):
    """`noise` is each cell's variance of that. It is None for yes-or-no values, whose terms are in log odds."""

    terms: Sequence[Term]
    noise: Any

    @property
    def variance(self) -> Float[Array, " cells"]:
        """Without the noise."""
        return sum((term.loadings**2).sum(1) for term in self.terms)  # type: ignore[return-value]


def square_root(covariance: Float[Array, "n D D"]) -> Float[Array, "n D D"]:
    """The symmetric one, which a singular covariance has too."""
    values, vectors = eigh(covariance)
    return (vectors * xp.sqrt(xp.maximum(values, 0))[:, None]) @ vectors.swapaxes(1, 2)


def through(vectors: Float[Array, "n D"], matrices: Float[Array, "n D D"]) -> Float[Array, "n D"]:
    return (vectors[:, :, None] * matrices).sum(1)


def _drawn(key: Array, term: Term, count: int) -> Float[Array, "cells count"]:
    """The cells are visited group by group, in the order of their steps.

    Between two of them, the error moves as far as the chain would without data. That is exact for forecasts.
    """
    order = jnp.lexsort((term.step, *term.group.T))
    now, before = (jax.tree.map(lambda column, at=at: column[at], term) for at in (order, jnp.roll(order, 1)))
    moved = -jnp.expm1(-2 * now.rate * jnp.abs(now.step - before.step)[:, None])
    fresh = jnp.minimum(moved / jnp.maximum(jnp.maximum(now.unknown, before.unknown), 1e-30), 1)
    fresh = jnp.where((now.group == before.group).all(1, keepdims=True), fresh, 1).at[0].set(1)

    def advance(scores: Array, cell: tuple[Array, ...]) -> tuple[Array, Array]:
        own_key, share, loadings = cell

        def renewed() -> Array:
            return jnp.sqrt(1 - share) * scores + jnp.sqrt(share) * jax.random.normal(own_key, scores.shape)

        scores = lax.cond(share.any(), renewed, lambda: scores)
        return scores, scores @ loadings

    cells = jax.random.split(key, len(order)), fresh, now.loadings
    return lax.scan(advance, jnp.zeros((count, term.loadings.shape[1])), cells)[1][jnp.argsort(order)]


def signal(key: Array, errors: Errors, count: int) -> Float[Array, "count cells"]:
    """Draws of the errors without the noise."""
    keys = jax.random.split(key, len(errors.terms))
    return sum(_drawn(own, term, count) for own, term in zip(keys, errors.terms)).T  # type: ignore[union-attr]


def standard_scores(key: Array, errors: Errors, count: int, noise: bool) -> Float[Array, "count cells"]:
    """Draws of the errors, each over the standard deviation that it has with the noise."""
    (first, second), variance = jax.random.split(key), 0 if errors.noise is None else errors.noise
    found = signal(first, errors, count)
    if noise:
        found = found + jnp.sqrt(variance) * jax.random.normal(second, found.shape)
    return found / jnp.sqrt(errors.variance + variance + 1e-30)


def outcomes(key: Array, errors: Errors, count: int, noise: bool, chances: Array) -> Float[Array, "count cells"]:
    """Draws of chances whose means are about these `chances`; or with the `noise`, of yes and no."""
    (first, second), chances = jax.random.split(key), jnp.clip(chances, 1e-7, 1 - 1e-7)
    slope = 1 if errors.noise is None else chances * (1 - chances)  # Of a chance, by its log odds.
    variance = jnp.minimum(errors.variance / slope**2, _WIDEST_ODDS)
    moves = jnp.sqrt(variance) * standard_scores(first, errors._replace(noise=None), count, False)
    found = jax.nn.sigmoid(jax.scipy.special.logit(chances) * jnp.sqrt(1 + jnp.pi * variance / 8) + moves)
    return jax.random.bernoulli(second, found).astype(found.dtype) if noise else found
