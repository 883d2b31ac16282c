"""Removing an id from a model."""

import dataclasses
from typing import Any

import numpy as np

from siita_jax.errors import InputError
from siita_jax.model import driver
from siita_jax.model.contents import Contents
from siita_jax.model.verbs.prediction import row_of
from siita_jax.tables.cells.columns import listed
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.schema import ModeReader
from siita_jax.tables.reading import Reading, log


def _without_attributes(contents: Contents, number: int, wanted: Any) -> Contents:
    mode = contents.schema.modes[number]
    if (side := mode.side) is None:
        return contents
    kept = positions(ModeReader(mode, Reading()).read(listed(mode.name, [wanted])), side.ids) < 0
    schema = contents.schema.with_mode(number, side=side.without(~kept))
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
    rows, is_whole = bare.remembered, bare.memory and not bare.memory.retired
    if rows:
        rows = rows.only(rows.indices[:, number] != row)
        rows.indices[:, number] -= rows.indices[:, number] > row
    if len(mode.ids) == 1 or (is_whole and rows and not rows.size):
        raise InputError(f'Every entry has the {mode.name} "{wanted}". Delete the model instead.')
    schema = bare.schema.with_mode(number, ids=mode.ids.filter(np.arange(len(mode.ids)) != row))
    contents = bare.replace(schema=schema, estimator=bare.estimator.without(number, row))
    contents = contents.with_estimator(axes=contents.axes_for(schema))
    if rows:
        contents = contents.with_memory(rows=rows)
    if rows and is_whole:
        contents = driver.refitted(contents.replace(verdict=None), rows, None).with_memory(pending=0)
    trace = (
        "The rest was learned again without them. Only the tables' counts, ranges and digests, and the encodings "
        "of values and attributes, still include them."
        if is_whole
        else "The model no longer holds every entry, so their share in the other ids' factors stays. To remove "
        "that too, fit again without those rows."
    )
    log.warning('Removed the %s "%s", with its attributes and its remembered entries. %s', mode.name, wanted, trace)
    return contents
