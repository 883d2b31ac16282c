"""The temporal kernels on tables whose capacity follows the readings, and whose steps may be any whole numbers.

A `Learner`'s state instead has a fixed capacity for every series and step of its shape.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra.keyed import Keyed
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import float_type, pad_rows, xp
from siita_jax.backend.keys import in_order, starts_series
from siita_jax.backend.loops import all_finite
from siita_jax.backend.routes import Route, hosted_or_compiled, in_pieces
from siita_jax.learners.base import embed
from siita_jax.learners.layout import Layout
from siita_jax.learners.observations import Observations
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

_SMALLEST = Capacity(series=64, latents=1024, readings=4096)
_SMALLEST_BATCH = Capacity(series=64, latents=64, readings=1024)

_empty = hosted_or_compiled(empty_state, static_argnums=(0, 1))
_retire = hosted_or_compiled(step.retire)


def empty(settings: Settings, capacity: Capacity, seed: Any, layout: Layout) -> TemporalState:
    limits.check_memory(numbers_in(settings, capacity))
    return _empty(settings, capacity, seed, layout)


def resized(settings: Settings, state: TemporalState, capacity: Capacity, layout: Layout) -> TemporalState:
    if (capacity, layout.capacity, layout.widths) != (capacity_of(state), state.layout.capacity, state.layout.widths):
        state = embed(state, empty(settings, capacity, state.seed, layout))
    return state._replace(layout=layout)


def _batch(readings: Observations, route: Route) -> step.Batch:
    keys = readings.indices

    def table(keys: np.ndarray, rows: Any, smallest: int) -> Keyed:
        capacity = route.capacity(len(keys), smallest)
        rows = jax.tree.map(lambda column: pad_rows(column.astype(float_type(), copy=False), capacity), rows)
        return Keyed(pad_rows(keys.astype(np.int32, copy=False), capacity), rows, np.int32(len(keys)))

    return step.Batch(
        table(keys, Readings(*readings[1:]), _SMALLEST_BATCH.readings),
        table(keys[starts_series(keys), :-1], (), _SMALLEST_BATCH.series),
        table(np.unique(keys[:, -1])[:, None], (), _SMALLEST_BATCH.latents),
    )


@functools.lru_cache(maxsize=64)
def _program(settings: Settings, route: Route, refit: tuple[tuple[str, Any], ...] | None) -> Callable[..., Any]:
    def learn(state: TemporalState, batch: step.Batch, side: Side, forgetting: Any) -> tuple[TemporalState, Array]:
        state = step.admit(settings, state, batch, side)
        if refit is None:
            state = step.update(settings, state, batch, side, forgetting, route.axis)
        else:
            state = step.refit(settings, state, batch.readings, side, forgetting, route.axis, **dict(refit))
        return state, all_finite(state.series.rows.posterior)

    return route.replicated(learn)


def _distinct_with(table: Keyed, new: Keyed) -> int:
    if table.count + new.count <= table.capacity or not table.count:
        return max(table.capacity, int(new.count))
    keys = np.concatenate([np.asarray(part.keys)[: part.count] for part in (table, new)])
    return max(table.capacity, 1 + int(np.diff(keys[in_order(keys)], axis=0).any(1).sum()))


def learned(
    settings: Settings,
    state: TemporalState,
    readings: Observations,
    side: Side,
    forgetting: float,
    route: Route,
    refit: Mapping[str, Any] | None = None,
) -> tuple[TemporalState, bool]:
    """The state after an update, or a refit with these keywords; and whether it is finite. Indices are sorted keys."""
    batch = _batch(readings, route)
    counts = _distinct_with(state.series, batch.series), _distinct_with(state.latents, batch.latents)
    needed = Capacity(*counts, readings.size + (int(state.residuals.count) if refit is None else 0))
    limits.check_memory(numbers_in(settings, needed))
    capacity = Capacity(*map(route.preallocated, capacity_of(state), needed, _SMALLEST))
    program = _program(settings, route, None if refit is None else tuple(refit.items()))
    return program(resized(settings, state, capacity, state.layout), batch, side, forgetting)


def retired(settings: Settings, state: TemporalState, last: int) -> TemporalState:
    state = _retire(state, np.int32(last))
    rows = min(state.residuals.capacity, Route.of().capacity(state.residuals.count, _SMALLEST.readings))
    return resized(settings, state, capacity_of(state)._replace(readings=rows), state.layout)


@functools.lru_cache(maxsize=64)
def predictor(kernel: Callable[..., Array], settings: Settings, *more: Any) -> Callable[..., Any]:
    """A kernel of `predictive` for any number of cells. It takes a state, the cells' two columns and the side."""

    def by_cell(state: TemporalState, cells: tuple[Array, Any], side: Side) -> Array:
        return xp.moveaxis(kernel(settings, state, *cells, side, *more), -1, 0)

    return in_pieces(by_cell, predictive.HOST_PIECE)
