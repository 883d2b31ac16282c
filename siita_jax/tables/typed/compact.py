"""Times that are plain numbers: digits of a date, counts since some origin, or periods."""

import numpy as np
import polars as pl

from siita_jax.tables.cells.columns import Column
from siita_jax.tables.reading import COMPACT_DATES, log

_YEARS = (1900, 2100)
_EARLIEST_USUAL_SECONDS, _LATEST_USUAL_SECONDS = 1e8, 1.9e9  # In 1973 and 2030.
_FIELDS = {"hhmm": "hh%M", "yyyy": "%Y", "yy": "%y", "mm": "%m", "ddd": "%j", "dd": "%d", "hh": "%H", "ss": "%S"}


def seconds_of(digits: pl.Series, form: str) -> pl.Series:
    """From 1970, or null where the digits are no date of this form. Numbers have lost a leading zero."""
    pattern, text = form.removesuffix("fff"), digits.str.zfill(len(form))
    fits = digits.str.len_bytes().is_between(len(form) - (form[:4] != "yyyy"), len(form))
    text = text.str.head(len(pattern))
    for field, code in _FIELDS.items():
        pattern = pattern.replace(field, code)
    if form == "yyyyww":
        text, pattern = text + "1", "%G%V%u"
    elif "d" not in form:
        text, pattern = text + "01", pattern + "%d"
    if form.endswith("hh"):
        text, pattern = text + "00", pattern + "%M"
    times = text.str.to_datetime(pattern, time_unit="ms", strict=False)
    return times.dt.epoch("s").set(~(fits & times.dt.year().is_between(*_YEARS)).fill_null(False), None)


def _forms(numbers: np.ndarray, unit: str, order: str | None) -> list[str]:
    """Those that every number fits, less those that the unit or the order of dates speaks against."""
    if (numbers != np.round(numbers)).any() or not 1e4 < numbers.max() < 2**62:
        return []
    digits = pl.Series(numbers.astype(np.int64)).cast(pl.String)
    forms = [form for form in COMPACT_DATES if not seconds_of(digits[:1], form).has_nulls()]
    forms = [form for form in forms if not seconds_of(digits, form).has_nulls()]
    suited = {"week": "yyyyww", "month": "yyyymm", "quarter": "yyyymm", "year": "yyyymm"}.get(unit)
    for preferred in (
        {"yyyymmdd", "yyyymmddhh", "yyyymmddhhmm", "yyyymmddhhmmss", suited},
        {f for f in forms if order and f[0] == order[0]},
    ):
        forms = [form for form in forms if form in preferred] or forms
    return forms


def meaning(column: Column, numbers: np.ndarray, unit: str, order: str | None, usual: str | None) -> str:
    """Their size tells most kinds of number apart. `usual` is what those of earlier tables meant."""
    low, high, typical = numbers.min(), np.abs(numbers).max(), np.median(np.abs(numbers))
    epoch = "s" if typical < 1e11 else "ms" if typical < 1e14 else "us" if typical < 1e17 else "ns"
    # The size of epoch numbers speaks for itself; smaller ones mean what they meant before.
    if usual in ("excel", "ordinal", "periods", "s") and (high < 1e7 or (usual == "periods" and high < 1e9)):
        return usual
    if high < 20_000:
        return "periods"
    forms = _forms(numbers, unit, order)
    if usual in (*forms, epoch):
        return usual
    if (
        low > 1e9
        and high < _LATEST_USUAL_SECONDS * (1000 if epoch == "ms" else 1)
        and not any("yyyy" in f for f in forms)
    ):
        return epoch
    if low >= 19_000_101 and high <= 21_001_231 and not forms:
        return "yyyymmdd"  # So that the cell that is no date is reported.
    if len(forms) == 1 and "yyyy" in forms[0] and len(forms[0]) != 7 and (len(forms[0]) > 6 or forms[0] == "yyyymm"):
        log.info('Read the numbers in "%s" as %s. If they are not, pass --time_numbers.', column.name, forms[0])
        return forms[0]
    if forms == ["yyyyww"] and unit == "week":
        return forms[0]
    if forms or high < _EARLIEST_USUAL_SECONDS or (low >= 190_001 and high <= 210_053) or 1.9e13 < low < 2.1e13:
        days = ["excel"] if high < 80_000 else ["ordinal"] if low > 6e5 and high < 8e5 else []
        choices = [*forms, *days, "periods", epoch]
        column.fail(
            [True],
            f"may be a date, a period's number or a count since 1970. "
            f"Say which: --time_numbers={', '.join(choices[:-1])} or {epoch}.",
        )
    return epoch
