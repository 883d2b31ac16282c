"""The inductive Tucker model G ×₁ A₁U₁ … ×ₙ AₙUₙ: its predictions, loss and chunked gradient."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from siita_jax.algebra.arrays import add_rows, take
from siita_jax.algebra.compilation import reductions_fuse
from siita_jax.algebra.entries import Entries, Window
from siita_jax.algebra.side import Side, rows_times, times, transposed_times

EntryLoss = Callable[[Array, Array], Array]


class Params(NamedTuple):
    """The core G, of shape `rank`, and per mode a factor U with one row per feature (or per row)."""

    core: Any
    factors: tuple[Any, ...]


class Penalty(NamedTuple):
    core: Any
    factors: Any


def half_squared_error(prediction: Array, value: Array) -> Array:
    return 0.5 * (prediction - value) ** 2


def contract(core: Array, rows: Sequence[Array]) -> Array:
    """Contract the core with one (n, rank) block of rows per mode, a mode at a time."""
    partial = rows[0] @ core.reshape(len(core), -1)
    for block in rows[1:]:
        partial = partial.reshape(*block.shape, partial.shape[1] // block.shape[1])
        if reductions_fuse():
            partial = (partial * block[:, :, None]).sum(1)
        else:
            partial = jnp.einsum("nrk,nr->nk", partial, block)
    return partial[:, 0]


def predict(params: Params, indices: Array, side: Side) -> Array:
    rows = [rows_times(a, i, u) for a, i, u in zip(side, indices.T, params.factors)]
    return contract(params.core, rows)


def embeddings(params: Params, side: Side) -> list[Array]:
    return [times(a, u) for a, u in zip(side, params.factors)]


def ridge(params: Params, l2: Penalty) -> Array:
    return l2.core * jnp.sum(params.core**2) + sum(w * jnp.sum(u**2) for w, u in zip(l2.factors, params.factors))


def data_loss(core: Array, rows: Sequence[Array], entries: Entries, entry_loss: EntryLoss) -> Array:
    return jnp.sum(entries.weights * entry_loss(contract(core, rows), entries.values))


def gather(tables: Sequence[Array], indices: Array) -> list[Array]:
    return [take(table, rows) for table, rows in zip(tables, indices.T)]


def loss(params: Params, window: Window, side: Side, l2: Penalty, entry_loss: EntryLoss) -> Array:
    """The summed loss of the window's entries, plus the ridge penalty."""
    tables = embeddings(params, side)
    data = window.sum(lambda chunk: data_loss(params.core, gather(tables, chunk.indices), chunk, entry_loss))
    return data + ridge(params, l2)


def loss_and_gradient(
    params: Params, window: Window, side: Side, l2: Penalty, entry_loss: EntryLoss
) -> tuple[Array, Params]:
    """`loss` and its gradient: `jax.grad` per chunk for the gathered rows, then segment sums."""
    tables = embeddings(params, side)

    def add_chunk(totals: tuple[Array, Array, list[Array]], chunk: Entries) -> Any:
        value, (for_core, for_rows) = jax.value_and_grad(data_loss, (0, 1))(
            params.core, gather(tables, chunk.indices), chunk, entry_loss
        )
        for_tables = [add_rows(*mode) for mode in zip(totals[2], chunk.indices.T, for_rows)]
        return totals[0] + value, totals[1] + for_core, for_tables

    zeros = jax.tree.map(jnp.zeros_like, (params.core.sum(), params.core, tables))
    value, for_core, for_tables = window.fold(add_chunk, zeros)
    data = value, Params(for_core, tuple(map(transposed_times, side, for_tables)))
    return jax.tree.map(jnp.add, window.across_devices(data), jax.value_and_grad(ridge)(params, l2))
