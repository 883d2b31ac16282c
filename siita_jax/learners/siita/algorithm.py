"""SIITA as the paper has it (Nimishakavi, Mishra, Gupta and Talukdar, CIKM 2018), with its equations' numbers."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Float, Int

from siita_jax.algebra.side import Side
from siita_jax.algebra.tucker import Params, contract, embedded_rows
from siita_jax.backend.entries import Entries

Objective = Callable[[Params], Array]
Projection = Callable[[Params], Params]
EntryLoss = Callable[[Array, Array], Array]
Carry = tuple[Params, optax.OptState]


def model(params: Params, indices: Int[Array, "n order"], side: Side) -> Float[Array, " n"]:
    """G ×₁ A₁U₁ … ×ₙ AₙUₙ of equation 2, at the observed cells alone."""
    return contract(params.core, [embedded_rows(a, i, u) for a, i, u in zip(side, indices.T, params.factors)])


def half_squared_error(prediction: Float[Array, " n"], value: Float[Array, " n"]) -> Float[Array, " n"]:
    """Of equation 6's residual. Equation 2 prints no half, but the gradients of equation 3 have one."""
    return 0.5 * (prediction - value) ** 2


def misfit(predictions: Float[Array, " n"], entries: Entries, entry_loss: EntryLoss) -> Float[Array, ""]:
    """The first term of equation 2."""
    return jnp.sum(entries.weights * entry_loss(predictions, entries.values))


def ridge(params: Params, l2_factors: Sequence[Array] | Array, l2_core: Array | float) -> Float[Array, ""]:
    """Its other terms: λ_g‖G‖² + Σ λₙ‖Uₙ‖²."""
    factors = (l2 * optax.tree.vdot(u, u) for l2, u in zip(l2_factors, params.factors))
    return l2_core * jnp.sum(params.core**2) + sum(factors)


def loss(
    params: Params, entries: Entries, side: Side, l2_factors: Array, l2_core: Array | float, entry_loss: EntryLoss
) -> Float[Array, ""]:
    """F of equation 2."""
    return misfit(model(params, entries.indices, side), entries, entry_loss) + ridge(params, l2_factors, l2_core)


def non_negative(params: Params) -> Params:
    """Π₊, which keeps NN-SIITA within the bounds of equation 7."""
    return optax.projections.projection_non_negative(params)


def inner_step(
    objective: Objective, optimizer: optax.GradientTransformation, project: Projection, carry: Carry
) -> Carry:
    """Lines 6 to 10 of Algorithm 1. All blocks move together, and with `optax.sgd` as in equation 5."""
    params, opt_state = carry
    value, gradient = jax.value_and_grad(objective)(params)  # Equation 3.
    update = optax.with_extra_args_support(optimizer).update
    change, opt_state = update(gradient, opt_state, params, value=value, grad=gradient, value_fn=objective)
    return project(optax.apply_updates(params, change)), opt_state


def time_step(
    objective: Objective, optimizer: optax.GradientTransformation, project: Projection, inner_steps: int, carry: Carry
) -> Carry:
    """Lines 3 to 13: K inner steps on F of the entries that arrived at this time. `run_stream` is line 2."""
    return lax.fori_loop(0, inner_steps, lambda _, now: inner_step(objective, optimizer, project, now), carry)
