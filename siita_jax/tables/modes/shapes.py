"""A table's shape: a row per entry, a column per series, or a column per date. It is decided here, on one opening."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells import opening
from siita_jax.tables.cells.columns import Column, Pieces, Table, simplified
from siita_jax.tables.cells.frames import is_pandas
from siita_jax.tables.modes import advice
from siita_jax.tables.modes.ids import as_text
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.reading import Reading, log
from siita_jax.tables.typed import codes, parts, wide
from siita_jax.tables.typed.numbers import NumberReader


@dataclasses.dataclass(frozen=True)
class Shaped:
    """An open table, and the places of its columns.

    `keys` has a place for each mode, each covariate and the weight; None for a mode that runs along the header.
    The `values` are then many columns, and else at most one. With a column per month, `years` is the years' place.
    """

    schema: Schema
    reading: Reading
    table: Table
    keys: list[int | None]
    values: list[int]
    years: int | None = None
    lacks_ids: bool = False  # It is an array, whose rows are known only by their positions.

    @property
    def across(self) -> int | None:
        return self.keys.index(None) if None in self.keys else None

    def with_schema(self, schema: Schema) -> "Shaped":
        return dataclasses.replace(self, schema=schema)

    def pieces(self) -> Iterator[list[Column]]:
        """With a row per entry: the keys, and then the value if there is one."""
        if self.reading.blank_ids != "skip":
            yield from self._long_pieces()
            return
        skipped, ids = 0, [n for n, mode in enumerate(self.schema.modes) if not mode.unit]
        for piece in self._long_pieces():
            kept = np.all(
                [np.ones(len(piece[0].data), bool), *(as_text(piece[n]).is_not_null().to_numpy() for n in ids)], 0
            )
            skipped += int((~kept).sum())
            if kept.any():
                yield [column.filter(kept) for column in piece]
        log.info("%s: skipped %s rows with a blank id.", self.table.name, f"{skipped:,}")

    def _long_pieces(self) -> Iterator[list[Column]]:
        if self.across is None:
            yield from (
                [piece[n] for n in (*self.keys, *self.values) if n is not None] for piece in self.table.pieces()
            )
            return
        readers = {place: NumberReader(self.reading.decimal, self.table.marks) for place in self.values}
        for piece in self.table.pieces():
            groups = min(-(-len(readers) * len(piece[0].data) // opening.PIECE_ROWS), len(readers))
            for group in np.array_split(self.values, groups):
                yield self.melted(piece, group, np.concatenate([readers[n].read(piece[n]) for n in group]))

    def melted(self, piece: list[Column], group: np.ndarray, values: np.ndarray) -> list[Column]:
        rows, headings = len(piece[0].data), pl.Series(self.table.columns)
        again, headings = np.tile(np.arange(rows), len(group)), headings.gather(group.repeat(rows))
        if self.years is not None:
            headings = headings + " " + as_text(piece[self.years]).gather(again)
        columns = [
            (self.schema.modes[number].name, headings)
            if place is None
            else (piece[place].name, piece[place].data.gather(again))
            for number, place in enumerate(self.keys)
        ]
        columns.append((self.schema.value, pl.Series(values, nan_to_null=True)))
        return [Column(name, data, piece[0].place, piece[0].lines[again]) for name, data in columns]


def _key_names(schema: Schema) -> list[str]:
    return [*(mode.name for mode in schema.modes), *schema.covariates, *filter(None, [schema.weight])]


def _all_names(schema: Schema) -> list[str]:
    return [*_key_names(schema), *filter(None, [schema.value])]


def long(schema: Schema, reading: Reading, table: Table) -> Shaped:
    keys, (table, places) = len(_key_names(schema)), schema.located(table, reading, _all_names(schema))
    return Shaped(schema, reading, table, list(places[:keys]), places[keys:])


def by_series(schema: Schema, reading: Reading, table: Table) -> Shaped:
    """A model of a wide table also reads one with a row per entry, as its own forecasts have."""
    table = parts.with_time(table, schema.modes[1].name) if schema.modes[1].unit else table
    if all(map(table.has, _all_names(schema))):
        return long(schema, reading, table)
    keys = list(map(table.find, _key_names(schema)[1:]))
    if not (series := wide.series_columns(table, keys)):
        raise InputError(
            f'{table.name} has no column of numbers beside "{schema.modes[1].name}". {advice.what_to_pass(table)}'
        )
    return Shaped(schema, reading, table, [None, *keys], series)


def by_time(schema: Schema, reading: Reading, table: Table, across: str, headings: Sequence[str]) -> Shaped:
    """With a column for each id of the mode `across`: usually a time, or a month of each row's year."""
    keys = [None if name == across else table.find(name) for name in _key_names(schema)]
    years = (
        next((n for n, c in enumerate(table.first_piece) if parts.role_of(c) == "year"), 0)
        if wide.month_headings(headings) and across in [m.name for m in schema.modes if m.unit]
        else None
    )
    return Shaped(
        schema, reading, table, keys, [n for n, name in enumerate(table.columns) if name in set(headings)], years
    )


def with_meanings(shaped: Shaped) -> Shaped:
    """Each piece will be searched for codes that may mean a blank, unless the user has said which do."""
    schema, table, reading = shaped.schema, shaped.table, shaped.reading
    readers = {place: NumberReader(reading.decimal, table.marks) for place in shaped.values}

    def searched(piece: list[Column]) -> list[Column]:
        for place, reader in readers.items():
            codes.refuse_any(piece[place], reader.read(piece[place]))
        return piece

    if reading.missing_values is None and schema.kind != "implicit":
        pieces = Pieces(lambda: map(searched, table.pieces()))
        shaped = dataclasses.replace(shaped, table=dataclasses.replace(table, pieces=pieces))
    return shaped.with_schema(dataclasses.replace(schema, habits=schema.habits | reading.meanings()))


def shape_of(source: Any, schema: Schema, reading: Reading) -> Shaped:
    if schema.wide:
        return by_series(schema, reading, wide.open_wide(source, reading, schema.habits))
    names, pivot = _key_names(schema), source.columns.name if is_pandas(source) else None
    across = next((mode.name for mode in schema.modes if (mode.name == pivot if pivot else mode.unit)), None)
    others = [name for name in names if name != across]
    may_run_across = across is not None and bool(schema.value)

    def headings_of(row: Sequence[str]) -> list[str]:
        """The columns of values, if this header has one of the modes along it."""
        simple, shared = set(map(simplified, row)), set(map(simplified, others))
        if not (may_run_across and shared <= simple) or {simplified(str(across)), simplified(schema.value)} & simple:
            return []
        headings = [name for name in row if simplified(name) not in shared]
        return headings if pivot else wide.month_headings(headings) or wide.time_headings(headings)

    table = schema.opened(source, reading, _all_names(schema), lambda row: bool(headings_of(row)))
    if headings := headings_of(table.columns):
        return by_time(schema, reading, table, str(across), headings)
    return long(schema, reading, table)
