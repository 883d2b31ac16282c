"""The filter bound to a table. Its rows stay in NumPy, and programs of a fixed size get the ones that they need."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from siita_jax.backend.arrays import hosted, pad_rows
from siita_jax.backend.compilation import compiled
from siita_jax.learners.dynamic import predictive, settings, state, step
from siita_jax.learners.dynamic.predictive import Cells
from siita_jax.learners.dynamic.settings import Form, Tuning
from siita_jax.learners.dynamic.state import COUNT, Filters, Table
from siita_jax.learners.dynamic.step import BLOCK

_ROWS, _ENTRIES, _ASKED = 512, 2048, 256  # What one call of a program takes: rows of a table, entries, and cells.
_MOST_REHEARSALS, _LEAST_GAIN = 5, 1.0  # The second is in log likelihood.


class Readings(NamedTuple):
    cells: Cells
    values: np.ndarray
    weights: np.ndarray

    def only(self, rows: Any) -> "Readings":
        return jax.tree.map(lambda column: column[rows], self)


@functools.partial(compiled, is_small=True, static_argnums=0)
def _learn(form: Form, filters: Filters, readings: Readings, blocks: Array, is_rehearsal: Array) -> Any:
    def one_block(number: Array, carry: tuple[Filters, Array]) -> tuple[Filters, Array]:
        block = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, number * BLOCK, BLOCK), readings)
        after, _, path = step.learn(form, carry[0], block.cells, block.values, block.weights, is_rehearsal)
        return after, lax.dynamic_update_slice_in_dim(carry[1], path, number * BLOCK, 0)

    paths = jnp.zeros((_ENTRIES, form.modes, *filters.offsets[0].beliefs.shape[2:]))
    return lax.fori_loop(0, blocks, one_block, (filters, paths))


_predict = compiled(predictive.predict, is_small=True, static_argnums=0)


def _padded(tree: Any, rows: int) -> Any:
    return jax.tree.map(lambda column: pad_rows(column, rows), tree)


def _pieces(form: Form, rows: np.ndarray) -> Iterator[slice]:
    """Whole blocks, as many at a time as touch no more rows than a program has."""
    first = 0
    while first < len(rows):
        length = min(_ENTRIES, len(rows) - first)
        for group in form.groups:
            if len(arrivals := np.unique(rows[first : first + length, group], return_index=True)[1]) > _ROWS:
                length = np.partition(arrivals, _ROWS)[_ROWS] // len(group) // BLOCK * BLOCK
        yield slice(first, first := first + length)


@dataclasses.dataclass(frozen=True)
class Follower:
    form: Form
    filters: Filters

    @classmethod
    def blank(cls, form: Form, covariates: int, features: int, span: float, seed: Any) -> Self:
        return cls(form, state.empty(form, [1] * form.modes, covariates, features, span, seed))

    def learned(self, readings: Readings, is_rehearsal: bool = False) -> tuple[Self, np.ndarray]:
        """Also returns the belief about each entry's offsets, once it was learned."""
        form, paths, rows = self.form, [], readings.cells.rows
        counts = np.maximum(rows.max(0) + 1, [len(table.marks) for table in self.filters.factors])
        counts[form.groups[0]] = counts[form.groups[0]].max()
        filters = jax.tree.map(np.array, state.grown(form, self.filters, counts.tolist()))
        for piece in _pieces(form, rows):
            slots, count = np.zeros_like(rows[piece]), piece.stop - piece.start
            used: dict[int, np.ndarray] = {}
            for group in form.groups:
                ids, slots[:, group] = np.unique(rows[piece, group], return_inverse=True)
                used |= dict.fromkeys(group, ids)
            tables = [*filters.offsets, *filters.factors]
            wanted = [*(used[group[0]] for group in form.groups), *used.values()]
            small = [_padded(Table(*(column[ids] for column in table)), _ROWS) for table, ids in zip(tables, wanted)]
            own, cut = readings.only(piece), len(form.groups)
            found = _learn(
                form,
                filters._replace(offsets=tuple(small[:cut]), factors=tuple(small[cut:])),
                _padded(own._replace(cells=own.cells._replace(rows=slots)), _ENTRIES),
                np.int32(-(-count // BLOCK)),
                np.bool_(is_rehearsal),
            )
            after, path = jax.tree.map(np.asarray, found)
            for table, ids, new in zip(tables, wanted, [*after.offsets, *after.factors]):
                table.beliefs[ids], table.marks[ids] = new.beliefs[: len(ids)], new.marks[: len(ids)]
            filters = after._replace(offsets=filters.offsets, factors=filters.factors)
            paths.append(path[:count])
        return dataclasses.replace(self, filters=filters), np.concatenate(paths)

    def with_tuning(self, tuning: Tuning) -> Self:
        return dataclasses.replace(self, filters=self.filters._replace(tuning=tuning))

    def rehearsed(self, readings: Readings, effort: float) -> Self:
        """Still blank, with the settings that passes over these entries have found.

        Its first epoch lasts until it has learned as many again, so that they do not count twice.
        """
        for _ in range(max(round(_MOST_REHEARSALS * effort), 1)):
            found = self.learned(readings, is_rehearsal=True)[0].filters.tuning
            chosen, gain = settings.after_rehearsal(self.form, found)
            self = self.with_tuning(Tuning.of(chosen))
            if gain < _LEAST_GAIN:
                break
        return self.with_tuning(self.filters.tuning._replace(information=found.information, entries=-found.entries))

    def predict(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The means and the standard deviations, (2, n); and which cells have an id without entries."""
        filters, found, is_new = self.filters, [], []
        # A prediction needs only the first lane, and of the factors only the means.
        offsets = tuple(table._replace(beliefs=table.beliefs[:, :1]) for table in filters.offsets)
        factors = tuple(table._replace(beliefs=table.beliefs[:, :1, :, :1]) for table in filters.factors)
        lean, counts = filters._replace(offsets=offsets, factors=factors), [len(table.marks) for table in factors]
        for first in range(0, len(cells.rows), _ASKED):
            own = jax.tree.map(lambda column, first=first: column[first : first + _ASKED], cells)
            tables = jax.tree.map(
                lambda column, own=own: (column.T * (own.rows < counts).T).T,
                hosted(functools.partial(predictive.read, self.form))(lean, own.rows),
            )
            asked = filters._replace(offsets=(), factors=()), *_padded((own, *tables), _ASKED)
            found.append(np.asarray(_predict(self.form, *asked))[:, : len(own.rows)])
            is_new.append((tables[0].marks[..., COUNT] == 0).any(1))
        return np.hstack(found, dtype=float), np.concatenate(is_new)

    def without(self, modes: Sequence[int], row: int, moves_up: bool) -> Self:
        """With nothing of a row of these modes, which are one group."""

        def cleared(column: np.ndarray) -> np.ndarray:
            kept = np.delete(column, row, 0) if row < len(column) else column
            return pad_rows(kept, len(column)) if moves_up or kept is column else np.insert(kept, row, 0, 0)

        def all_of(tables: Sequence[Table], chosen: Sequence[int]) -> tuple[Table, ...]:
            return tuple(jax.tree.map(cleared, own) if n in chosen else own for n, own in enumerate(tables))

        offsets = all_of(self.filters.offsets, [self.form.groups.index(list(modes))])
        filters = self.filters._replace(offsets=offsets, factors=all_of(self.filters.factors, modes))
        return dataclasses.replace(self, filters=filters)
