"""What a user can say about a file where the file itself is ambiguous."""

import codecs
import dataclasses
import logging

from siita_jax.errors import InputError

log = logging.getLogger("siita_jax")

_CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy"),
    "time_numbers": ("s", "ms", "us", "ns", "excel", "yyyymmdd", "periods"),
}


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

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} must be one of {' '.join(choices)}; got {getattr(self, name)!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f'There is no encoding "{self.encoding}".') from None

    def for_other_files(self) -> "Reading":
        """Side tables share the events' spelling of text and numbers, but not their layout."""
        return Reading(encoding=self.encoding, decimal=self.decimal)
