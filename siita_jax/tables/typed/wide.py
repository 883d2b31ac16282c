"""Wide tables, which have a column of times and a column for each series."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column, Table
from siita_jax.tables.cells.frames import is_pandas
from siita_jax.tables.cells.opening import open_table
from siita_jax.tables.reading import Reading, log
from siita_jax.tables.typed.dates import are_dates
from siita_jax.tables.typed.numbers import are_truths, is_numeric, plainly, without_missing

SERIES, VALUE = "series", "value"
NAME_THE_COLUMNS = "Name the columns: the modes (--modes=user,item,date:week) and the value (--value=rating)."
_MOST_REPEATED = 0.1  # A few times repeat when clocks go back; more mean that the table is long.


def _is_dates(column: Column) -> bool:
    if column.data.dtype.is_numeric():
        return False
    return column.data.dtype in (pl.Date, pl.Datetime) or are_dates(*column.text().drop_nulls().head(20))


def _counts_steps(column: Column) -> bool:
    numbers = column.text().cast(pl.Float64, strict=False).to_numpy()
    steps = np.diff(numbers)
    return bool((numbers == np.round(numbers)).all() and ((steps > 0).all() or (steps < 0).all()))


def has_time_index(source: Any) -> bool:
    """Whether a pandas frame's times are its index: that has a name or holds dates, or no column holds dates."""
    if not is_pandas(source) or source.index.nlevels > 1:
        return False
    if source.index.dtype.kind == "M" or hasattr(source.index, "to_timestamp"):
        return True
    first = open_table(source.head(20).reset_index(drop=True), Reading(), (), lambda *_: True).first_piece
    is_default = source.index.name is None and source.index.dtype.kind in "iu"
    return not any(map(_is_dates, first)) and not (is_default and first and _is_named_as_time(first[0]))


def _is_named_as_time(column: Column) -> bool:
    return column.name.lower() in ("t", "time", "timestamp", "step", "date", "hour", "day", "week", "month", "year")


def open_wide(source: Any, reading: Reading, habits: dict[str, str] | None = None) -> Table:
    """Every column has a name of its own, and a pandas frame's time index is its first."""
    if has_time_index(source):
        index = source.index.to_timestamp() if hasattr(source.index, "to_timestamp") else source.index
        source = source.set_axis(index.rename("time" if index.name is None else index.name)).reset_index()
    table = open_table(source, reading, (), lambda *_: True, habits=habits)
    names = [name or ("time" if n == 0 else f"column {n + 1}") for n, name in enumerate(table.columns)]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f'{table.name} has {names.count(twice)} columns called "{twice}".')
    return dataclasses.replace(table, columns=names)


def time_column(table: Table) -> str:
    """The first column of dates or, without one, a first column that counts steps."""
    if not (piece := table.first_piece):
        raise InputError(f"{table.name} has no rows.")
    place = next((n for n, column in enumerate(piece) if _is_dates(column)), 0 if _counts_steps(piece[0]) else None)
    if place is None or piece[place].data.n_unique() < (1 - _MOST_REPEATED) * len(piece[place].data):
        raise InputError(f"{table.name} is not a wide table, with a row for each time. {NAME_THE_COLUMNS}")
    if are_dates(table.columns[place]):
        raise InputError(f'{table.name} starts with "{table.columns[place]}". Give it a header that names the series.')
    return table.columns[place]


def _is_switch(cells: pl.Series) -> bool:
    """A lone letter may as well be a code, such as F for a final reading."""
    return are_truths(cells) and bool((cells.str.len_chars() > 1).all())


def series_columns(table: Table, others: list[int]) -> list[int]:
    """All columns but `others` and those that hold only words, other than true and false."""
    places = []
    for place, column in enumerate(table.first_piece):
        if place in others:
            continue
        is_numbers = column.data.dtype.is_numeric() or column.data.dtype == pl.Boolean
        if column.data.dtype == pl.String:
            is_numbers = bool(plainly(column.data).count())
        cells = pl.Series([], dtype=pl.String) if is_numbers else without_missing(column.text()).drop_nulls()
        if cells.is_empty() or is_numeric(cells.head(1)).any() or is_numeric(cells).any() or _is_switch(cells):
            places.append(place)
        else:
            log.info('%s: the column "%s" holds no numbers, so it is not a series.', table.name, column.name)
    if not places:
        raise InputError(f"{table.name} has no column of numbers beside its times. {NAME_THE_COLUMNS}")
    return places
