"""The list of rows that a step touches, so that its cost does not follow the rows in the model."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from siita_jax.algebra.compilation import tuning
from siita_jax.algebra.entries import Entries, Window, set_rows, take
from siita_jax.algebra.loops import over_chunks
from siita_jax.learners.bayesian.state import Rows


def _enlist(rows: Rows, length: Array, index: Array, wanted: Array, step: Array) -> tuple[Rows, Array]:
    """Append each wanted row to the queue, once per step; return the queue's new length."""
    nowhere = len(rows.queue)
    wanted &= take(rows.listed, index) != step
    # Repeats of a row each write a different negative claim, and the one that is left standing wins.
    claims = -1 - jnp.arange(len(index), dtype=jnp.int32)
    listed = rows.listed.at[jnp.where(wanted, index, nowhere)].min(claims, mode="drop")
    wins = wanted & (take(listed, index) == claims)
    places = length + jnp.cumsum(wins, dtype=jnp.int32)
    listed = set_rows(listed, jnp.where(wins, index, nowhere), step)
    queue = set_rows(rows.queue, jnp.where(wins, places - 1, nowhere), index)
    return rows._replace(listed=listed, queue=queue), places[-1]


def list_touched(modes: Sequence[Rows], window: Window, step: Array) -> list[tuple[Rows, Array]]:
    """Every device lists the rows of all devices' entries, in the same order."""

    def list_chunk(queues: list[tuple[Rows, Array]], chunk: Entries) -> list[tuple[Rows, Array]]:
        indices, wanted = chunk.indices, chunk.weights > 0
        if window.axis is not None:
            indices, wanted = lax.all_gather((indices, wanted), window.axis, tiled=True)
        return [_enlist(*queue, index, wanted, step) for queue, index in zip(queues, indices.T)]

    return window.fold(list_chunk, [(rows, jnp.int32(0)) for rows in modes])


def visit(rows: Rows, length: Array, window: Window, body: Callable[[Rows, Array], Rows]) -> Rows:
    """Call `body(rows, index)` on chunks of the queue. Padding lies past the last row."""
    nowhere = len(rows.queue)
    size = min(tuning().row_chunk, nowhere)
    most_entries = window.longest * (1 if window.axis is None else lax.axis_size(window.axis))

    def chunk(first: Array, rows: Rows) -> Rows:
        places = first + jnp.arange(size, dtype=jnp.int32)
        return body(rows, jnp.where(places < length, take(rows.queue, places), nowhere))

    return over_chunks(length, min(most_entries, nowhere), size, chunk, rows)
