"""A sheet of a workbook, as records of text."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from siita_jax.errors import InputError
from siita_jax.tables.cells.frames import cell_text
from siita_jax.tables.cells.sources import File
from siita_jax.tables.cells.text import SAMPLE_ROWS, Records, as_cells
from siita_jax.tables.reading import log

Texts = dict[tuple[int, int], str]  # By row and column, from 1.


def _book(file: File, with_results: bool) -> Any:
    import openpyxl  # Slow to import, and rarely needed.

    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions, which we do not read.
            return openpyxl.load_workbook(io.BytesIO(file.content()), data_only=with_results, keep_links=False)
    except (LookupError, ValueError, TypeError, SyntaxError, OSError) as error:
        raise InputError(f"{file} is no readable xlsx workbook ({error}). Save it as xlsx or CSV.") from None


def _texts(sheet: Any) -> Texts:
    """The public ways through a sheet would make every cell up to its furthest one, which may be billions."""
    return {place: cell_text(cell.value) for place, cell in sheet._cells.items() if cell.value is not None}


def _with_results(file: File, sheet: Any) -> Texts:
    """A formula gives its saved result, and cells that are merged downward repeat their value."""
    texts = _texts(sheet)
    if formulas := [place for place, cell in sheet._cells.items() if cell.data_type == "f"]:
        results = _book(file, with_results=True)[sheet.title]
        for place in formulas:
            cell = results.cell(*place)
            unsaved = "" if cell.data_type == "str" else f"{texts[place]} (a formula without a saved result)"
            texts[place] = unsaved if cell.value is None else cell_text(cell.value)
    for merged in sheet.merged_cells.ranges:
        if text := texts.get((merged.min_row, merged.min_col)):
            texts |= {(row, merged.min_col): text for row in range(merged.min_row, merged.max_row + 1)}
    return texts


def _records(texts: Texts) -> Records:
    """Without the empty rows, and the empty columns on the left."""
    columns = [column for _, column in texts]
    first, width = min(columns), max(columns) - min(columns) + 1
    rows = {row: [""] * width for row in sorted({row for row, _ in texts})}
    for (row, column), text in texts.items():
        rows[row][column - first] = text
    return Records(as_cells(list(rows.values())), np.array(list(rows)))


def read_sheet(file: File, chosen: str | None, recognises: Callable[[list[str]], bool]) -> Records:
    book = _book(file, with_results=False)
    if chosen is not None and chosen not in book.sheetnames:
        raise InputError(f'{file} has no sheet "{chosen}"; it has {", ".join(book.sheetnames)}.')
    sheets = [book[chosen]] if chosen else [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if not (sheets := [sheet for sheet in sheets if any(cell.value is not None for cell in sheet._cells.values())]):
        raise InputError(f"{file} is empty.")
    if len(sheets) > 1:
        heads = (_records(_texts(sheet)).cells.head(SAMPLE_ROWS).to_list() for sheet in sheets)
        sheets = [sheet for sheet, head in zip(sheets, heads) if any(map(recognises, head))] or sheets
        if len(sheets) > 1:
            names = ", ".join(sheet.title for sheet in sheets)
            raise InputError(f"{file} may have the table on several sheets: {names}. Choose one with --sheet.")
        log.info('%s: read the sheet "%s".', file, sheets[0].title)
    return _records(_with_results(file, sheets[0]))
