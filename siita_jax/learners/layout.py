"""The sizes a state was made for, and the checks that input must pass before it reaches compiled code.

JAX clamps an index that is out of range instead of failing, so nothing unchecked may get through.
Traced values cannot be read; for those, only shapes are checked.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from siita_jax import limits
from siita_jax.algebra.side import Features
from siita_jax.backend.arrays import float_type, is_traced, pad_rows, xp
from siita_jax.backend.compilation import bucket
from siita_jax.backend.entries import Entries
from siita_jax.backend.sparse import SparseMatrix
from siita_jax.errors import InputError
from siita_jax.sparse import is_sparse

SideInput = Sequence[Any] | None  # Per mode: None, a dense matrix or a scipy sparse one.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """Rows in use per mode, and steps learned. Arrays have `capacity` rows, so growth rarely recompiles."""

    shape: Any
    steps: Any
    capacity: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    widths: tuple[int | None, ...] = dataclasses.field(metadata={"static": True})


def with_layout(state: Any, **changes: Any) -> Any:
    return state._replace(layout=dataclasses.replace(state.layout, **changes))


def leading_modes(shape: Array, time_mode: int | None, count: int = 2) -> Array:
    """The longest modes, time aside, start around 0. Two make a matrix factorisation,
    which sparse data can support. The other modes' factors start around 1, and vary as far as the data asks.
    """
    lengths = xp.where(np.arange(len(shape)) == time_mode, 0, shape)
    earlier = np.tri(len(shape), k=-1, dtype=bool)
    return ((lengths > lengths[:, None]) | ((lengths == lengths[:, None]) & earlier)).sum(1) < count


def _per_mode(side: Any, order: int) -> list[Any]:
    if side is None:
        return [None] * order
    if not isinstance(side, list | tuple) or len(side) != order:
        raise InputError(f"`side` must be None, or a list with a matrix or None for each of the {order} modes.")
    matrices = [np.asarray(a) if a is not None and not hasattr(a, "shape") else a for a in side]
    for mode, matrix in enumerate(matrices):
        if matrix is not None and (len(matrix.shape) != 2 or matrix.shape[1] == 0):
            raise InputError(
                f"The side matrix of mode {mode} has shape {matrix.shape}; it needs a row for each row of "
                "the mode, and at least one column."
            )
    return matrices


def new_layout(shape: Sequence[int], side: Any) -> Layout:
    shape = limits.check_shape(shape)
    widths = tuple(None if a is None else a.shape[1] for a in _per_mode(side, len(shape)))
    return Layout(np.array(shape, np.int32), np.int32(0), shape, widths)


def grown_layout(layout: Layout, shape: Sequence[int], side: Any) -> Layout:
    wanted = new_layout(shape, side)
    before = tuple(np.asarray(layout.shape).tolist())
    if len(before) != len(shape) or any(new < old for new, old in zip(shape, before)):
        raise InputError(f"A state of shape {before} cannot grow to {tuple(shape)}: no mode may shrink.")
    for mode, (old, new) in enumerate(zip(layout.widths, wanted.widths)):
        if (old is None) != (new is None) or (new or 0) < (old or 0):
            raise InputError(f"Mode {mode} had {old or 'no'} features and now has {new or 'none'}.")
    capacity = tuple(
        held if rows <= held else bucket(rows, 1024) for rows, held in zip(wanted.capacity, layout.capacity)
    )
    return Layout(wanted.shape, layout.steps, capacity, wanted.widths)


def _finite_floats(array: Any, what: str) -> Any:
    if is_traced(array):
        return jnp.asarray(array, float_type())
    if np.ma.is_masked(array):
        raise InputError(f"{what} have masked cells. Leave those out, or give them a number.")
    try:
        with np.errstate(over="ignore"):
            floats = np.asarray(array, float_type())
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}.") from None
    if not np.isfinite(floats).all():
        place = tuple(np.argwhere(~np.isfinite(floats))[0].tolist())
        raise InputError(
            f"{what} must be finite in {floats.dtype}, but position {', '.join(map(str, place))} "
            f"holds {np.asarray(array)[place]}."
        )
    return floats


def _features(matrix: Any, mode: int, capacity: int) -> Features:
    what = f"The features of mode {mode}"
    if isinstance(matrix, SparseMatrix):
        return dataclasses.replace(matrix, starts=pad_rows(matrix.starts, capacity + 1, "edge"))
    if not is_sparse(matrix):
        return pad_rows(_finite_floats(matrix, what), capacity)
    csr = scipy.sparse.csr_array(matrix, copy=True)
    csr.sum_duplicates()
    stored_size = max(csr.nnz, 1) if csr.shape[0] == capacity else bucket(csr.nnz, capacity)
    rows = np.repeat(np.arange(csr.shape[0], dtype=np.int32), np.diff(csr.indptr))
    stored = rows, csr.indices.astype(np.int32), _finite_floats(csr.data, what)
    starts = pad_rows(csr.indptr.astype(np.int32), capacity + 1, "edge")
    rows, columns, values = (pad_rows(array, stored_size) for array in stored)
    fullest = min(bucket(int(np.diff(csr.indptr).max()), 16), csr.shape[1])
    return SparseMatrix(starts, rows, columns, values, csr.shape[1], fullest)


def checked_side(side: Any, layout: Layout) -> tuple[Features | None, ...]:
    """`side` as pytrees of arrays with `layout.capacity` rows."""
    matrices = _per_mode(side, len(layout.capacity))
    shape = None if is_traced(layout.shape) else np.asarray(layout.shape).tolist()
    for mode, (matrix, width, capacity) in enumerate(zip(matrices, layout.widths, layout.capacity)):
        if (matrix is None) != (width is None):
            raise InputError(
                f"Mode {mode} was set up with {width or 'no'} features; pass the same `side` as to `init`."
            )
        if matrix is None:
            continue
        rows, columns = matrix.shape
        if columns != width or not (rows in (shape[mode], capacity) if shape else rows <= capacity):
            raise InputError(
                f"The side matrix of mode {mode} has shape {matrix.shape}, but the state needs "
                f"{(shape[mode] if shape else capacity, width)}. To add rows or features, call `grow` first."
            )
    return tuple(
        None if matrix is None else _features(matrix, mode, capacity)
        for mode, (matrix, capacity) in enumerate(zip(matrices, layout.capacity))
    )


def checked_indices(indices: Any, layout: Layout) -> Any:
    order = len(layout.capacity)
    if not is_traced(indices):
        indices = np.asarray(indices)
        if indices.size == 0:
            return np.zeros((0, order), np.int32)
    if indices.ndim != 2 or indices.shape[1] != order:
        raise InputError(f"`indices` has shape {indices.shape}; it needs (entries, {order}).")
    if not np.issubdtype(indices.dtype, np.integer):
        raise InputError(f"`indices` must be integers, not {indices.dtype}.")
    if not is_traced(indices):
        shape = np.asarray(layout.capacity if is_traced(layout.shape) else layout.shape)
        outside = (indices < 0) | (indices >= shape)
        if outside.any():
            entry, mode = np.argwhere(outside)[0]
            raise InputError(
                f"Entry {entry} has index {indices[entry, mode]} in mode {mode}, which is out of range: the "
                f"mode has rows 0 to {shape[mode] - 1}. To add rows, call `grow` first."
            )
    return indices.astype(np.int32)


def checked_entries(entries: Entries, layout: Layout) -> Entries:
    indices = checked_indices(entries.indices, layout)
    if len(indices) > limits.MAX_ENTRIES_AT_ONCE:
        raise InputError(f"At most {limits.MAX_ENTRIES_AT_ONCE:,} entries fit one call; pass them in pieces.")
    values = _finite_floats(entries.values, "The values")
    weights = None if entries.weights is None else _finite_floats(entries.weights, "The weights")
    for name, column in (("values", values), ("weights", weights)):
        if column is not None and column.shape != (len(indices),):
            raise InputError(f"There are {len(indices)} rows of indices, but `{name}` has shape {column.shape}.")
    if weights is not None and not is_traced(weights) and (weights < 0).any():
        raise InputError(f"Entry {np.argmax(weights < 0)} has a negative weight.")
    return Entries(indices, values, weights)
