"""Replacing and deleting cells that a model has learned."""

from typing import Any

import numpy as np

from siita_jax.backend.keys import groups
from siita_jax.errors import InputError
from siita_jax.learners.observations import Observations
from siita_jax.model import driver, removal
from siita_jax.model.contents import Contents
from siita_jax.tables.entries.ledger import id_hashes, row_hashes
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.schema import ModeReader
from siita_jax.tables.reading import Reading, log


def matches(remembered: Observations | None, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which remembered rows have one of the `cells`; and for each of those cells its first such row, or −1."""
    if remembered is None:
        return np.zeros(0, bool), np.full(len(cells), -1)
    near = np.arange(remembered.size)
    for index, wanted in sorted(zip(remembered.indices.T, cells.T), key=lambda pair: -pair[1].min()):
        near = near[np.isin(index[near], wanted)]  # Far quicker than numbering all the cells.
    own, wanted = np.split(groups(np.vstack([remembered.indices[near], cells])), [len(near)])
    first, is_hit = np.full(len(near) + len(cells), -1), np.zeros(remembered.size, bool)
    first[own[::-1]], is_hit[near] = near[::-1], np.isin(own, wanted)
    return is_hit, first[wanted]


def digests(contents: Contents, rows: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Of remembered rows, the hashes and the periods that the ledger has."""
    schema, unit = contents.schema, contents.kind.weight_unit
    ids = [id_hashes(mode.ids)[index] for mode, index in zip(schema.modes, rows.indices.T)]
    weights = [np.array([float(f"{w:.15g}") for w in rows.weights * unit])] if schema.weight else []
    periods = np.zeros(rows.size, np.int64)
    if schema.time is not None:
        periods = schema.modes[schema.time].periods[rows.indices[:, schema.time]]
    return row_hashes(ids, [rows.values, *rows.covariates.T, *weights]), periods


def history_without(contents: Contents, gone: int, values: np.ndarray) -> tuple[dict[str, Any], ...]:
    """Without the tables' digests and so many entries, and within the range of the `values` if there are any."""
    history: list[dict[str, Any]] = [table | {"digest": ""} for table in contents.history]
    history[-1]["removed"] = history[-1].get("removed", 0) + gone
    for table in history if len(values) else ():
        table |= {end: float(np.clip(table[end], values.min(), values.max())) for end in ("lowest", "highest")}
    return tuple(history)


def say_what_stays(contents: Contents, unmatched: int) -> None:
    if unmatched and (contents.memory is None or contents.memory.retired):
        log.warning(
            "%s of the cells are not in the model's memory. If it has learned them before, their share in its factors "
            "stays. To remove that too, fit again.",
            f"{unmatched:,}",
        )


def replaced(
    contents: Contents, is_gone: np.ndarray, new: Observations, places: np.ndarray, devices: driver.Devices
) -> Contents:
    """Each `new` row takes its place in the memory, or at the end if that is −1."""
    assert contents.memory is not None and contents.memory.rows is not None
    old, settled = contents.memory.rows, contents.memory.rows.size - contents.memory.pending
    places = np.concatenate([np.flatnonzero(~is_gone), np.where(places < 0, old.size, places)])
    rows = old.only(~is_gone).then(new).only(np.argsort(places, kind="stable"))
    if not rows.size:
        raise InputError("These are all the cells that the model remembers. Delete the model instead.")
    gone, every_value = old.only(is_gone), rows.values[: 0 if contents.memory.retired else None]
    ledger = contents.ledger.without(*digests(contents, gone))
    contents = contents.replace(history=history_without(contents, gone.size, every_value), ledger=ledger)
    contents = contents.with_memory(rows=rows)
    if (time := contents.schema.time) is not None:  # A mistyped date goes with its last entry.
        contents = removal.without_rows(contents, time, removal.emptied(contents, time, gone))
    assert contents.remembered is not None
    return driver.relearned(contents, contents.remembered, int((places >= settled).sum()), devices)


def forget_cells(contents: Contents, source: Any, reading: Reading) -> Contents:
    schema, pieces = contents.schema, [np.zeros((0, len(contents.schema.modes)), int)]
    table, places = schema.open(source, reading, [mode.name for mode in schema.modes])
    readers = [(mode.ids, ModeReader(mode, reading), place) for mode, place in zip(schema.modes, places)]
    for piece in table.pieces():
        pieces.append(np.column_stack([positions(ids, reader.read(piece[place])) for ids, reader, place in readers]))
    if not len(cells := np.concatenate(pieces)):
        raise InputError(f"{table.name} has no rows.")
    is_gone, first = matches(contents.remembered, cells)
    say_what_stays(contents, int(((first < 0) & (cells >= 0).all(1)).sum()))
    if contents.remembered is None or not is_gone.any():
        raise InputError(f"The model remembers no entry of the cells in {table.name}, so it is unchanged.")
    log.info("Removed %s entries; %s of the rows matched no entry.", f"{is_gone.sum():,}", f"{(first < 0).sum():,}")
    return replaced(contents, is_gone, contents.remembered.only(slice(0)), first[:0], None)
