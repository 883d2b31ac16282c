"""A side table as a model keeps it: a sparse matrix with a row per id, to which rows can be added."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl
import scipy

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import simplified
from siita_jax.tables.modes import places, relations
from siita_jax.tables.modes.encoders import Encoder
from siita_jax.tables.modes.ids import NO_IDS, extended, positions

_CONSTANT = "constant"
_MOST_GROUPS = 32
_OWN_VALUES = "values"  # The kind of the one encoder of a mode of numbers.
MATRIX = "matrix"  # The kind of a sparse matrix's one encoder.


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
    def is_matrix(self) -> bool:
        return any(encoder.kind == MATRIX for encoder in self.encoders)

    @property
    def is_smooth(self) -> bool:
        """Whether it says how near the ids are, more than what they are like."""
        is_place = {encoder.kind for encoder in self.encoders} - {"name"} in ({places.PLACE}, {_OWN_VALUES})
        return is_place or self.relation not in (None, relations.LINKS)

    @property
    def groups(self) -> int:
        """Of features that share a length. Each column has its own, unless they are too many to tell apart."""
        return min(len(self.encoders), _MOST_GROUPS) or 1

    @property
    def owners(self) -> np.ndarray:
        """For each feature, its group: the number of its column, as far as there are `groups`."""
        return self.features.str.extract(r"^(\d+)").cast(pl.Int64).fill_null(0).to_numpy() % self.groups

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
        own = self.features.str.starts_with(prefix).fill_null(False)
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
                MATRIX: f"a sparse matrix, with {count:,} columns in use",
                "name": "skipped as a feature, since it looks like a name",
            }
            return f'column "{encoder.column}": {how[encoder.kind]}'

        return [
            f'column "{self.id_column}": the id, {len(self.ids):,} rows',
            *map(line, range(len(self.encoders)), self.encoders),
        ]


def empty(encoders: tuple[Encoder, ...], id_column: str) -> SideTable:
    return SideTable(encoders, id_column, NO_IDS, NO_IDS, pl.Series([_CONSTANT]), scipy.sparse.csr_array((0, 1)))


def of_numbers(name: str, ids: pl.Series, numbers: np.ndarray) -> SideTable:
    """For a mode of numbers, whose only attribute is each id's own value."""
    matrix, titles = scipy.sparse.csr_array(np.c_[0 * numbers, numbers]), NO_IDS.extend_constant(None, len(ids))
    return SideTable((Encoder(name, _OWN_VALUES),), name, ids, titles, pl.Series([_CONSTANT, "0"]), matrix)


def named_after(ids: pl.Series) -> pl.Series:
    return pl.concat([pl.Series([_CONSTANT]), ("0=" + ids).alias("")])


def with_pairs(before: SideTable | None, pairs: relations.Pairs, id_column: str, column: str, kind: str) -> SideTable:
    encoder = before.encoders[0] if before else relations.new_encoder(pairs, column, kind)
    old = (before.ids, before.matrix[:, 1:]) if before else (NO_IDS, scipy.sparse.csr_array((0, 0)))
    ids, square = relations.joined(*old, pairs, encoder)
    matrix = scipy.sparse.hstack([scipy.sparse.csr_array((len(ids), 1)), square], "csr")
    return SideTable((encoder,), id_column, ids, NO_IDS.extend_constant(None, len(ids)), named_after(ids), matrix)


def with_matrix(matrix: Any, ids: pl.Series, before: SideTable | None, non_negative: bool) -> SideTable:
    """A large sparse matrix is only scaled, since centring would fill it. The `ids` are named after their mode."""
    mode, ids = ids.name, ids.alias("")
    if not np.isfinite(matrix.data).all() or (non_negative and matrix.data.min(initial=0) < 0):
        raise InputError(f'The features of "{mode}" must be finite{" and not negative" * non_negative}.')
    size = float(np.sqrt((matrix.data**2).sum() / max(np.count_nonzero(np.diff(matrix.indptr)), 1))) or 1.0
    encoder = before.encoders[0] if before else Encoder("features", MATRIX, std=size, width=matrix.shape[1])
    cells = matrix.tocoo()
    features = "0=" + pl.Series(cells.col).cast(pl.String)
    part = pl.DataFrame({"row": cells.row, "feature": features, "value": cells.data / encoder.std})
    before = before or empty((encoder,), mode)
    return with_rows(before, ids, NO_IDS.extend_constant(None, len(ids)), [part])


def with_rows(before: SideTable, ids: pl.Series, titles: pl.Series, parts: list[pl.DataFrame]) -> SideTable:
    schema = {"row": pl.Int64, "feature": pl.String, "value": pl.Float64}
    cells = pl.concat([pl.DataFrame(schema=schema), *(part.cast(schema) for part in parts)])  # type: ignore[arg-type]
    names, which = extended(NO_IDS, cells["feature"])
    features, columns = extended(before.features, names)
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
