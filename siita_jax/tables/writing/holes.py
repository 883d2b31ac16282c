"""A whole table with blank values, kept as it was written so that it can be given back with them filled."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column
from siita_jax.tables.cells.formulas import restored
from siita_jax.tables.cells.frames import concatenated, distinct_names
from siita_jax.tables.entries.panels import Cells, read_piece
from siita_jax.tables.modes.schema import ModeReader, Schema
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tables.typed import parts
from siita_jax.tables.typed.numbers import NumberReader, are_truths, plainly, truths, without_missing
from siita_jax.tables.writing import stamps

_DIGITS = 6
_SOURCE_ROW = "\0row"  # No column of a user's has this name.


def _rounded(numbers: np.ndarray, series: np.ndarray) -> pl.Series:
    """To six digits of their own series' range, since float32 has no more to say."""
    value = pl.col("value")
    frame = pl.DataFrame({"value": numbers, "series": series}, nan_to_null=True)
    spread = frame.select((value.max() - value.min()).over("series").fill_null(0)).to_series().to_numpy()
    with np.errstate(divide="ignore"):
        decimals = np.where(spread > 0, np.clip(_DIGITS - np.ceil(np.log10(spread)), 0, 300), -1).astype(int)
    rounded = frame["value"].round_sig_figs(12)
    for count in np.unique(decimals[decimals >= 0]).tolist():
        rounded = frame["value"].round(count).zip_with(pl.Series(decimals == count), rounded)
    return rounded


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
    """`sources` holds each row's number in the table as given, or −1 for an added one."""

    shaped: Shaped
    columns: list[Column]
    values: dict[int, NumberReader]
    sources: np.ndarray

    @classmethod
    def read(cls, shaped: Shaped) -> "Holed":
        table = shaped.table
        pieces = list(table.pieces())
        if not pieces:
            raise InputError(f"{table.name} has no rows.")
        lines = np.concatenate([piece[0].lines for piece in pieces])
        columns = [
            Column(own[0].name, concatenated([part.data for part in own]), own[0].place, lines) for own in zip(*pieces)
        ]
        readers = {place: NumberReader(shaped.reading.decimal, table.marks) for place in shaped.values}
        return cls(shaped, columns, readers, np.arange(len(lines)))

    @property
    def schema(self) -> Schema:
        return self.shaped.schema

    @property
    def keys(self) -> list[int]:
        """The places of the modes' columns, and then of the covariates."""
        return [place for place in self.shaped.keys if place is not None]

    @functools.cached_property
    def names(self) -> list[str]:
        return distinct_names(self.shaped.table.columns)

    @functools.cached_property
    def cells(self) -> Cells:
        """With several columns of values, they go column by column."""
        schema, reading = self.schema, self.shaped.reading
        values = np.concatenate([reader.read(self.columns[place]) for place, reader in self.values.items()])
        piece = self.shaped.melted(self.columns, np.array(list(self.values)), values)
        readers = [ModeReader(mode, reading) for mode in schema.modes]
        return read_piece(schema, readers, schema.covariate_readers(reading, self.shaped.table.marks), piece, values)

    @property
    def is_added(self) -> np.ndarray:
        """For each cell."""
        return np.tile(self.sources < 0, len(self.values))

    @property
    def title(self) -> list[list[str]]:
        return [restored(pl.Series(cells, dtype=pl.String)).to_list() for cells in self.shaped.table.title]

    @property
    def attributes(self) -> dict[str, pl.DataFrame]:
        """In a wide table of samples, the columns of words, as a side table."""
        if not self.schema.wide or not self.schema.modes[1].is_plain:
            return {}
        key, name = self.columns[self.keys[0]], self.schema.modes[1].name
        words = {self.names[n]: c.text() for n, c in enumerate(self.columns) if n not in (*self.keys, *self.values)}
        words = {own: cells for own, cells in words.items() if 1 < cells.n_unique() < cells.count() / 2}
        return {name: pl.DataFrame({name: key.text(), **words})} if words and key.data.is_unique().all() else {}

    def place_of(self, cell: int) -> tuple[str, str]:
        """Such as ("air.csv, line 7", "gas")."""
        column = list(self.values)[cell // len(self.sources)]
        return f"{self.columns[0].place} {self.cells.lines[cell]}", self.names[column]

    def with_absent_times(self) -> "Holed":
        schema, names, table = self.cells.schema, self.names, self.shaped.table
        if schema.covariates or schema.time is None:
            raise InputError("Added times would have no covariates. Add those rows to the table yourself.")
        if (place := self.shaped.keys[schema.time]) is None:
            raise InputError(f"{table.name} has a column for each time. Add the absent ones as empty columns.")
        mode, time = schema.modes[schema.time], dataclasses.replace(self.columns[place], name=names[place])
        frame = pl.DataFrame({**dict(zip(names, (column.data for column in self.columns))), _SOURCE_ROW: self.sources})
        ids, periods = [names[n] for n in self.keys if n != place], self.cells.periods[: len(frame)]
        others = [name for n, name in enumerate(names) if n not in (*self.keys, *self.values, *table.time_parts)]
        per_id = pl.col(others).n_unique().over(ids) if ids else pl.col(others).n_unique()
        fixed = [column.name for column in frame.select(per_id.max() == 1) if column[0]]
        frame, periods = stamps.with_absent_times(
            frame, ids, time, periods, mode, self.shaped.reading, len(self.values)
        )
        of_id = pl.col(fixed).drop_nulls().first()
        frame, is_added = frame.with_columns(of_id.over(ids) if ids else of_id), frame[_SOURCE_ROW].is_null()
        own_parts = [self.columns[n] for n in table.time_parts]
        for n, role in zip(table.time_parts, parts.roles_of(own_parts) if own_parts else ()):
            added = stamps.part_of(periods, self.columns[n], role, mode)
            frame = frame.with_columns(added.zip_with(is_added, frame[names[n]]).alias(names[n]))
        sources = frame[_SOURCE_ROW].fill_null(-1).to_numpy()
        columns = [
            dataclasses.replace(c, data=frame[name], lines=c.lines[sources]) for c, name in zip(self.columns, names)
        ]
        return dataclasses.replace(self, shaped=self.shaped.with_schema(schema), columns=columns, sources=sources)

    def filled(self, answers: Mapping[str, np.ndarray], as_written: bool, mark: bool = False) -> pl.DataFrame:
        """With each `prediction` in its hole and any other answers in columns at the end; those repeat a given value.

        If `as_written`, numbers that were text stay that very text. With `mark`, a column says what was filled.
        """
        columns, added, marks = [column.data for column in self.columns[: self.shaped.table.own_width]], {}, {}
        is_across = self.shaped.across is not None
        for n, (place, reader) in enumerate(self.values.items()):
            span, column = slice(n * len(self.sources), (n + 1) * len(self.sources)), self.columns[place]
            values = pl.Series(self.cells.values[span], nan_to_null=True)
            keeps_type = column.data.dtype.is_float() or (column.data.dtype == pl.String and as_written)
            if mark:
                is_filled = values.is_null() & pl.Series(~np.isnan(answers["prediction"][span]))
                marks[f"{self.names[place]}_filled" if is_across else "filled"] = is_filled
            words = _words(column) if self.schema.wide else None
            for kind, numbers in answers.items():
                fills = _rounded(np.where(values.is_null(), numbers[span], values), self.cells.series[span])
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
                    added[f"{self.names[place]}_{kind}" if is_across else kind] = merged
        added |= marks
        names = distinct_names([*self.names[: len(columns)], *added])
        frame = pl.DataFrame(dict(zip(names, [*columns, *added.values()])))
        if not as_written:
            return frame
        # Writing guards text against spreadsheets, and must not do so twice.
        frame = frame.with_columns(
            restored(column).replace("", None).alias(column.name) for column in frame if column.dtype == pl.String
        )
        written = distinct_names(restored(pl.Series(names)))
        for unnamed in [n for n, column in enumerate(self.columns[: len(columns)]) if not column.name][:1]:
            written[unnamed] = ""
        return frame.rename(dict(zip(names, written)))

    def like_pandas(self, source: Any, filled: pl.DataFrame) -> Any:
        """The filled frame with the index, the column labels and the other columns of `source`."""
        width = self.shaped.table.own_width
        levels = width - len(source.columns)  # Those of the index, which come first.
        is_added, result = self.sources < 0, source.iloc[self.sources.clip(0)].copy()
        if is_added.any():
            result = source.reset_index(drop=True).reindex(self.sources)
            keys = {
                n: _like(filled[:, n], source.index.get_level_values(n) if n < levels else source.iloc[:, n - levels])
                for n in (*self.keys, *self.shaped.table.time_parts)
                if n < width
            }
            for place in filter(lambda place: place >= levels, keys):
                result.isetitem(place - levels, keys[place].array)
            index = [keys[n] for n in range(levels) if n in keys]
            result = result.set_index(index) if index else result.reset_index(drop=True)
        for place in self.values:
            if is_added.any() or np.isnan(self.values[place].read(self.columns[place])).any():
                result.isetitem(place - levels, _in_type(filled[:, place], source.iloc[:, place - levels]))
        added = {name: filled[name].to_numpy() for name in filled.columns[width:]}
        return result.assign(**added) if added else result


def _in_type(column: pl.Series, old: Any) -> Any:
    """A nullable or Arrow column of pandas keeps its type, so one of whole numbers gets whole ones."""
    values, kind = column.to_numpy(writable=True), old.dtype.kind
    if isinstance(old.dtype, np.dtype) or kind not in "iuf":
        return values
    return type(old)(values if kind == "f" else values.round()).astype(old.dtype).array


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
