"""A sheet of a workbook, as records of text."""

import functools
import io
import re
import zipfile
from collections.abc import Callable

import fastexcel
import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.sources import File
from siita_jax.tables.cells.text import SAMPLE_ROWS, Records, as_cells
from siita_jax.tables.reading import log

# An error value, merged cells, or a formula without a result: the fast reader takes each for a blank.
_NEEDS_CARE = re.compile(rb't="e"|<(\w+:)?mergeCell |(</(\w+:)?f>|<f [^>]*/>)\s*(<v\s*/>|<v></v>|</c>)')


def _quickly(book: fastexcel.ExcelReader, name: str) -> pl.Series:
    load = functools.partial(book.load_sheet, name, header_row=None, skip_rows=0)
    texts = load(dtypes="string").to_polars()
    if texts.is_empty():
        return as_cells([])
    # As text, numbers come rounded to nine decimals, so fractions are taken from a second reading.
    exact = [
        pl.when(pl.col(c.name).str.contains(r"^-?\d+(\.\d+)?$") & (c != c.round()))
        .then(c.cast(pl.String))
        .otherwise(c.name)
        .fill_null("")
        for c in load(dtypes="float").to_polars()
    ]
    return texts.select(pl.concat_list(exact)).to_series()


def _carefully(content: bytes, name: str) -> pl.Series:
    """Cells that are merged downward repeat their value."""
    import openpyxl  # Slow to import, and rarely needed.

    results, formulas = (openpyxl.load_workbook(io.BytesIO(content), data_only=only)[name] for only in (True, False))

    def text(row: int, column: int) -> str:
        result, formula = results.cell(row, column), formulas.cell(row, column)
        if result.value is None:
            unsaved = formula.data_type == "f" and result.data_type != "str"
            return f"{formula.value} (a formula without a saved result)" if unsaved else ""
        return str(int(result.value) if isinstance(result.value, float) and result.value.is_integer() else result.value)

    height, width = results.max_row, results.max_column  # Each is a search through all cells.
    rows = [[text(row + 1, column + 1) for column in range(width)] for row in range(height)]
    for merged in results.merged_cells.ranges:
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    first = min((next(n for n, cell in enumerate(row) if cell) for row in rows if any(row)), default=0)
    return as_cells([row[first:] for row in rows])


def _needs_care(content: bytes) -> bool:
    if not content.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if re.fullmatch(r"xl/worksheets/.*\.xml", name))
        return any(map(_NEEDS_CARE.search, sheets))


def read_sheet(path: File, chosen: str | None, recognises: Callable[[list[str]], bool]) -> Records:
    book = fastexcel.read_excel(content := path.content())
    names = [chosen] if chosen else [n for n in book.sheet_names if book.load_sheet(n, n_rows=0).visible == "visible"]
    sheets = {name: _quickly(book, name) for name in names}
    sheets = {name: cells for name, cells in sheets.items() if len(cells)}
    fitting = [name for name, cells in sheets.items() if any(map(recognises, cells.head(SAMPLE_ROWS).to_list()))]
    if len(fitting) > 1:
        raise InputError(f"{path} has the columns on several sheets: {', '.join(fitting)}. Choose one with --sheet.")
    if not sheets:
        raise InputError(f"{path} is empty.")
    name = (fitting or list(sheets))[0]
    if len(sheets) > 1:
        log.info('%s: read the sheet "%s".', path, name)
    cells = _carefully(content, name) if _needs_care(content) else sheets[name]
    return Records(cells, 1 + np.arange(len(cells)))
