"""Ids are text, whatever type they arrive in; a mode's ids are a series whose positions are its rows."""

import functools
import weakref

import numpy as np
import polars as pl

from siita_jax import limits
from siita_jax.tables.cells.columns import Column
from siita_jax.tables.cells.formulas import restored
from siita_jax.tables.reading import log

NO_IDS = pl.Series(dtype=pl.String)
_FEW = 2**10  # Python goes through so many ids before polars has begun.
_MOST_INDEXED = 2**15  # Ids. A dict of more takes longer to make than several joins do.
_indexes: dict[int, dict[str, int]] = {}


def as_text(column: Column) -> pl.Series:
    """`Column.text`, with the float 7.0 spelled 7 and accents in one form."""
    text = column.text()
    if column.data.dtype.is_float():
        whole = column.data.cast(pl.Int64, strict=False)
        text = whole.cast(pl.String).zip_with((whole == column.data).fill_null(False), text.replace("NaN", None))
    return text.str.normalize("NFC")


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


def _loosely(ids: pl.Series) -> pl.Series:
    return ids.str.to_lowercase().str.replace_all(r"\s+", " ").str.replace(r"^0+(\d+)$", "${1}")


class IdReader:
    """Reads ids piece by piece, and takes other spellings of the `known` ones for those."""

    def __init__(self, known: pl.Series, keeps_blanks: bool = False) -> None:
        self._keeps_blanks = keeps_blanks
        self._known, self._met, self._noted = known, np.zeros(len(known), bool), False

    @functools.cached_property
    def _loosely_known(self) -> pl.Series:
        return _loosely(self._known)

    def _matched(self, column: Column, ids: pl.Series) -> pl.Series:
        """An id stays new if the table has the known spelling too, but not silently."""
        rows = positions(self._known, ids)
        self._met[rows[rows >= 0]] = True
        if not len(self._known) or (rows >= 0).all():
            return ids
        loose = _loosely(ids)
        alike = self._loosely_known.is_in(loose.filter(rows < 0).implode()).arg_true()
        alone = alike.filter(self._loosely_known.gather(alike).is_unique())  # Between two, no choice is safe.
        near = positions(self._loosely_known.gather(alone), loose)
        if not (is_near := (rows < 0) & (near >= 0)).any():
            return ids
        rows, first = alone.to_numpy()[near], int(is_near.argmax())
        taken = is_near & ~self._met[rows]
        if not self._noted:
            self._noted = True
            log.warning(
                '%s %d: "%s" in column "%s" differs from the known "%s" only in letter case or padding. %s',
                *(column.place, column.lines[first], ids[first], column.name, self._known[int(rows[first])]),
                "Such ids are taken as the known ones." if taken[first] else "The table has both, so it is a new id.",
            )
        return self._known.gather(rows).zip_with(pl.Series(taken), ids)

    def _warn_of_twins(self, column: Column, ids: pl.Series) -> None:
        if self._noted or column.data.dtype.is_numeric() or not ids.str.contains(r"\p{Lu}").any():
            return
        lower = ids.str.to_lowercase()
        if len(twins := (ids.is_first_distinct() & ~lower.is_first_distinct()).arg_true()):
            row, self._noted = twins[0], True
            log.warning(
                '%s %d: "%s" in column "%s" differs from "%s" only in letter case. They are taken as two ids.',
                *(column.place, column.lines[row], ids[row], column.name, ids.filter(lower == lower[row])[0]),
            )

    def distinct(self, column: Column) -> tuple[pl.Series, np.ndarray]:
        """The id of each distinct cell, and which of those each row has."""
        if len(column.data) < _FEW and (column.data.dtype == pl.String or column.data.dtype.is_integer()):
            ids = column.data.cast(pl.String)
            if ((rows := positions(self._known, ids)) >= 0).all():  # Known spellings have passed all the checks.
                self._met[rows] = True
                return ids, np.arange(len(ids))
        column, which = column.distinct()
        ids = _checked(column, self._keeps_blanks)
        plain = restored(ids).str.replace(r'^="(.+)"$', "${1}").str.replace(r"^(-?\d+)\.0+$", "${1}")
        if (is_wide := plain.str.contains("^[０-９]+$")).any():
            plain = plain.str.normalize("NFKC").zip_with(is_wide, plain)
        if not plain.equals(ids):
            ids = ids.zip_with(pl.Series(positions(self._known, ids) >= 0), plain)
        ids = self._matched(column, ids)
        self._warn_of_twins(column, ids)
        return ids, which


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
