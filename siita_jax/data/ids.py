"""Ids are text, whatever type they arrive in; a mode's ids are a series whose positions are its rows."""

import numpy as np
import polars as pl

from siita_jax.data.tables import Column

NO_IDS = pl.Series(dtype=pl.String)


def as_text(column: Column) -> pl.Series:
    """`Column.text`, with the float 7.0 spelled 7 and accents in one form."""
    text = column.text()
    if column.data.dtype.is_float():
        whole = column.data.cast(pl.Int64, strict=False)
        text = whole.cast(pl.String).zip_with((whole == column.data).fill_null(False), text.replace("NaN", None))
    return text.str.normalize("NFC")


def read_ids(column: Column) -> pl.Series:
    ids = as_text(column)
    if ids.has_nulls():
        column.fail(ids.is_null(), "is blank; every row needs an id.")
    if column.data.dtype.is_float():
        rounded = column.data.abs() >= (2**24 if column.data.dtype == pl.Float32 else 2**53)
    else:
        rounded = ids.str.contains(r"^\d[.,]\d+[eE]\+\d\d$")
    if rounded.any():
        column.fail(rounded, "is a long id that has lost digits as a floating-point number. Store it as text.")
    return ids


def positions(known: pl.Series, ids: pl.Series) -> np.ndarray:
    """Each id's position in `known`, or -1."""
    rows = known.alias("id").to_frame().with_row_index("row")
    found = ids.alias("id").to_frame().join(rows, on="id", how="left", maintain_order="left")
    return found["row"].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)


def extended(known: pl.Series, ids: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """`known` with the new ids appended as they first appear, and each id's position in it."""
    distinct = ids.unique(maintain_order=True)
    added = distinct.filter(positions(known, distinct) < 0)
    known = pl.concat([known.alias(""), added.alias("")], rechunk=True)
    return known, positions(known, ids)
