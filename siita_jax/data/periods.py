"""A time column as period numbers: periods of the calendar in UTC, or plain counts."""

import numpy as np
import polars as pl

from siita_jax.data import units
from siita_jax.data.dates import DateReader
from siita_jax.data.ids import positions
from siita_jax.data.numbers import NumberReader, is_numeric
from siita_jax.data.reading import Reading, log
from siita_jax.data.tables import Column

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EXCEL_1970 = 25569
_SECONDS_RANGE = (-8e9, 1e11)  # From the 18th century to the 52nd.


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
    """Reads a time column piece by piece. `calendar` is None until the kind of period is known.

    While the unit is still to be found, it gives seconds, or the numbers as they are.
    """

    def __init__(
        self, unit: str, reading: Reading, calendar: bool | None, usual_order: str | None, usual_numbers: str | None
    ) -> None:
        self.unit, self.calendar = unit, calendar
        self.dates = DateReader(reading.date_order, usual_order)
        self.numbers = "periods" if unit.endswith("step") else reading.time_numbers
        self._usual_numbers = usual_numbers
        self._number_reader = NumberReader(reading.decimal, False)

    def read(self, column: Column) -> np.ndarray:
        if column.data.dtype != pl.String:
            return self._read(column)
        distinct = column.filter(column.data.is_first_distinct().to_numpy())  # Series repeat each time many times.
        return self._read(distinct)[positions(distinct.data, column.data)]

    def _read(self, column: Column) -> np.ndarray:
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
        if (self.calendar is not None and self.calendar != calendar) or (calendar and self.unit.endswith("step")):
            kinds = ("a date", "period numbers") if calendar else ("a period number", "dates")
            column.fail([True], "is {}, but this mode holds {}. See --time_numbers.".format(*kinds))
        self.calendar = calendar

    def _from_numbers(self, column: Column) -> np.ndarray:
        numbers = self._number_reader.read(column)
        if self.numbers is None:
            # The size of epoch numbers speaks for itself; smaller ones mean what they meant before.
            remembered = np.abs(numbers).max() < 1e7 and self._usual_numbers in ("excel", "periods", "s")
            self.numbers = self._usual_numbers if remembered and self._usual_numbers else _meaning(column, numbers)
            if self.numbers == "periods" and self.unit != units.FOUND:
                log.info('Read the numbers in "%s" as counting %ss, not as dates.', column.name, self.unit)
        if self.numbers == "periods":
            self._expect(column, False)
            if (wrong := (numbers != np.round(numbers)) | (np.abs(numbers) > 2**52)).any():
                column.fail(wrong, "is not a whole number of periods.")
            return numbers.astype(np.int64) // (units.parts(self.unit)[0] if self.unit.endswith("step") else 1)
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
        return units.periods_of(seconds.astype(np.int64), "second" if self.unit == units.FOUND else self.unit)
