"""Records of text as a table: where it begins, and which of its rows are not data."""

import collections
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column, HeaderTest, Pieces, Table, is_position, looks_numeric, simplified
from siita_jax.tables.cells.sources import File, readable
from siita_jax.tables.cells.text import SAMPLE_ROWS, Records
from siita_jax.tables.reading import Reading, log

_TOTALS = [
    spell(word) + colon
    for word in ("total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "totale", "totaal")
    for spell in (str.lower, str.upper, str.title, str.capitalize)
    for colon in ("", ":")
]


class Sheet(NamedTuple):
    """`unit` is "line" or "row"."""

    file: File
    unit: str
    records: Callable[[], Iterator[Records]]
    may_have_row_names: bool = False


def _filled(records: Records) -> Records:
    kept = records.cells.list.join("").str.contains(r"\S").to_numpy()
    return Records(records.cells.filter(kept), records.lines[kept])


def _uncommented(rows: list[list[str]]) -> list[list[str]]:
    """The last line that begins with # is the header, if it has a name for each cell of the numbers below it."""
    last = sum(1 for _ in itertools.takewhile(lambda row: row[0].startswith("#"), rows)) - 1
    if not 0 <= last < len(rows) - 1 or not any(map(looks_numeric, below := rows[last + 1])):
        return rows
    first, *others = rows[last]
    names = others if first == "#" else [first.removeprefix("# ").strip(), *others]
    return [*rows[:last], names, *rows[last + 1 :]] if len(names) == len(below) else rows


def _first_row(rows: list[list[str]], is_frostt: bool) -> int:
    """Where the table begins: a title is a lone piece of text, or a row narrower than the table."""
    if is_frostt and len(rows) > 2 and len(rows[0]) <= 2 and rows[0][0] == str(len(rows[1])) == str(len(rows[2]) - 1):
        return 2  # The order, and the modes' sizes.
    width = collections.Counter(map(len, rows)).most_common(1)[0][0]
    for number, row in enumerate(rows):
        cells = [cell for cell in row if cell.strip()]
        is_title = len(row) < width - 1 or (len(cells) == 1 < width) or cells[0].startswith("# ")
        if not is_title or looks_numeric(cells[0]):
            return number
    return 0


def _named_row(rows: list[list[str]], lines: np.ndarray, recognises: Callable[[list[str]], bool]) -> int | None:
    """The row with the wanted names, unless they are mere values: it repeats, or a row like the data lies above."""
    found = [number for number, row in enumerate(rows) if recognises(row)]
    if not found:
        return None
    first, filled = found[0], [sum(map(bool, row)) for row in rows]
    if any(map(looks_numeric, rows[first])):
        if len(found) > 1:
            return None
    elif first and (lines[first] - lines[first - 1] > 1 or any(cell.endswith(":") for cell in rows[0])):
        return first
    numbers = [list(map(looks_numeric, row)) for row in rows]
    below = numbers[first + 1] if first + 1 < len(rows) and not any(numbers[first]) else None
    rows_like_it = sum(filled[n] >= filled[first] and below in (None, numbers[n]) for n in range(first))
    # One row as wide as a two-column header may be a title with a comma in it.
    return None if rows_like_it > (filled[first] == 2 and len(found) == 1) else first


def _needed(names: list[str], wanted: Sequence[str]) -> list[int]:
    """The places of the wanted columns; or of all that have a name, if the caller reads them all."""
    simple = list(map(simplified, names))
    places = [
        simple.index(n) if n in simple else int(n) - 1 for n in map(simplified, wanted) if n in simple or is_position(n)
    ]
    places = [place for place in places if 0 <= place < len(names)]
    return places if len(places) == len(wanted) > 1 else [n for n, name in enumerate(names) if name]


def _may_add_up(columns: list[pl.Series]) -> bool:
    """Whether the last row is as large as a total of those above, which a company called Total seldom is."""
    numbers = (column.str.strip_chars().cast(pl.Float64, strict=False) for column in columns[1:])
    return all(abs(own[-1]) >= 0.99 * abs(float(own[:-1].sum())) for own in numbers if own[-1] is not None)


def _not_data(
    cells: pl.Series, columns: list[pl.Series], header: list[str] | None, needed: list[int]
) -> dict[int, str]:
    """The positions of totals, and of headers that repeat where files were joined."""
    suspects = columns[0].is_in([*_TOTALS, *(header or [])[:1]]).fill_null(False)
    for place in set(needed[:2]) - {0}:
        suspects |= columns[place].is_in([*_TOTALS, *(header or [])[place : place + 1]]).fill_null(False)
    found, positions = {}, suspects.arg_true()
    for position, row in zip(positions, cells.gather(positions).to_list()):
        row = [cell.strip() for cell in row]
        wanted = [row[n] if n < len(row) else "" for n in needed]
        totals = sum(cell in _TOTALS for cell in row)
        is_last = position == len(cells) - 1 and len(positions) == 1 and all(map(looks_numeric, row[1:]))
        if header and list(map(simplified, row)) == list(map(simplified, header)):
            found[position] = "a repeat of the header"
        elif totals and ("" in wanted[:-1] or totals > 1 or (is_last and _may_add_up(columns))):
            found[position] = "a total"
    return found


def _check_widths(sheet: Sheet, records: Records, width: int, least: int) -> None:
    cells, lines = records
    lengths = cells.list.len().to_numpy()
    wide = np.flatnonzero(lengths > width)
    extra = cells.gather(wide).list.slice(width).list.join("").str.contains(r"\S").to_numpy()
    for rows, advice in (
        (wide[extra], "Quote any cell that holds the delimiter, or pass --delimiter."),
        (np.flatnonzero(lengths < least), "Give each column its cell, even if it is empty."),
    ):
        if len(rows):
            place, count = f"{sheet.file}, {sheet.unit} {lines[rows[0]]}", lengths[rows[0]]
            raise InputError(
                f"{place}: {count} cell{'s' * int(count != 1)}, but the table has {width} columns. {advice}"
            )


def _without_footer(sheet: Sheet, records: Records) -> Records:
    """Such as "(3 rows)" from a database."""
    last = records.cells[-1]
    if len(records.lines) > 1 and len(last) == 1 < len(records.cells[0]) and " " in last[0].strip():
        log.info('%s, %s %d: skipped the note "%s".', sheet.file, sheet.unit, records.lines[-1], last[0][:80])
        return _without_footer(sheet, Records(records.cells[:-1], records.lines[:-1]))
    return records


def table_of(
    sheet: Sheet,
    reading: Reading,
    wanted: Sequence[str],
    recognises: Callable[[list[str]], bool],
    is_header: HeaderTest,
) -> Table:
    path, unit = sheet.file, sheet.unit
    blocks = map(_filled, sheet.records())
    head = next((block for block in blocks if len(block.lines)), None)
    if head is None:
        raise InputError(f"{path} is empty.")
    if (widest := head.cells.head(SAMPLE_ROWS).list.len().to_numpy().max()) > limits.MAX_COLUMNS:
        raise InputError(f"{path} has {widest:,} columns; the limit is {limits.MAX_COLUMNS:,}.")
    rows = _uncommented([[cell.strip() for cell in row] for row in head.cells.head(SAMPLE_ROWS).to_list()])
    named = None if reading.header is False else _named_row(rows, head.lines, recognises)
    first = _first_row(rows, ".tns" in path.suffixes) if named is None else named
    has_header, below = reading.header, rows[first + 1 :]
    if has_header is None:
        has_header = named is not None or is_header(rows[first], below)
    if first:
        log.info("%s: skipped %d %s(s) above the table.", path, first, unit)
    header = rows[first] if has_header else None
    names = list(header or (str(n + 1) for n in range(len(rows[first]))))
    is_one_short = below and all(len(row) == len(names) + 1 for row in below) and any(row[-1] for row in below)
    if header and sheet.may_have_row_names and is_one_short and len({row[0] for row in below}) == len(below):
        names.insert(0, "")  # R writes a name for each row, and none for that column.
    if reading.columns and named is None:
        if len(reading.columns) > len(names):
            raise InputError(f"{path} has {len(names)} columns, but {len(reading.columns)} names were given.")
        names[: len(reading.columns)] = reading.columns
    begins, needed = head.lines[first] + has_header, _needed(names, wanted)

    begun = [itertools.chain(iter([head]), blocks)]  # The first reading goes on from the header's.

    def pieces() -> Iterator[list[Column]]:
        with readable(path):
            for cells, lines in begun.pop() if begun else map(_filled, sheet.records()):
                if not (lines >= begins).any():
                    continue
                cells, lines = _without_footer(sheet, Records(cells.filter(lines >= begins), lines[lines >= begins]))
                each = (pl.first().list.get(n, null_on_oob=True).alias(str(n)) for n in range(len(names)))
                columns = cells.to_frame().select(each).get_columns()
                if skipped := _not_data(cells, columns, header, needed):
                    first = min(skipped)
                    log.info(
                        "%s, %s %d: skipped %s, and %d more like it.",
                        path,
                        unit,
                        lines[first],
                        skipped[first],
                        len(skipped) - 1,
                    )
                    kept = ~np.isin(np.arange(len(lines)), list(skipped))
                    cells, lines, columns = cells.filter(kept), lines[kept], [c.filter(kept) for c in columns]
                _check_widths(sheet, Records(cells, lines), len(names), max(needed, default=0) + 1)
                if len(lines):
                    yield [Column(name, data, f"{path}, {unit}", lines) for name, data in zip(names, columns)]

    above = dict(zip(head.lines[:first].tolist(), map(tuple, rows)))
    title = tuple(above.get(line, ()) for line in range(head.lines[0], head.lines[first]))
    return Table(str(path), names, Pieces(pieces), has_header, title=title)
