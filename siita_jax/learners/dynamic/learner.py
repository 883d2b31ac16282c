"""The filter, as a `Learner`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra.moments import merge, moments_of
from siita_jax.algebra.side import Side, rows_times
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.loops import when
from siita_jax.errors import InputError
from siita_jax.learners.base import Info, Learner, assemble, require, seeds_of
from siita_jax.learners.dynamic import predictive, step
from siita_jax.learners.dynamic.settings import Form
from siita_jax.learners.dynamic.state import (
    COVARIATES,
    DEFAULT_RANK,
    FEATURES,
    Filters,
    empty,
    folding,
    grown,
    usual_span,
)
from siita_jax.learners.layout import Layout


class DynamicState(NamedTuple):
    filters: Filters
    entries: Array  # How many have been learned. Without a time mode, that is the time.
    layout: Layout


def _in_order(window: Window, time_mode: int | None) -> Window:
    """All the step's entries, by time and without padding, on every device: each depends on those before it."""
    if time_mode is None and window.entries.weights is None and window.axis is None:
        return Window(window.entries, window.start, window.stop, window.longest, step.BLOCK)
    entries = window.whole()
    is_given = entries.weights > 0
    order = jnp.argsort(jnp.where(is_given, 0 if time_mode is None else entries.indices[:, time_mode], 2**31 - 1))
    entries = jax.tree.map(lambda column: column[order], entries)
    return Window(entries, np.int32(0), is_given.sum(dtype=np.int32), len(order), step.BLOCK)


def dynamic_siita(
    rank: int | None = None,
    *,
    time_mode: int | None = None,
    binary: bool = False,
    same_ids: bool = False,
    span: float | Array | None = None,
) -> Learner:
    """Follow offsets and factors that move in time, an entry at a time, with error bars and without tuning.

    A value is a moving level, plus a slow and a fast offset for each of its rows, plus a product of their factors. The
    variances and time scales are fitted as the entries arrive, by the likelihood of the filter's own predictions.

    Args:
      rank: the number of components, 10 by default.
      time_mode: the mode whose row numbers are the times; its features are covariates. None makes the order of
        arrival the time.
      binary: the values are 0 or 1, and the predictions probabilities.
      same_ids: row i is the same id in the first two modes other than time, as with home and away teams.
      span: about how long the stream is, in its units of time. The fit of the time scales starts from it. By default
        it is the time mode's length, or 100 entries for each row.

    Returns:
      A `Learner`. It knows only the present: a cell of an earlier time gets its rows' latest beliefs.

    Example:
      >>> import jax
      >>> from siita_jax import Entries
      >>> learner = dynamic_siita(binary=True, same_ids=True)
      >>> state = learner.init(jax.random.key(0), (3, 3))
      >>> state, info = learner.step(state, Entries([[0, 1], [1, 2], [0, 2], [2, 0]], [1.0, 1.0, 1.0, 0.0]))
      >>> first_wins, last_wins = learner.predict(state, [[0, 2], [2, 0]])
      >>> bool(first_wins > last_wins)
      True
    """
    require(lambda length: length > 0, 1 if span is None else span, "span", "above 0")

    def plan(order: int) -> tuple[Form, list[int], int | None]:
        """Also the modes that have rows, and the time mode counted from 0."""
        if time_mode is not None and not -order <= time_mode < order:
            raise InputError(f"`time_mode` is {time_mode}, but the tensor has {order} modes.")
        time = None if time_mode is None else time_mode % order
        if len(modes := [mode for mode in range(order) if mode != time]) < 2 and same_ids:
            raise InputError("`same_ids` needs two modes beside the time.")
        components = max(limits.ranks_per_mode(DEFAULT_RANK if rank is None else rank, order))
        return Form(len(modes), components, bool(same_ids), bool(binary)), modes, time

    def init(key: Array, layout: Layout, side: Side) -> DynamicState:
        form, modes, time = plan(len(side))
        rows = [layout.capacity[mode] for mode in modes]
        limits.check_memory(sum(rows) * form.numbers_per_row)
        covariates = COVARIATES * (time is not None and side[time] is not None)
        features = FEATURES * any(side[mode] is not None for mode in modes)
        usual = usual_span(rows) if time is None else layout.capacity[time]
        filters = empty(form, rows, covariates, features, usual if span is None else span, seeds_of(key), jnp)
        return DynamicState(filters, jnp.zeros((), np.int32), layout)

    def grow(state: DynamicState, layout: Layout, side: Side) -> DynamicState:
        form, modes, _ = plan(len(side))
        limits.check_memory(sum(rows := [layout.capacity[mode] for mode in modes]) * form.numbers_per_row)
        return state._replace(filters=grown(form, state.filters, rows))

    def cells_of(state: DynamicState, indices: Array, side: Side, arrivals: Array | int) -> predictive.Cells:
        form, modes, time = plan(len(side))
        terms, features = state.filters.slopes.beliefs.shape[2], state.filters.effects.shape[3]

        def folded(mode: int | None, columns: int) -> Array:
            if mode is None or (matrix := side[mode]) is None:
                return jnp.zeros((len(indices), columns))
            return rows_times(matrix, indices[:, mode], jnp.asarray(folding(matrix.shape[1], columns)))

        times = jnp.broadcast_to(state.entries + arrivals, len(indices)) if time is None else indices[:, time]
        return predictive.Cells(
            indices[:, np.array(modes)],
            times.astype(state.filters.span.dtype),
            folded(time, terms - form.own_terms),
            jnp.stack([folded(mode, features) for mode in modes], 1),
        )

    def update(state: DynamicState, window: Window, side: Side) -> tuple[DynamicState, Info]:
        form, _, time = plan(len(side))

        def learn(carry: tuple[DynamicState, Array], block: Entries) -> tuple[DynamicState, Array]:
            (now, loss), arrivals = carry, jnp.cumsum(block.weights > 0, dtype=np.int32)
            cells = cells_of(now, block.indices, side, arrivals)
            filters, more, _ = step.learn(form, now.filters, cells, block.values, block.weights)
            return now._replace(filters=filters, entries=now.entries + arrivals[-1]), loss + more

        # Undoing a step would cost a copy of every row, so values that would overflow are refused beforehand.
        is_usable = jnp.isfinite(merge(state.filters.values, moments_of(window)).variance)
        start = state, jnp.zeros_like(state.filters.span)
        state, loss = when(is_usable, lambda carry: _in_order(window, time).fold(learn, carry), start, is_usual=True)
        return state, Info(loss, ~is_usable | jnp.isnan(loss))

    def believed(state: DynamicState, indices: Array, side: Side) -> Array:
        form, cells = plan(len(side))[0], cells_of(state, indices, side, 1)
        return predictive.predict(form, state.filters, cells, *predictive.read(form, state.filters, cells.rows))

    return assemble(
        init=init,
        update=update,
        predict=lambda state, indices, side: believed(state, indices, side)[0],
        predict_std=lambda state, indices, side: believed(state, indices, side)[1],
        errors=lambda state, indices, side: predictive.errors(
            plan(len(side))[0], state.filters, cells_of(state, indices, side, 1)
        ),
        grow=grow,
        settings=("multi_aspect", "streaming"),
        advice="Rescale the values and features: their spread must lie between 1e-17 and 1e17.",
    )
