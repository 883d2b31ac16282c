"""A model's loss on a step of any length: read a chunk at a time, with its gradient gathered by segment sums."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from siita_jax.algebra.likelihoods import EntryLoss
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import add_rows
from siita_jax.backend.entries import Entries, Window, gather
from siita_jax.learners.gradient.algorithm import misfit


class Scoring(NamedTuple):
    """A model in two stages, so that the first runs once for all the chunks.

    `prepare(params, side)` gives a pytree and a list with a table per mode, which may be empty.
    `score(pytree, the tables' rows, indices, side)` gives the scores of those cells.
    """

    prepare: Callable[[Any, Side], tuple[Any, list[Array]]]
    score: Callable[[Any, list[Array], Array, Side], Array]
    entry_loss: EntryLoss

    def chunk_loss(self, shared: Any, rows: list[Array], chunk: Entries, side: Side) -> Array:
        return misfit(self.score(shared, rows, chunk.indices, side), chunk, self.entry_loss)


def window_value(scoring: Scoring, window: Window, side: Side, params: Any) -> Array:
    shared, tables = scoring.prepare(params, side)
    return window.sum(lambda chunk: scoring.chunk_loss(shared, gather(tables, chunk.indices), chunk, side))


def _loss_and_gradient(scoring: Scoring, window: Window, side: Side, params: Any) -> tuple[Array, Any]:
    """`jax.grad` of the loop over chunks would keep every chunk; this keeps only the sums."""
    (shared, tables), to_params = jax.vjp(lambda params: scoring.prepare(params, side), params)

    def add_chunk(totals: tuple[Array, Any, list[Array]], chunk: Entries) -> Any:
        rows = gather(tables, chunk.indices)
        value, (for_shared, for_rows) = jax.value_and_grad(scoring.chunk_loss, (0, 1))(shared, rows, chunk, side)
        for_tables = [add_rows(*mode) for mode in zip(totals[2], chunk.indices.T, for_rows)]
        return totals[0] + value, optax.tree.add(totals[1], for_shared), for_tables

    zeros = jax.tree.map(jnp.zeros_like, (window.entries.values[0], shared, tables))
    value, for_shared, for_tables = window.fold(add_chunk, zeros)
    return window.across_devices((value, to_params((for_shared, for_tables))[0]))


# The same for an optimizer, which asks only for the slope in the parameters.
window_loss = jax.custom_jvp(window_value, nondiff_argnums=(0,))


@window_loss.defjvp
def _slope(scoring: Scoring, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, gradient = _loss_and_gradient(scoring, *primals)
    return value, optax.tree.vdot(gradient, tangents[-1]).astype(value.dtype)
