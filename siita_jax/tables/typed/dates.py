"""Dates and times of day as people and programs write them.

General parsers guess at an ambiguous spelling cell by cell. Here a column settles its order, or is refused.
"""

import contextlib
import datetime
import re

import numpy as np
import polars as pl

from siita_jax.tables.cells.columns import Column
from siita_jax.tables.reading import log

_MONTHS = "january february march april may june july august september october november december"
# Each brings a program's spelling to a date, a clock and a zone, in that order.
_REWRITES = {
    r"\s+": " ",
    r" ?(\([^)]*\)|\[[^\]]*\])$": "",  # JavaScript's and Java's names of the zone.
    r"^(.* )(\d\d?:\d\d:\d\d)( [A-Za-z+\-\d]+)? (\d{4})$": "${1}${4} ${2}${3}",  # `date`
    r"^(\d{4})(\d\d)(\d\d)[T _](\d\d):?(\d\d):?(\d\d)": "${1}-${2}-${3}T${4}:${5}:${6}",
    r"^(\d{4})(\d\d)(\d\d)[T _](\d\d):?(\d\d)": "${1}-${2}-${3}T${4}:${5}",
    r"^(\d\d?/?[A-Za-z]{3}/?\d{2,4}):": "${1} ",  # SAS, and web servers' logs.
    r"(\d)[ \-](\d\d?)\.(\d\d)\.(\d\d)(\.\d+)?( [AP]M.*)?$": "${1} ${2}:${3}:${4}${6}",  # Oracle and Db2.
    r"^(\d{4}-\d\d-\d\d)[T ](\d\d)$": "${1} ${2}:00",
    r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$": "${1}",  # A week from pandas.
}
_CLOCK = (
    r"(?i)^(?<date>.+?)(?:(?:T|,? (?:at )?)(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,:]\d+)?)?"
    r" ?(?:(?<half>[ap])\.?m?\b\.?)? ?(?<zone>[a-z]{1,5}|[a-z]+/[a-z_/]+)?"
    r" ?(?:(?<sign>[+-])(?<hours>\d\d?):?(?<minutes>\d\d)?)?(?: [a-z]{3,5})?)?$"
)
_HOURS_AHEAD = {
    **dict.fromkeys(("Z", "UTC", "UT", "GMT", "WET"), 0),
    **{"WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11},
    **{"EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "NZST": 12, "NZDT": 13},
}
_ANY_ORDER = re.compile(r"(\d{1,2})([-/. ])+(\d{1,2})[-/. ]+(\d{4}|\d\d)\.?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. 年]+(\d{1,2})(?:[-/. 月]+(\d{1,2}))?[.日月]?")
_PART = r"(?P<part>(?:q|h|m|w|wk|week|cw|kw)[ .]*\d{1,2}|\dq)"
_PARTS = (
    rf"(?P<year>\d{{4}}|\d\d)[-/ _:]*{_PART}(?:-?(?P<day>[1-7]))?",
    rf"{_PART}[-/ ,']*?(?P<year>\d{{4}}|(?<=[-/ 'q])\d\d)",
)
_EPOCH = datetime.date(1970, 1, 1)


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else datetime.datetime.strptime(digits.zfill(2), "%y").year


def _part_of_year(match: re.Match[str]) -> datetime.date:
    year, number, letter = (
        _year(match["year"]),
        int(re.sub(r"\D", "", match["part"])),
        match["part"].strip("0123456789 ."),
    )
    if letter in ("q", "h", "m"):
        return datetime.date(year, (number - 1) * {"q": 3, "h": 6, "m": 1}[letter] + 1, 1)
    return datetime.date.fromisocalendar(year, number, int(match.groupdict().get("day") or 1))


def _with_month_name(text: str, order: str | None, unit: str) -> datetime.date:
    (word,) = re.findall(r"[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b| of ", " ", text))
    (month,) = [n for n, name in enumerate(_MONTHS.split(), 1) if len(word) > 2 and name.startswith(word)]
    numbers = re.findall(r"\d+", text)
    # Jan-25 could be a day, unless the periods are at least months.
    if len(numbers) == 1 and (
        len(numbers[0]) == 4 or (len(numbers[0]) == 2 and unit in ("month", "quarter", "year", "time"))
    ):
        return datetime.date(_year(numbers[0]), month, 1)
    first, second = numbers
    year, day = (first, second) if len(first) == 4 or (order == "ymd" and len(second) < 4) else (second, first)
    return datetime.date(_year(year), month, int(day))


def _date(text: str, order: str | None, unit: str = "time") -> datetime.date:
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* *", "", text.lower())
    if match := re.fullmatch(r"(\d{1,2})[-/. ](\d{4})", text):
        text = f"{match[2]}-{match[1]}"
    if match := _YEAR_FIRST.fullmatch(text):
        if unit == "week" and not match[3]:
            return datetime.date.fromisocalendar(int(match[1]), int(match[2]), 1)
        return datetime.date(int(match[1]), int(match[2]), int(match[3] or 1))
    if match := _ANY_ORDER.fullmatch(text):
        parts = dict(zip(order or "dmy", match.group(1, 3, 4)))
        return datetime.date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))
    for pattern in _PARTS:
        if match := re.fullmatch(pattern, text):
            return _part_of_year(match)
    return _with_month_name(text, order, unit)


def _split(text: pl.Series) -> pl.DataFrame:
    for pattern, replacement in _REWRITES.items():
        text = text.str.replace_all(pattern, replacement)
    return text.str.extract_groups(_CLOCK).struct.unnest()


def _is_date(date: str | None) -> bool:
    for order in ("dmy", "mdy", "ymd"):
        with contextlib.suppress(ValueError, OverflowError):
            return bool(_date(date or "", order))
    return False


def are_dates(*cells: str) -> bool:
    """Whether there are cells, and each could be a date. A lone number is not taken for one."""
    texts = [cell.strip() for cell in cells]
    if not texts or any(not re.search(r"\d", text) or re.fullmatch(r"\d+(\.\d+)?", text) for text in texts):
        return False
    return all(map(_is_date, _split(pl.Series(texts))["date"]))


def _span(dates: list[str], order: str) -> float:
    """In days, or infinite if they cannot all be in this order."""
    with contextlib.suppress(ValueError):
        days = [_date(date, order) for date in dates]
        return (max(days) - min(days)).days
    return np.inf


class DateReader:
    """Reads a column piece by piece. A day above 12 settles the order of day and month.

    `usual` is the order of earlier files, for a file too short to show its own.
    """

    def __init__(self, order: str | None, usual: str | None, unit: str) -> None:
        self.order, self._usual, self._unit = order, usual, unit

    def _settle(self, column: Column, dates: pl.Series, distinct: list[str]) -> None:
        found = (_ANY_ORDER.search(date) for date in distinct if not _YEAR_FIRST.match(date))
        parts = [match for match in found if match]
        if not parts:
            return
        texts = [match[0] for match in parts]
        orders = [o for o, other in (("dmy", 3), ("mdy", 1)) if all(int(match[other]) <= 12 for match in parts)]
        if len(orders) == 2 and all(int(match[1]) == int(match[3]) for match in parts):
            orders.pop()
        # With two-digit years, the year may come first if that brings the dates no further apart.
        if (span := _span(texts, "ymd")) < np.inf:
            other = min((_span(texts, order) for order in orders), default=np.inf)
            if self._usual == "ymd" or span < other or (span == other and parts[0][2] == "-"):
                orders = [order for order in orders if _span(texts, order) < np.inf] + ["ymd"]
        if len(orders) > 1 and self._usual not in orders:
            flags = " or ".join(f"--date_order={order}" for order in orders)
            doubtful = next((match for match in parts if int(match[1]) != int(match[3])), parts[0])
            column.fail(dates == doubtful.string, f"may have its parts in more than one order. Say which: {flags}.")
        if len(orders) > 1:
            self.order = self._usual
            log.info('Read the dates in "%s" as %s, like those before.', column.name, self.order)
        elif orders == ["ymd"] or any(int(match[1]) != int(match[3]) for match in parts):
            self.order = (orders or ["dmy"])[0]

    def _days(self, column: Column, dates: pl.Series) -> np.ndarray:
        distinct, days = dates.unique(maintain_order=True).to_list(), []
        if self.order is None:
            self._settle(column, dates, distinct)
        for date in distinct:
            try:
                days.append((_date(date, self.order, self._unit) - _EPOCH).days)
            except (ValueError, OverflowError):
                order = f" in the order {self.order}" if self.order and _ANY_ORDER.fullmatch(date) else ""
                column.fail(dates == date, f"is not a date{order}. Write it like 2024-01-31.")
        return dates.replace_strict(distinct, days, return_dtype=pl.Int64).to_numpy()

    def clocks(self, column: Column, needs_zones: bool) -> tuple[np.ndarray, np.ndarray]:
        """The times as written, in seconds from 1970; and how far each is ahead of UTC, or NaN if it does not say."""
        parts = _split(column.text())
        day = self._days(column, parts["date"].fill_null(""))
        hour, minute, second, hours, minutes = (
            parts[name].cast(pl.Int64, strict=False).fill_null(0).to_numpy()
            for name in ("hour", "minute", "second", "hours", "minutes")
        )
        half = parts["half"].str.to_lowercase().fill_null("").to_numpy()
        if (wrong := (hour > np.where(half == "", 24, 12)) | (minute > 59) | (second > 60)).any():
            column.fail(wrong, "is not a time of day.")
        hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
        named = parts["zone"].str.to_uppercase().replace_strict(_HOURS_AHEAD, default=None, return_dtype=pl.Float64)
        ahead = np.where(parts["sign"].eq_missing("-").to_numpy(), -60, 60) * (60 * hours + minutes)
        ahead = np.where(parts["sign"].is_null().to_numpy(), 3600 * named.to_numpy(), ahead)
        if needs_zones and (unknown := parts["zone"].is_not_null().to_numpy() & np.isnan(ahead)).any():
            column.fail(
                unknown, "has a zone that is unknown or has several meanings. Name it, as in --time_zone=Europe/London."
            )
        return 86400 * day + 3600 * hour + 60 * minute + second, ahead
