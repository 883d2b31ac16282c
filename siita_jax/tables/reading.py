"""What a user can say about a file where the file itself is ambiguous."""

import codecs
import contextlib
import contextvars
import dataclasses
import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import polars as pl

from siita_jax.errors import InputError

log = logging.getLogger("siita_jax")

UNNAMED = "the table"  # What messages call one that is no file.
COMPACT_DATES = (
    *("yyyymmdd", "yyyymm", "yyyyww", "yyyyddd", "yyyymmddhh", "yyyymmddhhmm", "yyyymmddhhmmss", "yyyymmddhhmmssfff"),
    *("ddmmyyyy", "mmddyyyy", "mmyyyy", "yymmdd", "ddmmyy", "mmddyy", "yymmddhh", "yymmddhhmm", "yymmddhhmmss"),
)
MEANINGS = ("missing_values", "blank_ids", "ids", "repeats", "absent")  # A model remembers them. They are keywords too.
_CHOICES = {
    "blank_ids": ("keep", "skip"),
    "ids": ("exact", "loose"),
    "repeats": ("sum", "mean"),
    "absent": ("zero",),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "time_numbers": ("s", "ms", "us", "ns", "excel", "ordinal", "periods", *COMPACT_DATES),
}
_is_quiet = contextvars.ContextVar("quiet", default=False)
_hides_check = contextvars.ContextVar("unchecked", default=False)
_has_no_places = contextvars.ContextVar("placeless", default=False)


def _is_wanted(record: logging.LogRecord) -> bool:
    if (
        _has_no_places.get()
        and isinstance(record.args, tuple)
        and any(str(first).startswith(UNNAMED) for first in record.args[:1])
    ):
        return False
    return record.levelno >= logging.WARNING or not (
        _is_quiet.get() or (_hides_check.get() and hasattr(record, "is_check"))
    )


log.addFilter(_is_wanted)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def without_places() -> contextlib.AbstractContextManager[None]:
    """For cells that are read a second time, from a frame whose rows and columns are not the user's."""
    return _setting(_has_no_places, True)


def check_shown(is_shown: bool) -> contextlib.AbstractContextManager[None]:
    return _setting(_hides_check, not is_shown)


def quietly() -> contextlib.AbstractContextManager[None]:
    """Without notes, for work that repeats what has been reported."""
    return _setting(_is_quiet, True)


def notes_are_shown() -> bool:
    return log.isEnabledFor(logging.INFO) and not _is_quiet.get()


@dataclasses.dataclass(frozen=True)
class Reading:
    """Each is detected when None. `columns` names the columns of an events file that has no header."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_numbers: str | None = None
    header: bool | None = None
    columns: tuple[str, ...] | None = None
    sheet: str | None = None
    time_zone: str | None = None
    missing_values: Any = None
    blank_ids: str | None = None
    repeats: str | None = None
    absent: str | None = None
    variable: str | None = None
    ids: str | None = None

    def __post_init__(self) -> None:
        if (words := self.missing_values) is not None:
            words = words.split(",") if isinstance(words, str) else words if isinstance(words, Iterable) else [words]
            object.__setattr__(self, "missing_values", tuple(filter(None, (str(word).strip() for word in words))))
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} must be one of {' '.join(choices)}; got {getattr(self, name)!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f'There is no encoding "{self.encoding}".') from None
        try:
            if self.time_zone is not None:
                pl.Series([0], dtype=pl.Datetime).dt.replace_time_zone(self.time_zone)
        except (pl.exceptions.PolarsError, TypeError):
            raise InputError(f'There is no time zone "{self.time_zone}". Name one like Europe/Paris or UTC.') from None

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> "Reading":
        try:
            return cls(**(given or {}))
        except TypeError:
            known = ", ".join(field.name for field in dataclasses.fields(cls))
            raise InputError(f"`reading` takes {known}; got {given}.") from None

    def meanings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in MEANINGS if getattr(self, name) is not None}

    def or_else(self, habits: Mapping[str, Any]) -> "Reading":
        return dataclasses.replace(
            self, **{name: habits[name] for name in MEANINGS if name in habits} | self.meanings()
        )

    def for_other_files(self) -> "Reading":
        """Side tables share the events' spelling of text and numbers, but not their layout."""
        return Reading(encoding=self.encoding, decimal=self.decimal, missing_values=self.missing_values, ids=self.ids)


def with_meanings(reading: Mapping[str, Any] | None, options: dict[str, Any]) -> Reading:
    """The `reading`, with those of `MEANINGS` that were given as keywords. They are taken out of `options`."""
    return Reading.of(reading).or_else({name: options.pop(name) for name in MEANINGS if name in options})
