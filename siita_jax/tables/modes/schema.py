"""Which columns of a user's table are the modes and the value, and the ids that each mode has had."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column, Marks, RowTest, Table, is_position, looks_numeric, simplified
from siita_jax.tables.cells.opening import open_table
from siita_jax.tables.modes.ids import NO_IDS, IdReader, extended, positions
from siita_jax.tables.modes.side_table import SideTable, of_numbers
from siita_jax.tables.reading import Reading, log
from siita_jax.tables.typed import parts, periods, units
from siita_jax.tables.typed.covariates import CATEGORY, CovariateReader
from siita_jax.tables.typed.numbers import NumberReader

NUMBER = "number"
_DIGITS = 15  # Of a number as an id, so that 0.1 + 0.2 is 0.3.
Bound = tuple[str, float | None, float | None]  # An id, or "" for all; the lowest value; the highest.


@dataclasses.dataclass(frozen=True)
class Mode:
    """Row i belongs to `ids[i]`. A time mode has a `unit`, and its ids are period numbers.

    A mode of numbers has an `origin` near their middle, and its ids are the numbers as text.
    """

    name: str
    unit: str | None = None
    ids: pl.Series = dataclasses.field(default_factory=NO_IDS.clone)
    side: SideTable | None = None
    calendar: bool | None = None
    date_order: str | None = None
    time_numbers: str | None = None
    time_zone: str | None = None
    idle: tuple[str, ...] = ()  # Ids that an array gave a row, but no entry.
    clock_zone: str | None = None  # The zone whose clock days and weeks follow.
    holidays: str | None = None
    slack: int | None = None  # Seconds added to a time before it is cut to its period.
    anchor: int = 0  # Where in its period a time is written, as `units.moments` takes it.
    offset: int | None = None  # From UTC, in seconds.
    latest: int | None = None  # The latest time read, in seconds, before it was cut to its period.
    strays: tuple[int, ...] = ()  # Periods of a single row each, well after all the others.
    origin: float | None = None

    @property
    def is_number(self) -> bool:
        return self.origin is not None

    @property
    def has_fractional_times(self) -> bool:
        return bool(self.unit and units.fraction(self.unit))

    @property
    def is_plain(self) -> bool:
        """Whether its ids are mere names."""
        return not (self.unit or self.is_number)

    @property
    def as_argument(self) -> str:
        return self.name if self.is_plain else f"{self.name}:{self.unit or NUMBER}"

    @functools.cached_property
    def attributes(self) -> SideTable | None:
        return self.side if self.side or not self.is_number else of_numbers(self.name, self.ids, self.numbers)

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """Of a time or a mode of numbers, each id's distance from some origin."""
        return self.ids.cast(pl.Float64).to_numpy() - (self.periods[0] if self.origin is None else self.origin)

    @property
    def habits(self) -> tuple[str | None, ...]:
        return self.date_order, self.time_numbers, self.time_zone

    @functools.cached_property
    def periods(self) -> np.ndarray:
        return self.ids.cast(pl.Int64).to_numpy()

    @functools.cached_property
    def every_id(self) -> pl.Series:
        """Also those that only the side table has."""
        return extended(self.ids, self.side.ids.drop_nulls())[0] if self.side else self.ids

    @functools.cached_property
    def usual_range(self) -> tuple[int, int]:
        """The first and the last period, without those that look mistyped."""
        periods = np.setdiff1d(self.periods, self.strays) if 0 < len(self.strays) < len(self.ids) else self.periods
        return units.usual_range(periods, str(self.unit), bool(self.calendar))

    def is_unseen(self, rows: np.ndarray) -> np.ndarray:
        return (rows >= len(self.ids)) | np.isin(rows, np.flatnonzero(self.ids.is_in(self.idle)) if self.idle else [])

    def labels(self, ids: pl.Series | None = None) -> pl.Series:
        """Ids as a user would write them."""
        ids = self.ids if ids is None else ids
        if self.unit is None:
            return ids.alias(self.name)
        numbers = ids.cast(pl.Int64).to_numpy()
        if not self.calendar:
            return pl.Series(self.name, units.starts(numbers, self.unit, False)).cast(pl.String)
        zone = None if self.clock_zone == "UTC" else self.clock_zone
        labels = periods.labels(numbers, self.unit, self.anchor, zone, self.offset)
        is_in_utc = not (zone or self.offset or self.time_zone in (None, "UTC") or units.follows_local_date(self.unit))
        return pl.Series(self.name, [label + "Z" for label in labels] if is_in_utc else labels, pl.String)

    def named(self, ids: pl.Series) -> list[pl.Series]:
        """A column of labels, and one of names if the side table has them."""
        if self.side is None or not self.side.titles.count():
            return [self.labels(ids)]
        return [
            self.labels(ids),
            self.side.titles.extend_constant(None, 1).gather(positions(self.side.ids, ids)).alias("name"),
        ]


class ModeReader:
    """Turns one mode's column into ids, piece by piece."""

    def __init__(self, mode: Mode, reading: Reading) -> None:
        self._mode, self._ids = mode, IdReader(mode.every_id, reading)
        self._numbers = NumberReader(reading.decimal, Marks()) if mode.is_number else None
        self._periods = mode.unit and periods.PeriodReader(
            mode.unit, reading, mode.calendar, mode.habits, slack=mode.slack
        )

    def read(self, column: Column) -> pl.Series:
        ids = self.read_typed(column)
        return ids if ids.dtype == pl.String else ids.cast(pl.String)

    def read_typed(self, column: Column) -> pl.Series:
        """Periods stay numbers."""
        distinct, which = self.distinct(column)
        return distinct if len(distinct) == len(which) else distinct.gather(which)

    def distinct(self, column: Column) -> tuple[pl.Series, np.ndarray]:
        """The id of each distinct cell, and which of those each row has."""
        if self._numbers:
            column, which = column.distinct()
            if (is_blank := np.isnan(numbers := self._numbers.read(column))).any():
                column.fail(is_blank, "is blank; in a mode of numbers, every row needs one.")
            text = pl.Series(numbers + 0.0).round_sig_figs(_DIGITS).cast(pl.String)
            return text.str.strip_suffix(".0"), which
        if not self._periods:
            return self._ids.distinct(column)
        column, which = column.distinct()
        return pl.Series(self._periods.read(column)), which

    @property
    def earliest(self) -> int | None:
        """Of the times read, as `Mode.latest` has them."""
        return min(self._periods.ends, default=None) if self._periods else None

    def mode(self, ids: pl.Series) -> Mode:
        """The mode with these ids, remembering how its times were written."""
        mode, seen = dataclasses.replace(self._mode, ids=ids), self._periods
        if mode.is_number and len(ids) and not len(self._mode.ids):
            numbers = ids.cast(pl.Float64).to_numpy()
            size = 10 ** np.floor(np.log10(np.ptp(numbers) or 1))
            return dataclasses.replace(mode, origin=float(size * np.round(np.median(numbers) / size)))
        if not seen:
            return mode
        return dataclasses.replace(
            mode,
            calendar=seen.calendar,
            slack=seen.slack,
            latest=max((time for time in (mode.latest, *seen.ends) if time is not None), default=None),
            anchor=mode.anchor if len(self._mode.ids) or seen.anchor is None else seen.anchor,
            offset=mode.offset if seen.offset is None else seen.offset,
            date_order=seen.dates.order or mode.date_order,
            time_numbers=seen.numbers or mode.time_numbers,
            time_zone=mode.time_zone if len(self._mode.ids) else seen.zone,
            clock_zone=mode.clock_zone if len(self._mode.ids) else seen.zone or seen.own_zone or mode.clock_zone,
        )


@dataclasses.dataclass(frozen=True)
class Schema:
    """`columns` names all columns of the first file, so that later files may come with or without a header.

    If `wide`, the modes are the series and the time, and a table of events may have a column per series.
    `value` is empty if a row's presence is all that it says. `kind` is the one that the user gave, if any.
    """

    modes: tuple[Mode, ...]
    value: str
    columns: tuple[str, ...] = ()
    has_header: bool = True
    covariates: tuple[str, ...] = ()
    wide: bool = False
    weight: str | None = None
    kind: str | None = None
    habits: dict[str, Any] = dataclasses.field(default_factory=dict)  # The decimal mark, and what rows mean.
    categories: tuple[str, ...] = ()  # Among the covariates.
    constants: dict[str, str] = dataclasses.field(default_factory=dict)  # The one cell of each that has not varied.
    bounds: tuple[Bound, ...] = ()
    roles: tuple[str | None, str | None] = (None, None)  # The modes that the user has named as the users and the items.
    pair: tuple[int, ...] = ()  # Two modes that hold the same ids, if there are such.

    @functools.cached_property
    def twins(self) -> np.ndarray:
        """For each row of the pair's second mode, the same id's row in the first."""
        return positions(*(self.modes[n].ids for n in self.pair))

    @property
    def time(self) -> int | None:
        return next((n for n, mode in enumerate(self.modes) if mode.unit), None)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(mode.ids) for mode in self.modes)

    def as_arguments(self) -> dict[str, Any]:
        """Those with which `Model.fit` names these columns."""
        return {
            "modes": [mode.as_argument for mode in self.modes],
            "value": self.value or None,
            "covariates": [name + CATEGORY * (name in self.categories) for name in self.covariates],
            "weight": self.weight,
        }

    def covariate_readers(self, reading: Reading, marks: Marks) -> list[CovariateReader]:
        return [CovariateReader(name in self.categories, reading.decimal, marks) for name in self.covariates]

    def find(self, name: str) -> int:
        names = [simplified(mode.name) for mode in self.modes]
        if simplified(str(name)) not in names:
            raise InputError(f'There is no mode "{name}"; the modes are {", ".join(m.name for m in self.modes)}.')
        return names.index(simplified(str(name)))

    def with_mode(self, number: int, **changes: Any) -> "Schema":
        modes = list(self.modes)
        modes[number] = dataclasses.replace(modes[number], **changes)
        return dataclasses.replace(self, modes=tuple(modes))

    def open(self, source: Any, reading: Reading, names: Sequence[str]) -> tuple[Table, list[int]]:
        """A table that must have the named columns, and where they are."""
        return self.located(self.opened(source, reading, names), reading, names)

    def opened(self, source: Any, reading: Reading, names: Sequence[str], other_header: RowTest | None = None) -> Table:
        by_position = any(map(is_position, names))

        def is_header(first: list[str], below: list[list[str]]) -> bool:
            if self.columns and self.has_header and simplified(first[0]) == simplified(self.columns[0]):
                return True
            if not by_position and self.has_header and not reading.columns:
                return True
            numeric = [n for n in range(len(first)) if below and all(r[n:] and looks_numeric(r[n]) for r in below)]
            found = bool(numeric) and not any(map(looks_numeric, first))
            if found:
                log.info("%s: took %s as a header. If it is data, pass --noheader.", source, ", ".join(first))
            return found

        time = "" if self.time is None else self.modes[self.time].name
        joined = [part for name in names for part in (name.split("+") if name == time else [name])]

        def is_other(row: list[str]) -> bool:
            has_parts = joined != list(names) and set(map(simplified, joined)) <= set(map(simplified, row))
            return has_parts or bool(other_header and other_header(row))

        table = open_table(source, reading, names, is_header, habits=self.habits, other_header=is_other)
        return parts.with_time(table, time) if time in names or all(map(table.has, time.split("+"))) else table

    def located(self, table: Table, reading: Reading, names: Sequence[str]) -> tuple[Table, list[int]]:
        if self.columns and not reading.columns and (any(map(is_position, names)) or not table.has_header):
            if len(table.columns) == len(names) < len(self.columns):
                return table, list(range(len(names)))
            if not table.has_header:
                table = dataclasses.replace(table, columns=list(self.columns[: len(table.columns)]))
        for name in self.covariates:
            if name in names and not is_position(name) and not table.has(name):
                raise InputError(
                    f'{table.name} has no column "{name}". The model has the covariates '
                    f"{', '.join(self.covariates)}, and needs them in every row."
                )
        places = [table.find(name) for name in names]
        if len(set(places)) < len(places):
            raise InputError(f"{', '.join(names)} must be different columns of {table.name}.")
        return table, places
