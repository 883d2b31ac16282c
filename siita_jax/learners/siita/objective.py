"""The paper's loss on a step of any length: read a chunk at a time, with its gradient gathered by segment sums."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from siita_jax.algebra.side import Side
from siita_jax.algebra.tucker import Params, contract, embeddings
from siita_jax.backend.arrays import add_rows
from siita_jax.backend.entries import Entries, Window, gather
from siita_jax.learners.siita.algorithm import EntryLoss, misfit, ridge


class Penalty(NamedTuple):
    factors: Any
    core: Any


def _chunk_loss(entry_loss: EntryLoss, core: Array, rows: list[Array], chunk: Entries) -> Array:
    return misfit(contract(core, rows), chunk, entry_loss)


def window_value(entry_loss: EntryLoss, window: Window, side: Side, l2: Penalty, params: Params) -> Array:
    """`algorithm.loss` of a window."""
    tables = embeddings(params, side)
    data = window.sum(lambda chunk: _chunk_loss(entry_loss, params.core, gather(tables, chunk.indices), chunk))
    return data + ridge(params, *l2)


def _loss_and_gradient(
    entry_loss: EntryLoss, window: Window, side: Side, l2: Penalty, params: Params
) -> tuple[Array, Params]:
    """`jax.grad` of the loop over chunks would keep every chunk; this keeps only the sums."""
    tables, to_factors = jax.vjp(lambda params: embeddings(params, side), params)

    def add_chunk(totals: tuple[Array, Array, list[Array]], chunk: Entries) -> Any:
        value, (for_core, for_rows) = jax.value_and_grad(_chunk_loss, (1, 2))(
            entry_loss, params.core, gather(tables, chunk.indices), chunk
        )
        for_tables = [add_rows(*mode) for mode in zip(totals[2], chunk.indices.T, for_rows)]
        return totals[0] + value, totals[1] + for_core, for_tables

    zeros = jax.tree.map(jnp.zeros_like, (params.core.sum(), params.core, tables))
    value, for_core, for_tables = window.fold(add_chunk, zeros)
    data = value, to_factors(for_tables)[0]._replace(core=for_core)
    return jax.tree.map(jnp.add, window.across_devices(data), jax.value_and_grad(ridge)(params, *l2))


# The same for an optimizer, which asks only for the slope in the parameters.
window_loss = jax.custom_jvp(window_value, nondiff_argnums=(0,))


@window_loss.defjvp
def _slope(entry_loss: EntryLoss, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, gradient = _loss_and_gradient(entry_loss, *primals)
    return value, optax.tree.vdot(gradient, tangents[-1])
