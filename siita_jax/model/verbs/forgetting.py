"""Removing an id from a model, with all that was made from its rows and its attributes."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from siita_jax.algebra import smoothness
from siita_jax.errors import InputError
from siita_jax.learners.observations import Observations
from siita_jax.model import driver, guesses, learning, removal
from siita_jax.model.contents import Contents
from siita_jax.model.track import Course
from siita_jax.model.verbs import correction
from siita_jax.tables.cells.columns import listed
from siita_jax.tables.modes import unlearning
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.schema import ModeReader
from siita_jax.tables.reading import Reading, log
from siita_jax.tasks.stacking import Stack


def _without_attributes(contents: Contents, number: int, name: str) -> Contents:
    """A kernel gets other landmarks, under which the remaining ids have the features that they had."""
    mode, bases = contents.schema.modes[number], list(contents.estimator.axes.bases)
    if mode.side is None or name not in mode.side.ids:
        return contents
    side = unlearning.without(mode.side, name, contents.estimator.needs_non_negative_features)
    if bases and (basis := bases[number]) and basis.projection.size:
        others = side.ids.drop_nulls()
        before, after = (own.for_rows(others, basis.landmarks.shape[1], False) for own in (mode.side, side))
        bases[number] = smoothness.rebuilt(basis, before, after, picks_columns=bool(side.relation))
    schema = contents.schema.with_mode(number, side=side)
    return contents.replace(schema=schema).with_estimator(axes=contents.axes_for(schema, bases))


def _without_levels(contents: Contents, gone: Observations, staying: Observations) -> Contents:
    """Without the categories of covariates that only the `gone` rows had. Each is kept as a hash of its text."""
    columns = np.flatnonzero(contents.estimator.axes.categorical)
    hashes = set(np.setdiff1d(gone.covariates[:, columns], staying.covariates[:, columns]).tolist())

    def cleared(part: Any) -> Any:
        if not hasattr(part, "levels"):
            return part
        return part._replace(levels=tuple(tuple(-1.0 if h in hashes else h for h in own) for own in part.levels))

    choices, following = contents.estimator.choices, contents.following
    choices = dataclasses.replace(choices, **{name: cleared(own) for name, own in vars(choices).items()})
    following = following and dataclasses.replace(following, covariates=cleared(following.covariates))
    return contents.replace(following=following).with_estimator(choices=choices)


def _unrecorded(contents: Contents, gone: Observations, staying: Observations) -> Contents:
    """A table's name and its scores may be those of one id alone, so the records of all tables go."""
    return contents.replace(
        history=(learning.as_one(correction.history_without(contents, gone.size, staying.values)),),
        ledger=contents.ledger.only(*correction.digests(contents, staying)),
        track=(),
        course=Course(contents.course.width),
        stack=Stack(contents.stack.weights(0)),
    )


def _without_entries(contents: Contents, modes: tuple[int, ...], name: str) -> Contents:
    """Also without the ids of other modes that had no other entries."""
    schema = contents.schema
    rows = contents.remembered or Observations.at(np.zeros((0, len(schema.modes)), int))
    own = {n: positions(schema.modes[n].ids, pl.Series([name])) for n in modes}
    is_gone = np.any([rows.indices[:, n] == row for n, row in own.items()], 0)
    gone, staying = rows.only(is_gone), rows.only(~is_gone)
    if schema.shape[modes[0]] == 1 or (contents.memory and not contents.memory.retired and not staying.size):
        raise InputError(f'Every entry has the {schema.modes[modes[0]].name} "{name}". Delete the model instead.')
    contents = _unrecorded(contents, gone, staying)
    if gone.size:
        contents = _without_levels(contents.with_memory(rows=staying), gone, staying)
    emptied = {n: own.get(n, removal.emptied(contents, n, gone)) for n in range(len(schema.modes))}
    for number in reversed(emptied):  # The filter numbers a pair's rows as its first mode does, so that goes last.
        contents = removal.without_rows(contents, number, emptied[number])
    if schema.time is not None:
        contents = contents.replace(schema=contents.schema.with_mode(schema.time, latest=None))
    return contents


def forget(contents: Contents, number: int, wanted: Any) -> Contents:
    mode = contents.schema.modes[number]
    name = ModeReader(mode, Reading(ids="exact")).read(listed(mode.name, [wanted]))[0]
    if name not in mode.every_id:
        raise InputError(f'The model has no entry with the {mode.name} "{wanted}".')
    modes = contents.schema.pair if number in contents.schema.pair else (number,)
    contents = _without_entries(contents, modes, name) if name in mode.ids else contents
    for own in modes:
        contents = _without_attributes(contents, own, name)
    if not any(name in own.ids for own in contents.schema.modes if not own.unit):
        bounds = tuple(bound for bound in contents.schema.bounds if bound[0] != name)
        contents = contents.replace(schema=dataclasses.replace(contents.schema, bounds=bounds))
    if is_whole := bool(contents.memory and not contents.memory.retired):
        contents = guesses.blank(contents).replace(stack=Stack())
    if rows := contents.remembered:
        contents = driver.refitted(contents, rows, None).with_memory(pending=0)
    log.warning(
        'Removed the %s "%s", with its attributes and its entries. The track starts again. %s',
        *(" and ".join(contents.schema.modes[n].name for n in modes), wanted),
        "The rest was learned again without them."
        if is_whole
        else "The model no longer holds every entry, so their share in the other ids' factors stays. To remove "
        "that too, fit again without those rows.",
    )
    return contents
