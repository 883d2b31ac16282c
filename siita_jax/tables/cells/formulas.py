"""Text that a spreadsheet would run as a formula."""

import polars as pl


def _has_a_sign(text: pl.Series) -> bool:
    """Far quicker than `_is_risky`, and most columns have none."""
    return text.str.contains_any(list("=+-@＝＋－＠\t\r\n")).any()


def _is_risky(text: pl.Series) -> pl.Series:
    risky = text.str.contains(r"^'*(\s*[=+\-@＝＋－＠]|[\t\r\n])")
    return (risky & ~text.str.contains(r"^[+-]?\d*[.,]?\d+([eE][+-]?\d+)?$")).fill_null(False)


def defused(text: pl.Series) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Plain numbers are left."""
    if not _has_a_sign(text):
        return text
    return ("'" + text).zip_with(_is_risky(text), text).alias(text.name)


def restored(text: pl.Series) -> pl.Series:
    """The inverse of `defused`."""
    bare = text.str.strip_prefix("'")
    return bare.zip_with(_is_risky(bare), text)
