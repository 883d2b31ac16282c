"""A user's table as a `Dataset` to evaluate on, and any `Dataset` as a table."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from siita_jax.datasets.dataset import Dataset, even_growth
from siita_jax.datasets.table import Table, opened
from siita_jax.errors import InputError
from siita_jax.tables.entries.panels import Cells
from siita_jax.tables.modes.arrays import TIMES
from siita_jax.tables.modes.attaching import with_sides
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.schema import Mode, Schema
from siita_jax.tables.reading import Reading, log

_MOST_ABSENT = 2**20  # Periods. Each costs a learner a row.
_WITH_OFFSETS = {"auto", "bayesian", "temporal", "logistic", "implicit"}  # The others need a constant feature.


def _with_ids(mode: Mode, column: pl.Series) -> Mode:
    """Numbers go in their order, and other ids as they first occur. A period without entries keeps its place."""
    ids = column.unique(maintain_order=True)
    numbers = ids.cast(pl.Int64 if mode.unit else pl.Float64, strict=False)
    if numbers.has_nulls():
        return dataclasses.replace(mode, ids=ids)
    ids, ordered = ids.gather(np.argsort(numbers.to_numpy(), kind="stable")), np.sort(numbers.to_numpy())
    if mode.unit and np.ptp(ordered) > len(ids) + _MOST_ABSENT:
        log.info(
            'Too many periods of "%s" are absent to give each a row, so learners get the others in order.', mode.name
        )
    elif mode.unit:
        ids = pl.Series(np.arange(ordered[0], ordered[-1] + 1)).cast(pl.String)
    return dataclasses.replace(mode, ids=ids)


def _per_entry(table: Table, given: Any, is_entry: np.ndarray) -> np.ndarray:
    """From a column's name, or from a value for each row of the table."""
    if not isinstance(given, str):
        return own[is_entry] if (own := np.asarray(given)).shape == is_entry.shape else own
    if np.isnan(numbers := table.numbers(given)[is_entry]).any():
        raise InputError(f'Column "{given}" needs a number in every row.')
    return numbers


def table_dataset(
    source: Any,
    modes: Sequence[str] | None,
    value: str | None,
    reading: Reading,
    methods: Sequence[Any],
    test: Sequence[Any] = (),
    steps: Any = None,
    **arguments: Any,
) -> Dataset:
    """With side matrices that suit these methods. The time mode goes last. `arguments` are those of `Model.fit`."""
    is_a_mode = isinstance(steps, str) and steps in (
        name for mode in modes or () for name in (mode, mode.rpartition(":")[0])
    )
    marks = [own for own in (*test, None if is_a_mode else steps) if isinstance(own, str)]
    shaped = opened(source, modes, value, reading, arguments, marks)
    has_arrays = any(own is not None and not isinstance(own, str) for own in (*test, steps))
    if has_arrays and (shaped.reading.repeats or shaped.reading.absent):
        raise InputError("With `repeats` or `absent`, the rows are rearranged. So give `test` and `steps` as columns.")
    table = Table.read(shaped, arguments)
    if not (is_entry := ~np.isnan(table.cells.values)).any():
        raise InputError(f"{shaped.table.name} has no row with a value.")
    folds = [_per_entry(table, own, is_entry) for own in test]
    for name, fold in zip(test, folds):
        if isinstance(name, str) and set(fold) != {0, 1}:
            raise InputError(f'Column "{name}" must be 1 on the test rows, and 0 on the others.')
    cells = table.cells.only(is_entry)
    schema = dataclasses.replace(cells.schema, modes=tuple(map(_with_ids, cells.schema.modes, cells.ids)))
    side, chosen = arguments.get("side"), arguments.get("side_columns") or {}
    schema = with_sides(schema, side, shaped.reading, "nn_siita" in methods, chosen)
    order = sorted(range(len(schema.modes)), key=lambda n: n == schema.time)
    schema = dataclasses.replace(schema, modes=tuple(schema.modes[n] for n in order))
    indices = np.stack([positions(mode.ids, cells.ids[n]) for n, mode in zip(order, schema.modes)], 1)
    steps = (
        indices[:, schema.find(steps)] if is_a_mode else None if steps is None else _per_entry(table, steps, is_entry)
    )
    needs_constant = not set(methods) <= _WITH_OFFSETS
    return Dataset(
        Path(shaped.table.name).name,
        tuple(mode.name for mode in schema.modes),
        schema.shape,
        indices.astype(np.int32),
        cells.values,
        tuple(m.side and m.side.for_rows(m.ids, len(m.side.features), needs_constant) for m in schema.modes),
        start=even_growth(schema.shape),
        increment=even_growth(schema.shape),
        streaming_steps=np.unique(indices[:, -1], return_inverse=True)[1],
        folds=tuple(folds),
        arrival=None if steps is None else np.unique(steps, return_inverse=True)[1],
        source=(dataclasses.replace(table, cells=cells), schema),
    )


def as_table(data: Dataset) -> tuple[Table, Schema]:
    """The entries as a `Model` takes them, and the id of each row of each mode.

    Where there was no table, the ids are the indices. The last mode is then the time, if there are three or more or
    its name says so.
    """
    side = {mode: matrix for mode, matrix in zip(data.modes, data.side) if matrix is not None}
    if data.source:
        table, schema = data.source
        own = table.cells.schema
        kept = {
            name: {key: given[key] for key in given if own.modes[own.find(key)].name in side}
            for name, given in table.arguments.items()
            if name in ("side", "side_columns") and given
        }
        return dataclasses.replace(table, arguments=table.arguments | kept), schema
    modes = [Mode(name, ids=pl.Series(np.arange(rows)).cast(pl.String)) for name, rows in zip(data.modes, data.shape)]
    if len(modes) > 2 or modes[-1].name.lower() in TIMES:
        modes[-1] = dataclasses.replace(modes[-1], unit="step", calendar=False)
    schema = Schema(tuple(modes), "_".join([*data.modes, "value"]))
    ids, count = [mode.ids.gather(index) for mode, index in zip(modes, np.asarray(data.indices).T)], len(data.values)
    cells = Cells(schema, ids, np.asarray(data.values, float), np.zeros((count, 0)), 1 + np.arange(count))
    return Table(cells, schema.as_arguments() | {"side": side}), schema
