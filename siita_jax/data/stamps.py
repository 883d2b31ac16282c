"""Rows for the times that a table leaves out, written like its own."""

import datetime

import numpy as np
import polars as pl

from siita_jax.data import units
from siita_jax.data.periods import PeriodReader
from siita_jax.data.reading import Reading
from siita_jax.data.schema import Mode
from siita_jax.data.tables import Column
from siita_jax.errors import InputError

_MOST_ROWS = 2**26
_DATES = ("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%Y%m%d", "%Y-%m")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", "T%H:%M", "T%H:%M:%S", "T%H:%M:%SZ", " %H:%M:%S+00:00")
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def _commonest(numbers: np.ndarray) -> tuple[int, int]:
    distinct, counts = np.unique(numbers, return_counts=True)
    return int(distinct[counts.argmax()]), int(counts.max())


def _moments(periods: np.ndarray, given: np.ndarray, unit: str) -> np.ndarray:
    """In seconds; as far from their period's start, or from its end, as most of the `given` moments are."""
    own = units.periods_of(given, unit)
    offsets = [_commonest(given - units.starts(own + end, unit, True)) for end in (0, 1)]
    end = int(offsets[1][1] > offsets[0][1])
    return units.starts(periods + end, unit, True) + offsets[end][0]


def _as_text(moments: np.ndarray, given: np.ndarray, column: Column) -> pl.Series:
    new, old = (pl.Series((1000 * seconds).astype("M8[ms]")) for seconds in (moments, given))
    for spelling in (date + clock for date in _DATES for clock in _CLOCKS):
        if old.dt.strftime(spelling).equals(column.text()):
            return new.dt.strftime(spelling)
    return new.dt.strftime("%Y-%m-%d %H:%M:%S" if (moments % units.DAY).any() else "%Y-%m-%d")


def _stamps(periods: np.ndarray, column: Column, mode: Mode, reading: Reading) -> pl.Series:
    dtype, unit = column.data.dtype, str(mode.unit)
    if not mode.calendar:
        return pl.Series(units.starts(periods, unit, False)).cast(dtype)
    column = column.filter(column.data.is_first_distinct().to_numpy())
    given = PeriodReader(units.FOUND, reading, True, mode.date_order, mode.time_numbers).read(column)
    moments = _moments(periods, given, unit)
    if dtype.is_temporal():
        stamps, zone = pl.Series((1000 * moments).astype("M8[ms]")), getattr(dtype, "time_zone", None)
        return (stamps.dt.replace_time_zone("UTC").dt.convert_time_zone(zone) if zone else stamps).cast(dtype)
    if mode.time_numbers in _PER_SECOND:
        return pl.Series(moments * _PER_SECOND[mode.time_numbers]).cast(dtype)
    if mode.time_numbers == "excel":
        return pl.Series(moments / units.DAY - (datetime.date(1899, 12, 30) - datetime.date(1970, 1, 1)).days).cast(
            dtype
        )
    return _as_text(moments, given, column).cast(dtype)


def with_absent_times(
    frame: pl.DataFrame, ids: list[str], time: str, periods: np.ndarray, mode: Mode, reading: Reading
) -> pl.DataFrame:
    """`frame` in time order, with a blank row for each series and each period, from first to last, that it lacks."""
    series = frame.select(ids).unique(maintain_order=True)
    if (rows := max(len(series), 1) * (int(np.ptp(periods)) + 1)) > _MOST_ROWS:
        raise InputError(
            f"With every {mode.unit}, the table would have {rows:,} rows. Mend its times, or choose a longer unit."
        )
    period = "\0period"  # No column of a user's has this name.
    every = np.arange(periods.min(), periods.max() + 1)
    column = Column(time, frame[time], "the table, row", 1 + np.arange(len(frame)))
    grid = pl.DataFrame({period: every, time: _stamps(every, column, mode, reading)})
    grid = grid.join(series, how="cross", maintain_order="left_right") if ids else grid
    frame = frame.with_columns(pl.Series(period, periods))
    absent = grid.join(frame, on=[period, *ids], how="anti", maintain_order="left")
    return pl.concat([frame, absent], how="diagonal").sort(period, maintain_order=True).drop(period)
