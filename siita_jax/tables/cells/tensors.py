"""Tensors as the field's libraries keep them, recognised without importing those."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.sparse import is_sparse
from siita_jax.tables.cells.frames import from_sequence, is_array

_BYTES_PER_CELL = 200  # While every cell of a tensor is predicted.
_BYTES_PER_ID = 400  # Each row of a mode gets an id, observed or not.


@dataclasses.dataclass(frozen=True)
class Tensor:
    """The observed cells. `like` turns a complete NumPy array into the type that the tensor came in.

    A mode's `labels` are its ids, or None for positions, which count from `first`.
    """

    shape: tuple[int, ...]
    indices: np.ndarray
    values: np.ndarray
    like: Callable[[np.ndarray], Any] = np.asarray
    is_dense: bool = False
    dims: tuple[str, ...] = ()
    labels: tuple[pl.Series | None, ...] = ()
    value: str = "value"
    first: int = 0
    name: str = "the array"

    def every_cell(self) -> np.ndarray:
        check_size(self.shape)
        return np.indices(self.shape).reshape(len(self.shape), -1).T


def check_size(shape: tuple[int, ...]) -> None:
    if (cells := math.prod(shape)) > (most := limits.rows_that_fit(_BYTES_PER_CELL)):
        raise InputError(
            f"The whole tensor has {cells:,} cells; the limit here is {most:,}. Fit it, and predict some cells."
        )


def checked_shape(shape: Any) -> tuple[int, ...]:
    """A size that a file or a sparse array declares, before anything is allocated for it."""
    limits.check_shape([*shape, 1] if len(shape) == 1 else shape)
    if sum(shape := tuple(map(int, shape))) > (most := limits.rows_that_fit(_BYTES_PER_ID)):
        raise InputError(
            f"The tensor's size is {' × '.join(f'{rows:,}' for rows in shape)}, and the limit here is {most:,} rows in "
            "all. Give its entries as a table, in which only the ids that occur count."
        )
    return shape


def library_of(source: Any) -> str:
    return type(source).__module__.partition(".")[0]


def is_tensor(source: Any) -> bool:
    return isinstance(source, Tensor) or library_of(source) in ("pyttb", "xarray") or is_array(source)


def _numbers(array: Any) -> np.ndarray:
    """With NaN where it is masked."""
    kind = (array := np.ma.asanyarray(array) if np.ma.isMaskedArray(array) else np.asarray(array)).dtype.kind
    if kind == "c":
        raise InputError("The array holds complex numbers. Give their real and imaginary parts as a mode of length 2.")
    try:
        if kind in "mM":
            raise ValueError("they are times")
        return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The array's cells must be numbers: {error}.") from None


def of_dense(array: Any, like: Callable[[np.ndarray], Any] = np.asarray) -> Tensor:
    dense = np.asarray(_numbers(array))
    if not dense.ndim:
        raise InputError("The array is a single number; it needs at least one mode.")
    return Tensor(dense.shape, np.argwhere(is_given := ~np.isnan(dense)), dense[is_given], like, is_dense=True)


def of_stored(
    shape: Any, indices: Any, values: Any, like: Callable[[np.ndarray], Any] = np.asarray, fill: Any = 0
) -> Tensor:
    """Several values for one cell add up. The other cells are missing if the `fill` is 0 or NaN, and else have it."""
    shape, values = checked_shape(shape), _numbers(values).ravel()
    if np.size(indices) != len(values) * len(shape) or (np.asarray(indices) % 1).any():
        raise InputError(f"The tensor has {len(values):,} values, and each needs {len(shape)} whole indices.")
    indices = np.asarray(indices, np.int64).reshape(len(values), len(shape))
    if (outside := ((indices < 0) | (indices >= shape)).any(1)).any():
        raise InputError(f"Stored entry {outside.argmax() + 1} lies outside the tensor's shape, {shape}.")
    order = np.lexsort(indices.T[::-1])
    starts = np.flatnonzero(np.diff(indices[order], axis=0, prepend=-1).any(1))
    indices, values = indices[order[starts]], np.add.reduceat(values[order], starts) if len(starts) else values
    if np.nan_to_num(fill) != 0:
        check_size(shape)
        dense = np.full(shape, float(fill))
        dense[*indices.T] = values
        return of_dense(dense, like)
    return Tensor(shape, indices[~np.isnan(values)], values[~np.isnan(values)], like)


def _floats(dense: np.ndarray, dtype: Any) -> np.ndarray:
    """Whole numbers could not hold the answers."""
    return dense if np.dtype(dtype).kind in "biuO" else dense.astype(dtype)


def _stored(make: Callable[[np.ndarray], Any], dense: np.ndarray, dtype: Any) -> Any:
    """A sparse array in which zeros are stored too, since a cell that is not counts as missing."""
    array = make(_floats(np.where(dense == 0, np.inf, dense), dtype))
    array.data = array.data.__array_namespace__().where(array.data == np.inf, 0, array.data)
    return array


def _of_scipy(array: Any) -> Tensor:
    is_padded = array.format == "dia" or (array.format == "bsr" and array.blocksize != (1, 1))
    if is_padded and array.nnz > np.count_nonzero(array.tocoo().data):
        raise InputError(
            f"The {array.format.upper()} matrix stores zeros, which may be values or padding. Give a CSR matrix that "
            "stores just the observed cells. If none of those is 0, use tocsr() and then eliminate_zeros()."
        )
    cells = array.tocoo()

    def like(dense: np.ndarray) -> Any:
        return _stored(type(cells), dense, array.dtype).asformat(array.format)

    return of_stored(array.shape, np.transpose(cells.coords), cells.data, like)


def _of_pydata(array: Any) -> Tensor:
    cells = array.asformat("coo")

    def like(dense: np.ndarray) -> Any:
        whole = _stored(lambda own: type(cells).from_numpy(own, array.fill_value), dense, array.dtype)
        return whole.asformat(type(array).__name__.lower())

    return of_stored(array.shape, cells.coords.T, cells.data, like, array.fill_value)


def _of_jax_sparse(array: Any) -> Tensor:
    """An index beyond the shape marks padding."""
    cells = array.to_bcoo() if hasattr(array, "to_bcoo") else array
    if not hasattr(cells, "update_layout"):
        raise InputError(f"Of JAX's sparse arrays, BCOO and BCSR can be read; got a {type(array).__name__}.")
    cells = cells.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
    kept = (np.asarray(cells.indices) < array.shape).all(1)
    indices, values = np.asarray(cells.indices)[kept], np.asarray(cells.data)[kept]
    make = functools.partial(type(array).fromdense, n_batch=array.n_batch, n_dense=array.n_dense)
    return of_stored(array.shape, indices, values, lambda dense: _stored(make, dense, array.dtype))


def _of_pyttb(array: Any) -> Tensor:
    pyttb = sys.modules["pyttb"]

    def sparse(dense: np.ndarray) -> Any:
        subs = np.indices(dense.shape).reshape(dense.ndim, -1).T
        if isinstance(array, pyttb.sptensor):
            return pyttb.sptensor(subs, dense.reshape(-1, 1), dense.shape)
        return pyttb.sptenmat(subs, dense.reshape(-1, 1), array.rdims, array.cdims, array.tshape, copy=False)

    if hasattr(array, "subs"):
        return of_stored(array.shape, array.subs, array.vals, sparse)
    if isinstance(array, pyttb.tenmat):
        return of_dense(array.data, lambda dense: pyttb.tenmat(dense, array.rindices, array.cindices, array.tshape))
    return of_dense((array if isinstance(array, pyttb.tensor) else array.full()).data, pyttb.tensor)


def _of_xarray(array: Any) -> Tensor:
    if hasattr(array, "data_vars"):
        raise InputError(f"Pick one variable of the Dataset, like data[{next(iter(array.data_vars), 'name')!r}].")
    inner, labels = as_tensor(array.data if library_of(array.data) == "sparse" else array.values), []
    for dim in array.dims:
        index = array.indexes.get(dim)
        if index is not None and (index.has_duplicates or index.nlevels > 1):
            raise InputError(f'The dim "{dim}" needs one plain, distinct coordinate for each of its rows.')
        labels.append(None if index is None else from_sequence(index, str(dim)))
    dims, value = tuple(map(str, array.dims)), "value" if array.name in (None, *array.dims) else str(array.name)
    return dataclasses.replace(
        inner, like=lambda dense: array.copy(data=inner.like(dense)), dims=dims, labels=tuple(labels), value=value
    )


def as_tensor(source: Any) -> Tensor:
    """For a `source` that `is_tensor`."""
    if isinstance(source, Tensor):
        return source
    if is_sparse(source):
        return _of_scipy(source)
    if type(source).__module__.startswith("jax.experimental.sparse"):
        return _of_jax_sparse(source)
    if reader := {"sparse": _of_pydata, "pyttb": _of_pyttb, "xarray": _of_xarray}.get(library_of(source)):
        return reader(source)
    if np.ma.isMaskedArray(source):
        return of_dense(source, lambda dense: np.ma.masked_invalid(_floats(dense, source.dtype)))
    same_type = sys.modules["jax"].numpy.asarray if library_of(source) in ("jax", "jaxlib") else np.asarray
    return of_dense(source, lambda dense: same_type(_floats(dense, np.asarray(source).dtype)))
