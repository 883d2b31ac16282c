"""What a user can say about a file where the file itself is ambiguous."""

import codecs
import contextlib
import contextvars
import dataclasses
import logging
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from siita_jax.errors import InputError

log = logging.getLogger("siita_jax")

COMPACT_DATES = (
    *("yyyymmdd", "yyyymm", "yyyyww", "yyyyddd", "yyyymmddhh", "yyyymmddhhmm", "yyyymmddhhmmss", "yyyymmddhhmmssfff"),
    *("ddmmyyyy", "mmddyyyy", "mmyyyy", "yymmdd", "ddmmyy", "mmddyy", "yymmddhh", "yymmddhhmm", "yymmddhhmmss"),
)
_CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "time_numbers": ("s", "ms", "us", "ns", "excel", "periods", *COMPACT_DATES),
}
_is_quiet = contextvars.ContextVar("quiet", default=False)
_unwanted = contextvars.ContextVar("unwanted", default="")
log.addFilter(
    lambda record: record.levelno >= logging.WARNING or not (_is_quiet.get() or record.msg == _unwanted.get())
)


@contextlib.contextmanager
def without_note(template: str, is_unwanted: bool) -> Iterator[None]:
    token = _unwanted.set(template * is_unwanted)
    try:
        yield
    finally:
        _unwanted.reset(token)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without notes, for work that repeats what has been reported."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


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

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} must be one of {' '.join(choices)}; got {getattr(self, name)!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f'There is no encoding "{self.encoding}".') from None
        try:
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

    def for_other_files(self) -> "Reading":
        """Side tables share the events' spelling of text and numbers, but not their layout."""
        return Reading(encoding=self.encoding, decimal=self.decimal)
