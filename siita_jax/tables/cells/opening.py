"""Opening any table that a user may have."""

import dataclasses
import functools
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.arrow import in_plain_types
from siita_jax.tables.cells.columns import Column, HeaderTest, Marks, Pieces, RowTest, Table, is_position, simplified
from siita_jax.tables.cells.frames import as_frame
from siita_jax.tables.cells.layouts import Sheet, table_of
from siita_jax.tables.cells.sources import TYPED, File, Files, readable, steady
from siita_jax.tables.cells.text import TextFile
from siita_jax.tables.cells.workbooks import read_sheet
from siita_jax.tables.reading import UNNAMED, Reading

PIECE_ROWS = 2**19


def open_table(
    source: Any,
    reading: Reading,
    names: Sequence[str],
    is_header: HeaderTest,
    label: str = UNNAMED,
    habits: Mapping[str, Any] | None = None,
    other_header: RowTest | None = None,
) -> Table:
    """Open files or a frame. `habits` holds the decimal mark of a model's earlier tables.

    The header is the first row that holds all of `names`, or passes `other_header`. Failing that,
    `is_header(row, rows below)` is asked about the first row under any title.
    """
    source, habits = steady(source), habits or {}
    if isinstance(source, Files):
        wanted = {simplified(name) for name in names if not is_position(name)}

        def recognises(row: list[str]) -> bool:
            return (bool(wanted) and wanted <= set(map(simplified, row))) or bool(other_header and other_header(row))

        tables = [_open_file(file, reading, names, recognises, is_header) for file in source]
        table = tables[0] if len(tables) == 1 else _joined(str(source), tables, names)
    else:
        table = _typed(label, as_frame(source))
    marks = table.marks._replace(usual=habits.get("decimal"), missing=reading.missing_values or ())
    return dataclasses.replace(table, marks=marks)


def _open_file(file: File, reading: Reading, names: Sequence[str], recognises: RowTest, is_header: HeaderTest) -> Table:
    with readable(file):
        with file.open() as opened:
            start = opened.read(256)
        if start.startswith(TYPED):
            return _typed(str(file), _scanned(file, pl.scan_parquet if start.startswith(TYPED[0]) else pl.scan_ipc))
        if re.match(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"', start):
            return _typed(str(file), as_frame(_from_json(file)))
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            records = read_sheet(file, reading.sheet, recognises)
            return table_of(Sheet(file, "row", lambda: iter([records])), reading, names, recognises, is_header)
        text = TextFile(file, reading, recognises)
        table = table_of(
            Sheet(file, "line", text.records, text.may_have_row_names), reading, names, recognises, is_header
        )
        return dataclasses.replace(table, marks=Marks(text.delimiter), is_text=True)


def _scanned(file: File, scan: Callable[..., pl.LazyFrame]) -> pl.LazyFrame:
    own = scan(file.path if file.is_typed else file.content(), glob=False, hive_partitioning=False)
    if file.partitions is None:
        return own
    hidden = {"hidden_file_prefix": [".", "_"]} if scan is pl.scan_parquet else {}
    whole = functools.partial(
        scan, file.partitions, glob=not file.partitions.is_dir(), hive_partitioning=True, **hidden
    )
    # As text, or the folder store=007 would give the store 7.
    frame = whole(hive_schema=dict.fromkeys(whole().collect_schema(), pl.String) | own.collect_schema())
    above = {part.partition("=")[0] for part in file.partitions.parts if "=" in part and "*" not in part}
    return frame.drop(above - set(own.collect_schema()), strict=False)


def _from_json(file: File) -> Any:
    """JSON lines, a list of records, or the forms in which pandas writes a frame."""
    text, documents, at = file.content().decode("utf-8-sig").strip(), [], 0
    decoder, space = json.JSONDecoder(), re.compile(r"\s*")
    try:
        while at < len(text):
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
            at += len(space.match(text, at)[0])  # type: ignore[index]
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{file}, line {getattr(error, 'lineno', 1)}: not valid JSON ({getattr(error, 'msg', error)})."
        ) from None
    if len(documents) > 1 or isinstance(whole := documents[0], list):
        return documents if len(documents) > 1 else whole
    if {"columns", "data"} <= whole.keys():
        return [dict(zip(whole["columns"], row)) for row in whole["data"]]
    lists = [value for value in whole.values() if isinstance(value, list) and value and isinstance(value[0], dict)]
    if len(lists) == 1:
        return lists[0]
    if all(isinstance(value, dict) for value in whole.values()):
        rows = dict.fromkeys(row for column in whole.values() for row in column)
        return {name: list(map(column.get, rows)) for name, column in whole.items()}
    return whole if all(isinstance(value, list) for value in whole.values()) else [whole]


def _typed(name: str, source: pl.DataFrame | pl.LazyFrame) -> Table:
    frame = in_plain_types(source, name)

    def pieces() -> Iterator[list[Column]]:
        with readable(name):
            count = frame.height if isinstance(frame, pl.DataFrame) else frame.select(pl.len()).collect().item()
            for first in range(0, count, PIECE_ROWS):
                piece = frame.slice(first, PIECE_ROWS)
                piece = piece if isinstance(piece, pl.DataFrame) else piece.collect()
                rows = first + 1 + np.arange(piece.height)
                yield [Column(series.name, series, f"{name}, row", rows) for series in piece]

    return Table(name, frame.collect_schema().names(), Pieces(pieces))


def _joined(name: str, tables: list[Table], wanted: Sequence[str]) -> Table:
    """One after another, with columns matched by name. A file may lack those that are not wanted."""
    columns = list(tables[0].columns)
    for table in tables[1:]:
        columns += [c for c in table.columns if simplified(c) not in map(simplified, columns) and table.has_header]
    for table in tables:
        for column in filter(lambda column: any(other.has(column) for other in tables), wanted):
            table.find(column)

    def pieces() -> Iterator[list[Column]]:
        for table in tables:
            if table.columns == columns or not (table.has_header and tables[0].has_header):
                places = [n if n < len(table.columns) else None for n in range(len(columns))]
            else:
                places = [table.find(column) if table.has(column) else None for column in columns]
            for piece in table.pieces():
                blank = pl.Series(dtype=pl.String).extend_constant(None, len(piece[0].data))
                found = (blank if place is None else piece[place].data for place in places)
                yield [dataclasses.replace(piece[0], name=column, data=data) for column, data in zip(columns, found)]

    return dataclasses.replace(tables[0], name=name, columns=columns, pieces=Pieces(pieces))
