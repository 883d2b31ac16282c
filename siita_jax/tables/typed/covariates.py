"""A column of covariates as numbers, with NaN for a blank. A category's number is a hash of its text."""

import hashlib
import re

import numpy as np
import polars as pl

from siita_jax.tables.cells.columns import Column, Marks, Settled
from siita_jax.tables.reading import log
from siita_jax.tables.typed.numbers import NumberReader, are_truths, is_numeric, without_missing

CATEGORY = ":category"


def holds_categories(column: Column) -> bool:
    """A column with any number in it holds numbers, so that a slip in one cell is refused and not learned."""
    if column.data.dtype.is_numeric() or column.data.dtype == pl.Boolean:
        return False
    cells = without_missing(column.text()).drop_nulls()
    return bool(len(cells)) and not is_numeric(cells).any() and not are_truths(cells)


def code_of(cell: str) -> float:
    return float(int.from_bytes(hashlib.sha256(re.sub(r"^(-?\d+)\.0$", r"\1", cell).encode()).digest()[:6]))


class CovariateReader:
    """Reads a column piece by piece. Among categories, a blank is one of its own."""

    def __init__(self, is_category: bool, decimal: str | None, marks: Marks) -> None:
        self._numbers, self._has_told = None if is_category else NumberReader(decimal, marks), False

    def read(self, column: Column) -> np.ndarray:
        if isinstance(column, Settled):
            return column.data.to_numpy()
        if self._numbers is None:
            column, which = column.distinct()
            return np.array(list(map(code_of, column.text().fill_null(""))))[which]
        numbers = self._numbers.read(column)
        if np.isnan(numbers).any() and not self._has_told:
            line, self._has_told = column.lines[np.isnan(numbers).argmax()], True
            log.info('%s %d: "%s" is blank. Blanks count as the usual value.', column.place, line, column.name)
        return numbers
