"""A time column as period numbers: calendar hours, days, weeks, months or years in UTC, or plain counts."""

import numpy as np
import polars as pl

from siita_jax.data.dates import DateReader
from siita_jax.data.numbers import NumberReader, is_numeric
from siita_jax.data.reading import Reading, log
from siita_jax.data.tables import Column

UNITS = ("hour", "day", "week", "month", "year", "step")
_NUMPY_UNITS = {"hour": "h", "day": "D", "week": "D", "month": "M", "year": "Y"}
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EXCEL_1970 = 25569
_SECONDS_RANGE = (-8e9, 1e11)  # From the 18th century to the 52nd.
_MONDAY = 3  # 1 January 1970 was a Thursday.


def labels(periods: np.ndarray, unit: str, calendar: bool) -> list[str]:
    """Each period's first moment, in a spelling that reads back as the same period."""
    if not calendar:
        return list(map(str, periods))
    moments = (7 * periods - _MONDAY if unit == "week" else periods).astype(f"M8[{_NUMPY_UNITS[unit]}]")
    return np.datetime_as_string(moments.astype("M8[m]" if unit == "hour" else "M8[D]")).tolist()


def _meaning(column: Column, numbers: np.ndarray) -> str:
    """Their size tells most kinds of number apart."""
    low, high = numbers.min(), np.abs(numbers).max()
    if high < 20_000:
        return "periods"
    if low >= 19_000_101 and high <= 21_001_231:
        return "yyyymmdd"
    if (low >= 20_000 and high < 80_000) or (low >= 190_001 and high <= 210_053) or 1.9e13 < low < 2.1e13:
        column.fail(
            [True],
            "may be a spreadsheet's day number, a period's number or seconds since 1970. "
            "Say which: --time_numbers=excel, periods or s.",
        )
    typical = np.median(np.abs(numbers))
    return "s" if typical < 1e11 else "ms" if typical < 1e14 else "us" if typical < 1e17 else "ns"


class PeriodReader:
    """Reads a time column piece by piece. `calendar` is None until the kind of period is known."""

    def __init__(
        self, unit: str, reading: Reading, calendar: bool | None, usual_order: str | None, usual_numbers: str | None
    ) -> None:
        self.unit, self.calendar = unit, calendar
        self.dates = DateReader(reading.date_order, usual_order)
        self.numbers = "periods" if unit == "step" else reading.time_numbers
        self._usual_numbers = usual_numbers
        self._number_reader = NumberReader(reading.decimal, False)

    def read(self, column: Column) -> np.ndarray:
        dtype = column.data.dtype
        blank = column.data.is_null() if dtype.is_numeric() or dtype.is_temporal() else column.text().is_null()
        if blank.any():
            column.fail(blank, "is blank; every row needs a time.")
        if dtype in (pl.Date, pl.Datetime):
            return self._from_seconds(column, column.data.dt.epoch("s").to_numpy())
        numeric = np.full(len(blank), True) if dtype.is_numeric() else is_numeric(column.text()).to_numpy()
        periods = np.zeros(len(numeric), np.int64)
        if not numeric.all():
            dates = column.filter(~numeric)
            periods[~numeric] = self._from_seconds(dates, self.dates.seconds(dates))
        if numeric.any():
            periods[numeric] = self._from_numbers(column.filter(numeric))
        return periods

    def _expect(self, column: Column, calendar: bool) -> None:
        if (self.calendar is not None and self.calendar != calendar) or (calendar and self.unit == "step"):
            kinds = ("a date", "period numbers") if calendar else ("a period number", "dates")
            column.fail([True], "is {}, but this mode holds {}. See --time_numbers.".format(*kinds))
        self.calendar = calendar

    def _from_numbers(self, column: Column) -> np.ndarray:
        numbers = self._number_reader.read(column)
        if self.numbers is None:
            # The size of epoch numbers speaks for itself; smaller ones mean what they meant before.
            remembered = np.abs(numbers).max() < 1e7 and self._usual_numbers in ("excel", "periods", "s")
            self.numbers = self._usual_numbers if remembered and self._usual_numbers else _meaning(column, numbers)
            if self.numbers == "periods":
                log.info('Read the numbers in "%s" as counting %ss, not as dates.', column.name, self.unit)
        if self.numbers == "periods":
            self._expect(column, False)
            if (wrong := (numbers != np.round(numbers)) | (np.abs(numbers) > 2**52)).any():
                column.fail(wrong, "is not a whole number of periods.")
            return numbers.astype(np.int64)
        if self.numbers == "yyyymmdd":
            dates = pl.Series(numbers.astype(np.int64)).cast(pl.String).str.to_date("%Y%m%d", strict=False)
            if dates.has_nulls():
                column.fail(dates.is_null(), "is not a date like 20240131. See --time_numbers.")
            return self._from_seconds(column, dates.dt.epoch("s").to_numpy())
        if self.numbers == "excel":
            return self._from_seconds(column, np.round((numbers - _EXCEL_1970) * 86400))
        seconds = numbers // _PER_SECOND[self.numbers]
        if self.numbers != "s" and (mixed := (np.abs(seconds) < 1e7) & (np.median(seconds) > 1e8)).any():
            column.fail(mixed, f"is far too small for {self.numbers} since 1970. Use one unit throughout.")
        return self._from_seconds(column, seconds)

    def _from_seconds(self, column: Column, seconds: np.ndarray) -> np.ndarray:
        self._expect(column, True)
        if (wild := (seconds < _SECONDS_RANGE[0]) | (seconds > _SECONDS_RANGE[1])).any():
            column.fail(wild, "is not a plausible time. Use one unit throughout, and see --time_numbers.")
        periods = seconds.astype(np.int64).astype("M8[s]").astype(f"M8[{_NUMPY_UNITS[self.unit]}]").astype(np.int64)
        return (periods + _MONDAY) // 7 if self.unit == "week" else periods
