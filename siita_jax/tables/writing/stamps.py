"""Rows for the times that a table leaves out, written like its own."""

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column
from siita_jax.tables.modes.schema import Mode
from siita_jax.tables.reading import Reading
from siita_jax.tables.typed import units
from siita_jax.tables.typed.periods import EXCEL_1970, PER_SECOND, PeriodReader, instants_of, local_clocks

_MOST_ROWS = 2**26  # More absent times than this come from a mistaken time or spacing.
_DATES = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d-%m-%Y",
    "%Y%m%d",
    "%Y-%m",
    "%Y%m",
    "%G%V",
    "%G-W%V",
)
_CLOCKS = ("", "%H", "%H%M", "%H%M%S", " %H:%M", " %H:%M:%S", "T%H:%M", "T%H:%M:%S", "T%H:%M:%SZ", " %H:%M:%S+00:00")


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
    given = PeriodReader(unit, reading, True, mode.habits, as_seconds=True).read(column)
    moments, zone = _moments(periods, given, unit), getattr(dtype, "time_zone", None)
    is_local, local_zone = units.follows_local_date(unit), mode.time_zone or zone
    instants = instants_of(moments, local_zone) if is_local else moments
    if zone:
        return (
            pl.Series((1000 * instants).astype("M8[ms]"))
            .dt.replace_time_zone("UTC")
            .dt.convert_time_zone(zone)
            .cast(dtype)
        )
    if mode.time_numbers in PER_SECOND:
        return pl.Series(instants * PER_SECOND[mode.time_numbers]).cast(dtype)
    clocks, given = (moments, given) if is_local else (local_clocks(times, local_zone) for times in (moments, given))
    if dtype.is_temporal():
        return pl.Series((1000 * clocks).astype("M8[ms]")).cast(dtype)
    if mode.time_numbers == "excel":
        return pl.Series(clocks / units.DAY + EXCEL_1970).cast(dtype)
    if (stamps := _as_text(clocks, given, column).cast(dtype, strict=False)).has_nulls():
        raise InputError(f'Times cannot be added in the spelling of "{column.name}". Store that column as dates.')
    return stamps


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
