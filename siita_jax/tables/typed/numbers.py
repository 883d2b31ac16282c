"""Numbers as people write them, with a decimal point or a decimal comma."""

import dataclasses
import re
import shlex
from typing import Any

import numpy as np
import polars as pl

from siita_jax.tables.cells.columns import Column, Marks, Settled
from siita_jax.tables.reading import log

_GROUPING = r"[ \u00a0\u202f'’]"
_MISSING = r"(?i)^(na|[+-]?nan|nat|null|none|nil|missing|unavailable|unknown|#?n/a|#na|<na>|\\n|\?|\.|[-–—]+)$"
_CURRENCY = r"(?:US|[ACR]|NZ|HK)?\p{Sc}|USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|INR|SEK|NOK|DKK|PLN|kr\.?|zł|Kč"
_CENSORED = r"(?i)^[<>≤≥]|^(n\.?d\.?|bdl|b?lo[dq]|trace|not detected)$"
_TRUTHS = {word: str(n) for n, words in enumerate(("false f no n", "true t yes y")) for word in words.split()}
_LARGEST = float(np.finfo(np.float32).max)


def without_missing(text: pl.Series) -> pl.Series:
    """Null where a cell says that its number is missing."""
    return text.set(text.str.contains(_MISSING).fill_null(False), None)


def _plain(text: pl.Series) -> pl.Series:
    """Full-width digits and accountants' negatives in their usual form, without currency and percent signs."""
    if not text.str.contains(r"[^0-9.,eE+-]|-$").any():
        return text
    text = text.str.replace_many({chr(ord(c) + 0xFEE0): c for c in "0123456789.,+-%"} | {"−": "-"})
    text = text.str.replace(rf"^([(+-]?)\s*(?:{_CURRENCY})\s*(.*\d.*)$", "${1}${2}")
    text = text.str.replace(rf"(\d[.,]?)\s*(?:{_CURRENCY}|%)([)-]?)$", "${1}${2}")
    return text.str.replace(r"^\((.+)\)$|^(.+)-$", "-${1}${2}")


def _read(text: pl.Series, decimal: str) -> pl.Series:
    """Null where a cell is no number under this convention."""
    thousands = "," if decimal == "." else r"\."
    grouped = rf"[1-9]\d{{0,2}}(({thousands}|{_GROUPING})\d{{3}})+"
    valid = text.str.contains(rf"^[+-]?({grouped}|\d*)([{decimal}]\d*)?([eE][+-]?\d+)?$")
    digits = text.str.replace_all(f"{thousands}|{_GROUPING}", "").str.replace(decimal, ".", literal=True)
    return digits.cast(pl.Float64, strict=False).set(~valid.fill_null(False), None)


def plainly(text: pl.Series, whole: bool = False) -> pl.Series:
    """The finite numbers that a mere cast reads, and null for all else. That is many times quicker than a parse."""
    values = text.cast(pl.Int64 if whole else pl.Float64, strict=False).cast(pl.Float64)
    return values.set(~values.is_finite().fill_null(True), None)


def is_numeric(text: pl.Series) -> pl.Series:
    if (values := plainly(text)).count() == text.count():
        return values.is_not_null()
    text = _plain(text)
    return _read(text, ".").is_not_null() | _read(text, ",").is_not_null()


def truths(text: pl.Series) -> pl.Series:
    """The text "1" for a word like true or yes, "0" for its opposite, and null for all else."""
    return text.str.to_lowercase().replace_strict(_TRUTHS, default=None, return_dtype=pl.String)


def are_truths(text: pl.Series) -> bool:
    return bool(text.count()) and truths(text).count() == text.count()


class NumberReader:
    """Reads a column piece by piece. The first cells that show which decimal mark is meant settle it."""

    def __init__(self, decimal: str | None, marks: Marks) -> None:
        self._decimal, self._semicolons, self._usual, self._marks = decimal, marks.delimiter == ";", marks.usual, marks
        self._currency: str | None = None

    @property
    def settled(self) -> str | None:
        return self._decimal

    def read(self, column: Column) -> np.ndarray:
        """Finite float64 values, with NaN for blanks and for the usual words for a missing value."""
        if isinstance(column, Settled):
            return column.data.to_numpy()
        words = pl.Series(self._marks.missing, dtype=pl.String)
        if len(words) and not column.data.dtype.is_numeric():
            is_missing = column.text().str.to_lowercase().is_in(words.str.to_lowercase().implode()).fill_null(False)
            column = dataclasses.replace(column, data=column.text().set(is_missing, None))
        codes = plainly(words).drop_nulls().to_list() if len(words) else []
        numbers = self._read(column)
        if not codes:
            return numbers
        is_code = np.isclose(numbers[:, None], codes, rtol=1e-7 * (column.data.dtype == pl.Float32), atol=0).any(1)
        return np.where(is_code, np.nan, numbers)

    def _read(self, column: Column) -> np.ndarray:
        if column.data.dtype.is_numeric() or column.data.dtype == pl.Boolean:
            values = column.data.cast(pl.Float64).fill_nan(None)
            blank = values.is_null()
        elif (values := plainly(text := column.text(), self._decimal != ".")).count() == text.count():
            blank = values.is_null()
        else:
            text, divisors = self._bare(column, text)
            blank, values = text.is_null(), _read(text, self._decimal or self._detect(column, text)) / divisors
        numbers = values.to_numpy()
        if (wrong := ~blank.to_numpy() & ~np.isfinite(numbers)).any():
            column.fail(wrong, self._problem(column.filter(wrong).text()[0][:80]))
        if (huge := np.abs(numbers) > _LARGEST).any():
            column.fail(huge, "is too large: the limit is 3.4e38. Rescale the column.")
        return numbers

    def _problem(self, cell: str) -> str:
        """Only a cell without digits may be meant as a blank. A blank gets a typical value, which the others lack."""
        if re.search(_CENSORED, cell):
            return "lies beyond a limit of detection. Write a number in its place, such as half of a lower limit."
        if re.match(r"[^#]*\d", cell):
            mark = f' with "{self._decimal}" as the decimal mark' if is_numeric(pl.Series([cell]))[0] else ""
            return f"is not a finite number{mark}. Mend it."
        flag = shlex.quote(f"--missing_values={','.join([*self._marks.missing, cell])}")
        return f"is not a finite number. Mend it, or if it means a blank, pass {flag}"

    def _bare(self, column: Column, text: pl.Series) -> tuple[pl.Series, Any]:
        """The cells as plain numbers, and what to divide them by."""
        if not text.str.contains(r"[^0-9.,eE+-]|[-.]$").any():
            return text, 1
        text = without_missing(text)
        if ((found := truths(text)).is_not_null() | text.is_in(["0", "1"]).fill_null(True)).all():
            return found.fill_null(text), 1
        bare = _plain(text)
        currencies = text.str.extract(f"({_CURRENCY})").set((bare == text).fill_null(False), None)
        self._currency = self._currency or next(iter(currencies.drop_nulls()), None)
        if self._currency and (other := (currencies != self._currency).fill_null(False)).any():
            column.fail(other, f"is in another currency than the {self._currency} before it.")
        return bare, 1 + 99 * text.str.contains("[%％]").fill_null(False).cast(pl.Int64)

    def read_weights(self, column: Column) -> np.ndarray:
        numbers = self.read(column)
        if not (numbers >= 0).all():
            column.fail(~(numbers >= 0), "is not a weight; every row needs a number from 0.")
        return numbers

    @property
    def decimal(self) -> str:
        return self._decimal or self._usual or ("," if self._semicolons else ".")

    def _detect(self, column: Column, text: pl.Series) -> str:
        marked = text.filter(text.str.contains("[.,]")).unique()
        if marked.is_empty():
            return "."
        point, comma = (_read(marked, mark).is_not_null() for mark in ".,")
        only_point, only_comma = (point & ~comma).sum(), (comma & ~point).sum()
        if only_point or only_comma:
            self._decimal = "," if only_comma > only_point else "."
        elif self._usual:
            self._decimal = self._usual
            log.info('Read "%s" with "%s" as the decimal mark, like the tables before.', column.name, self._usual)
        # All look like 1,234 or 1.234. Files with semicolons use decimal commas, and the others points.
        elif (doubtful := marked.filter(point & marked.str.contains(r"\." if self._semicolons else ","))).len():
            column.fail(
                text.is_in(doubtful.implode()).fill_null(False),
                "may hold a decimal mark or a thousands separator. Name the decimal mark: --decimal=. or --decimal=,",
            )
        return self.decimal
