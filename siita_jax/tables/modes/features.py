"""Reading a side table: attributes, links or similarities."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column, Table, looks_numeric, simplified
from siita_jax.tables.cells.frames import concatenated, is_array, is_pandas, is_sparse, rows_of
from siita_jax.tables.cells.opening import open_table
from siita_jax.tables.modes import places, relations
from siita_jax.tables.modes.encoders import KINDS, Encoder, encode, guess_kind, new_encoder, numbers_of
from siita_jax.tables.modes.ids import as_text, extended, positions
from siita_jax.tables.modes.side_table import SideTable, empty, with_matrix, with_pairs, with_rows
from siita_jax.tables.reading import Reading, log
from siita_jax.tables.typed.numbers import NumberReader, is_numeric

_SMALL = 2**16  # Cells; a smaller matrix is read like any table.
_NUMERIC = ("number", "code")
IdsOfRows = Callable[[int], pl.Series]  # For a matrix with so many.


def _open(source: Any, mode: str, id_column: str, known: pl.Series, reading: Reading) -> tuple[Table, list[Column]]:
    def is_header(first: list[str], below: list[list[str]]) -> bool:
        """A first row is data if it begins with a known id, or holds numbers just where the others do."""
        numeric = [n for n in range(len(first)) if below and all(looks_numeric(r[n]) for r in below if r[n:] and r[n])]
        return first[0] not in known and not (looks_numeric(first[0]) and 0 in numeric)

    if is_pandas(source) and source.index.name is None and set(source.index) == set(source.columns):
        source = source.rename_axis(mode)  # A square frame has its ids in its index.
    label = f'the side table of "{mode}"'
    table = open_table(source, reading, [id_column], is_header, label)
    pieces = list(table.pieces())
    if not pieces:
        raise InputError(f"{table.name} has no rows.")
    lines = np.concatenate([piece[0].lines for piece in pieces])
    columns = [
        dataclasses.replace(parts[0], data=concatenated([part.data for part in parts]), lines=lines)
        for parts in zip(*pieces)
    ]
    return table, columns


def _id_column(table: Table, columns: list[Column], name: str, known: pl.Series) -> int:
    """The column named like the mode, or id, or after the mode and id or number; else the one with most known ids."""
    names = list(map(simplified, table.columns))
    if len(names) > 3 and set(as_text(columns[0])) <= {name.strip() for name in table.columns[1:]}:
        return 0  # Of a matrix with a column for each id, whatever its corner says.
    endings = ("", "id", "no", "no.", "nr", "number", "code", "key", "#")
    for candidate in (
        (*(name + ending for ending in endings), name.removesuffix("id"), "id") if table.has_header else ()
    ):
        if simplified(candidate) in names:
            return names.index(simplified(candidate))
    named = [n for n, column in enumerate(names) if column and not column.startswith("unnamed:")] or [0]
    matches = {n: as_text(columns[n]).unique().is_in(known.implode()).sum() for n in named}
    best = max(named, key=matches.__getitem__)
    return best if not matches[named[0]] else named[0]


def _of_array(
    source: Any, mode: str, known: pl.Series, before: SideTable | None, non_negative: bool, ids_of: IdsOfRows
) -> SideTable | None:
    """A square array that relates the ids, or a large sparse one. None for an array that is read like a table."""
    is_square = source.shape[0] == source.shape[1] >= max(len(known), 3)
    if before.relation if before else is_square:
        pairs = relations.of_matrix(source, *map(ids_of, source.shape))
        if kind := before.relation if before else relations.kind_of_square(pairs, has_named_ids=False):
            return with_pairs(before, pairs, mode, "", kind)
    if before.is_matrix if before else is_sparse(source) and math.prod(source.shape) > _SMALL:
        return with_matrix(scipy.sparse.csr_array(source, dtype=float), ids_of(source.shape[0]), before, non_negative)
    return None


class _Source(NamedTuple):
    """An open side table: its column of ids, and the `others`."""

    table: Table
    key: Column
    others: list[Column]
    read_ids: Callable[[Column], pl.Series]
    reader: Callable[[], NumberReader]

    def numbers(self, column: Column) -> np.ndarray:
        return numbers_of(column, "number", self.reader()).data.to_numpy()


def _of_relations(
    source: _Source, mode: str, expected: pl.Series, before: SideTable | None, picks: dict[str, str]
) -> SideTable | None:
    """Links, or a column for each id. None for a table of attributes."""
    table, key, others, read_ids, _ = source
    if "links" in picks.values():
        named = dataclasses.replace(table, columns=[column.name for column in others])
        others = [others[named.find(name)] for name in sorted(picks, key=lambda name: picks[name] != "links")]
    elif picks or (before and not before.relation):
        return None
    is_list = len(others) <= 2 and not all(column.name in expected for column in others)
    if picks or (is_list if before else relations.are_links(key, others, mode, expected)):
        return with_pairs(
            before, relations.links(key, others, read_ids, source.numbers), key.name, others[0].name, relations.LINKS
        )
    ids = read_ids(key)
    if not before and not (
        relations.has_column_per_id(ids, others) and all(guess_kind(c) in _NUMERIC for c in others[:3])
    ):
        return None
    if not (is_first := ids.is_first_distinct()).all():
        key.fail(~is_first, "is listed before. Keep one row per id.")
    if (positions(extended(expected, ids)[0], of_columns := relations.column_ids(others, read_ids)) < 0).all():
        raise InputError(f'{table.name} needs a column for each id of "{mode}"; "{of_columns[0]}" is none.')
    pairs = relations.of_matrix(np.column_stack(list(map(source.numbers, others))), ids, of_columns)
    kind = before.relation if before else relations.kind_of_square(pairs, has_named_ids=not is_numeric(ids).all())
    return with_pairs(before, pairs, key.name, "", kind) if kind else None


def _check_matches(table: Table, key: Column, ids: pl.Series, mode: str, expected: pl.Series) -> None:
    if not (positions(expected, ids) >= 0).any():
        raise InputError(
            f'No id in column "{key.name}" of {table.name} (such as "{ids[0]}") is an id of "{mode}" (such as '
            f'"{expected[0]}"). Ids are compared as text; to use another column, pass --side_columns={mode}=COLUMN:id.'
        )


def read_side(
    source: Any,
    mode: str,
    known: pl.Series,
    before: SideTable | None,
    chosen: Sequence[str],
    reading: Reading,
    non_negative: bool,
    read_ids: Callable[[Column], pl.Series],
    ids_of: IdsOfRows,
    must_match: bool = True,
) -> SideTable:
    """Read a side table for `mode`, whose ids so far are `known`; its rows join or replace those of `before`.

    `chosen` picks columns, each as `column` or `column:kind`. Unless `must_match`, all of its ids may be new.
    """
    parted = [(pick, *pick.rpartition(":")) for pick in chosen]
    picks = dict((column, kind) if colon and kind in KINDS else (pick, "") for pick, column, colon, kind in parted)
    named_id = next((column for column, kind in picks.items() if kind == "id"), None)
    id_name = named_id or (before.id_column if before else mode)
    expected = known if before is None else pl.concat([known, before.ids])
    if is_array(source) and source.ndim != 2:
        raise InputError(f'The features of "{mode}" have shape {source.shape}; they need rows and columns.')
    if is_array(source) and not picks and (found := _of_array(source, mode, known, before, non_negative, ids_of)):
        return found
    if before and before.is_matrix:
        raise InputError(f'The features of "{mode}" came as a sparse matrix, so later ones need a matrix too.')
    source = rows_of(source, ids_of(source.shape[0])) if is_array(source) else source
    table, columns = _open(source, mode, id_name, expected, reading)
    key = columns[table.find(named_id) if named_id else _id_column(table, columns, id_name, expected)]
    others, picks = [c for c in columns if c is not key], {name: kind for name, kind in picks.items() if kind != "id"}
    opened = _Source(table, key, others, read_ids, lambda: NumberReader(reading.decimal, table.marks))
    related = _of_relations(opened, mode, expected, before, picks)
    if must_match:
        _check_matches(table, key, related.ids if related else read_ids(key), mode, expected)
    return related or _of_attributes(opened, before, picks, non_negative, reading)


def _one_row_each(key: Column, ids: pl.Series, columns: list[Column], lists: set[str]) -> list[Column]:
    """Where an id has a row for each of its tags, they are joined. The columns in `lists` are known to hold tags."""
    if (is_first := ids.is_first_distinct()).all():
        return columns
    cells = pl.DataFrame({"id": ids, **{str(n): as_text(column) for n, column in enumerate(columns)}})
    counts = cells.select(pl.exclude("id").n_unique().over("id") > 1)
    differing = [n for n in range(len(columns)) if counts[str(n)].any()]
    is_usual = len(differing) == 1 and counts[str(differing[0])].sum() > max(len(ids) / 2, 4)
    found = [column.filter(is_first.to_numpy()) for column in columns]
    for n in differing:
        name, text = columns[n].name, cells[str(n)]
        if simplified(name) not in lists and not (is_usual and not is_numeric(text.drop_nulls()).any()):
            key.fail(
                counts[str(n)] & ~is_first,
                f'is listed before with another "{name}". If each row is one of its tags, join them like a|b|c, or '
                f"name the column as {name}:list in --side_columns. Otherwise keep only the row that is right.",
            )
        joined = cells.group_by("id", maintain_order=True).agg(pl.col(str(n)).str.join("|"))
        found[n] = dataclasses.replace(found[n], data=joined[str(n)])
    return found


def _of_attributes(
    source: _Source, before: SideTable | None, picks: dict[str, str], non_negative: bool, reading: Reading
) -> SideTable:
    table, key, columns, read_ids, reader = source
    kinds = {e.column: e.kind for e in before.encoders} if before else picks
    ids = read_ids(key)
    columns = _one_row_each(key, ids, columns, {simplified(name) for name, kind in kinds.items() if kind == "list"})
    ids = ids.unique(maintain_order=True)
    table = dataclasses.replace(table, columns=[column.name for column in columns])
    if before is None:
        encoders, columns = _choose(table, columns, picks, reader)
        before = empty(encoders, key.name)
    cells, titles = [], pl.Series([None] * len(ids), dtype=pl.String)
    for number, encoder in reversed(list(enumerate(before.encoders))):
        is_title = encoder.kind in ("name", "words")
        if is_title and not table.has(encoder.column):
            continue
        column = columns[table.find(encoder.column)]
        titles = column.text() if is_title else titles
        if encoder.kind == places.PLACE:
            pair = (numbers_of(c, "number", reader()) for c in (column, columns[table.find(encoder.partner)]))
            cells.append(places.encoded(number, encoder, list(pair), non_negative))
        elif encoder.kind != "name":
            column = numbers_of(column, encoder.kind, reader())
            cells += encode(number, encoder, column, non_negative, before.features, reading)
    return with_rows(before, ids, titles, cells[::-1])


def _choose(
    table: Table, columns: list[Column], picks: dict[str, str], reader: Callable[[], NumberReader]
) -> tuple[tuple[Encoder, ...], list[Column]]:
    """Also returns the columns, with those of numbers read."""
    kinds = {table.find(column): kind for column, kind in picks.items()}
    encoders, columns = [], list(columns)
    for number, column in enumerate(columns):
        kind = kinds.get(number) or guess_kind(column)
        if number in kinds and not kinds[number] and kind == "name":
            kind = "category"
        kind = "name" if kind == "words" and picks and number not in kinds else kind
        is_index = not simplified(column.name) or simplified(column.name).startswith("unnamed:")
        if kind is None or is_index:
            log.info('%s: skipped column "%s", which is blank or has no name.', table.name, column.name)
        elif not picks or number in kinds or kind == "name":
            try:
                columns[number] = numbers_of(column, kind, reader())
            except InputError as error:
                raise InputError(f"{error} To skip the column or give it another kind, use --side_columns.") from None
            encoders.append(new_encoder(columns[number], kind))
    guessed = {e.column for e in encoders if e.kind in _NUMERIC} - {columns[n].name for n in kinds if kinds[n]}
    return tuple(places.with_place(encoders, {c.name: c for c in columns if c.name in guessed})), columns
