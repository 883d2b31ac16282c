"""Text that a spreadsheet would run as a formula."""

import re

import polars as pl

_SIGNS, _BREAKS = "=+-@＝＋－＠", "\t\r\n"


def _is_risky(text: pl.Series) -> pl.Series:
    risky = text.str.contains(rf"^'*(\s*[{re.escape(_SIGNS)}]|[{_BREAKS}])")
    return (risky & ~text.str.contains(r"^[+-]?\d*[.,]?\d+([eE][+-]?\d+)?$")).fill_null(False)


def defused(text: pl.Series) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Plain numbers are left."""
    if not text.str.contains_any(list(_SIGNS + _BREAKS)).any():  # A far quicker test, which most columns pass.
        return text
    return ("'" + text).zip_with(_is_risky(text), text).alias(text.name)


def restored(text: pl.Series) -> pl.Series:
    """The inverse of `defused`."""
    bare = text.str.strip_prefix("'")
    return bare.zip_with(_is_risky(bare), text)
