"""Dates and times of day as people write them, as seconds since 1970 in UTC."""

import contextlib
import datetime
import re

import numpy as np
import polars as pl

from siita_jax.data.reading import log
from siita_jax.data.tables import Column

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = (
    r"(?i)^(?<date>.+?)(?:(?:T|,? +(?:at )?)(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,]\d+)?)?"
    r"\s*(?<half>[ap])?(?:\.?m\.?)?\s*(?:Z|UTC|GMT)?\s*(?:(?<sign>[+-])(?<hours>\d\d):?(?<minutes>\d\d)?)?)?$"
)
_EITHER_ORDER = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d\d)\.?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. 年]+(\d{1,2})(?:[-/. 月]+(\d{1,2})[.日]?)?")
_ISO_WEEK = re.compile(r"(\d{4})-?w(\d\d)")
_EPOCH = datetime.date(1970, 1, 1)


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else datetime.datetime.strptime(digits, "%y").year


def _date(text: str, order: str | None) -> datetime.date:
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* *", "", text.lower())
    if match := _YEAR_FIRST.fullmatch(text):
        return datetime.date(int(match[1]), int(match[2]), int(match[3] or 1))
    if match := _ISO_WEEK.fullmatch(text):
        return datetime.date.fromisocalendar(int(match[1]), int(match[2]), 1)
    if match := _EITHER_ORDER.fullmatch(text):
        day, month = (match[2], match[1]) if order == "mdy" else (match[1], match[2])
        return datetime.date(_year(match[3]), int(month), int(day))
    (word,) = re.findall(r"[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b| of ", " ", text))
    (number,) = [n for n, name in enumerate(_MONTHS.split(), 1) if len(word) > 2 and name.startswith(word)]
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1 and len(numbers[0]) == 4:
        numbers.append("1")
    first, second = numbers
    year, day = (first, second) if len(first) == 4 else (second, first)
    return datetime.date(_year(year), number, int(day))


def looks_like_date(text: str) -> bool:
    match = re.match(_CLOCK.replace("(?<", "(?P<"), text.strip())
    for order in ("dmy", "mdy") if match and not re.fullmatch(r"\d+\.\d+", match[0]) else ():
        with contextlib.suppress(ValueError, OverflowError):
            return bool(match and _date(match["date"], order))
    return False


class DateReader:
    """Reads a column piece by piece. A day above 12 settles the order of day and month.

    `usual` is the order of earlier files, for a file too short to show its own.
    """

    def __init__(self, order: str | None, usual: str | None) -> None:
        self.order, self._usual = order, usual

    def _settle(self, column: Column, dates: pl.Series, distinct: list[str]) -> None:
        parts = [
            match
            for match in (_EITHER_ORDER.search(date) for date in distinct)
            if match and not _YEAR_FIRST.match(match.string)
        ]
        doubtful = [match.string for match in parts if int(match[1]) != int(match[2])]
        if any(int(match[1]) > 12 for match in parts):
            self.order = "dmy"
        elif any(int(match[2]) > 12 for match in parts):
            self.order = "mdy"
        elif doubtful and self._usual:
            self.order = self._usual
            log.info('Read the dates in "%s" as %s, like those before.', column.name, self.order)
        elif doubtful:
            column.fail(
                dates == doubtful[0],
                "may have the day or the month first. Say which: --date_order=dmy or --date_order=mdy.",
            )

    def seconds(self, column: Column) -> np.ndarray:
        parts = column.text().str.replace_all(r"\s", " ").str.extract_groups(_CLOCK).struct.unnest()
        distinct = parts["date"].unique(maintain_order=True).to_list()
        if self.order is None:
            self._settle(column, parts["date"], distinct)
        days = []
        for date in distinct:
            try:
                days.append((_date(date, self.order) - _EPOCH).days)
            except (ValueError, OverflowError):
                order = f" in the order {self.order}" if self.order and _EITHER_ORDER.fullmatch(date) else ""
                column.fail(parts["date"] == date, f"is not a date{order}. Write it like 2024-01-31.")
        hour, minute, second, hours, minutes = (
            parts[name].cast(pl.Int64, strict=False).fill_null(0).to_numpy()
            for name in ("hour", "minute", "second", "hours", "minutes")
        )
        half = parts["half"].str.to_lowercase().fill_null("").to_numpy()
        if (wrong := (hour > np.where(half == "", 24, 12)) | (minute > 59) | (second > 60)).any():
            column.fail(wrong, "is not a time of day.")
        hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
        ahead = np.where(parts["sign"].eq_missing("-").to_numpy(), -60, 60) * (60 * hours + minutes)
        day = parts["date"].replace_strict(distinct, days, return_dtype=pl.Int64).to_numpy()
        return 86400 * day + 3600 * hour + 60 * minute + second - ahead
