"""SIITA as the paper has it (Nimishakavi, Mishra, Gupta and Talukdar, CIKM 2018), with its equations' numbers.

Its Algorithm 1 serves any model, and stands in `learners/gradient/algorithm.py`.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float, Int

from siita_jax.algebra.likelihoods import EntryLoss
from siita_jax.algebra.side import Side
from siita_jax.algebra.tucker import Params, contract, embedded_rows
from siita_jax.backend.entries import Entries
from siita_jax.learners.gradient.algorithm import misfit


def model(params: Params, indices: Int[Array, "n order"], side: Side) -> Float[Array, " n"]:
    """G ×₁ A₁U₁ … ×ₙ AₙUₙ of equation 2, at the observed cells alone."""
    return contract(params.core, [embedded_rows(a, i, u) for a, i, u in zip(side, indices.T, params.factors)])


def ridge(params: Params, l2_factors: Sequence[Array] | Array, l2_core: Array | float) -> Float[Array, ""]:
    """Its other terms: λ_g‖G‖² + Σ λₙ‖Uₙ‖²."""
    factors = (l2 * optax.tree.vdot(u, u) for l2, u in zip(l2_factors, params.factors))
    return l2_core * jnp.sum(params.core**2) + sum(factors)


def loss(
    params: Params, entries: Entries, side: Side, l2_factors: Array, l2_core: Array | float, entry_loss: EntryLoss
) -> Float[Array, ""]:
    """F of equation 2. That prints no half before the squared error, but the gradients of equation 3 have one."""
    return misfit(model(params, entries.indices, side), entries, entry_loss) + ridge(params, l2_factors, l2_core)


def non_negative(params: Params) -> Params:
    """Π₊, which keeps NN-SIITA within the bounds of equation 7."""
    return optax.projections.projection_non_negative(params)
