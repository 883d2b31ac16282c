"""A time that lies in several columns, such as "year+month" or "Date+Time". It becomes one more column of text."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column, Pieces, Table, simplified
from siita_jax.tables.typed.dates import are_dates

_NAMES = {
    "year": "year yr yyyy jahr anno annee année ano año",
    "quarter": "quarter qtr quartal",
    "month": "month mon mo mnth mm monat mois mes",
    "week": "week wk isoweek",
    "day": "day dd dy dayofmonth tag jour dia",
    "hour": "hour hr hh stunde heure hora",
    "minute": "minute",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_HIGHEST = {"year": 2999, "quarter": 4, "month": 12, "week": 53, "day": 31, "hour": 24, "minute": 59}
_OTHER_PARTS = ("weekday", "dayofweek", "dow", "dayofyear", "doy", "weekofyear", "decimaldate")
_CLOCK = r"^\d\d?(:\d\d|\.\d\d\.\d\d)"
MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905


def holds_dates(column: Column) -> bool:
    if column.data.dtype.is_numeric():
        return False
    return column.data.dtype in (pl.Date, pl.Datetime) or are_dates(*column.text().drop_nulls().head(20))


def role_of(column: Column) -> str | None:
    """Which part of a time a column holds: by its cells, or else by its name."""
    cells = dataclasses.replace(column, data=column.data.head(100)).text().drop_nulls()
    if len(cells) and cells.str.contains(_CLOCK).all():
        return "clock"
    if holds_dates(column):
        return "date"
    role, numbers = _ROLES.get(simplified(column.name)), cells.cast(pl.Float64, strict=False).drop_nulls().to_numpy()
    is_clock = role == "hour" and (numbers % 5 == 0).all() and (numbers % 100 < 60).all()
    fits = (numbers % 1 == 0) & (numbers >= 0) & (numbers <= (2400 if is_clock else _HIGHEST.get(role or "", 0)))
    return role if fits.all() else None


def is_calendar_part(column: Column) -> bool:
    return simplified(column.name) in _OTHER_PARTS or (simplified(column.name) in _NAMES and bool(role_of(column)))


def found(piece: Sequence[Column]) -> list[Column]:
    """The columns that make up the table's time, if any do."""
    roles = {role_of(column): column for column in reversed(piece[:40])}
    if (date := roles.get("date")) is not None:
        has_clock = date.text().head(100).str.contains(r"[ T](0?[1-9]|[12]\d):\d\d").any()
        is_enough = has_clock or not date.data.is_duplicated().any()
        finer = ["clock"] if "clock" in roles else ["hour", "minute"] if "hour" in roles else []
        return [date, *(roles[role] for role in finer if role in roles and not is_enough)]
    if "year" not in roles:
        return []
    chain = ["month", "day", "clock" if "clock" in roles else "hour", "minute"]
    chain = chain if "month" in roles else ["quarter" if "quarter" in roles else "week"]
    known = np.cumprod([role in roles for role in chain])
    return [roles["year"], *(roles[role] for role, is_known in zip(chain, known) if is_known)]


def roles_of(columns: Sequence[Column]) -> list[str]:
    """A column that neither its cells nor its name explain is the next finer part."""
    roles: list[str] = []
    finer = {"": "year", "year": "month", "month": "day", "day": "hour", "date": "hour", "hour": "minute"}
    for column in columns:
        roles.append(role_of(column) or finer.get(roles[-1] if roles else "", ""))
    if "" in roles or len(set(roles)) < len(roles) or not {"year", "date"} & set(roles):
        names = "+".join(column.name for column in columns)
        raise InputError(f'"{names}" does not make a time. Join a date and a time of day, or year+month+day+hour.')
    return roles


def _joined(columns: Sequence[Column], roles: Sequence[str]) -> pl.Series:
    text = {role: column.text().str.replace(r"^(\d+)\.0+$", "$1") for role, column in zip(roles, columns)}
    if "date" in text:
        date = text["date"].str.replace(r"[ T]00:00(:00(\.0+)?)?$", "")
    elif "month" in text:
        numbers = {name: str(number) for number, name in enumerate(MONTHS, 1)}
        month = text["month"].str.to_lowercase().str.replace(r"^m(\d)", "$1").str.head(3).replace(numbers)
        date = text["year"] + "-" + month + "-" + text.get("day", "1")
    else:
        role, letter = ("quarter", "Q") if "quarter" in text else ("week", "-W")
        date = text["year"] + (letter + text[role].str.replace(r"^\D+", "") if role in text else "-1-1")
    if "clock" in text:
        return date + " " + text["clock"]
    if "hour" not in text:
        return date
    if "minute" not in text and text["hour"].str.contains(r"^\d{3,4}$").any():
        return date + " " + text["hour"].str.zfill(4).str.replace(r"(\d\d)$", ":$1")
    return date + " " + text["hour"] + ":" + (text["minute"].str.zfill(2) if "minute" in text else "00")


def with_time(table: Table, name: str) -> Table:
    """With a last column of this name, if the table has none, but has the columns that the name joins."""
    if table.has(name) or "+" not in name:
        return table
    places = tuple(map(table.find, name.split("+")))
    roles = roles_of([table.first_piece[n] for n in places]) if table.first_piece else []

    def pieces() -> Iterator[list[Column]]:
        for piece in table.pieces():
            yield [*piece, dataclasses.replace(piece[0], name=name, data=_joined([piece[n] for n in places], roles))]

    return dataclasses.replace(table, columns=[*table.columns, name], pieces=Pieces(pieces), time_parts=places)
