"""A table as named columns, in pieces that remember where each row came from."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.frames import as_text

RowTest = Callable[[list[str]], bool]
HeaderTest = Callable[[list[str], list[list[str]]], bool]


@dataclasses.dataclass(frozen=True)
class Column:
    """A column of one piece. `place` is like "ratings.csv, line", and `lines` holds each row's number."""

    name: str
    data: pl.Series
    place: str
    lines: np.ndarray

    def fail(self, where: Any, problem: str) -> NoReturn:
        """Report the first row for which `where` holds."""
        row = int(np.argmax(np.asarray(where)))
        shown = "" if self.data[row] is None else str(self.data[row])[:80]
        raise InputError(f'{self.place} {self.lines[row]}: "{shown}" in column "{self.name}" {problem}')

    def filter(self, kept: np.ndarray) -> "Column":
        if kept.all():
            return self
        return dataclasses.replace(self, data=self.data.filter(kept), lines=self.lines[kept])

    def distinct(self) -> tuple["Column", np.ndarray]:
        """The first of each distinct cell, and which of those each row has. Ids and times repeat many times."""
        if len(self.data) == 1:
            return self, np.zeros(1, np.int64)
        data = self.text() if self.data.dtype.is_nested() or self.data.dtype in (pl.Object, pl.Null) else self.data
        frame = data.alias("cell").to_frame().with_row_index()
        firsts = frame.select(pl.col("index").min().over("cell")).to_series().to_numpy()
        is_first = firsts == np.arange(len(firsts))
        return self.filter(is_first), (np.cumsum(is_first) - 1)[firsts]

    def text(self) -> pl.Series:
        """The cells as trimmed text, with null for a blank."""
        try:
            text = as_text(self.data).str.strip_chars()
            return text.set((text == "").fill_null(False), None)
        except pl.exceptions.PolarsError:
            self.fail([True], f"has the type {self.data.dtype}, which cannot be read as text.")


class Settled(Column):
    """Cells that have been read already: periods, ids or numbers."""


class Marks(NamedTuple):
    """How a table spells its numbers.

    Its delimiter and the `usual` mark of a model's earlier tables hint at the decimal mark.
    The `missing` cells are blank.
    """

    delimiter: str = ","
    usual: str | None = None
    missing: tuple[str, ...] = ()


class Pieces:
    """Calling it gives a table's pieces. Those that were only looked at are kept, so that they are parsed once."""

    def __init__(self, read: Callable[[], Iterator[list[Column]]]) -> None:
        self._read, self._rest = read, read()
        self._ahead: list[list[Column]] = []
        self.place = ""  # Of the latest piece.

    def look(self) -> Iterator[list[Column]]:
        yield from list(self._ahead)
        for piece in self._rest:
            self._ahead.append(piece)
            yield piece

    def __call__(self) -> Iterator[list[Column]]:
        ahead, rest, self._ahead, self._rest = self._ahead, self._rest, [], self._read()
        while piece := (ahead.pop(0) if ahead else next(rest, None)):
            self.place = piece[0].place
            yield piece


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    columns: list[str]
    pieces: Pieces
    has_header: bool = True
    marks: Marks = Marks()  # noqa: RUF009
    time_parts: tuple[int, ...] = ()  # If there are any, the last column is not the file's, but joins these.
    title: tuple[tuple[str, ...], ...] = ()  # The cells of the lines above the table.
    is_text: bool = False  # It is a delimited file, in which an apostrophe may guard a cell.

    @property
    def own_width(self) -> int:
        return len(self.columns) - bool(self.time_parts)

    @property
    def first_piece(self) -> list[Column]:
        """Empty if there are no rows."""
        return next(self.pieces.look(), [])

    @property
    def first_place(self) -> str:
        return self.pieces.place or f"{self.name}, row"

    def has(self, column: str) -> bool:
        return simplified(column) in map(simplified, self.columns)

    def find(self, column: str) -> int:
        """A column's index, from its name or its position from 1."""
        for same in (str, simplified):
            matches = [n for n, name in enumerate(self.columns) if same(name) == same(column)]
            if len(matches) > 1:
                raise InputError(f'{self.name} has {len(matches)} columns called "{column}".')
            if matches:
                return matches[0]
        if is_position(column) and 1 <= int(column) <= len(self.columns):
            return int(column) - 1
        raise InputError(
            f'{self.name} has no column "{column}"; it has {", ".join(self.columns[:30])}. Without a header, '
            "name the columns with --columns, or give their positions, from 1."
        )


def listed(name: str, items: Any) -> Column:
    """Ids given in a call, as a column."""
    data = pl.Series(name, list(items), strict=False)
    return Column(name, data, "the ids given, number", 1 + np.arange(len(data)))


@functools.lru_cache(maxsize=4096)
def simplified(name: str) -> str:
    return re.sub(r"[\s_\-\u200b]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("#'")


def is_position(column: str) -> bool:
    return column.isascii() and column.isdigit()


def looks_numeric(cell: str) -> bool:
    return re.fullmatch(r"[+\-−]?[\d.,' ]*\d\.?([eE][+-]?\d+)?", cell.strip()) is not None
