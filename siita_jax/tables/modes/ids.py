"""Ids are text, whatever type they arrive in; a mode's ids are a series whose positions are its rows."""

import weakref
from typing import NoReturn

import numpy as np
import polars as pl

from siita_jax import limits
from siita_jax.tables.cells.columns import Column
from siita_jax.tables.cells.formulas import restored
from siita_jax.tables.reading import Reading

NO_IDS = pl.Series(dtype=pl.String)
_FEW = 2**10  # Python goes through so many ids before polars has begun.
_MOST_INDEXED = 2**15  # Ids. A dict of more takes longer to make than several joins do.
_indexes: dict[int, dict[str, int]] = {}


def as_text(column: Column) -> pl.Series:
    """`Column.text`, with the float 7.0 and the full-width ７ spelled 7, and accents in one form."""
    text = column.text()
    if column.data.dtype.is_float():
        whole = column.data.cast(pl.Int64, strict=False)
        text = whole.cast(pl.String).zip_with((whole == column.data).fill_null(False), text.replace("NaN", None))
    text = text.str.normalize("NFC")
    return text.str.normalize("NFKC").zip_with(wide, text) if (wide := text.str.contains("^[０-９]+$")).any() else text


def _checked(column: Column, keeps_blanks: bool) -> pl.Series:
    ids = as_text(column).fill_null("") if keeps_blanks else as_text(column)
    if ids.has_nulls():
        column.fail(
            ids.is_null(),
            "is blank. To take a blank for an id, pass --blank_ids=keep; to skip such rows, --blank_ids=skip",
        )
    if column.data.dtype.is_float():
        rounded = column.data.abs() >= (2**24 if column.data.dtype == pl.Float32 else 2**53)
    else:
        rounded = ids.str.contains(r"^\d[.,]\d+[eE]\+\d\d$")
    if rounded.any():
        column.fail(rounded, "is a long id that has lost digits as a floating-point number. Store it as text.")
    if (failed := ids.str.contains(r"^#(DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!)$|without a saved result\)$")).any():
        column.fail(failed, "is a spreadsheet's error, not an id.")
    if (long := ids.str.len_chars() > limits.MAX_ID_CHARACTERS).any():
        column.fail(long, f"is longer than {limits.MAX_ID_CHARACTERS:,} characters, which is the limit for an id.")
    return ids


def _loosely(ids: pl.Expr) -> pl.Expr:
    bare = ids.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s\p{Cf}]+", "")
    return bare.str.replace(r"^0+(\d)", "${1}").str.replace(r"^(-?\d+)\.0+$", "${1}")


def _with_keys(ids: pl.Series) -> pl.DataFrame:
    return ids.alias("id").to_frame().with_columns(key=_loosely(pl.col("id")))


def _refuse_twins(column: Column, is_twin: pl.Series, other: str) -> NoReturn:
    column.fail(
        is_twin,
        f'differs from "{other}" only in letter case, spacing or zeros. If such ids are different, pass --ids=exact; '
        "if they are the same, --ids=loose.",
    )


class IdReader:
    """Reads ids piece by piece. Equivalent spellings become the `known` one, or else the table's first."""

    def __init__(self, known: pl.Series, reading: Reading) -> None:
        self._known, self._keeps_blanks, self._choice = known, reading.blank_ids is not None, reading.ids
        self._keys: pl.DataFrame | None = None  # Of all the ids so far.

    def settled(self, column: Column, ids: pl.Series) -> pl.Series:
        """These ids of the column's cells, each in its first spelling."""
        if not (is_new := positions(self._known, ids) < 0).any():
            return ids
        self._keys = _with_keys(self._known.drop_nulls()) if self._keys is None else self._keys
        new = _with_keys(ids.filter(is_new).unique(maintain_order=True))
        alike = self._keys.filter(pl.col("key").is_in(new["key"].implode()))
        both = pl.concat([alike, new]).with_columns(
            same=pl.first("id").over(pl.col("id").str.normalize("NFKC")), like=pl.first("id").over("key")
        )[len(alike) :]
        if self._choice is None and len(twins := both.filter(pl.col("same") != pl.col("like"))):
            _refuse_twins(column, ids == twins["id"][0], twins["like"][0])
        first = both["like" if self._choice == "loose" else "same"]
        added = new.filter(first == new["id"])
        self._keys, self._known = pl.concat([self._keys, added]), pl.concat([self._known, added["id"]])
        return ids if len(added) == len(new) else ids.replace(new["id"], first)

    def distinct(self, column: Column) -> tuple[pl.Series, np.ndarray]:
        """The id of each distinct cell, and which of those each row has."""
        if len(column.data) < _FEW and (column.data.dtype == pl.String or column.data.dtype.is_integer()):
            ids = column.data.cast(pl.String)
            if (positions(self._known, ids) >= 0).all():  # Known spellings have passed all the checks.
                return ids, np.arange(len(ids))
        column, which = column.distinct()
        ids = _checked(column, self._keeps_blanks)
        plain = restored(ids).str.replace(r'^="(.+)"$', "${1}")
        # Programs print the number 7 as 7.0. But beside a 7, it may be a code of its own.
        whole = plain.str.replace(r"^(-?\d+)\.0$", "${1}")
        plain = plain.zip_with(whole.is_in(plain.implode()), whole)
        if not plain.equals(ids):
            ids = ids.zip_with(pl.Series(positions(self._known, ids) >= 0), plain)
        return self.settled(column, ids), which


def _index(known: pl.Series) -> dict[str, int]:
    """Kept for as long as the series lives, since a mode's ids are asked about again and again."""
    if (index := _indexes.get(id(known))) is None:
        index = _indexes[id(known)] = dict(zip(known.to_list(), range(len(known))))
        weakref.finalize(known, _indexes.pop, id(known), None)
    return index


def positions(known: pl.Series, ids: pl.Series) -> np.ndarray:
    """Each id's position in `known`, or -1."""
    if len(ids) < _FEW and len(known) < _MOST_INDEXED:
        row_of = _index(known)
        return np.array([row_of.get(id_, -1) for id_ in ids.to_list()], np.int64)
    rows = known.alias("id").to_frame().with_row_index("row")
    found = ids.alias("id").to_frame().join(rows, on="id", how="left", maintain_order="left")
    return found["row"].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)


def extended(known: pl.Series, ids: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """`known` with the new ids appended as they first appear, and each id's position in it."""
    rows = positions(known, ids)
    if (is_new := rows < 0).any():
        new = ids.filter(is_new)
        added = new.unique(maintain_order=True)
        rows[is_new] = len(known) + (np.arange(len(new)) if len(added) == len(new) else positions(added, new))
        known = pl.concat([known.alias(""), added.alias("")], rechunk=True)
    return known.alias("") if known.name else known, rows
