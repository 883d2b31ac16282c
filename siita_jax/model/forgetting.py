"""Removing an id from a model."""

import dataclasses
from typing import Any

import jax
import numpy as np

from siita_jax.algebra.keyed import Keyed, only
from siita_jax.errors import InputError
from siita_jax.learners.temporal.state import NEVER, room_of
from siita_jax.model import remembering, series
from siita_jax.model.contents import Contents
from siita_jax.model.prediction import row_of
from siita_jax.model.stepping import subset
from siita_jax.tables.cells.columns import listed
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.schema import ModeReader
from siita_jax.tables.reading import Reading, log


def _without_row(contents: Contents, mode: int, row: int) -> Any:
    """The state with later rows moved up. Its arrays with a row per id are those that grow with the capacity."""
    state, capacity = contents.state, contents.state.layout.capacity
    room = room_of(state) if contents.coding else None
    wider = tuple(rows + (n == mode) for n, rows in enumerate(capacity))
    template = jax.eval_shape(lambda: contents.fresh_state(0, wider, room))

    def moved(leaf: Any, like: Any) -> Any:
        if leaf.shape == like.shape:
            return leaf
        return np.concatenate([np.delete(np.asarray(leaf), row, 0), np.zeros_like(leaf[:1])])

    leaves, structure = jax.tree.flatten(state)
    state = jax.tree.unflatten(structure, map(moved, leaves, jax.tree.leaves(template)))
    if contents.recipe.method == "bayesian":
        priors = (p._replace(last=p.last - (p.last >= row) * (n == mode)) for n, p in enumerate(state.priors))
        state = state._replace(priors=tuple(priors))
    shape = np.asarray(state.layout.shape) - (np.arange(len(capacity)) == mode).astype(np.int32)
    return jax.device_put(state._replace(layout=dataclasses.replace(state.layout, shape=shape)))


def _without_key(table: Keyed, column: int, key: int, renumber: bool) -> Keyed:
    kept = only(table, table.used & (table.keys[:, column] != key), table.room)
    return kept._replace(keys=kept.keys.at[:, column].add(-1 * ((kept.keys[:, column] > key) & renumber)))


def _series_state(contents: Contents, number: int, row: int) -> Any:
    assert contents.coding is not None
    assert contents.schema.time is not None
    if number == contents.schema.time:
        state, step = contents.state, int(contents.schema.modes[number].ids[row]) - contents.coding.origin
        tables = {name: _without_key(getattr(state, name), -1, step, False) for name in ("memory", "moments")}
    else:
        mode = number - (number > contents.schema.time)
        state = _without_row(contents, mode, row)
        tables = {name: _without_key(getattr(state, name), mode, row, True) for name in ("memory", "series")}
    return state._replace(**tables)


def _without_attributes(contents: Contents, number: int, wanted: Any) -> Contents:
    mode = contents.schema.modes[number]
    if (side := mode.side) is None:
        return contents
    kept = positions(ModeReader(mode, Reading()).read(listed(mode.name, [wanted])), side.ids) < 0
    rows = {
        "ids": side.ids.filter(kept),
        "titles": side.titles.filter(kept),
        "matrix": side.matrix[np.flatnonzero(kept)],
    }
    schema = contents.schema.with_mode(number, side=dataclasses.replace(side, **rows))
    return contents if kept.all() else dataclasses.replace(contents, schema=schema)


def forget(contents: Contents, number: int, wanted: Any) -> Contents:
    mode, bare = contents.schema.modes[number], _without_attributes(contents, number, wanted)
    try:
        row = row_of(mode, wanted)
    except InputError:
        if bare is contents:
            raise
        log.info('Removed the attributes of the %s "%s", which had no entries.', mode.name, wanted)
        return bare
    state = _series_state(bare, number, row) if bare.coding else _without_row(bare, number, row)
    schema = bare.schema.with_mode(number, ids=mode.ids.filter(np.arange(len(mode.ids)) != row))
    contents, entries = dataclasses.replace(bare, schema=schema, state=state), bare.memory and bare.memory.entries
    if entries:
        entries = subset(entries, entries.indices[:, number] != row)
        entries.indices[:, number] -= entries.indices[:, number] > row
    holds_all = bool(entries or (contents.coding and state.sealed == NEVER))
    if len(mode.ids) == 1 or (holds_all and not (len(entries.values) if entries else state.memory.count)):
        raise InputError(f'Every entry has the {mode.name} "{wanted}". Delete the model instead.')
    if holds_all:
        contents = remembering.refitted(contents, entries, None) if entries else series.refitted(contents)
    trace = (
        "The rest was learned again without them. Only the tables' counts, ranges and digests, and the encodings "
        "of values and attributes, still include them."
        if holds_all
        else "The model no longer holds every entry, so their share in the other ids' factors stays. To remove "
        "that too, fit again without those rows."
    )
    log.warning('Removed the %s "%s", with its attributes and its remembered entries. %s', mode.name, wanted, trace)
    return contents
