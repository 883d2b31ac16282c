"""What `dynamic_siita` remembers. A row of zeros is an id that has had no entry, so tables grow by padding."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from siita_jax.algebra.hashing import scrambled
from siita_jax.algebra.moments import Moments
from siita_jax.backend.arrays import float_type, pad_rows
from siita_jax.learners.dynamic.settings import Form, Tuning
from siita_jax.learners.members import Members

TIME, COUNT, EPOCH = range(3)
DEFAULT_RANK = 10
FEATURES, COVARIATES = 32, 16  # More columns than these share their slopes.
_ENTRIES_PER_ROW = 100
_FIRST_DRIFT = -1.0
_EFFECT_VARIANCE = 0.3  # Of what a mode's features add up to.


class Table(NamedTuple):
    """Each row's beliefs, and the TIME, the COUNT of its entries and the EPOCH at which they were written."""

    beliefs: Any  # (rows, lanes, D, 1 + D)
    marks: Any  # (rows, 3)


class Drift(NamedTuple):
    """The log of the rate at which factors grow uncertain, the information on it, and their recent squared error."""

    rate: Any
    information: Any
    error: Any


class Filters(NamedTuple):
    offsets: tuple[Table, ...]  # Per group of modes.
    factors: tuple[Table, ...]  # Per mode.
    slopes: Table  # Of one row.
    effects: Any  # (lanes, 2, modes, features, 1 + rank)
    feature_sizes: Any  # Per mode, the sum of its entries' squared features.
    tuning: Tuning
    drift: Drift
    values: Moments
    span: Any  # A typical length of the stream, in its units of time. Lives are shares of it.
    seed: Any


MEMBERS: Members = {
    Filters: "offsets factors slopes effects feature_sizes tuning drift values span seed",
    Table: "beliefs marks",
    Tuning: "settings gradient information entries epoch",
    Drift: "rate information error",
}


def usual_span(rows: Sequence[int]) -> int:
    """Of a stream whose time is the order of arrival."""
    return _ENTRIES_PER_ROW * sum(rows)


def empty(
    form: Form, rows: Sequence[int], covariates: int, features: int, span: Any, seed: Any, library: Any = np
) -> Filters:
    def zeros(*shape: int) -> Any:
        return library.zeros(shape, float_type())

    def table(count: int, lanes: int, size: int) -> Table:
        return Table(zeros(count, lanes, size, 1 + size), zeros(count, 3))

    lanes, effects = len(form.start) + 1, zeros(2, form.modes, features, 1 + form.rank)
    return Filters(
        tuple(table(max(rows[n] for n in group), lanes, form.offsets) for group in form.groups),
        tuple(table(count, 2, form.rank) for count in rows),
        table(1, lanes, form.own_terms + covariates),
        library.stack([effects, effects + _EFFECT_VARIANCE], 1),
        zeros(form.modes),
        Tuning.of(form.start),
        Drift(zeros() + _FIRST_DRIFT, zeros(), zeros() + 1),
        Moments(*zeros(4)),
        zeros() + span,
        seed,
    )


def grown(form: Form, state: Filters, rows: Sequence[int]) -> Filters:
    def padded(table: Table, count: int) -> Table:
        return jax.tree.map(lambda column: pad_rows(column, count), table)

    counts = (max(rows[n] for n in group) for group in form.groups)
    return state._replace(
        offsets=tuple(map(padded, state.offsets, counts)), factors=tuple(map(padded, state.factors, rows))
    )


def folding(columns: int, most: int) -> np.ndarray:
    """The matrix that brings any number of columns to `most`. Later ones join earlier ones, with random signs."""
    places: Any = np.arange(columns, dtype=np.uint32)
    matrix = np.zeros((columns, most), float_type())
    matrix[places, places % most] = np.where((places < most) | (scrambled(places) >> 31 == 0), 1, -1)
    return matrix
