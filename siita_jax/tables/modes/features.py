"""Side tables, read into a sparse matrix with a row per id."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl
import scipy

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column, Table, looks_numeric, simplified
from siita_jax.tables.cells.frames import concatenated, is_array, is_sparse, rows_of
from siita_jax.tables.cells.opening import open_table
from siita_jax.tables.modes import places, relations
from siita_jax.tables.modes.encoders import KINDS, Encoder, encode, guess_kind, new_encoder, numbers_of
from siita_jax.tables.modes.ids import NO_IDS, as_text, extended, positions
from siita_jax.tables.reading import Reading, log
from siita_jax.tables.typed.numbers import NumberReader, is_numeric

_CONSTANT = "constant"
_MATRIX, _SMALL = "matrix", 2**16  # Cells; a smaller matrix is read like any table.
_NUMERIC = ("number", "code")


@dataclasses.dataclass(frozen=True)
class SideTable:
    """A row of `matrix` per id. Feature j is named `features[j]`: "<encoder's number>" or "<number>=<category>".

    In a table of links or similarities, feature j + 1 is how closely an id is related to `ids[j]`.
    """

    encoders: tuple[Encoder, ...]
    id_column: str
    ids: pl.Series
    titles: pl.Series
    features: pl.Series
    matrix: Any

    @property
    def relation(self) -> str | None:
        return next((encoder.kind for encoder in self.encoders if encoder.kind in relations.RELATIONS), None)

    @property
    def is_smooth(self) -> bool:
        """Whether it says how near the ids are, more than what they are like."""
        is_place = {encoder.kind for encoder in self.encoders} - {"name"} == {places.PLACE}
        return is_place or self.relation not in (None, relations.LINKS)

    def without(self, is_gone: np.ndarray) -> "SideTable":
        if self.relation:  # The id keeps its column, on which the others' features are counted.
            kept = scipy.sparse.diags_array(np.append(1.0, ~is_gone)).tocsr()
            matrix = kept[1:, 1:] @ self.matrix @ kept
            ids = self.ids.set(pl.Series(is_gone), None)
            return dataclasses.replace(self, ids=ids, features=_named_after(ids), matrix=matrix)
        rows: Any = {"ids": self.ids.filter(~is_gone), "titles": self.titles.filter(~is_gone)}
        return dataclasses.replace(self, **rows, matrix=self.matrix[np.flatnonzero(~is_gone)])

    def for_rows(self, ids: pl.Series, width: int, constant: bool) -> Any:
        """The side matrix of a mode with these ids. Feature 0 is 1 in every row if `constant`, else unused."""
        found = positions(self.ids, ids)
        rows = np.flatnonzero(found >= 0)
        pick = scipy.sparse.csr_array((np.ones(len(rows)), (rows, found[rows])), (len(ids), len(self.ids)))
        matrix = pick @ self.matrix
        if self.relation == relations.LINKS:
            matrix = scipy.sparse.diags_array(1 / np.maximum(matrix.sum(1), 1)).tocsr() @ matrix
        if constant:
            everyone = np.arange(len(ids))
            matrix = matrix + scipy.sparse.csr_array((np.ones(len(ids)), (everyone, 0 * everyone)), matrix.shape)
        matrix.resize((len(ids), width))
        return matrix

    def categories(self, column: str) -> tuple[list[str], Any]:
        """The categories of a column, and a matrix that is non-zero where an id has one."""
        usable = {
            simplified(e.column): n for n, e in enumerate(self.encoders) if e.kind in ("category", "code", "list")
        }
        if simplified(column) not in usable:
            names = ", ".join(self.encoders[n].column for n in usable.values()) or "none"
            raise InputError(f'"{column}" is not a category column of the side table; those are: {names}.')
        prefix = f"{usable[simplified(column)]}="
        own = self.features.str.starts_with(prefix)
        return self.features.filter(own).str.strip_prefix(prefix).to_list(), self.matrix[:, own.arg_true().to_numpy()]

    def describe(self) -> list[str]:
        if self.relation == relations.LINKS:
            return [f"{(self.matrix.nnz - self.ids.count()) // 2:,} links among {self.ids.count():,} ids"]
        if self.relation:
            return [f"{self.relation} among {self.ids.count():,} ids"]

        def line(number: int, encoder: Encoder) -> str:
            count = self.features.str.starts_with(f"{number}=").sum()
            as_number = f"a number (mean {encoder.mean:.4g}, standard deviation {encoder.std:.4g})"
            how = {
                "number": as_number,
                "code": f"{as_number} and {count} categories",
                "category": f"{count} categories",
                "list": f"lists over {count} categories",
                "words": f"text, with {count:,} words",
                "vector": f"vectors of {count} numbers",
                "place": f'with column "{encoder.partner}", a place on the globe',
                _MATRIX: f"a sparse matrix, with {count:,} columns in use",
                "name": "skipped as a feature, since it looks like a name",
            }
            return f'column "{encoder.column}": {how[encoder.kind]}'

        return [
            f'column "{self.id_column}": the id, {len(self.ids):,} rows',
            *map(line, range(len(self.encoders)), self.encoders),
        ]


def _open(source: Any, mode: str, id_column: str, known: pl.Series, reading: Reading) -> tuple[Table, list[Column]]:
    def is_header(first: list[str], below: list[list[str]]) -> bool:
        """A first row is data if it begins with a known id, or holds numbers just where the others do."""
        numeric = [n for n in range(len(first)) if below and all(looks_numeric(r[n]) for r in below if r[n:] and r[n])]
        return first[0] not in known and not (looks_numeric(first[0]) and 0 in numeric)

    label = f'the side table of "{mode}"'
    table = open_table(rows_of(source, mode) if is_array(source) else source, reading, [id_column], is_header, label)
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


def _named_after(ids: pl.Series) -> pl.Series:
    return pl.concat([pl.Series([_CONSTANT]), ("0=" + ids).alias("")])


def _related(before: SideTable | None, pairs: relations.Pairs, id_column: str, column: str, kind: str) -> SideTable:
    encoder = before.encoders[0] if before else relations.new_encoder(pairs, column, kind)
    old = (before.ids, before.matrix[:, 1:]) if before else (NO_IDS, scipy.sparse.csr_array((0, 0)))
    ids, square = relations.joined(*old, pairs, encoder)
    matrix = scipy.sparse.hstack([scipy.sparse.csr_array((len(ids), 1)), square], "csr")
    return SideTable((encoder,), id_column, ids, NO_IDS.extend_constant(None, len(ids)), _named_after(ids), matrix)


def _related_by_position(source: Any, mode: str, known: pl.Series, before: SideTable | None) -> SideTable | None:
    """A square array, if it relates the ids."""
    if source.ndim != 2 or (before and not before.relation):
        return None
    if not before and not source.shape[0] == source.shape[1] >= max(len(known), 3):
        return None
    pairs = relations.of_matrix(source, *(pl.Series(np.arange(n)).cast(pl.String) for n in source.shape))
    kind = before.relation if before else relations.kind_of_square(pairs, has_named_ids=False)
    return _related(before, pairs, mode, "", kind) if kind else None


def _of_matrix(matrix: Any, mode: str, before: SideTable | None, non_negative: bool) -> SideTable:
    """A large sparse matrix is only scaled, since centring would fill it."""
    if not np.isfinite(matrix.data).all() or (non_negative and matrix.data.min(initial=0) < 0):
        raise InputError(f'The features of "{mode}" must be finite{" and not negative" * non_negative}.')
    size = float(np.sqrt((matrix.data**2).sum() / max(np.count_nonzero(np.diff(matrix.indptr)), 1))) or 1.0
    encoder = before.encoders[0] if before else Encoder("features", _MATRIX, std=size, width=matrix.shape[1])
    cells, ids = matrix.tocoo(), pl.Series(np.arange(matrix.shape[0])).cast(pl.String)
    features = "0=" + pl.Series(cells.col).cast(pl.String)
    part = pl.DataFrame({"row": cells.row, "feature": features, "value": cells.data / encoder.std})
    before = before or SideTable(
        (encoder,), mode, NO_IDS, NO_IDS, pl.Series([_CONSTANT]), scipy.sparse.csr_array((0, 1))
    )
    return _merged(before, ids, NO_IDS.extend_constant(None, len(ids)), [part])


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
    if is_array(source) and not picks and (related := _related_by_position(source, mode, known, before)):
        return related
    is_matrix = before.encoders[0].kind == _MATRIX if before and before.encoders else False
    if is_array(source) and (
        is_matrix or (is_sparse(source) and not before and not picks and math.prod(source.shape) > _SMALL)
    ):
        return _of_matrix(scipy.sparse.csr_array(source, dtype=float), mode, before, non_negative)
    if is_matrix:
        raise InputError(f'The features of "{mode}" came as a sparse matrix, so later ones need a matrix too.')
    table, columns = _open(source, mode, id_name, expected, reading)
    key = columns[table.find(named_id) if named_id else _id_column(table, columns, id_name, expected)]
    ids, others = read_ids(key), [column for column in columns if column is not key]

    def reader() -> NumberReader:
        return NumberReader(reading.decimal, table.marks)

    def numbers(column: Column) -> np.ndarray:
        return numbers_of(column, "number", reader()).data.to_numpy()

    relation, may_relate = before and before.relation, not (before or picks.keys() - {named_id})
    is_square = relations.has_column_per_id(ids, others) and all(guess_kind(c) in _NUMERIC for c in others[:3])
    is_list = len(others) <= 2 and not all(column.name in expected for column in others)
    if "links" in picks.values() or (
        is_list if relation else may_relate and relations.are_links(key, others, mode, known)
    ):
        if "links" in picks.values():
            others = [
                columns[table.find(name)]
                for name in sorted(picks.keys() - {named_id}, key=lambda n: picks[n] != "links")
            ]
        pairs = relations.links(key, others, read_ids, numbers)
        if must_match:
            _check_matches(table, key, pairs.ids, mode, expected)
        return _related(before, pairs, key.name, others[0].name, relations.LINKS)
    if must_match and not relation:
        _check_matches(table, key, ids, mode, expected)
    if relation or (may_relate and is_square):
        if not (is_first := ids.is_first_distinct()).all():
            key.fail(~is_first, "is listed before. Keep one row per id.")
        of_columns = relations.column_ids(others, read_ids)
        if relation and (strange := positions(extended(expected, ids)[0], of_columns) < 0).all():
            raise InputError(
                f'{table.name} needs a column for each id of "{mode}"; "{of_columns.filter(strange)[0]}" is none.'
            )
        pairs = relations.of_matrix(np.column_stack(list(map(numbers, others))), ids, of_columns)
        if kind := relation or relations.kind_of_square(pairs, has_named_ids=not is_numeric(ids).all()):
            return _related(before, pairs, key.name, "", kind)
    repeats = ~ids.is_first_distinct()
    if repeats.any():
        contents = pl.DataFrame({str(n): column.text() for n, column in enumerate(columns)})
        if (conflicts := repeats & contents.select(pl.struct(pl.all()).is_first_distinct()).to_series()).any():
            key.fail(conflicts, "is listed before with other features. Keep one row per id.")
    ids, columns = (
        ids.filter(~repeats),
        [column.filter(~repeats.to_numpy()) for column in columns if column is not key],
    )
    table = dataclasses.replace(table, columns=[column.name for column in columns])
    if before is None:
        encoders, columns = _choose(table, columns, {c: kind for c, kind in picks.items() if kind != "id"}, reader)
        before = SideTable(encoders, key.name, NO_IDS, NO_IDS, pl.Series([_CONSTANT]), scipy.sparse.csr_array((0, 1)))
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
            cells += encode(number, encoder, numbers_of(column, encoder.kind, reader()), non_negative, before.features)
    return _merged(before, ids, titles, cells[::-1])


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


def _merged(before: SideTable, ids: pl.Series, titles: pl.Series, parts: list[pl.DataFrame]) -> SideTable:
    schema = {"row": pl.Int64, "feature": pl.String, "value": pl.Float64}
    cells = pl.concat([pl.DataFrame(schema=schema), *(part.cast(schema) for part in parts)])  # type: ignore[arg-type]
    names, which = extended(NO_IDS, cells["feature"])
    spellings = extended(before.features, names)[0]
    spellings = spellings.filter(spellings.str.to_lowercase().is_first_distinct())
    first_spelling = spellings.gather(positions(spellings.str.to_lowercase(), names.str.to_lowercase()))
    is_known = pl.Series(positions(before.features, names) >= 0)
    features, columns = extended(before.features, names.zip_with(is_known, first_spelling))
    new = scipy.sparse.csr_array(
        (cells["value"].to_numpy(), (cells["row"].to_numpy(), columns[which])), (len(ids), len(features))
    )
    kept = positions(ids, before.ids) < 0
    old = before.matrix[np.flatnonzero(kept)]
    old.resize((old.shape[0], len(features)))
    return dataclasses.replace(
        before,
        ids=pl.concat([before.ids.filter(kept), ids]),
        titles=pl.concat([before.titles.filter(kept), titles]),
        features=features,
        matrix=scipy.sparse.vstack([old, new], format="csr"),
    )
