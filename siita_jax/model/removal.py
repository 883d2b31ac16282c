"""Taking rows of a mode out of a model: its ids, its memory, its estimator and its filter."""

import dataclasses

import numpy as np

from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents


def _without_row(contents: Contents, number: int, row: int) -> Contents:
    mode, rows, following = contents.schema.modes[number], contents.remembered, contents.following
    if rows:
        rows = rows.only(rows.indices[:, number] != row)
        rows.indices[:, number] -= rows.indices[:, number] > row
        contents = contents.with_memory(rows=rows)
    if following and number != contents.schema.time:
        contents = contents.replace(following=following.without(contents.schema, number, row))
    ids, idle = (
        mode.ids.filter(np.arange(len(mode.ids)) != row),
        tuple(own for own in mode.idle if own != mode.ids[row]),
    )
    strays = tuple(period for period in mode.strays if str(period) != mode.ids[row])
    schema = contents.schema.with_mode(number, ids=ids, idle=idle, strays=strays, latest=None)
    contents = contents.replace(schema=schema, estimator=contents.estimator.without(number, row))
    scales = contents.kind.scales
    kind = dataclasses.replace(contents.kind, scales=scales.without(row) if scales.mode == number else scales)
    return contents.with_estimator(axes=contents.axes_for(schema), kind=kind)


def without_rows(contents: Contents, number: int, rows: np.ndarray) -> Contents:
    """With later rows moved up."""
    for row in np.sort(rows)[::-1].tolist():
        contents = _without_row(contents, number, row)
    return contents


def emptied(contents: Contents, number: int, gone: Observations) -> np.ndarray:
    """The rows of a mode that had no entries but those that are `gone`, as far as the memory can tell.

    Past the memory, that is known only of periods after those that it holds. An array keeps all its positions.
    """
    schema, rows = contents.schema, contents.remembered
    if rows is None or contents.memory is None or schema.habits.get("is_array") or number in schema.pair:
        return np.zeros(0, int)
    found = np.setdiff1d(gone.indices[:, number], rows.indices[:, number])
    if contents.memory.retired and number == schema.time:
        return found[(periods := schema.modes[number].periods)[found] > periods[rows.indices[:, number]].max()]
    return found[: 0 if contents.memory.retired else None]
