"""The two products of CP factors with a sparse tensor's cells, from which the sweeps of several learners are made."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from siita_jax.backend.arrays import on_host, take, xp
from siita_jax.backend.compilation import tuning
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.grids import Compressed
from siita_jax.backend.kernels import Segments, by_rows

Factors = Sequence[Float[Array, "_rows rank"]]
_CELLS_PER_ENTRY = 8  # Up to here, the host is quicker with matrix products over all cells.
_CELLS_PER_VALUE, _MOST_CELLS = 32, 2**24  # The same for a matrix's values alone.


def _gathered(factors: Factors, indices: Sequence[Array]) -> Array:
    return functools.reduce(operator.mul, map(take, factors, indices))


def _values(factors: Factors, *indices: Array) -> Array:
    return _gathered(factors, indices).sum(1)


def _terms(weights: Array, factors: Factors, chunk: Entries) -> Array:
    _, position, *indices = chunk.indices
    return xp.where(chunk.values[:, None] > 0, take(weights, position), 0) * _gathered(factors, indices)


def _khatri_rao(factors: Factors) -> Any:
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), factors)


def _others(per_mode: Sequence[Any], mode: int) -> list[Any]:
    return [*per_mode[:mode], *per_mode[mode + 1 :]]


class Pattern(NamedTuple):
    """The cells of a window's `entries`. A repeated cell adds up. Modes have `capacity` rows."""

    entries: Entries
    stop: Any
    capacity: tuple[int, ...]
    dense_shape: tuple[int, ...] | None
    forms: list[Any]  # For each mode, the cells in the form that its sums need; None for a lone row.
    matrix_values: Callable[[Any, Any], Any] | None = None  # From the two long modes' factors, if the rest are lone.

    @classmethod
    def of(cls, window: Window, capacity: tuple[int, ...]) -> "Pattern":
        window = window.in_wide_chunks().alone()
        entries, columns = window.entries, list(window.entries.indices.T)
        shape = tuple(int(column.max(initial=0)) + 1 for column in columns) if on_host() else capacity
        if on_host() and math.prod(shape) <= _CELLS_PER_ENTRY * len(entries.values):
            orders = [(mode, *_others(range(len(shape)), mode)) for mode in range(len(shape))]
            places = [np.ravel_multi_index([columns[n] for n in order], [shape[n] for n in order]) for order in orders]
            return cls(entries, window.stop, capacity, shape, places)
        if on_host() and len(long := [n for n, rows in enumerate(shape) if rows > 1]) == 2:
            forms: list[Any] = [None] * len(shape)
            forms[long[0]], forms[long[1]] = (Compressed.of(*(columns[n] for n in way)) for way in (long, long[::-1]))
            height, width = (shape[n] for n in long)
            matrix = forms[long[0]]
            if height * width > min(_CELLS_PER_VALUE * len(entries.values), _MOST_CELLS):
                return cls(entries, window.stop, capacity, None, forms, matrix.dot_products)
            of_product = functools.partial(matrix.of_product, width, matrix.places(width))
            return cls(entries, window.stop, capacity, None, forms, of_product)
        positions = xp.arange(len(entries.values), dtype=np.int32)
        window = dataclasses.replace(window, entries=Entries(None, entries.weights))  # A kernel must read all it gets.
        keyed = (window.with_indices((own, positions, *_others(columns, n))) for n, own in enumerate(columns))
        return cls(entries, window.stop, capacity, None, list(map(Segments.of, keyed, capacity)))

    def values(self, factors: Factors) -> Float[Array, " entries"]:
        """Σᵣ Πₙ factors[n][iₙ, r] at each entry."""
        if self.matrix_values is not None:
            left, right = (factor for factor, form in zip(factors, self.forms) if form is not None)
            lone = math.prod(factor[0] for factor, form in zip(factors, self.forms) if form is None)
            return self.matrix_values(left * lone, right)
        if self.dense_shape is None:
            product = functools.partial(_values, list(factors))
            return by_rows(product, self.stop, tuning().entry_chunk, *self.entries.indices.T)
        first, *rest = (factor[:rows] for factor, rows in zip(factors, self.dense_shape))
        return (first @ _khatri_rao(rest).T).take(self.forms[0])

    def sums(self, weights: Float[Array, " entries"], factors: Factors, mode: int) -> Float[Array, "rows rank"]:
        """For each row of `mode`, the sum of its entries' weights times the other modes' rows: an MTTKRP."""
        form, others = self.forms[mode], _others(factors, mode)
        if isinstance(form, Segments):
            return form.sum(functools.partial(_terms, weights[:, None], others))
        totals: Any = xp.zeros((self.capacity[mode], others[0].shape[1]))
        if self.dense_shape is None:
            long = [n for n, form in enumerate(self.forms) if form is not None]
            lone = math.prod(factors[n][0] for n in _others(range(len(factors)), mode) if n not in long)
            if form is None:
                totals[0] = (
                    self.sums(weights, [*factors[:mode], 1 + totals, *factors[mode + 1 :]], long[0]) * factors[long[0]]
                ).sum(0)
            else:
                form.add_product(weights, factors[sum(long) - mode] * lone, totals)
            return totals
        unfolded = np.zeros(math.prod(self.dense_shape), totals.dtype)
        np.add.at(unfolded, form, np.asarray(weights, totals.dtype))
        others = [factor[:rows] for factor, rows in zip(others, _others(self.dense_shape, mode))]
        totals[: self.dense_shape[mode]] = unfolded.reshape(self.dense_shape[mode], -1) @ _khatri_rao(others)
        return totals
