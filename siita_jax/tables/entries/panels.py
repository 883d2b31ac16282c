"""A table's cells in memory, in the table's order and with its blanks."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column
from siita_jax.tables.modes.ids import NO_IDS
from siita_jax.tables.modes.schema import ModeReader, Schema
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tables.typed import units
from siita_jax.tables.typed.numbers import NumberReader
from siita_jax.tables.typed.periods import fine_times


@dataclasses.dataclass(frozen=True)
class Cells:
    """`ids` has a column per mode, and `values` NaN for a blank. `schema` knows how the times were written."""

    schema: Schema
    ids: list[pl.Series]
    values: np.ndarray
    covariates: np.ndarray
    lines: np.ndarray

    def only(self, rows: np.ndarray) -> "Cells":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Cells(
            self.schema,
            [column.gather(rows) for column in self.ids],
            self.values[rows],
            self.covariates[rows],
            self.lines[rows],
        )

    @property
    def periods(self) -> np.ndarray:
        time = self.schema.time
        return np.zeros(len(self.values), np.int64) if time is None else self.ids[time].cast(pl.Int64).to_numpy()

    @property
    def series(self) -> np.ndarray:
        """A number for each combination of the ids other than time."""
        ids = {str(n): column for n, column in enumerate(self.ids) if n != self.schema.time}
        if not ids:
            return np.zeros(len(self.values), np.int64)
        return pl.DataFrame(ids).to_struct().rank("dense").to_numpy().astype(np.int64) - 1

    def as_table(self, **meanings: Any) -> dict[str, Any]:
        """The arguments with which `Model.fit` reads these very cells."""
        columns: dict[str, Any] = {mode.name: column for mode, column in zip(self.schema.modes, self.ids)}
        columns |= {mode.name: columns[mode.name].cast(pl.Float64) for mode in self.schema.modes if mode.is_number}
        for mode in filter(lambda mode: mode.unit, self.schema.modes):
            moments = units.starts(self.periods, str(mode.unit), bool(mode.calendar))
            columns[mode.name] = pl.Series((1000 * moments).astype("M8[ms]") if mode.calendar else moments)
            if mode.calendar and units.micros(str(mode.unit)):
                columns[mode.name] = fine_times(self.periods, str(mode.unit))
            if mode.calendar and mode.clock_zone and not units.follows_local_date(str(mode.unit)):
                columns[mode.name] = columns[mode.name].dt.convert_time_zone(mode.clock_zone)
        columns |= dict(zip(self.schema.covariates, self.covariates.T))
        columns |= {self.schema.value: self.values} if self.schema.value else {}
        reading = {"time_numbers": "periods", "missing_values": (), "blank_ids": "keep"}
        return {"data": pl.DataFrame(columns), "reading": reading | {"ids": self.schema.habits.get("ids"), **meanings}}


def joined(pieces: Sequence[Cells]) -> Cells:
    ids = [pl.concat(columns) for columns in zip(*(piece.ids for piece in pieces))]
    values, covariates, lines = (
        np.concatenate([getattr(p, n) for p in pieces]) for n in ("values", "covariates", "lines")
    )
    return Cells(pieces[-1].schema, ids, values, covariates, lines)


def read_piece(
    schema: Schema, readers: list[ModeReader], covariates: Sequence[Any], piece: list[Column], values: np.ndarray
) -> Cells:
    """The `piece` has a column for each of the modes' `readers`, and then for each of the `covariates`' readers."""
    ids = [reader.read(column) for reader, column in zip(readers, piece)]
    given = [reader.read(column) for reader, column in zip(covariates, piece[len(readers) :])]
    as_written = dataclasses.replace(schema, modes=tuple(reader.mode(NO_IDS) for reader in readers))
    return Cells(as_written, ids, values, np.reshape(given, (len(given), len(values))).T, piece[0].lines)


def read_pieces(shaped: Shaped) -> Iterator[Cells]:
    schema, piece = shaped.schema, None
    readers = [ModeReader(mode, shaped.reading) for mode in schema.modes]
    values = NumberReader(shaped.reading.decimal, shaped.table.marks)
    covariates = schema.covariate_readers(shaped.reading, shaped.table.marks)
    for piece in shaped.pieces():
        numbers = values.read(piece[-1]) if schema.value else np.ones(len(piece[0].data))
        yield read_piece(schema, readers, covariates, piece, numbers)
    if piece is None:
        raise InputError(f"{shaped.table.name} has no rows.")
