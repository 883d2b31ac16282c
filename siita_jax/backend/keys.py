"""Rows of whole numbers as keys. The host packs each into one number, which NumPy sorts and searches quickly."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Int

from siita_jax.backend.arrays import add_rows, on_host, take, xp
from siita_jax.backend.loops import iterate
from siita_jax.backend.touched import touched

_MANY_KEYS = 16  # Numbering a table's keys pays for at least one search per this many.


def numbered(*tables: Any) -> list[np.ndarray] | None:
    """A number for each key of these NumPy tables, in dictionary order; or None if they span too many."""
    numbers, combinations = [np.zeros(len(table), np.int64) for table in tables], 1
    for columns in zip(*(table.T for table in tables)):
        columns = tuple(column.astype(np.int64) for column in columns)
        ends = [int(end(column)) for column in columns if len(column) for end in (np.min, np.max)] or [0]
        if (combinations := combinations * (span := max(ends) - min(ends) + 1)) >= 2**62:
            return None
        for number, column in zip(numbers, columns):  # In place, since fresh memory costs more than the arithmetic.
            np.multiply(number, span, out=number)
            np.add(number, np.subtract(column, min(ends), out=column), out=number)
    return numbers


def _ranked(numbers: np.ndarray) -> np.ndarray:
    """A stable `argsort`. A plain sort is far quicker, so where there is room each number carries its place."""
    bits = len(numbers).bit_length()
    if numbers.max(initial=0) >> (63 - bits):
        return np.argsort(numbers, kind="stable")
    packed = numbers << bits
    np.bitwise_or(packed, np.arange(len(numbers)), out=packed).sort()
    return np.bitwise_and(packed, 2**bits - 1, out=packed)


def in_order(keys: np.ndarray) -> np.ndarray:
    """The stable permutation that puts the rows of `keys` in dictionary order."""
    numbers = numbered(keys)
    return _ranked(numbers[0]) if numbers else np.lexsort(keys.T[::-1])


def sorting(keys: Int[Array, "n width"]) -> Any:
    """`in_order`, in a program too."""
    return in_order(np.asarray(keys)) if on_host() else xp.lexsort(keys.T[::-1])


def runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`in_order`, and a mask of the places in that order at which another key begins."""
    numbers, is_first = numbered(keys), np.ones(len(keys), bool)
    if numbers:
        is_first[1:] = np.diff(numbers[0].take(order := _ranked(numbers[0]))) > 0
    else:
        is_first[1:] = np.diff(keys[order := in_order(keys)], axis=0).any(1)
    return order, is_first


def groups(keys: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct row of `keys`, in dictionary order."""
    (order, is_first), found = runs(keys), np.empty(len(keys), np.intp)
    found[order] = np.cumsum(is_first) - 1
    return found


def starts_series(keys: np.ndarray) -> np.ndarray:
    """For sorted keys, whose last column is a step."""
    return np.concatenate([[True], np.not_equal(keys.T[:-1, 1:], keys.T[:-1, :-1], order="C").any(0)])


def series_numbers(keys: np.ndarray) -> np.ndarray:
    return np.cumsum(starts_series(keys)) - 1


def search(table: Int[Array, "capacity width"], count: Any, keys: Int[Array, "n width"]) -> Int[Array, " n"]:
    """How many of the first `count` rows of a sorted table are at most each of `keys`."""
    if on_host() and len(keys) * _MANY_KEYS > count and (numbers := numbered(table[:count], keys)):
        return xp.searchsorted(numbers[0], numbers[1], "right")
    rounds = len(table).bit_length()

    def halve(number: Array, counted: Array) -> Array:
        stride = 1 << (rounds - 1 - number)
        probe = take(table, counted + stride - 1)
        passes = probe[:, -1] <= keys[:, -1]
        for column in reversed(range(keys.shape[1] - 1)):
            passes = xp.where(probe[:, column] == keys[:, column], passes, probe[:, column] < keys[:, column])
        return counted + (stride * (passes & (counted + stride <= count))).astype(np.int32)

    return iterate(rounds, halve, xp.zeros(len(keys), np.int32))


def once_each(function: Callable[[Array], Any], keys: Any) -> Any:
    """`function(keys)`, which must work row by row. NumPy cannot fuse its steps, so the host takes no key twice."""
    if not on_host() or not (numbers := numbered(keys)):
        return function(keys)
    _, first, inverse = np.unique(numbers[0], return_index=True, return_inverse=True)
    return jax.tree.map(lambda rows: take(rows, inverse), function(keys[first]))


def pooled(keys: Array, *terms: Array) -> tuple[Any, ...]:
    """For a sum of f(key)·term over the rows. The host adds up the terms of equal keys first, to call f less often."""
    if not on_host():
        return keys, *terms
    distinct, inverse = np.unique(keys, return_inverse=True)
    return distinct, *(add_rows(xp.zeros((len(distinct), *term.shape[1:])), inverse, term) for term in terms)


def once_per_row(function: Callable[[Array], Any], index: Array, capacity: int) -> Any:
    """`once_each`, for rows of a table. It needs no sorting."""
    if not on_host():
        return function(index)
    own = touched(index, xp.ones(len(index), bool), capacity)
    return jax.tree.map(lambda rows: take(rows, own.slots), function(own.rows))
