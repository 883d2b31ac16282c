"""Rows for the times that a table leaves out, written like its own."""

import dataclasses

import numpy as np
import polars as pl

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column
from siita_jax.tables.modes.schema import Mode
from siita_jax.tables.reading import Reading
from siita_jax.tables.typed import parts, units
from siita_jax.tables.typed.dates import DateReader
from siita_jax.tables.typed.periods import DAYS_TO_1970, PER_SECOND, PeriodReader, fine_times, instants_of, local_clocks

_BYTES_PER_CELL = 1000
_MOST_PER_GIVEN, _FEW_ROWS = 20, 10_000  # With more added rows, a time that is far from the others is a slip.
_OFFSET = r"(Z|[+-]\d\d:?\d\d)$"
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
_CLOCKS = ("", "%H", "%H%M", "%H%M%S", " %H:%M", " %H:%M:%S", "T%H:%M", "T%H:%M:%S", "T%H:%M:%S.000", " %H.%M.%S")


def _commonest(numbers: np.ndarray) -> tuple[int, int]:
    distinct, counts = np.unique(numbers, return_counts=True)
    return int(distinct[counts.argmax()]), int(counts.max())


def _moments(periods: np.ndarray, given: np.ndarray, unit: str) -> np.ndarray:
    """In seconds; as far from their period's start, or from its end, as most of the `given` moments are."""
    own = units.periods_of(given, unit)
    offsets = [_commonest(given - units.starts(own + end, unit, True)) for end in (0, 1)]
    end = int(offsets[1][1] > offsets[0][1])
    return units.starts(periods + end, unit, True) + offsets[end][0]


def _with_offsets(moments: np.ndarray, given: np.ndarray, column: Column, reading: Reading, mode: Mode) -> pl.Series:
    """Each new time takes the offset from UTC of the given one before it."""
    text, is_local = column.text(), units.follows_local_date(str(mode.unit))
    clocks, _ = DateReader(reading.date_order, mode.date_order, "hour").clocks(column, False)
    order = np.argsort(given)
    before = order[(np.searchsorted(given[order], moments, "right") - 1).clip(0)]
    bare = dataclasses.replace(column, data=text.str.replace(_OFFSET, ""))
    return _as_text(moments + (clocks - given)[before] * (not is_local), clocks, bare) + text.str.extract(
        _OFFSET
    ).gather(before)


def _as_text(moments: np.ndarray, given: np.ndarray, column: Column) -> pl.Series:
    new, old = (pl.Series((1000 * seconds).astype("M8[ms]")) for seconds in (moments, given))
    for spelling in (date + clock for date in _DATES for clock in _CLOCKS):
        if old.dt.strftime(spelling).equals(column.text()):
            return new.dt.strftime(spelling)
    return new.dt.strftime("%Y-%m-%d %H:%M:%S" if (moments % units.DAY).any() else "%Y-%m-%d")


def _fine_stamps(times: pl.Series, column: Column, mode: Mode) -> pl.Series:
    dtype = column.data.dtype
    if per_second := PER_SECOND.get(mode.time_numbers or ""):
        micros = times.dt.epoch("us")
        return (micros / 10**6 if per_second == 1 else micros * 1000 // (10**9 // per_second)).cast(dtype)
    is_marked = dtype == pl.String and column.text().str.contains(rf":\d\d([.,]\d+)?{_OFFSET}").any()
    zone = getattr(dtype, "time_zone", None)
    times = times.dt.replace_time_zone("UTC").dt.convert_time_zone(zone or mode.time_zone or "UTC")
    if dtype != pl.String:
        return (times if zone else times.dt.replace_time_zone(None)).cast(dtype)
    digits = 6 if units.micros(str(mode.unit)) % 1000 else 3
    return times.dt.strftime(
        f"%Y-%m-%d{'T' if 'T' in column.text()[0] else ' '}%H:%M:%S%.{digits}f" + "%:z" * is_marked
    )


def _stamps(periods: np.ndarray, column: Column, mode: Mode, reading: Reading) -> pl.Series:
    dtype, unit = column.data.dtype, str(mode.unit)
    if not mode.calendar:
        return pl.Series(units.starts(periods, unit, False)).cast(dtype)
    if units.micros(unit):
        return _fine_stamps(fine_times(periods, unit), column, mode)
    column = column.filter(column.data.is_first_distinct().to_numpy())
    given = PeriodReader(unit, reading, True, mode.habits, as_seconds=True).read(column)
    moments = units.starts(periods, unit, True) if mode.slack else _moments(periods, given, unit)
    zone = getattr(dtype, "time_zone", None)
    if dtype == pl.String and column.text().str.contains(rf":\d\d(\.\d+)?{_OFFSET}").all():
        return _with_offsets(moments, given, column, reading, mode)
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
    if mode.time_numbers in DAYS_TO_1970:
        return pl.Series(clocks / units.DAY + DAYS_TO_1970[mode.time_numbers]).cast(dtype)
    if (stamps := _as_text(clocks, given, column).cast(dtype, strict=False)).has_nulls():
        raise InputError(f'Times cannot be added in the spelling of "{column.name}". Store that column as dates.')
    return stamps


def _skips_weekends(periods: np.ndarray, mode: Mode) -> bool:
    return bool(
        mode.calendar and mode.unit == "day" and np.ptp(periods) > 14 and np.is_busday(periods.astype("M8[D]")).all()
    )


def count_absent(periods: np.ndarray, mode: Mode) -> int:
    """The periods between the first and the last that no row has. Among business days, weekends do not count."""
    first, stop = periods.min(), periods.max() + 1
    every = np.busday_count(*np.array([first, stop], "M8[D]")) if _skips_weekends(periods, mode) else stop - first
    return int(every) - len(np.unique(periods))


def part_of(periods: np.ndarray, like: Column, role: str, mode: Mode) -> pl.Series:
    """One part of each period's start, spelled like the column that holds that part."""
    times, first = pl.Series((1000 * units.starts(periods, str(mode.unit), True)).astype("M8[ms]")), like.text()[0]
    if role == "date" and like.data.dtype == pl.String:
        given = DateReader(None, mode.date_order, "day").clocks(like, False)[0]
        return _as_text(times.dt.truncate("1d").dt.epoch("s").to_numpy(), given, like)
    if role in ("date", "clock") and like.data.dtype != pl.String:
        return (times.dt.date() if role == "date" else times.dt.time()).cast(like.data.dtype)
    if role == "clock":
        return times.dt.strftime(("." if ":" not in first else ":").join(["%H", "%M", "%S"][: 2 + (len(first) > 5)]))
    if role == "month" and first[:3].lower() in parts.MONTHS:
        return times.dt.strftime("%B" if like.text().str.len_chars().gt(4).any() else "%b")
    numbers = getattr(times.dt, "iso_year" if (role, mode.unit) == ("year", "week") else role)()
    return (first.rstrip("0123456789.") + numbers.cast(pl.String)).cast(like.data.dtype)


def _check_size(periods: np.ndarray, column: Column, mode: Mode, series: int) -> None:
    cells, most = series * (int(np.ptp(periods)) + 1), limits.rows_that_fit(_BYTES_PER_CELL)
    times = np.unique(periods)
    split = times[np.diff(times, append=times[-1]).argmax()]
    is_far = periods > split if np.mean(periods > split) < 0.5 else periods <= split
    is_slip = is_far.mean() < 0.05 and np.ptp(periods) > max(_MOST_PER_GIVEN * np.ptp(periods[~is_far]), _FEW_ROWS)
    if is_slip:
        column.fail(is_far, f"is far from the other times, so --add_times would make {cells:,} cells. Mend that time.")
    if cells > most:
        raise InputError(
            f"With every {mode.unit}, the table would have {cells:,} cells; the limit here is {most:,}. Mend its "
            "times, or choose a longer unit."
        )


def with_absent_times(
    frame: pl.DataFrame, ids: list[str], column: Column, periods: np.ndarray, mode: Mode, reading: Reading, width: int
) -> tuple[pl.DataFrame, np.ndarray]:
    """`frame` in time order, with a blank row for each series and each period that it lacks; and the rows' periods."""
    series, time = frame.select(ids).unique(maintain_order=True), column.name
    _check_size(periods, column, mode, max(len(series), 1) * width)
    period = "\0period"  # No column of a user's has this name.
    every = np.arange(periods.min(), periods.max() + 1)
    every = every[np.is_busday(every.astype("M8[D]"))] if _skips_weekends(periods, mode) else every
    grid = pl.DataFrame({period: every, time: _stamps(every, column, mode, reading)})
    grid = grid.join(series, how="cross", maintain_order="left_right") if ids else grid
    frame = frame.with_columns(pl.Series(period, periods))
    absent = grid.join(frame, on=[period, *ids], how="anti", maintain_order="left", nulls_equal=True)
    frame = pl.concat([frame, absent], how="diagonal").sort(period, maintain_order=True)
    return frame.drop(period), frame[period].to_numpy()
