"""A time column as period numbers: periods of the calendar, or plain counts.

Days and longer periods follow the local date, and shorter ones the instant.
"""

import numpy as np
import polars as pl

from siita_jax.tables.cells.columns import Column, Marks, Settled
from siita_jax.tables.reading import COMPACT_DATES, Reading, log
from siita_jax.tables.typed import compact, units
from siita_jax.tables.typed.dates import DateReader
from siita_jax.tables.typed.numbers import NumberReader, is_numeric

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
DAYS_TO_1970 = {"excel": 25_569, "ordinal": 719_163}  # The second is Python's `date.toordinal`.
_SECONDS_RANGE = (-8e9, 1e11)  # From the 18th century to the 52nd.


def _times(seconds: np.ndarray) -> pl.Series:
    return pl.Series((1000 * seconds.astype(np.int64)).astype("M8[ms]"))


def local_clocks(instants: np.ndarray, zone: str | None) -> np.ndarray:
    local = _times(instants).dt.replace_time_zone("UTC").dt.convert_time_zone(zone or "UTC")
    return local.dt.replace_time_zone(None).dt.epoch("s").to_numpy()


def instants_of(clocks: np.ndarray, zone: str | None) -> np.ndarray:
    """A clock that comes twice is the earlier, and one that is skipped is the hour after."""
    exact, later = (
        _times(clocks + shift).dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        for shift in (0, 3600)
    )
    return exact.fill_null(later).dt.epoch("s").fill_null(0).to_numpy()


def microseconds(column: Column, numbers: str | None) -> np.ndarray:
    """Past each time's whole second. `numbers` says what numeric times are."""
    if column.data.dtype == pl.Datetime:
        return column.data.dt.microsecond().cast(pl.Int64).to_numpy()
    digits = {
        "s": r"\.(\d+)$",
        "ms": r"^\d+(\d{3}(?:\.\d+)?)$",
        "us": r"(\d{6})(?:\.0)?$",
        "ns": r"(\d{9})$",
        "yyyymmddhhmmssfff": r"(\d{3})$",
    }
    found = (
        column.text().str.extract(digits.get(numbers or "", r":\d\d:\d\d[.,:](\d+)")).str.replace(".", "", literal=True)
    )
    return (("0." + found).cast(pl.Float64).fill_null(0) * 1e6).round().cast(pl.Int64).to_numpy()


def fine_times(periods: np.ndarray, unit: str) -> pl.Series:
    """The starts of periods that are counted in less than seconds, in UTC."""
    return pl.Series((periods * units.micros(unit)).astype("M8[us]"))


class PeriodReader:
    """Reads a time column piece by piece. `calendar` is None until the kind of period is known.

    `usual` holds the order of dates, the meaning of numbers and the zone of earlier files. With `as_seconds`, the
    result is the seconds that the periods would be cut from.
    """

    def __init__(
        self,
        unit: str,
        reading: Reading,
        calendar: bool | None,
        usual: tuple[str | None, ...],
        as_seconds: bool = False,
        slack: int | None = 0,
    ) -> None:
        self.unit, self.calendar, self.zone = unit, calendar, reading.time_zone or usual[2]
        self.own_zone: str | None = None  # That of a column of typed times.
        self.slack = slack
        self.anchor: int | None = None
        self.offset: int | None = None  # From UTC, of the latest time that had one.
        self.ends: tuple[int, ...] = ()  # The earliest and the latest time, in seconds.
        self._name = units.parts(unit)[1]
        self._as_seconds, self._is_local = as_seconds or unit == units.FOUND, units.follows_local_date(unit)
        self.dates = DateReader(reading.date_order, usual[0], self._name)
        self.numbers = "periods" if unit.endswith("step") else reading.time_numbers
        self._usual_numbers, self._number_reader = usual[1], NumberReader(reading.decimal, Marks())

    def read(self, column: Column) -> np.ndarray:
        data = column.data
        if isinstance(column, Settled):
            return data.to_numpy()
        blank = data.is_null() if data.dtype.is_numeric() or data.dtype.is_temporal() else column.text().is_null()
        if blank.any():
            column.fail(blank, "is blank; every row needs a time.")
        if data.dtype in (pl.Date, pl.Datetime):
            seconds = data.dt.epoch("s").to_numpy()
            if not getattr(data.dtype, "time_zone", None):
                return self._from_clocks(column, seconds)
            self.own_zone = getattr(data.dtype, "time_zone", None)
            clocks = data.dt.replace_time_zone(None).dt.epoch("s").to_numpy()
            return self._from_clocks(column, clocks, clocks - seconds)
        numeric = (
            np.full(len(blank), True) if data.dtype.is_numeric() else is_numeric(column.text()).to_numpy(writable=True)
        )
        if self._name in ("month", "quarter", "year", "week") and not data.dtype.is_numeric():
            numeric &= ~column.text().str.contains(r"^(\d\d?\.(19|20)\d\d|(19|20)\d\d\.\d\d)$").to_numpy()
        periods = np.zeros(len(numeric), np.int64)
        if not numeric.all():
            dates = column.filter(~numeric)
            periods[~numeric] = self._from_clocks(dates, *self.dates.clocks(dates, not (self._is_local or self.zone)))
        if numeric.any():
            periods = periods.astype((found := self._from_numbers(column.filter(numeric))).dtype)
            periods[numeric] = found
        return periods

    def _expect(self, column: Column, calendar: bool) -> None:
        if (self.calendar is not None and self.calendar != calendar) or (calendar and self.unit.endswith("step")):
            kinds = ("a date", "period numbers") if calendar else ("a period number", "dates")
            column.fail([True], "is {}, but this mode holds {}. See --time_numbers.".format(*kinds))
        self.calendar = calendar

    def _from_numbers(self, column: Column) -> np.ndarray:
        numbers = self._number_reader.read(column)
        if (
            rounded := column.text().str.contains(r"^\d[.,]\d{3,6}[eE]\+?(0?[89]|1\d)$")
        ).any() and column.data.dtype == pl.String:
            column.fail(rounded, "is a time that a spreadsheet has rounded. Export the column again, as text or dates.")
        if self.numbers is None:
            self.numbers = compact.meaning(column, numbers, self._name, self.dates.order, self._usual_numbers)
            if self.numbers == "periods" and self.unit != units.FOUND:
                log.info('Read the numbers in "%s" as counting %ss, not as dates.', column.name, self.unit)
        if self.numbers == "periods":
            self._expect(column, False)
            numbers = np.round(numbers / size) if (size := units.fraction(self.unit)) else numbers
            if (is_fraction := numbers % 1 > 0).any() and self.unit == units.FOUND:
                return numbers
            if (wrong := is_fraction | (np.abs(numbers) > 2**52)).any():
                column.fail(
                    wrong, f'is not a whole number of periods. For times on no grid, fit with ":{units.FOUND}".'
                )
            return numbers.astype(np.int64) // (units.parts(self.unit)[0] if self.unit.endswith("step") else 1)
        if self.numbers in COMPACT_DATES:
            digits = pl.Series(np.minimum(numbers, 2**62).astype(np.int64)).cast(pl.String)
            if (seconds := compact.seconds_of(digits, self.numbers)).has_nulls():
                column.fail(seconds.is_null(), f"is not a date of the form {self.numbers}. See --time_numbers.")
            return self._from_clocks(column, seconds.to_numpy())
        if self.numbers in DAYS_TO_1970:
            return self._from_clocks(column, np.round((numbers - DAYS_TO_1970[self.numbers]) * 86400))
        instants = numbers // PER_SECOND[self.numbers]
        if self.numbers != "s" and (mixed := (np.abs(instants) < 1e7) & (np.median(instants) > 1e8)).any():
            column.fail(mixed, f"is far too small for {self.numbers} since 1970. Use one unit throughout.")
        return self._from_clocks(column, instants, 0)

    def _from_clocks(self, column: Column, clocks: np.ndarray, ahead: np.ndarray | float = np.nan) -> np.ndarray:
        """`ahead` is how far each clock is ahead of UTC, or NaN where the table does not say."""
        self._expect(column, True)
        if (wild := (clocks < _SECONDS_RANGE[0]) | (clocks > _SECONDS_RANGE[1])).any():
            column.fail(wild, "is not a plausible time. Use one unit throughout, and see --time_numbers.")
        is_instant, instants = ~np.isnan(ahead), clocks - np.nan_to_num(ahead)
        if self._is_local:
            seconds = np.where(is_instant, local_clocks(instants, self.zone), clocks) if self.zone else clocks
        else:
            seconds = np.where(is_instant, instants, instants_of(clocks, self.zone) if self.zone else clocks)
        seconds = seconds.astype(np.int64)
        if self._as_seconds or not len(seconds):
            return seconds
        self.ends = int(np.min([seconds.min(), *self.ends])), int(np.max([seconds.max(), *self.ends]))
        if size := units.micros(self.unit):  # Clocks this fine jitter, so a time goes to the nearest period's start.
            return (seconds * 10**6 + microseconds(column, self.numbers) + size // 2) // size
        self.slack = units.slack_of(seconds, self.unit) if self.slack is None else self.slack
        anchor = 0 if self.slack else units.anchor_of(seconds, self.unit)
        self.anchor = anchor if self.anchor in (None, anchor) else 0
        if np.ndim(ahead) and not np.isnan(latest := np.asarray(ahead)[seconds.argmax()]):
            self.offset = int(latest)
        return units.periods_of(seconds + self.slack, self.unit)


def labels(periods: np.ndarray, unit: str, anchor: int, zone: str | None, offset: int | None) -> list[str]:
    """Periods of the calendar, in a spelling that reads back as the same ones: in a zone, at an offset, or bare."""
    if size := units.micros(unit):
        times, spelling = fine_times(periods, unit), f"%Y-%m-%dT%H:%M:%S%.{6 if size % 1000 else 3}f"
        if zone:
            times, spelling = times.dt.replace_time_zone("UTC").dt.convert_time_zone(zone), spelling + "%:z"
        return times.dt.strftime(spelling).to_list()
    moments = units.moments(periods, unit, anchor)
    if units.follows_local_date(unit) or (zone is None and not offset):
        return units.spelled(moments, unit)
    clocks = local_clocks(moments, zone) if zone else moments + (offset or 0)
    minutes = (clocks - moments) // 60
    suffixes = {n: f"{'-' if n < 0 else '+'}{abs(n) // 60:02}:{abs(n) % 60:02}" for n in np.unique(minutes).tolist()}
    return [label + suffixes[n] for label, n in zip(units.spelled(clocks, unit), minutes.tolist())]
