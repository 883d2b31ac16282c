"""The temporal learner on tables whose capacity follows the readings, and whose steps may be any whole numbers.

A `Learner`'s state has a fixed capacity for every series and step of its shape. Both learn through `step.learn`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra.keyed import Keyed
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import float_type, pad_rows
from siita_jax.backend.keys import in_order, starts_series
from siita_jax.backend.loops import all_finite
from siita_jax.backend.routes import Route, hosted_or_compiled, in_pieces
from siita_jax.backend.threads import MOST_SIDE_BY_SIDE
from siita_jax.learners.base import embed
from siita_jax.learners.estimator import Observations
from siita_jax.learners.layout import Layout
from siita_jax.learners.temporal import predictive, step
from siita_jax.learners.temporal.state import (
    Capacity,
    Readings,
    Settings,
    TemporalState,
    capacity_of,
    empty_state,
    numbers_in,
)

_SMALLEST = Capacity(series=64, latents=1024, memory=4096)
_SMALLEST_BATCH = Capacity(series=64, latents=64, memory=1024)

_empty = hosted_or_compiled(empty_state, static_argnums=(0, 1))
_retired = hosted_or_compiled(step.retired)


def empty(settings: Settings, capacity: Capacity, seed: Any, layout: Layout) -> TemporalState:
    limits.check_memory(numbers_in(settings, capacity))
    return _empty(settings, capacity, seed, layout)


def resized(settings: Settings, state: TemporalState, capacity: Capacity, layout: Layout) -> TemporalState:
    if (capacity, layout.capacity, layout.widths) != (capacity_of(state), state.layout.capacity, state.layout.widths):
        state = embed(state, empty(settings, capacity, state.seed, layout))
    return state._replace(layout=layout)


def _batch(settings: Settings, readings: Observations, route: Route) -> step.Batch:
    keys = readings.indices

    def table(keys: np.ndarray, rows: Any, smallest: int) -> Keyed:
        capacity = route.capacity(len(keys), smallest)
        rows = jax.tree.map(lambda column: pad_rows(column.astype(float_type(), copy=False), capacity), rows)
        return Keyed(pad_rows(keys.astype(np.int32, copy=False), capacity), rows, np.int32(len(keys)))

    blank = np.broadcast_to(np.zeros((), float_type()), (readings.size, 2))  # It takes no memory.
    rows = Readings(*readings[1:], blank[:, 0], blank, blank[:, 0] if settings.has_own else None)  # type: ignore[call-arg]
    return step.Batch(
        table(keys, rows, _SMALLEST_BATCH.memory),
        table(keys[starts_series(keys), :-1], (), _SMALLEST_BATCH.series),
        table(np.unique(keys[:, -1])[:, None], (), _SMALLEST_BATCH.latents),
    )


@functools.lru_cache(maxsize=64)
def _learning(settings: Settings, route: Route) -> Callable[..., Any]:
    def learn(state: TemporalState, batch: step.Batch, side: Side, forgetting: Any) -> tuple[TemporalState, Array]:
        state, readings = step.learn(settings, state, batch, side, forgetting, route.axis)
        return state, all_finite((readings.rows, state.series.rows.mean, state.calibration))

    return route.replicated(learn)


def _distinct_with(table: Keyed, new: Keyed) -> int:
    if table.count + new.count <= table.capacity or not table.count:
        return max(table.capacity, int(new.count))
    keys = np.concatenate([np.asarray(part.keys)[: part.count] for part in (table, new)])
    return max(table.capacity, 1 + int(np.diff(keys[in_order(keys)], axis=0).any(1).sum()))


def learned(
    settings: Settings, state: TemporalState, readings: Observations, side: Side, forgetting: float, route: Route
) -> tuple[TemporalState, bool]:
    """The state after these readings, whose indices are sorted keys; and whether it is finite."""
    batch = _batch(settings, readings, route)
    counts = _distinct_with(state.series, batch.series), _distinct_with(state.latents, batch.latents)
    needed = Capacity(*counts, int(state.memory.count) + readings.size)
    limits.check_memory(numbers_in(settings, needed))
    capacity = Capacity(*map(route.preallocated, capacity_of(state), needed, _SMALLEST))
    found = _learning(settings, route)(resized(settings, state, capacity, state.layout), batch, side, forgetting)
    if needed.memory > MOST_SIDE_BY_SIDE:
        limits.release_freed_memory()
    return found


def within(settings: Settings, state: TemporalState, memory: int) -> TemporalState:
    """With at most `memory` readings remembered."""
    if int(state.memory.count) <= memory:
        return state
    rows = min(state.memory.capacity, Route.of().capacity(memory, _SMALLEST.memory))
    return resized(settings, _retired(state, np.int32(memory)), capacity_of(state)._replace(memory=rows), state.layout)


@functools.lru_cache(maxsize=64)
def predictor(settings: Settings, in_gaps: bool) -> Callable[..., Any]:
    """From a state, (keys, covariates) and the side matrices, to `predictive.parts` with a row for each cell."""

    def parts(state: TemporalState, cells: tuple[Array, Array], side: Side) -> Array:
        return predictive.parts(settings, state, *cells, side, in_gaps).transpose(2, 0, 1)

    return in_pieces(parts, predictive.HOST_PIECE)


@functools.lru_cache(maxsize=64)
def judge(settings: Settings) -> Callable[..., Any]:
    """From positions in the memory, to the mean and the standard deviation without each reading itself."""
    return in_pieces(
        lambda state, places, side: predictive.without_itself(settings, state, places, side).T, predictive.HOST_PIECE
    )
