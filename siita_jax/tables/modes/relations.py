"""Side tables that relate a mode's ids to each other: a list of links, or a square matrix."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column, simplified
from siita_jax.tables.cells.frames import dense_floats, is_sparse
from siita_jax.tables.modes.encoders import Encoder
from siita_jax.tables.modes.ids import NO_IDS, as_text, extended, positions
from siita_jax.tables.typed.numbers import is_numeric

LINKS, SIMILARITIES, DISTANCES = RELATIONS = ("links", "similarities", "distances")
_NAMES_A_LINK = re.compile(r"neighbo|friend|follow|link|target|parent|^(to|dst)$")
_MOSTLY = 0.5  # The share of the linked ids that must be known as the mode's.
_FEWEST_LINKED = 0.2  # As a share of the ids with links. A few small numbers are more likely to be categories.


class Pairs(NamedTuple):
    """Id `first[k]` has the weight, the similarity or the distance `values[k]` to id `second[k]`."""

    ids: pl.Series
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray


def are_links(key: Column, others: list[Column], mode: str, known: pl.Series) -> bool:
    """Whether the next column holds the mode's own ids. Numbers might be among those by chance, and need more proof."""
    if len(others) not in (1, 2) or (others[1:] and not is_numeric(others[1].text().drop_nulls()).all()):
        return False
    starts, ends = as_text(key), as_text(others[0]).drop_nulls().unique()
    if ends.is_empty() or (positions(extended(known, starts.drop_nulls())[0], ends) >= 0).mean() < _MOSTLY:
        return False
    name = simplified(others[0].name)
    is_named = _NAMES_A_LINK.search(name) or re.fullmatch(rf"{re.escape(simplified(mode))}(id)?[2b]", name)
    distinct = pl.DataFrame({"start": starts, "end": as_text(others[0])}).n_unique()
    has_many = distinct > starts.n_unique() and len(ends) >= _FEWEST_LINKED * starts.n_unique()
    return bool(is_named or has_many or not is_numeric(ends).all())


def links(key: Column, others: list[Column], read_ids: Callable[[Column], pl.Series], numbers: Any) -> Pairs:
    """A row without a second id names an id that has no links."""
    if len(others) not in (1, 2):
        raise InputError(f"{key.place} 1: a list of links has two columns of ids, and perhaps one of weights.")
    ids, first = extended(NO_IDS, read_ids(key))
    is_link = as_text(others[0]).is_not_null().to_numpy()
    end, *weight = (column.filter(is_link) for column in others)
    ids, second = extended(ids, read_ids(end))
    values = numbers(weight[0]) if weight else np.ones(len(second))
    if (wrong := ~(values >= 0)).any():
        weight[0].fail(wrong, "is not the weight of a link, which is a number from 0.")
    return Pairs(ids, first[is_link], second, values)


def column_ids(others: list[Column], read_ids: Callable[[Column], pl.Series]) -> pl.Series:
    names = pl.Series([column.name for column in others], dtype=pl.String)
    return read_ids(Column("the header", names, others[0].place, np.ones(len(names), int)))


def has_column_per_id(ids: pl.Series, others: list[Column]) -> bool:
    return len(others) == len(ids) > 2 and {column.name.strip() for column in others} == set(ids)


def of_matrix(matrix: Any, row_ids: pl.Series, of_columns: pl.Series) -> Pairs:
    """Blank cells count as 0."""
    cells = scipy.sparse.coo_array(matrix if is_sparse(matrix) else np.nan_to_num(dense_floats(matrix)))
    ids, columns = extended(row_ids, of_columns)
    return Pairs(ids, cells.coords[0], columns[cells.coords[1]], cells.data.astype(float))


def kind_of_square(pairs: Pairs, has_named_ids: bool) -> str | None:
    """None for features that merely are as many as the ids."""
    size, is_own = len(pairs.ids), pairs.first == pairs.second
    square = scipy.sparse.csr_array((pairs.values, (pairs.first, pairs.second)), (size, size))
    if is_own.all() or not np.isfinite(pairs.values).all():
        return None
    diagonal, highest = square.diagonal(), square.max(1).toarray().ravel()
    is_symmetric = abs(square - square.T).max() <= 1e-3 * highest.max()
    if not diagonal.any() and pairs.values.min() >= 0:
        is_full = square.nnz > 0.9 * size * (size - 1) and np.ptp(pairs.values) > 0
        return DISTANCES if is_full else LINKS
    return SIMILARITIES if is_symmetric or has_named_ids or (diagonal >= highest).all() else None


def new_encoder(pairs: Pairs, column: str, kind: str) -> Encoder:
    """Its `std` is the unit of the values."""
    sizes = np.abs(pairs.values[pairs.values != 0])
    return Encoder(column, kind, std=float((np.max if kind == SIMILARITIES else np.median)(sizes)) if len(sizes) else 1)


def joined(ids: pl.Series, matrix: Any, pairs: Pairs, encoder: Encoder) -> tuple[pl.Series, Any]:
    """A square `matrix` over `ids`, with these pairs added or replaced. One way serves for both."""
    ids, rows = extended(ids, pairs.ids)
    size, values = len(ids), pairs.values / encoder.std
    first, second = rows[pairs.first], rows[pairs.second]
    values = np.exp(-values) if encoder.kind == DISTANCES else values
    old, own = scipy.sparse.coo_array(matrix), np.arange(size)
    # Of several values for one pair the first is kept, so the latest come first. An id is like itself.
    first, second = (
        np.concatenate([a[::-1], b[::-1], before, own])
        for a, b, before in zip((first, second), (second, first), old.coords)
    )
    values = np.concatenate([values[::-1], values[::-1], old.data, ids.is_not_null().to_numpy()])
    kept = np.unique(first * size + second, return_index=True)[1]
    square = scipy.sparse.csr_array((values[kept], (first[kept], second[kept])), (size, size))
    square.eliminate_zeros()
    return ids, square
