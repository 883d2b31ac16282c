"""A table of events, checked and numbered in one pass and kept on disk, then served in time order.

Nothing is learned until the last row has been read, so a bad row can never leave a model half updated.
"""

import dataclasses
import hashlib
import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from tqdm import tqdm

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.files import scratch_failures
from siita_jax.tables.entries.ledger import Ledger, id_hashes, mixed, row_hashes
from siita_jax.tables.modes import strays
from siita_jax.tables.modes.ids import extended
from siita_jax.tables.modes.schema import ModeReader, Schema
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tables.reading import log, notes_are_shown
from siita_jax.tables.typed.extremes import KINDS, Extreme, extremes, kinds_that_fit
from siita_jax.tables.typed.numbers import NumberReader

BATCH_ROWS = 2**20
_SMALL = 2**12
_NEVER = np.iinfo(np.int64).max


def progress(iterable: Any, description: str, **options: Any) -> Any:
    """A progress bar, shown with the other notes and only once the work has taken a while."""
    return tqdm(iterable, description, delay=2, disable=not notes_are_shown(), **options)


def _cell_hashes(indices: np.ndarray) -> np.ndarray:
    return mixed(list(indices.T))


def _earliest(before: np.ndarray, count: int, rows: np.ndarray, periods: np.ndarray, first: int) -> np.ndarray:
    """For each of `count` ids, its earliest period and its first position in that, given a piece from `first` on."""
    before = np.pad(before, [(0, 0), (0, count - before.shape[1])], constant_values=_NEVER)
    period = before[0].copy()
    np.minimum.at(period, rows, periods)
    position, in_earliest = np.where(period < before[0], _NEVER, before[1]), np.flatnonzero(periods == period[rows])
    np.minimum.at(position, rows[in_earliest], first + in_earliest)
    return np.stack([period, position])


class Events:
    """The rows of one table, under `schema`, which is the one given with the table's new ids added.

    New ids are numbered in the order in which the stream meets them, so a table gives the same rows whether it
    comes whole or in instalments.
    """

    def __init__(self, shaped: Shaped, scratch: Path) -> None:
        schema = shaped.schema
        self._scratch, self._pieces, self.known_shape = scratch, 0, schema.shape
        self._small: dict[Path, np.ndarray] = {}
        self._record = np.dtype(
            [
                ("indices", np.int32, (len(schema.modes),)),
                ("value", np.float64),
                ("covariates", np.float64, (len(schema.covariates),)),
                ("weight", np.float64, (int(schema.weight is not None),)),
            ]
        )
        self.count = self.blanks = 0
        self.lowest, self.highest = np.inf, -np.inf
        self.kinds: set[str] = set(KINDS)
        self.extremes: list[Extreme] = []
        self._ends: list[Extreme] = []
        self._lines: list[strays.Lines] = []
        self.schema, arrivals = self._read(shaped)
        self.digest = self._renumber(schema.shape, arrivals)
        self.repeats = self._count_repeats()
        self._warn_of_far_times()
        blanks = f" Skipped {self.blanks:,} blank values." * bool(self.blanks)
        repeats = f" {self.repeats:,} of the entries repeat a cell, and all of them count." * bool(self.repeats)
        log.info("%s: read %s entries.%s%s", self.name, f"{self.count:,}", blanks, repeats)

    def _path(self, piece: int, part: str = "rows") -> Path:
        return self._scratch / f"{piece}.{part}.npy"

    def _read(self, shaped: Shaped) -> tuple[Schema, list[np.ndarray]]:
        """Also returns, per mode and row, the (period, row of the file) at which it first appears."""
        schema, reading, table = shaped.schema, shaped.reading, shaped.table
        places = list(range(len(shaped.keys) + bool(schema.value)))
        value_place = places.pop() if schema.value else None
        weight_place = places.pop() if schema.weight else None
        self.name = table.name
        readers = [ModeReader(mode, reading) for mode in schema.modes]
        numbers, weights = (NumberReader(reading.decimal, table.marks) for _ in range(2))
        covariates = dict(zip(places[len(readers) :], schema.covariate_readers(reading, table.marks)))
        ids = [mode.ids for mode in schema.modes]
        arrivals = [np.zeros((2, 0), np.int64) for _ in ids]
        for piece in progress(shaped.pieces(), "reading", unit=" pieces"):
            values = np.ones(len(piece[0].data)) if value_place is None else numbers.read(piece[value_place])
            filled = ~np.isnan(values)
            self.blanks += int((~filled).sum())
            if not filled.any():
                continue
            records = np.zeros(filled.sum(), self._record)
            records["value"] = values[filled]
            if weight_place is not None:
                records["weight"][:, 0] = weights.read_weights(piece[weight_place].filter(filled))
            if value_place is not None:
                column = piece[value_place].filter(filled)
                self.kinds &= kinds_that_fit(values[filled], column, schema.kind, *records["weight"].T)
                self.extremes = extremes(self.extremes, values[filled], column)
            for n, (place, reader) in enumerate(covariates.items()):
                records["covariates"][:, n] = reader.read(piece[place].filter(filled))
            read = [reader.distinct(piece[place].filter(filled)) for reader, place in zip(readers, places)]
            period = np.zeros(len(records), np.int64)
            if schema.time is not None:
                period = read[schema.time][0].to_numpy()[read[schema.time][1]]
                self._ends = extremes(self._ends, period, times := piece[places[schema.time]].filter(filled))
                self._lines.append(strays.lines_of(period, times.lines))
            for n, (distinct, which) in enumerate(read):
                ids[n], rows = extended(ids[n], distinct.cast(pl.String))
                records["indices"][:, n] = rows[which]
                arrivals[n] = _earliest(arrivals[n], len(ids[n]), records["indices"][:, n], period, self.count)
            self._save(self._path(self._pieces), records)
            self._pieces += 1
            self.count += len(records)
            self.lowest = min(self.lowest, float(records["value"].min()))
            self.highest = max(self.highest, float(records["value"].max()))
        if not self.count:
            raise InputError(
                f"{table.name} has no row" + f' with a value in column "{schema.value}"' * bool(schema.value) + "."
            )
        limits.check_shape([len(mode) for mode in ids] + [1] * (len(ids) == 1))
        if not schema.columns and not schema.wide and shaped.across is None:
            schema = dataclasses.replace(
                schema, columns=tuple(table.columns[: table.own_width]), has_header=table.has_header
            )
        time = schema.time
        earliest, latest = (None, None) if time is None else (readers[time].earliest, schema.modes[time].latest)
        self.is_later = earliest is not None and latest is not None and earliest > latest  # Than all earlier tables.
        modes = list(map(ModeReader.mode, readers, ids))
        for n, mode in enumerate(modes):
            idle = (
                mode.ids.filter(mode.ids.is_in(mode.idle).to_numpy() & (arrivals[n][0] == _NEVER)) if mode.idle else ()
            )
            modes[n] = dataclasses.replace(mode, idle=tuple(idle))
        if time is not None:
            modes[time] = strays.marked(modes[time], *self._lines)
        habits = schema.habits | reading.meanings() | ({"decimal": numbers.settled} if numbers.settled else {})
        return dataclasses.replace(schema, modes=tuple(modes), habits=habits), arrivals

    def _warn_of_far_times(self) -> None:
        if self.schema.time is not None:
            mode = self.schema.modes[self.schema.time]
            first, last = mode.usual_range
            for period, place in dict(end for end in self._ends if not first <= end.value <= last).items():
                label = mode.labels(pl.Series([str(int(period))]))[0]
                where = f'{place}: the time {label} in column "{mode.name}"'
                log.warning("%s is far from all the others. It is learned, but forecasts do not start from it.", where)

    def _load(self, piece: int, part: str = "rows") -> np.ndarray:
        """To read, and not to change."""
        path = self._path(piece, part)
        return self._small[path] if path in self._small else np.load(path, mmap_mode="r")

    def _save(self, path: Path, array: np.ndarray) -> None:
        """A small table never goes to the disk, which would take longer than learning it."""
        if self._pieces <= 1 and len(array) <= _SMALL:
            self._small[path] = array
            return
        self._small.pop(path, None)
        with scratch_failures():
            np.save(buffer := io.BytesIO(), array)  # NumPy's own writing can miss a full disk.
            path.write_bytes(buffer.getbuffer())

    def _renumber(self, known: tuple[int, ...], arrivals: list[np.ndarray]) -> str:
        """Put the new ids in order of arrival and each piece in time order; return a digest of the rows."""
        renumbering = []
        for n, (old, arrival) in enumerate(zip(known, arrivals)):
            order = np.concatenate([np.arange(old), old + np.lexsort(arrival[::-1, old:])])
            if len(order) > old + 1:
                self.schema = self.schema.with_mode(n, ids=self.schema.modes[n].ids.gather(order))
            renumbering.append(np.argsort(order))
        digest, runs = hashlib.sha256(), []
        for piece in range(self._pieces):
            records = np.array(self._load(piece))
            for n, new in enumerate(renumbering):
                records["indices"][:, n] = new[records["indices"][:, n]]
            digest.update(records.tobytes())
            if self.schema.time is not None:
                records = records[np.argsort(self._periods(records), kind="stable")]
            runs.append(self._store(piece, records))
            self._save(self._path(piece, "cells"), np.sort(_cell_hashes(records["indices"])))
        self._index(runs)
        return digest.hexdigest()

    def _store(self, piece: int, records: np.ndarray) -> np.ndarray:
        """Returns the piece's runs: their period, piece, first row and length."""
        self._save(self._path(piece), records)
        distinct, lengths = np.unique(self._periods(records), return_counts=True)
        return np.column_stack([distinct, np.full_like(lengths, piece), np.cumsum(lengths) - lengths, lengths])

    def _index(self, runs: list[np.ndarray]) -> None:
        table = np.concatenate(runs)
        self._runs = table[np.argsort(table[:, 0], kind="stable")]

    def _hashed(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each piece's records, and their hashes and periods."""
        known = [np.zeros(len(mode.ids), np.uint64) for mode in self.schema.modes]
        for piece in range(self._pieces):
            records, columns = np.array(self._load(piece)), []
            for mode, hashes, rows in zip(self.schema.modes, known, records["indices"].T):
                new = np.unique(rows[hashes[rows] == 0])
                hashes[new] = id_hashes(mode.ids[new])
                columns.append(hashes[rows])
            numbers = [records["value"], *records["covariates"].T, *records["weight"].T]
            yield records, row_hashes(columns, numbers), self._periods(records)

    def drop_learned(self, ledger: Ledger, fewest: int) -> int:
        """Leave out the rows that the ledger recognises, unless they are under `fewest`. Returns their number."""
        if not np.isin(self._runs[:, 0], ledger.summed_periods).any():
            return 0
        hashes, periods = map(np.concatenate, zip(*(piece[1:] for piece in self._hashed())))
        learned = np.isin(periods, ledger.summed_periods)
        learned[learned] = ledger.learned(hashes[learned], periods[learned])
        if learned.sum() < fewest:
            return 0
        runs, first = [], 0
        for piece in range(self._pieces):
            records = np.array(self._load(piece))
            runs.append(self._store(piece, records[~learned[first : (first := first + len(records))]]))
        self._index(runs)
        self.count -= int(learned.sum())
        return int(learned.sum())

    def entered(self, ledger: Ledger) -> Ledger:
        table = ledger.next_table
        for _, hashes, periods in self._hashed():
            ledger = ledger.with_rows(hashes, periods, table)
        return ledger

    @property
    def periods(self) -> list[int]:
        """The first and the last."""
        return self._runs[[0, -1], 0].tolist()

    def _periods(self, records: np.ndarray) -> np.ndarray:
        time = self.schema.time
        if time is None:
            return np.zeros(len(records), np.int64)
        return self.schema.modes[time].periods[records["indices"][:, time]]

    def _count_repeats(self) -> int:
        """One range of hashes at a time, so that memory does not follow the table."""
        ranges = -(-self.count // (8 * BATCH_ROWS))
        bounds = np.arange(1, ranges, dtype=np.uint64) * np.uint64((2**64 - 1) // ranges)
        repeats = 0
        for number in range(ranges):
            pieces = (self._load(piece, "cells") for piece in range(self._pieces))
            hashes = np.sort(np.concatenate([np.array(np.split(p, p.searchsorted(bounds))[number]) for p in pieces]))
            repeats += int((hashes[1:] == hashes[:-1]).sum())
        return repeats

    def _steps(self, step_rows: int) -> Iterator[np.ndarray]:
        def rows(piece: int, first: int, length: int) -> np.ndarray:
            return np.array(self._load(piece)[first : first + length])

        for _, runs in itertools.groupby(self._runs.tolist(), lambda run: run[0]):
            waiting = np.zeros(0, self._record)
            for _, *run in runs:
                waiting = np.concatenate([waiting, rows(*run)])
                while len(waiting) >= step_rows:
                    yield waiting[:step_rows]
                    waiting = waiting[step_rows:]
            if len(waiting):
                yield waiting

    def batches(self, step_rows: int | None = None) -> Iterator[list[np.ndarray]]:
        """Lists of steps, with at most `BATCH_ROWS` rows to a list. A step is a period, cut at `step_rows`."""
        batch: list[np.ndarray] = []
        rows = 0
        for step in self._steps(min(step_rows or BATCH_ROWS, BATCH_ROWS)):
            if rows + len(step) > BATCH_ROWS:
                yield batch
                batch, rows = [], 0
            batch.append(step)
            rows += len(step)
        yield batch

    def blocks(self, rows: int) -> Iterator[np.ndarray]:
        """All rows in time order, in the fewest blocks of about equal size that have at most `rows` each."""
        size = -(-self.count // -(-self.count // rows))
        return (self._block(begin, begin + size) for begin in range(0, self.count, size))

    def _block(self, begin: int, end: int) -> np.ndarray:
        _, pieces, firsts, lengths = self._runs.T
        begins, parts = np.cumsum(lengths) - lengths, []
        skipped, reached = (np.clip(edge - begins, 0, lengths) for edge in (begin, end))
        for piece in np.unique(pieces[reached > skipped]):
            own = (pieces == piece) & (reached > skipped)  # A piece is in time order, so these runs adjoin.
            span = slice((firsts + skipped)[own][0], (firsts + reached)[own][-1])
            parts.append(np.array(self._load(piece)[span]))
        return np.concatenate(parts)

    def some_series(self, most: int = BATCH_ROWS) -> np.ndarray:
        """All rows of as many combinations of the ids other than time as have about `most` rows together."""
        share, parts = 2**32 * most // self.count, []
        for piece in range(self._pieces):
            records = np.array(self._load(piece))
            if self.count > most:
                chances = _cell_hashes(np.delete(records["indices"], self.schema.time or 0, 1)) >> np.uint64(32)
                records = records[chances < share]  # The first series hashes to 0, so there is always one.
            parts.append(records)
        return np.concatenate(parts)

    def some_rows(self) -> np.ndarray:
        """At most about `BATCH_ROWS` rows, from all over the table."""
        stride = -(-self.count // BATCH_ROWS)
        return np.concatenate([self._load(piece)[::stride] for piece in range(self._pieces)])

    def everything(self) -> np.ndarray:
        limits.check_memory(self.count * self._record.itemsize)
        return np.concatenate([step for batch in self.batches() for step in batch])
