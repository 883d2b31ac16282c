"""From the columns that a user names, or leaves to be found, to a schema and its open table."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.tables.cells import tensor_files
from siita_jax.tables.cells.columns import Column, Table, is_position
from siita_jax.tables.cells.opening import PIECE_ROWS, open_table
from siita_jax.tables.cells.sources import is_frostt, steady
from siita_jax.tables.cells.tensors import Tensor, is_tensor
from siita_jax.tables.modes import advice, arrays, shapes
from siita_jax.tables.modes.ids import NO_IDS
from siita_jax.tables.modes.schema import NUMBER, Mode, ModeReader, Schema
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tables.reading import Reading, log
from siita_jax.tables.typed import parts, periods, units, wide
from siita_jax.tables.typed.covariates import CATEGORY, holds_categories
from siita_jax.tables.typed.extremes import KINDS
from siita_jax.tables.typed.numbers import is_numeric, without_missing

Names = str | Sequence[str] | None


class _Unnamed(InputError):
    """Too few columns were named."""


def _listed(names: Names) -> list[str]:
    return [str(name).strip() for name in (names.split(",") if isinstance(names, str) else names or ())]


def _mode(text: str) -> Mode:
    name, _, suffix = text.rpartition(":")
    if name and suffix == NUMBER:
        return Mode(name, origin=0.0)
    unit = units.parsed(suffix) if name else None
    return Mode(name, unit) if unit else Mode(text)


def _refuse_unknown_units(modes: Sequence[Mode]) -> None:
    """For names that match no column."""
    for mode in modes:
        name, _, suffix = mode.name.rpartition(":")
        if name and not mode.unit and suffix.isalpha() and suffix.islower():
            raise InputError(
                f'"{suffix}" in "{mode.name}" is not a unit of time; choose from {", ".join(units.NAMES)}, '
                f"a multiple such as 10min, or {units.FOUND} to have the spacing found. For a mode of numbers, "
                f"write :{NUMBER}."
            )


def _with_named_columns(source: Any, schema: Schema, reading: Reading) -> Shaped:
    """A name that matches a column, such as "item:token" or "sold:day", wins over its reading as a unit."""
    try:
        return shapes.shape_of(source, schema, reading)
    except InputError as error:
        _refuse_unknown_units([mode for mode in schema.modes if f'no column "{mode.name}"' in str(error)])
        if schema.time is None or f'no column "{(time := schema.modes[schema.time]).name}"' not in str(error):
            raise
        with contextlib.suppress(InputError):
            return shapes.shape_of(
                source, schema.with_mode(schema.time, name=f"{time.name}:{time.unit}", unit=None), reading
            )
        raise


def opened(source: Any, modes: Names, value: Any, reading: Reading) -> Any:
    """A `Tensor`, or else the table."""
    modes = _listed(modes)
    by_position = bool(modes) and all(is_position(str(name).partition(":")[0]) for name in [*modes, value or "1"])
    return tensor_files.opened(steady(source), reading, len(modes), by_position and value is not None)


def open_more(source: Any, schema: Schema, reading: Reading, append: str | None = None) -> Shaped:
    """A table or a tensor for a model that has this schema."""
    is_table = bool(schema.columns) and all(map(is_position, schema.columns)) and not is_frostt(steady(source))
    is_in_memory, source = is_tensor(source), tensor_files.opened(steady(source), reading, len(schema.modes), is_table)
    if isinstance(source, Tensor):
        # A sparse tensor's file lists its cells, as a table does.
        lacks_ids = (is_in_memory or source.is_dense) and all(labels is None for labels in source.labels)
        shaped = arrays.shaped(arrays.continued(source, schema, append), schema, reading)
        return dataclasses.replace(shaped, lacks_ids=lacks_ids)
    if append is not None:
        raise InputError("--append is for arrays, whose rows have no ids. A table's new ids are added anyway.")
    return _with_categories(shapes.with_meanings(shapes.shape_of(source, schema, reading)), is_first=False)


def _spacing(shaped: Shaped, time: int) -> str:
    """From the table's first rows."""
    schema, table, frames, fine = shaped.schema, shaped.table, [], []
    mode, others = (
        schema.modes[time],
        [n for n in shaped.keys[: len(schema.modes)] if n not in (None, shaped.keys[time])],
    )
    reader, place = ModeReader(mode, shaped.reading), shaped.keys[time]
    if place is None:
        headings = pl.Series([table.columns[n] for n in shaped.values])
        pieces = iter([[Column(mode.name, headings, f"{table.name}, column", 1 + np.array(shaped.values))]])
    else:
        pieces = ([piece[n] for n in (place, *others) if n is not None] for piece in table.pieces.look())
    for piece in pieces:
        time_column, *ids = (column.filter(piece[0].text().is_not_null().to_numpy()) for column in piece)
        if len(time_column.data):
            frames.append(
                pl.DataFrame({**{str(n): c.text() for n, c in enumerate(ids)}, "t": reader.read_typed(time_column)})
            )
            if (own := reader.mode(NO_IDS)).calendar:
                micros = frames[-1]["t"] * 10**6 + periods.microseconds(time_column, own.time_numbers)
                fine.append(frames[-1].with_columns(t=micros))
        if sum(map(len, frames)) >= PIECE_ROWS:
            break
    if not frames:
        raise InputError(f'{table.name} has no time in column "{mode.name}".')
    frame = pl.concat(frames, how="vertical_relaxed").sort(pl.all())
    same_series = pl.all_horizontal(True, *(pl.col(c).eq_missing(pl.col(c).shift()) for c in frame.columns[:-1]))
    gaps = frame.select(pl.col("t").diff().filter(same_series & (pl.col("t").diff() > 0))).to_series().to_numpy()
    unit = units.spacing(frame["t"].to_numpy(), gaps, bool(reader.mode(NO_IDS).calendar))
    if fine:
        frame = pl.concat(fine).sort(pl.all())
        steps = frame.select(pl.col("t").diff().filter(same_series & (pl.col("t").diff() > 0))).to_series().to_numpy()
        unit = units.fine_spacing(steps) or unit
    log.info(
        'Took the times in "%s" by %s. To choose another spacing, write it like "%s:day".', mode.name, unit, mode.name
    )
    return unit


def _refuse_unused_numbers(shaped: Shaped) -> None:
    """A forgotten --value must not turn ratings into clicks."""
    table, places = shaped.table, shaped.keys
    for place, column in enumerate(table.first_piece):
        if place in (*places, *table.time_parts) or not column.name.strip() or column.name.startswith("Unnamed:"):
            continue
        cells = without_missing(column.text()).drop_nulls()
        if column.data.dtype == pl.Boolean or (len(cells) and is_numeric(cells).all()):
            raise InputError(
                f'{table.name} has numbers in column "{column.name}". To learn them, pass --value={column.name}; '
                "to learn only which rows occur, pass --kind=implicit."
            )


def _with_categories(shaped: Shaped, is_first: bool) -> Shaped:
    """A covariate's kind stays open for as long as it has had one cell only, such as "none" or 0."""
    schema, found, constants = shaped.schema, [], {}
    for name, place in zip(schema.covariates, shaped.keys[len(schema.modes) :]):
        if name in schema.categories or not (is_first or name in schema.constants) or not shaped.table.first_piece:
            continue
        cells = (column := shaped.table.first_piece[place or 0]).text().fill_null("")
        others = cells != (constant := schema.constants.get(name, cells[0]))
        if holds_categories(column if is_first else column.filter(others.to_numpy())):
            log.info('The covariate "%s" holds words, so each of them gets an effect of its own.', name)
            found.append(name)
        elif not others.any():
            constants[name] = constant
    return shaped.with_schema(dataclasses.replace(schema, categories=(*schema.categories, *found), constants=constants))


def named_schema(
    modes: Names,
    value: str | int | None,
    covariates: Names = (),
    *,
    kind: str | None = None,
    weight: str | int | None = None,
    may_lack_value: bool = False,
) -> Schema:
    """Modes are `column`, or `column:unit` for a time. With one mode and no value, the table is wide."""
    if kind not in (None, *KINDS):
        raise InputError(f'There is no kind "{kind}"; choose from {", ".join(KINDS)}.')
    named = list(map(_mode, _listed(modes)))
    is_presence = may_lack_value and value is None and len(named) > 1 and kind in (None, "implicit")
    if not named or (value is None and not is_presence and (len(named) > 1 or kind == "implicit")):
        raise _Unnamed("Name the columns of ids with --modes, and that of the values with --value.")
    if len(named) > 1:
        limits.check_shape(np.ones(len(named), int).tolist())
    if sum(mode.unit is not None for mode in named) > 1:
        raise InputError("Only one mode can be a time; give the others without a unit.")
    shared: dict[str, Any] = {
        "covariates": tuple(name.removesuffix(CATEGORY) for name in _listed(covariates)),
        "categories": tuple(name.removesuffix(CATEGORY) for name in _listed(covariates) if name.endswith(CATEGORY)),
        "weight": None if weight is None else str(weight),
    }
    if is_presence:
        return Schema(tuple(named), "", kind="implicit", **shared)
    if value is None:
        return Schema((Mode(wide.SERIES), *named), wide.VALUE, wide=True, kind=kind, **shared)
    return Schema(tuple(named), str(value), kind=kind, **shared)


def _unnamed(table: Table, reading: Reading, covariates: Names, **about: Any) -> Shaped:
    """A table whose shape is plain: it has a column for each time, or a row for each."""
    months, piece = wide.month_headings(table.columns), table.first_piece
    has_time_first = bool(piece) and (parts.holds_dates(piece[0]) or wide.is_named_as_time(piece[0]))
    if (headings := months or wide.time_headings(table.columns)) and piece and (months or not has_time_first):
        notes = [
            dataclasses.replace(c, name=name)
            for c, name in zip(piece, table.columns[: table.columns.index(headings[0])])
        ]
        ids = advice.ids_among(
            [column for column in notes if not (months and parts.role_of(column) == "year")], bool(months)
        )
        time = (
            "month:month"
            if months
            else "year:year"
            if headings[0][:4] == headings[0].removesuffix(".0")
            else "date:time"
        )
        modes = [*(column.name for column in ids), time]
        log.info("%s has a column for each time. Read it with --modes=%s.", table.name, ",".join(modes))
        has_blanks = any(column.text().has_nulls() for column in ids)
        reading, schema = (
            reading.or_else({"blank_ids": "keep"} if has_blanks else {}),
            named_schema(modes, wide.VALUE, covariates, **about),
        )
        return shapes.by_time(schema, reading, table, time.split(":")[0], headings)
    rows = f"{name}:{units.FOUND}" if (name := wide.time_column(table)) else wide.name_column(table)
    if rows is None:
        raise InputError(
            f"{table.name} is not a wide table, with a row for each time or each name. {advice.what_to_pass(table)}"
        )
    return shapes.by_series(named_schema([rows], None, covariates, **about), reading, table)


def open_new(
    source: Any, modes: Names, value: str | int | None, reading: Reading, covariates: Names = (), **about: Any
) -> Shaped:
    """A table that no model has seen. A wide one or a tensor needs nothing named; `about` is for `named_schema`."""
    source = opened(source, modes, value, reading)
    if isinstance(source, Tensor):
        named = value or (str(len(source.shape) + 1) if source.first else source.value)
        schema = named_schema(modes or arrays.usual_modes(source), named, covariates, **about)
        _refuse_unknown_units(schema.modes)
        shaped = arrays.shaped(source, schema, reading)
    elif modes is None and is_frostt(source):
        table = open_table(source, reading, (), lambda *_: False)
        order = len(table.columns) - 1
        schema = named_schema([str(n + 1) for n in range(order)], order + 1, covariates, **about)
        shaped = shapes.long(schema, reading, table)
    elif modes is None and value is None:
        shaped = _unnamed(wide.open_wide(source, reading), reading, covariates, **about)
    else:
        try:
            schema = named_schema(modes, value, covariates, **about)
        except _Unnamed:
            raise InputError(advice.what_to_pass(wide.open_wide(source, reading))) from None
        shaped = _with_named_columns(source, schema, reading)
    shaped = (
        shaped if isinstance(source, Tensor) else shapes.with_meanings(shaped)
    )  # An array marks its holes with NaN.
    schema = (shaped := _with_categories(shaped, is_first=True)).schema
    if not schema.value and about.get("kind") is None:
        _refuse_unused_numbers(shaped)
    if schema.time is None or schema.modes[schema.time].unit != units.FOUND:
        return shaped
    return shaped.with_schema(schema.with_mode(schema.time, unit=_spacing(shaped, schema.time)))
