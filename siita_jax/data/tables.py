"""Any table a user may have, as named columns in pieces that remember where each row came from."""

import collections
import contextlib
import dataclasses
import functools
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import fastexcel
import numpy as np
import polars as pl

from siita_jax.data.frames import as_frame, as_text
from siita_jax.data.reading import Reading, log
from siita_jax.data.text import SAMPLE_ROWS, Records, TextFile
from siita_jax.errors import InputError

PIECE_ROWS = 2**19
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
        return dataclasses.replace(self, data=self.data.filter(kept), lines=self.lines[kept])

    def text(self) -> pl.Series:
        """The cells as trimmed text, with null for a blank."""
        return as_text(self.data).str.strip_chars().replace("", None)


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    columns: list[str]
    pieces: Callable[[], Iterator[list[Column]]]
    has_header: bool = True
    semicolons: bool = False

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


def simplified(name: str) -> str:
    return re.sub(r"[\s_\-\u200b]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("#")


def is_position(column: str) -> bool:
    return column.isascii() and column.isdigit()


def looks_numeric(cell: str) -> bool:
    return re.fullmatch(r"[+\-−]?[\d.,' ]*\d\.?([eE][+-]?\d+)?", cell.strip()) is not None


@contextlib.contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, UnicodeError, zlib.error, pl.exceptions.PolarsError, fastexcel.FastExcelError) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise InputError(f"Could not read {path}: {cause}.") from None


def open_table(
    source: Any, reading: Reading, names: Sequence[str], is_header: HeaderTest, label: str = "the table"
) -> Table:
    """Open a path, a frame or an array.

    The header is the first row that holds all of `names`. Failing that, `is_header(row, rows below)` is asked
    about the first row under any title.
    """
    if not isinstance(source, str | Path):
        return _typed(label, as_frame(source).lazy())
    path = Path(source)
    wanted = {simplified(name) for name in names if not is_position(name)}

    def recognises(row: list[str]) -> bool:
        return bool(wanted) and wanted <= set(map(simplified, row))

    with _readable(path):
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file.")
        with path.open("rb") as file:
            magic = file.read(4)
        if magic == b"PAR1":
            return _typed(str(path), pl.scan_parquet(path, glob=False))
        if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            sheet = _sheet(path, reading.sheet, recognises)
            return _untyped(path, "row", lambda: iter([sheet]), reading, recognises, is_header)
        text = TextFile(path, reading, recognises)
        table = _untyped(path, "line", text.records, reading, recognises, is_header)
        return dataclasses.replace(table, semicolons=text.delimiter == ";")


def _typed(name: str, frame: pl.LazyFrame) -> Table:
    def pieces() -> Iterator[list[Column]]:
        with _readable(Path(name)):
            for first in range(0, frame.select(pl.len()).collect().item(), PIECE_ROWS):
                piece = frame.slice(first, PIECE_ROWS).collect()
                rows = first + 1 + np.arange(piece.height)
                yield [Column(series.name, series, f"{name}, row", rows) for series in piece]

    return Table(name, frame.collect_schema().names(), pieces)


def _sheet(path: Path, chosen: str | None, recognises: Callable[[list[str]], bool]) -> Records:
    book = fastexcel.read_excel(path.read_bytes())
    sheets = {}
    for name in [chosen] if chosen else book.sheet_names:
        load = functools.partial(book.load_sheet, name, header_row=None, skip_rows=0)
        texts = load(dtypes="string").to_polars()
        if texts.is_empty():
            continue
        # As text, numbers come rounded to nine decimals, so fractions are taken from a second reading.
        exact = [
            pl.when(pl.col(c.name).str.contains(r"^-?\d+(\.\d+)?$") & (c != c.round()))
            .then(c.cast(pl.String))
            .otherwise(c.name)
            .fill_null("")
            for c in load(dtypes="float").to_polars()
        ]
        sheets[name] = Records(texts.select(pl.concat_list(exact)).to_series(), 1 + np.arange(texts.height))
    fitting = [name for name, sheet in sheets.items() if any(map(recognises, sheet.cells.head(SAMPLE_ROWS).to_list()))]
    if len(fitting) > 1:
        raise InputError(f"{path} has the columns on several sheets: {', '.join(fitting)}. Choose one with --sheet.")
    if not sheets:
        raise InputError(f"{path} is empty.")
    name = (fitting or list(sheets))[0]
    if len(sheets) > 1:
        log.info('%s: read the sheet "%s".', path, name)
    return sheets[name]


def _filled(records: Records) -> Records:
    kept = records.cells.list.join("").str.contains(r"\S").to_numpy()
    return Records(records.cells.filter(kept), records.lines[kept])


def _first_row(rows: list[list[str]]) -> int:
    """Where the table begins: a title is a lone piece of text, or a row narrower than the table."""
    width = collections.Counter(map(len, rows)).most_common(1)[0][0]
    for number, row in enumerate(rows):
        cells = [cell for cell in row if cell.strip()]
        is_title = len(row) < width - 1 or (len(cells) == 1 < width) or cells[0].startswith("# ")
        if not is_title or looks_numeric(cells[0]):
            return number
    return 0


def _named_row(rows: list[list[str]], recognises: Callable[[list[str]], bool]) -> int | None:
    """The row with the wanted names, unless they are mere values: it repeats, or a row like it lies above."""
    found = [number for number, row in enumerate(rows) if recognises(row)]
    if not found:
        return None
    first, filled = found[0], [sum(map(bool, row)) for row in rows]
    among_data = any(map(looks_numeric, rows[first])) and len(found) > 1
    # One row as wide as a two-column header may be a title with a comma in it.
    rows_like_it = sum(count >= filled[first] for count in filled[:first])
    return None if among_data or rows_like_it > (filled[first] == 2 and len(found) == 1) else first


def _untyped(
    path: Path,
    unit: str,
    records: Callable[[], Iterator[Records]],
    reading: Reading,
    recognises: Callable[[list[str]], bool],
    is_header: HeaderTest,
) -> Table:
    head = next((block for block in map(_filled, records()) if len(block.lines)), None)
    if head is None:
        raise InputError(f"{path} is empty.")
    rows = [[cell.strip() for cell in row] for row in head.cells.head(SAMPLE_ROWS).to_list()]
    named = None if reading.header is False else _named_row(rows, recognises)
    first = _first_row(rows) if named is None else named
    has_header = reading.header
    if has_header is None:
        has_header = named is not None or is_header(rows[first], rows[first + 1 :])
    if first:
        log.info("%s: skipped %d %s(s) above the table.", path, first, unit)
    names = rows[first] if has_header else [str(n + 1) for n in range(len(rows[first]))]
    if reading.columns and named is None:
        if len(reading.columns) > len(names):
            raise InputError(f"{path} has {len(names)} columns, but {len(reading.columns)} names were given.")
        names[: len(reading.columns)] = reading.columns
    begins = head.lines[first] + has_header

    def pieces() -> Iterator[list[Column]]:
        with _readable(path):
            for cells, lines in map(_filled, records()):
                cells, lines = cells.filter(lines >= begins), lines[lines >= begins]
                lengths = cells.list.len().to_numpy()
                wide = np.flatnonzero(lengths > len(names))
                extra = cells.gather(wide).list.slice(len(names)).list.join("").str.contains(r"\S").to_numpy()
                if extra.any():
                    row = wide[extra.argmax()]
                    raise InputError(
                        f"{path}, {unit} {lines[row]}: {lengths[row]} cells, but the table has {len(names)} "
                        "columns. Quote any cell that holds the delimiter, or pass --delimiter."
                    )
                if len(lines):
                    yield [
                        Column(name, cells.list.get(n, null_on_oob=True), f"{path}, {unit}", lines)
                        for n, name in enumerate(names)
                    ]

    return Table(str(path), names, pieces, has_header)
