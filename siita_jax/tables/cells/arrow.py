"""What pandas and Arrow leave in typed files and frames: row numbers, periods and UUIDs."""

import json
import re

import polars as pl

from siita_jax.errors import InputError

Frame = pl.DataFrame | pl.LazyFrame
_MONTHS = {"Y": 12, "A": 12, "Q": 3, "M": 1}
_SECONDS = {"D": 86_400, "h": 3600, "H": 3600, "min": 60, "T": 60, "s": 1, "S": 1}
_DAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def _period_starts(numbers: pl.Expr, frequency: str) -> pl.Expr | None:
    """pandas counts periods from 1970. A week or a year is named after the day or the month that ends it."""
    unit, _, end = frequency.lstrip("0123456789").partition("-")
    if unit in _MONTHS:
        months = numbers * _MONTHS[unit] + _MONTH_NAMES.index(end or "DEC") - 11
        return pl.date(1970 + months // 12, months % 12 + 1, 1)
    if unit == "W":
        return (7 * numbers - 10 + (_DAYS.index(end or "SUN") + 1) % 7).cast(pl.Date)
    return (numbers * _SECONDS[unit] * 1000).cast(pl.Datetime("ms")) if unit in _SECONDS else None


def _uuids(cells: pl.Expr) -> pl.Expr:
    return cells.bin.encode("hex").str.replace(r"(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-")


def in_plain_types(frame: Frame, name: str) -> Frame:
    for column, dtype in frame.collect_schema().items():
        if re.fullmatch(r"__index_level_\d+__", column) and dtype.is_integer():  # The row numbers of a filtered frame.
            frame = frame.drop(column)
        elif dtype == pl.Binary:  # Parquet's UUIDs come bare. Sixteen printable bytes are text.
            cells = _cells(frame, column)
            digits = cells.bin.encode("hex")
            are_uuids = (digits.str.len_bytes() == 32).all() & ~digits.str.contains("^([2-7].)+$").all()
            if frame.lazy().select(are_uuids).collect().item():
                frame = frame.with_columns(_uuids(cells))
        elif isinstance(dtype, pl.BaseExtension):
            cells = _cells(frame, column).ext.storage()
            if dtype.ext_name() == "arrow.uuid":
                cells = _uuids(cells)
            elif dtype.ext_name() == "pandas.period":
                frequency = json.loads(dtype.ext_metadata() or "{}").get("freq", "")
                if (starts := _period_starts(cells, frequency)) is None:
                    raise InputError(f'{name} has periods of "{frequency}" in column "{column}". Store them as dates.')
                cells = starts
            frame = frame.with_columns(cells.alias(column))
    return frame


def _cells(frame: Frame, column: str) -> pl.Expr:
    """A column by its position, because `pl.col` would read some names as patterns."""
    return pl.nth(frame.collect_schema().names().index(column))
