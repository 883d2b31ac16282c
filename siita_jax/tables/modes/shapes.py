"""A table's shape: a row per entry, a column per series, or a column per date. It is decided here, on one opening."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.tables.cells import opening
from siita_jax.tables.cells.columns import Column, Table, simplified
from siita_jax.tables.cells.frames import is_pandas
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.reading import Reading
from siita_jax.tables.typed import wide
from siita_jax.tables.typed.dates import are_dates
from siita_jax.tables.typed.numbers import NumberReader


@dataclasses.dataclass(frozen=True)
class Shaped:
    """An open table, and the places of its columns.

    `keys` has a place for each mode, each covariate and the weight; None for a mode that runs along the header.
    The `values` are then many columns, and else at most one.
    """

    schema: Schema
    reading: Reading
    table: Table
    keys: list[int | None]
    values: list[int]

    @property
    def across(self) -> int | None:
        return self.keys.index(None) if None in self.keys else None

    def with_schema(self, schema: Schema) -> "Shaped":
        return dataclasses.replace(self, schema=schema)

    def pieces(self) -> Iterator[list[Column]]:
        """With a row per entry: the keys, and then the value if there is one."""
        if self.across is None:
            yield from (
                [piece[n] for n in (*self.keys, *self.values) if n is not None] for piece in self.table.pieces()
            )
            return
        readers = {place: NumberReader(self.reading.decimal, self.table.marks) for place in self.values}
        for piece in self.table.pieces():
            groups = min(-(-len(readers) * len(piece[0].data) // opening.PIECE_ROWS), len(readers))
            for group in np.array_split(self.values, groups):
                yield self._melted(piece, group, np.concatenate([readers[n].read(piece[n]) for n in group]))

    def _melted(self, piece: list[Column], group: np.ndarray, values: np.ndarray) -> list[Column]:
        rows, headings = len(piece[0].data), pl.Series(self.table.columns)
        again = np.tile(np.arange(rows), len(group))
        columns = [
            (self.schema.modes[number].name, headings.gather(group.repeat(rows)))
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
    if all(map(table.has, _all_names(schema))):
        return long(schema, reading, table)
    keys = list(map(table.find, _key_names(schema)[1:]))
    return Shaped(schema, reading, table, [None, *keys], wide.series_columns(table, keys))


def _date_headings(headings: Sequence[str]) -> list[str]:
    dates = [heading for heading in headings if are_dates(heading)]
    return dates if 2 * len(dates) > len(headings) else []


def shape_of(source: Any, schema: Schema, reading: Reading) -> Shaped:
    if schema.wide:
        return by_series(schema, reading, wide.open_wide(source, reading, schema.habits))
    names, pivot = _key_names(schema), source.columns.name if is_pandas(source) else None
    across = next((mode.name for mode in schema.modes if (mode.name == pivot if pivot else mode.unit)), None)
    others = [name for name in names if name != across]
    may_run_across = across is not None and bool(schema.value) and len(schema.modes) > 1

    def headings_of(row: Sequence[str]) -> list[str]:
        """The columns of values, if this header has one of the modes along it."""
        simple, shared = set(map(simplified, row)), set(map(simplified, others))
        if not (may_run_across and shared <= simple) or {simplified(str(across)), simplified(schema.value)} & simple:
            return []
        headings = [name for name in row if simplified(name) not in shared]
        return headings if pivot else _date_headings(headings)

    table = schema.opened(source, reading, _all_names(schema), lambda row: bool(headings_of(row)))
    if headings := set(headings_of(table.columns)):
        keys = [None if name == across else table.find(name) for name in names]
        return Shaped(schema, reading, table, keys, [n for n, name in enumerate(table.columns) if name in headings])
    return long(schema, reading, table)
