"""The host's side of the temporal learner: tables that get room as they need it, and a small program per job.

A `Learner`'s state has fixed room for every series and step of its shape. Here the room follows the readings,
and steps may be any whole numbers.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from siita_jax import limits
from siita_jax.algebra.arrays import float_type
from siita_jax.algebra.compilation import bucket, compiled, host_serves, hosted_or_compiled
from siita_jax.algebra.keyed import Keyed, numbered
from siita_jax.algebra.loops import all_finite
from siita_jax.algebra.side import Side
from siita_jax.learners.base import embed
from siita_jax.learners.layout import Layout, pad_rows
from siita_jax.learners.temporal import predictive, step
from siita_jax.learners.temporal.state import Readings, Room, Settings, TemporalState, empty_state, numbers_in, room_of
from siita_jax.streams import mesh as meshes

_SMALLEST = Room(series=64, moments=1024, memory=4096)
_SMALLEST_BATCH = Room(series=64, moments=64, memory=1024)

_empty = hosted_or_compiled(empty_state, static_argnums=(0, 1))
_refit_is_due = hosted_or_compiled(step.refit_is_due)
_retired = hosted_or_compiled(step.retired)
_predicted = hosted_or_compiled(predictive.predicted, static_argnums=0)
_without_itself = hosted_or_compiled(predictive.without_itself, static_argnums=0)


def _room_for(counts: Sequence[int], smallest: Room, mesh: Mesh | None) -> Room:
    """The host needs no spare room, since sizes cost it no compilation."""
    if mesh is None and host_serves():
        return Room(*(max(int(count), 1) for count in counts))
    return Room(*map(bucket, map(int, counts), smallest))


def empty(settings: Settings, room: Room, seed: Any, layout: Layout) -> TemporalState:
    limits.check_memory(numbers_in(settings, room))
    return _empty(settings, room, seed, layout)


def with_room(settings: Settings, state: TemporalState, room: Room, layout: Layout) -> TemporalState:
    if (room, layout.capacity, layout.widths) != (room_of(state), state.layout.capacity, state.layout.widths):
        state = embed(state, empty(settings, room, state.seed, layout))
    return state._replace(layout=layout)


def in_order(keys: np.ndarray) -> np.ndarray:
    """The stable permutation that puts the rows of `keys` in dictionary order."""
    numbers = numbered(keys)
    return np.argsort(numbers[0], kind="stable") if numbers else np.lexsort(keys.T[::-1])


def starts_series(keys: np.ndarray) -> np.ndarray:
    return np.concatenate([[True], (keys[1:, :-1] != keys[:-1, :-1]).any(1)])


def _batch(readings: Sequence[np.ndarray], smallest: Room, mesh: Mesh | None) -> step.Batch:
    keys, values, covariates, weights = readings
    series, steps = keys[starts_series(keys), :-1], np.unique(keys[:, -1])[:, None]
    room = _room_for([len(series), len(steps), len(keys)], smallest, mesh)

    def table(keys: np.ndarray, rows: Any, room: int) -> Keyed:
        rows = jax.tree.map(lambda column: pad_rows(column.astype(float_type()), room), rows)
        return Keyed(pad_rows(keys.astype(np.int32), room), rows, np.int32(len(keys)))

    rows = Readings(values, weights, covariates, np.zeros(0), np.zeros((0, 2)))
    return step.Batch(table(keys, rows, room.memory), table(series, (), room.series), table(steps, (), room.moments))


def _update(
    settings: Settings, axis: str | None, state: TemporalState, batch: step.Batch, side: Side, forgetting: Any
) -> tuple[TemporalState, Any]:
    state, readings = step.updated(settings, step.admitted(settings, state, batch, side), batch, side, forgetting, axis)
    return step.remembered(state, readings), all_finite((readings, state.series.rows.mean))


def _admit(settings: Settings, _: str | None, state: TemporalState, batch: step.Batch, side: Side) -> TemporalState:
    return step.remembered(step.admitted(settings, state, batch, side), batch.readings)


def _refit(
    settings: Settings, axis: str | None, state: TemporalState, side: Side, forgetting: Any
) -> tuple[TemporalState, Any]:
    state = step.refitted(settings, state, side, forgetting, axis)
    return state, all_finite((state.memory.rows.residual, state.series.rows.mean, state.calibration))


@functools.lru_cache(maxsize=64)
def _program(job: Callable[..., Any], settings: Settings, mesh: Mesh | None) -> Callable[..., Any]:
    if mesh is None:
        return hosted_or_compiled(functools.partial(job, settings, None))
    run = compiled(meshes.over(mesh, functools.partial(job, settings, meshes.AXIS)))

    def on_mesh(*arguments: Any) -> Any:
        meshes.require_same_on_all_hosts(arguments, mesh)
        return meshes.local(run(*meshes.placed(arguments, mesh)))

    return on_mesh


def fitted(
    settings: Settings, like: TemporalState, readings: Sequence[np.ndarray], side: Side, forgetting: float, mesh: Any
) -> tuple[TemporalState, bool]:
    """A state that has learned these sorted keys, values, covariates and weights alone, and whether it is finite."""
    batch = _batch(readings, _SMALLEST, mesh)
    state = empty(settings, Room(batch.series.room, batch.moments.room, batch.readings.room), like.seed, like.layout)
    state = state._replace(
        series=batch.series._replace(rows=state.series.rows),
        moments=batch.moments._replace(rows=state.moments.rows),
        memory=batch.readings,
    )
    return _program(_refit, settings, mesh)(state, side, forgetting)


def _distinct_with(table: Keyed, new: Keyed) -> int:
    if table.count + new.count <= table.room:
        return table.room
    keys = np.concatenate([np.asarray(part.keys)[: part.count] for part in (table, new)])
    return max(table.room, 1 + int(np.diff(keys[in_order(keys)], axis=0).any(1).sum()))


def learned(
    settings: Settings,
    state: TemporalState,
    readings: Sequence[np.ndarray],
    side: Side,
    forgetting: float,
    mesh: Any,
    memory: int,
) -> tuple[TemporalState, bool]:
    """As `fitted`, on top of what `state` has learned, with at most `memory` readings held at once."""
    state = within(settings, state, max(memory - len(readings[0]), 0))
    batch, is_due = _batch(readings, _SMALLEST_BATCH, mesh), refit_is_due(state, len(readings[0]))
    counts = [_distinct_with(state.series, batch.series), _distinct_with(state.moments, batch.moments)]
    room = _room_for([*counts, max(state.memory.room, int(state.memory.count) + len(readings[0]))], _SMALLEST, mesh)
    if mesh is None and host_serves():  # Its tables grow as they merge, which saves a copy.
        limits.check_memory(numbers_in(settings, room))
    else:
        state = with_room(settings, state, room, state.layout)
    if not is_due:
        return _program(_update, settings, mesh)(state, batch, side, forgetting)
    state = jax.block_until_ready(_program(_admit, settings, None)(state, batch, side))
    del batch  # The refit needs the room.
    limits.release_freed_memory()
    return _program(_refit, settings, mesh)(state, side, forgetting)


def refit_is_due(state: TemporalState, new: int) -> bool:
    return bool(_refit_is_due(state, np.int32(new)))


def within(settings: Settings, state: TemporalState, memory: int) -> TemporalState:
    """With at most `memory` readings remembered."""
    if int(state.memory.count) <= memory:
        return state
    room = room_of(state)._replace(memory=min(state.memory.room, _room_for([1, 1, memory], _SMALLEST, None).memory))
    return with_room(settings, _retired(state, np.int32(memory)), room, state.layout)


def remembered(state: TemporalState) -> list[np.ndarray]:
    """The keys, values, covariates and weights in the memory."""
    keys, rows, count = state.memory
    return [np.asarray(column)[:count] for column in (keys, rows.values, rows.covariates, rows.weights)]


def _in_pieces(run: Callable[..., Any], *columns: np.ndarray) -> np.ndarray:
    size = min(max(len(columns[0]), 1), predictive.HOST_PIECE) if host_serves() else predictive.HOST_PIECE
    pieces = [
        run(*(pad_rows(column[first : first + size], size) for column in columns))
        for first in range(0, max(len(columns[0]), 1), size)
    ]
    return np.concatenate(pieces, 1, dtype=np.float64)[:, : len(columns[0])]


def predicted(settings: Settings, state: TemporalState, keys: np.ndarray, covariates: np.ndarray, side: Side) -> Any:
    """The means and the standard deviations."""
    columns = keys.astype(np.int32), covariates.astype(float_type())
    return _in_pieces(lambda *piece: _predicted(settings, state, *piece, side), *columns)


def without_itself(settings: Settings, state: TemporalState, positions: np.ndarray, side: Side) -> Any:
    return _in_pieces(lambda piece: _without_itself(settings, state, piece, side), positions.astype(np.int32))
