"""A whole table with blank values, kept as it was written so that it can be given back with them filled."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column, Marks
from siita_jax.tables.cells.frames import concatenated, distinct_names
from siita_jax.tables.entries.panels import Cells
from siita_jax.tables.modes.ids import NO_IDS
from siita_jax.tables.modes.schema import ModeReader, Schema
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tables.reading import Reading
from siita_jax.tables.typed.numbers import NumberReader, are_truths, plainly, truths, without_missing
from siita_jax.tables.writing import stamps

_DIGITS = 6
_SOURCE_ROW = "\0row"  # No column of a user's has this name.


def _rounded(numbers: np.ndarray) -> pl.Series:
    """To six digits of their range, since float32 has no more to say."""
    spread = np.nanmax(numbers) - np.nanmin(numbers) if not np.isnan(numbers).all() else 0
    series = pl.Series(numbers, nan_to_null=True)
    return (
        series.round(int(np.clip(_DIGITS - np.ceil(np.log10(spread)), 0, 300))) if spread else series.round_sig_figs(12)
    )


def _words(column: Column) -> pl.Series | None:
    """How a column of true and false spells the two, false first; or None for another column."""
    if column.data.dtype != pl.String or plainly(column.data.head(100)).count():
        return None
    if not are_truths(words := without_missing(column.text().unique(maintain_order=True)).drop_nulls()):
        return None
    spelled = dict(zip(truths(words), words))
    return pl.Series([spelled.get("0", "false"), spelled.get("1", "true")])


@dataclasses.dataclass(frozen=True)
class Holed:
    """`keys` are the places of the modes' columns, less a wide table's series, and then of the covariates.

    `sources` holds each row's number in the table as given, or −1 for an added one.
    """

    schema: Schema
    reading: Reading
    columns: list[Column]
    keys: list[int]
    values: dict[int, NumberReader]
    marks: Marks
    sources: np.ndarray

    @classmethod
    def read(cls, shaped: Shaped) -> "Holed":
        schema, reading, table, places = shaped.schema, shaped.reading, shaped.table, shaped.values
        if shaped.across is not None and not schema.wide:
            raise InputError(f"{table.name} has a column per date. To fill it, give it a row for each time.")
        keys = [place for place in shaped.keys if place is not None]
        pieces = list(table.pieces())
        if not pieces:
            raise InputError(f"{table.name} has no rows.")
        lines = np.concatenate([piece[0].lines for piece in pieces])
        columns = [
            Column(name, concatenated([part.data for part in parts]), parts[0].place, lines)
            for name, parts in zip(distinct_names(table.columns), zip(*pieces))
        ]
        readers = {place: NumberReader(reading.decimal, table.marks) for place in places}
        return cls(schema, reading, columns, keys, readers, table.marks, np.arange(len(lines)))

    @functools.cached_property
    def cells(self) -> Cells:
        """A wide table's go column by column."""
        modes, rows, count = self.schema.modes[self.schema.wide :], len(self.sources), len(self.values)
        readers = [ModeReader(mode, self.reading) for mode in modes]
        ids = [reader.read(self.columns[place]) for reader, place in zip(readers, self.keys)]
        covariate_readers = self.schema.covariate_readers(self.reading, self.marks)
        given = [reader.read(self.columns[n]) for reader, n in zip(covariate_readers, self.keys[len(modes) :])]
        values = np.concatenate([reader.read(self.columns[place]) for place, reader in self.values.items()])
        if self.schema.wide:
            names = pl.Series([self.columns[place].name for place in self.values])
            ids = [names.gather(np.arange(count).repeat(rows)), ids[0].gather(np.tile(np.arange(rows), count))]
        as_written = (*self.schema.modes[: self.schema.wide], *(reader.mode(NO_IDS) for reader in readers))
        covariates = np.tile(np.reshape(given, (len(given), rows)).T, (count, 1))
        return Cells(dataclasses.replace(self.schema, modes=as_written), ids, values, covariates)

    def with_absent_times(self) -> "Holed":
        schema = self.cells.schema
        if schema.covariates or schema.time is None:
            raise InputError("Added times would have no covariates. Add those rows to the table yourself.")
        ids = [self.columns[place].name for place in self.keys]
        time = ids.pop(schema.time - schema.wide)
        frame = pl.DataFrame({**{column.name: column.data for column in self.columns}, _SOURCE_ROW: self.sources})
        periods = self.cells.periods[: len(frame)]
        frame = stamps.with_absent_times(frame, ids, time, periods, schema.modes[schema.time], self.reading)
        sources = frame[_SOURCE_ROW].fill_null(-1).to_numpy()
        columns = [dataclasses.replace(c, data=frame[c.name], lines=c.lines[sources]) for c in self.columns]
        return dataclasses.replace(self, schema=schema, columns=columns, sources=sources)

    def filled(self, answers: Mapping[str, np.ndarray], as_written: bool, mark: bool = False) -> pl.DataFrame:
        """With each `prediction` in its hole and any other answers in columns at the end; those repeat a given value.

        If `as_written`, numbers that were text stay that very text. With `mark`, a column says what was filled.
        """
        columns, added, marks = [column.data for column in self.columns], {}, {}
        for n, (place, reader) in enumerate(self.values.items()):
            span, column = slice(n * len(self.sources), (n + 1) * len(self.sources)), self.columns[place]
            values = pl.Series(self.cells.values[span], nan_to_null=True)
            keeps_type = column.data.dtype.is_float() or (column.data.dtype == pl.String and as_written)
            if mark:
                is_filled = values.is_null() & pl.Series(~np.isnan(answers["prediction"][span]))
                marks[f"{column.name}_filled" if self.schema.wide else "filled"] = is_filled
            words = _words(column) if self.schema.wide else None
            for kind, numbers in answers.items():
                fills = _rounded(np.where(values.is_null(), numbers[span], values))
                if keeps_type and column.data.dtype == pl.String:
                    fills = fills.cast(pl.String).str.replace(".", reader.decimal, literal=True)
                if words is not None:
                    fills = words.gather(pl.Series(numbers[span], nan_to_null=True).gt(0.5).cast(pl.UInt8))
                given = (
                    column.data
                    if keeps_type or words is not None or (column.data.dtype != pl.String and not values.has_nulls())
                    else values
                )
                merged = given.zip_with(values.is_not_null(), fills.cast(given.dtype)) if values.has_nulls() else given
                if kind == "prediction":
                    columns[place] = merged
                else:
                    added[f"{column.name}_{kind}" if self.schema.wide else kind] = merged
        added |= marks
        names = distinct_names([*(column.name for column in self.columns), *added])
        return pl.DataFrame(dict(zip(names, [*columns, *added.values()])))

    def like_pandas(self, source: Any, filled: pl.DataFrame) -> Any:
        """The filled frame with the index, the column labels and the other columns of `source`."""
        levels = len(self.columns) - len(source.columns)  # Those of the index, which come first.
        is_added, result = self.sources < 0, source.iloc[self.sources.clip(0)].copy()
        if is_added.any():
            result = source.reset_index(drop=True).reindex(self.sources)
            keys = {
                n: _like(filled[:, n], source.index.get_level_values(n) if n < levels else source.iloc[:, n - levels])
                for n in self.keys
            }
            for place in filter(lambda place: place >= levels, keys):
                result.isetitem(place - levels, keys[place].array)
            index = [keys[n] for n in range(levels) if n in keys]
            result = result.set_index(index) if index else result.reset_index(drop=True)
        for place in self.values:
            if is_added.any() or np.isnan(self.values[place].read(self.columns[place])).any():
                result.isetitem(place - levels, filled[:, place].to_numpy(writable=True))
        added = {name: filled[name].to_numpy() for name in filled.columns[len(self.columns) :]}
        return result.assign(**added) if added else result


def _like(column: pl.Series, old: Any) -> Any:
    """A pandas index with the cells of `column`, and the type and name of `old`."""
    import pandas as pd  # Only a caller who has it gets here.

    if column.dtype == pl.String and getattr(old.dtype, "tz", None):
        return pd.to_datetime(column.to_list(), utc=True, format="ISO8601").tz_convert(old.dtype.tz).rename(old.name)
    index = pd.Index(column.to_numpy(), name=old.name)
    if isinstance(old.dtype, pd.PeriodDtype):
        return index.to_period(old.dtype.freq)
    zone = getattr(old.dtype, "tz", None)
    index = index.tz_localize("UTC").tz_convert(zone) if zone else index
    return index if isinstance(old.dtype, pd.CategoricalDtype) else index.astype(old.dtype)
