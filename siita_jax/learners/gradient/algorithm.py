"""Algorithm 1 of Nimishakavi, Mishra, Gupta and Talukdar (CIKM 2018), for any pytree of parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Float

from siita_jax.algebra.likelihoods import EntryLoss
from siita_jax.backend.entries import Entries

Objective = Callable[[Any], Array]
Projection = Callable[[Any], Any]
Carry = tuple[Any, optax.OptState]


def misfit(scores: Float[Array, " n"], entries: Entries, entry_loss: EntryLoss) -> Float[Array, ""]:
    """The first term of equation 2. Padding gets a score and a value that every loss can take."""
    counts = entries.weights > 0
    return jnp.sum(entries.weights * entry_loss(jnp.where(counts, scores, 1), jnp.where(counts, entries.values, 1)))


def holds(opt_state: optax.OptState, kind: type) -> bool:
    return any(isinstance(node, kind) for node in jax.tree.leaves(opt_state, lambda node: isinstance(node, kind)))


def inner_step(
    objective: Objective, optimizer: optax.GradientTransformation, project: Projection, carry: Carry
) -> Carry:
    """Lines 6 to 10 of Algorithm 1. All blocks move together, and with `optax.sgd` as in equation 5."""
    params, opt_state = carry
    value, gradient = jax.value_and_grad(objective)(params)  # Equation 3.
    update = optax.with_extra_args_support(optimizer).update
    # A line search asks for the objective by one name, and Sophia by another. Neither takes both.
    by_name = "obj_fn" if holds(opt_state, optax.contrib.HutchinsonState) else "value_fn"
    change, opt_state = update(gradient, opt_state, params, value=value, grad=gradient, **{by_name: objective})
    return project(optax.apply_updates(params, change)), opt_state


def time_step(
    objective: Objective, optimizer: optax.GradientTransformation, project: Projection, inner_steps: int, carry: Carry
) -> Carry:
    """Lines 3 to 13: K inner steps on F of the entries that arrived at this time. `run_stream` is line 2."""
    return lax.fori_loop(0, inner_steps, lambda _, now: inner_step(objective, optimizer, project, now), carry)
