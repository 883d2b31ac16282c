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


def _without_row(contents: Contents, number: int, row: int) -> Contents:
    """With later rows moved up."""
    mode, rows, following = contents.schema.modes[number], contents.remembered, contents.following
    if rows:
        rows = rows.only(rows.indices[:, number] != row)
        rows.indices[:, number] -= rows.indices[:, number] > row
        contents = contents.with_memory(rows=rows)
    if following and number != contents.schema.time:
        contents = contents.replace(following=following.without(contents.schema, number, row))
    idle = tuple(own for own in mode.idle if own != mode.ids[row])
    schema = contents.schema.with_mode(number, ids=mode.ids.filter(np.arange(len(mode.ids)) != row), idle=idle)
    contents = contents.replace(schema=schema, estimator=contents.estimator.without(number, row))
    return contents.with_estimator(axes=contents.axes_for(schema))


def _without_entries(contents: Contents, number: int, row: int) -> Contents:
    """An id of a pair stays for as long as it has entries in the other role."""
    schema, name = contents.schema, contents.schema.modes[number].ids[row]
    if number not in schema.pair:
        return _without_row(contents, number, row)
    if name not in (other := schema.modes[sum(schema.pair) - number]).idle:
        log.warning('"%s" also has entries as the %s. They stay until it is forgotten there too.', name, other.name)
        return (contents := _without_row(contents, number, row)).grown(contents.schema)
    first, second = schema.pair  # The filter numbers a pair's rows as the first mode does, so that goes last.
    contents = _without_row(contents, second, row_of(schema.modes[second], name))
    return _without_row(contents, first, row_of(schema.modes[first], name))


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
    if len(mode.ids) == 1 or (is_whole and rows and (rows.indices[:, number] == row).all()):
        raise InputError(f'Every entry has the {mode.name} "{wanted}". Delete the model instead.')
    contents = _without_entries(bare, number, row)
    if is_whole and (rows := contents.remembered):
        contents = driver.refitted(contents.replace(verdict=None, following=None), rows, None).with_memory(pending=0)
    trace = (
        "The rest was learned again without them. Only the tables' counts, ranges and digests, and the encodings "
        "of values and attributes, still include them."
        if is_whole
        else "The model no longer holds every entry, so their share in the other ids' factors stays. To remove "
        "that too, fit again without those rows."
    )
    log.warning('Removed the %s "%s", with its attributes and its remembered entries. %s', mode.name, wanted, trace)
    return contents
