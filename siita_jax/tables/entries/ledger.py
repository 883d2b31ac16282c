"""Digests of the rows that a model has learned, to recognise them in a re-sorted, cumulative or rolling export.

A row may truly occur twice. So rows count as learned only when a table holds a whole earlier table, or all that was
learned of a period.
"""

import zlib
from typing import NamedTuple

import numpy as np
import polars as pl

_MOST_ROWS, _MOST_PERIODS = 2**18, 2**17  # Together about 8 MB of a model file.


class Ledger(NamedTuple):
    """Each of the latest rows has a hash, a period and its table's number; each period a count and a sum of hashes."""

    hashes: np.ndarray = np.zeros(0, np.uint64)
    periods: np.ndarray = np.zeros(0, np.int64)
    tables: np.ndarray = np.zeros(0, np.int32)
    summed_periods: np.ndarray = np.zeros(0, np.int64)
    counts: np.ndarray = np.zeros(0, np.int64)
    sums: np.ndarray = np.zeros(0, np.uint64)

    @property
    def next_table(self) -> int:
        return int(self.tables[-1]) + 1 if len(self.tables) else 0

    def with_rows(self, hashes: np.ndarray, periods: np.ndarray, table: int) -> "Ledger":
        distinct, which = np.unique(np.append(self.summed_periods, periods), return_inverse=True)
        counts, sums = np.zeros(len(distinct), np.int64), np.zeros(len(distinct), np.uint64)
        np.add.at(counts, which, np.append(self.counts, np.ones(len(hashes), np.int64)))
        np.add.at(sums, which, np.append(self.sums, hashes))
        rows = zip(self[:3], (hashes, periods, np.full(len(hashes), table, np.int32)))
        latest = [np.append(old, new)[max(len(old) + len(new) - _MOST_ROWS, 0) :] for old, new in rows]
        return Ledger(*latest, *(column[-_MOST_PERIODS:] for column in (distinct, counts, sums)))

    def without(self, hashes: np.ndarray, periods: np.ndarray) -> "Ledger":
        """As if these rows had never been learned."""
        is_summed, counts, sums = np.isin(periods, self.summed_periods), self.counts.copy(), self.sums.copy()
        places = np.searchsorted(self.summed_periods, periods[is_summed])
        np.subtract.at(counts, places, 1)
        np.subtract.at(sums, places, hashes[is_summed])
        kept = ~np.isin(self.hashes, hashes)
        return Ledger(*(c[kept] for c in self[:3]), *(c[counts > 0] for c in (self.summed_periods, counts, sums)))

    def only(self, hashes: np.ndarray, periods: np.ndarray) -> "Ledger":
        """With nothing of any rows but these. Even a sum would give a row away to one who knows the others."""
        kept = np.isin(self.hashes, hashes)
        summed = Ledger().with_rows(hashes, periods, 0)
        return summed._replace(hashes=self.hashes[kept], periods=self.periods[kept], tables=self.tables[kept])

    def _repeated_periods(self, hashes: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """The rows at the start of a period that add up to all that was learned of it, in whatever order."""
        order = np.argsort(periods, kind="stable")
        distinct, first, lengths = np.unique(periods[order], return_index=True, return_counts=True)
        known = np.searchsorted(self.summed_periods, distinct)
        counts, running = self.counts[known], np.append(np.uint64(0), hashes[order].cumsum())
        agrees = (counts <= lengths) & (
            running[first + np.minimum(counts, lengths)] - running[first] == self.sums[known]
        )
        found = np.zeros(len(hashes), bool)
        found[order] = np.arange(len(hashes)) < (first + counts * agrees).repeat(lengths)
        return found

    def learned(self, hashes: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Which of a table's rows in known periods have been learned before."""
        found = self._repeated_periods(hashes, periods)
        is_near = pl.Series(self.hashes).is_in(pl.Series(hashes).implode())
        if not is_near.any():
            return found
        own = pl.DataFrame(self[:3], ["hash", "period", "table"]).with_columns(size=pl.len().over("table"))
        own = own.filter(is_near & pl.Series(np.isin(self.periods, periods)))
        new = pl.DataFrame({"hash": hashes}).with_row_index("row")
        own, new = (frame.with_columns(copy=pl.int_range(pl.len()).over("hash")) for frame in (own, new))
        matches = own.join(new, on=["hash", "copy"])
        counts = pl.Series(self.counts[np.searchsorted(self.summed_periods, matches["period"].to_numpy())])
        matches = matches.with_columns(
            whole=(pl.len().over("period") == counts) | (pl.len().over("table") == pl.col("size"))
        )
        # A rolling export may begin in the middle of the period before its first whole one.
        is_edge = (pl.col("period") == periods.min()) & pl.col("whole").filter(pl.col("period") > periods.min()).any()
        rows = matches.filter(pl.col("whole") | is_edge)["row"].to_numpy()
        found[rows[~np.isin(periods[rows], periods[found])]] = True
        return found


def id_hashes(ids: pl.Series) -> np.ndarray:
    """Of the text, since rows are renumbered when an id is forgotten."""
    return np.fromiter((zlib.crc32(text.encode()) for text in ids.to_list()), np.uint64, len(ids))


def row_hashes(ids: list[np.ndarray], numbers: list[np.ndarray]) -> np.ndarray:
    """From each mode's `id_hashes`, and then the values, the covariates and the weights."""
    return mixed([*ids, *((column + 0.0).view(np.uint64) for column in numbers), np.zeros(len(ids[0]))])


def mixed(columns: list[np.ndarray]) -> np.ndarray:
    """One hash per row of these columns of whole numbers."""
    hashes = columns[0].astype(np.uint64)
    for column in columns[1:]:  # In place, since fresh memory costs more than the arithmetic.
        hashes ^= hashes >> np.uint64(29)
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        np.add(hashes, column, out=hashes, dtype=np.uint64, casting="unsafe")
    return np.multiply(hashes, np.uint64(0xBF58476D1CE4E5B9), out=hashes)
