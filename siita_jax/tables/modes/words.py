"""Free text as a bag of words. In scripts without spaces, each two neighbouring characters count as a word."""

import polars as pl

MOST_WORDS = 2**12  # Of a column in one table; later tables may add as many again in all.
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}"
_MOST_CHARACTERS = 4000  # Of a text.
_FREE_TEXT = 2.5  # The mean number of words from which a column is text, and not people's names or codes.


def _words(text: pl.Series) -> pl.DataFrame:
    """A `row` and a `word`, once for each."""
    plain = pl.col("text").str.head(_MOST_CHARACTERS).str.normalize("NFKC").str.to_lowercase()
    frame = pl.DataFrame({"text": text}).with_row_index("row")
    spaced = frame.select("row", word=plain.str.extract_all(rf"[\w--[{_UNSPACED}]]+")).explode("word")
    runs = frame.select("row", run=plain.str.extract_all(rf"[{_UNSPACED}]+")).explode("run").drop_nulls()
    runs = runs.with_columns(at=pl.int_ranges(pl.col("run").str.len_chars().cast(pl.Int64).clip(2) - 1)).explode("at")
    pairs = runs.select("row", word=pl.col("run").str.slice(pl.col("at"), 2))
    return pl.concat([spaced, pairs]).drop_nulls().unique(maintain_order=True)


def is_free_text(text: pl.Series) -> bool:
    """Whether it has several words to a cell, and some of them recur. Addresses on the web do not count."""
    some = text.head(2000)
    found = _words(some)
    is_spaced = some.str.contains(rf"[\s{_UNSPACED}]").sum() > len(some) / 2
    return bool(is_spaced and len(found) >= _FREE_TEXT * len(some) and found["word"].is_duplicated().any())


def encoded(text: pl.Series, prefix: str, known: pl.Series) -> pl.DataFrame:
    """Rows of unit length. A word joins the `known` features if two texts have it, the commonest first."""
    found, known = (
        _words(text).select("row", feature=prefix + pl.col("word")),
        known.filter(known.str.starts_with(prefix)),
    )
    counts = found.filter(~pl.col("feature").is_in(known.implode())).group_by("feature").len()
    new = counts.filter(pl.col("len") > 1).sort("len", "feature", descending=True)["feature"]
    vocabulary = pl.concat([known, new.head(max(min(MOST_WORDS, 2 * MOST_WORDS - len(known)), 0))])
    found = found.filter(pl.col("feature").is_in(vocabulary.implode()))
    return found.with_columns(value=1 / pl.len().over("row").sqrt())
