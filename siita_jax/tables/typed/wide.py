"""Wide tables: a column of times and one for each series, or a column of names and one for each measure."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column, Table, looks_numeric, simplified
from siita_jax.tables.cells.frames import is_pandas
from siita_jax.tables.cells.opening import open_table
from siita_jax.tables.reading import Reading, log, quietly
from siita_jax.tables.typed import parts
from siita_jax.tables.typed.dates import are_dates
from siita_jax.tables.typed.numbers import are_truths, is_numeric, plainly, without_missing

SERIES, VALUE, SAMPLE = "series", "value", "sample"
_ROW_NUMBER = r"(|column\d+|unnamed:\d+|index|idx|row|rownames|rowid|id|no\.?|nr|instant)"
_MOST_REPEATED = 0.1  # A few times repeat when clocks go back; more mean that the table is long.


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
    return not any(map(parts.holds_dates, first)) and not (is_default and first and is_named_as_time(first[0]))


def is_named_as_time(column: Column) -> bool:
    return column.name.lower() in ("t", "time", "timestamp", "step", "date", "hour", "day", "week", "month", "year")


def time_headings(headings: Sequence[str]) -> list[str]:
    """Those that are dates, or a run of years; or none, unless they are most of the headings or at least five."""
    found = [heading for heading in headings if re.fullmatch(r"(1[6-9]|2[01])\d\d(\.0)?", heading)]
    are_all_numbers = len(found) == sum(heading.isdigit() or heading in found for heading in headings)
    if (
        len(found) < 3
        or not are_all_numbers
        or len(set(np.sign(np.diff(np.array(found, float))))) > 1
        or len(set(found)) < len(found)
    ):
        found = [
            heading
            for heading in headings
            if (re.search(r"\d", heading) and not re.fullmatch(r"-?[\d.,]+", heading)) or heading.count(".") == 2
        ]
        found = found if are_dates(*found) else [heading for heading in found if are_dates(heading)]
    return found if 2 * len(found) > len(headings) or len(found) >= 5 else []


def month_headings(headings: Sequence[str]) -> list[str]:
    """All twelve, or none."""
    found = [h for h in headings if h.lower()[:3] in parts.MONTHS and h.isalpha() and are_dates(f"1 {h} 2000")]
    return found if len(found) == len(parts.MONTHS) else []


def _has_times_across(row: list[str]) -> bool:
    """A header of years may lie under rows of notes. Its first cell is a word, where a row of readings has a time."""
    if len(row) < 4 or not row[0][:1].isalpha() or re.search(r"\d", row[0]):
        return False
    years = [cell for cell in row if looks_numeric(cell)]
    return bool(month_headings(row)) or (
        len(years) > 2 and time_headings(years) == years and np.ptp(np.diff(np.array(years, float))) == 0
    )


def is_row_number(column: Column) -> bool:
    if not re.fullmatch(_ROW_NUMBER, simplified(column.name)):
        return False
    steps = np.diff(column.text().cast(pl.Float64, strict=False).to_numpy())
    return bool(len(steps) and (steps >= 1).all() and np.median(steps) == 1)


def _are_names(cells: pl.Series) -> bool:
    some = cells.drop_nulls()[:20]
    return bool(len(some)) and not is_numeric(some).any() and not any(map(are_dates, some))


def name_column(table: Table) -> str | None:
    """The first column, if it gives each row a name of its own, and several columns of numbers follow."""
    cells = table.first_piece[0].text()
    is_key = not cells.has_nulls() and cells.is_unique().all() and _are_names(cells)
    with quietly():
        return table.columns[0] if is_key and len(series_columns(table, [0])) > 1 else None


def open_wide(source: Any, reading: Reading, habits: dict[str, Any] | None = None) -> Table:
    """Every column has a name of its own, and a pandas frame's time index is its first."""
    if has_time_index(source):
        index = source.index.to_timestamp() if hasattr(source.index, "to_timestamp") else source.index
        usual = SAMPLE if _are_names(pl.Series(index[:20].astype(str).tolist())) else "time"
        source = source.set_axis(index.rename(usual if index.name is None else index.name)).reset_index()
    table = open_table(source, reading, (), lambda *_: True, habits=habits, other_header=_has_times_across)
    usual = SAMPLE if table.first_piece and _are_names(table.first_piece[0].text()) else "time"
    names = [name or (usual if n == 0 else f"column {n + 1}") for n, name in enumerate(table.columns)]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f'{table.name} has {names.count(twice)} columns called "{twice}".')
    return dataclasses.replace(table, columns=names)


def time_column(table: Table) -> str | None:
    """The first column of dates, or the parts of a time, or a first column of steps; if each row has its own."""
    if not (piece := table.first_piece):
        raise InputError(f"{table.name} has no rows.")
    piece = [dataclasses.replace(column, name=name) for column, name in zip(piece, table.columns)]
    # Reading a first column that only seems to be a time names the cell that is none.
    may_be_first = is_named_as_time(piece[0]) or are_dates(*piece[0].text().drop_nulls()[2:20])
    candidates = parts.found(piece), piece[:1] * (_counts_steps(piece[0]) or may_be_first)
    for found in filter(None, candidates):
        rows = pl.DataFrame({str(n): column.data for n, column in enumerate(found)})
        if rows.n_unique() >= (1 - _MOST_REPEATED) * len(rows):
            break
    else:
        return None
    name = "+".join(column.name for column in found)
    if are_dates(name):
        raise InputError(f'{table.name} starts with "{name}". Give it a header that names the series.')
    return name


def _is_switch(cells: pl.Series) -> bool:
    """A lone letter may as well be a code, such as F for a final reading."""
    return are_truths(cells) and bool((cells.str.len_chars() > 1).all())


def series_columns(table: Table, others: list[int]) -> list[int]:
    """All columns but `others` and those that hold only words, other than true and false."""
    places = []
    for place, column in enumerate(table.first_piece):
        is_unnamed = not column.name or column.name.startswith("Unnamed:")
        if place in (*others, *table.time_parts) or (is_unnamed and not column.text().count()):
            continue
        if is_row_number(column) or parts.is_calendar_part(column):
            log.info(
                '%s: the column "%s" numbers the rows or the times, so it is not a series.', table.name, column.name
            )
            continue
        is_numbers = column.data.dtype.is_numeric() or column.data.dtype == pl.Boolean
        if column.data.dtype == pl.String:
            is_numbers = bool(plainly(column.data).count())
        cells = pl.Series([], dtype=pl.String) if is_numbers else without_missing(column.text()).drop_nulls()
        if cells.is_empty() or is_numeric(cells.head(1)).any() or is_numeric(cells).any() or _is_switch(cells):
            places.append(place)
        else:
            log.info('%s: the column "%s" holds no numbers, so it is not a series.', table.name, column.name)
    return places
