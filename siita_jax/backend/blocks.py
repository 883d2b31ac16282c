"""The host's side of a kernel: arrays padded to fixed sizes, and one executable for them."""

import functools
import itertools
import math
import mmap
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from siita_jax.backend import executables
from siita_jax.backend.arrays import hosting
from siita_jax.backend.compilation import bucket, kernel_executable, own_conventions, unchecked

Function = functools.partial[Any]
_TABLE_ROWS, _TABLE_NUMBERS = 2**16, 2**24  # Tables are padded to the first, within the second. Untouched, it is free.
_HUGE = 2**21  # From this many bytes NumPy asks for huge blocks, and the system clears megabytes that are never read.
_ALIGNMENT = 64  # XLA reads an array in place if it starts at a multiple of this many bytes.
_ARRAYS = (np.ndarray, np.generic, Array)
_compiling: dict[Any, threading.Lock] = {}  # For each function, so that two of them can compile at once.
_waited = threading.local()


class _Shape(NamedTuple):
    """Far quicker to make and to hash than JAX's own."""

    shape: tuple[int, ...]
    dtype: np.dtype


def aligned_zeros(rows: int, like: Any, is_mostly_unused: bool = False) -> np.ndarray:
    """Rows like those of `like`, which a kernel can read in place."""
    size = rows * math.prod(like.shape[1:]) * like.dtype.itemsize
    if is_mostly_unused and size > _HUGE:
        raw = np.frombuffer(mmap.mmap(-1, size + _ALIGNMENT, access=mmap.ACCESS_COPY), np.uint8)
    else:
        raw = np.zeros(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(like.dtype).reshape(rows, *like.shape[1:])


def padded(array: np.ndarray, rows: int) -> np.ndarray:
    zeros = aligned_zeros(rows, array, is_mostly_unused=True)
    zeros[: len(array)] = array
    return zeros


def _table_rows(tables: Sequence[Any], longest: int) -> int:
    widest = max((math.prod(table.shape[1:]) for table in tables), default=1)
    return bucket(longest, min(_TABLE_ROWS, _TABLE_NUMBERS // max(widest, 1)))


def new_tables(rows: int, likes: Sequence[Any], spent: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Tables with unseen capacity behind them, so that a later kernel can read them without a copy.

    The first take over the memory of the `spent` ones, since touching fresh memory costs as much as filling it.
    """
    capacity = _table_rows(likes, rows)
    reused = [_with_rows_behind(table, capacity) for table in spent] + [None] * (len(likes) - len(spent))
    is_mostly_unused = 4 * rows < capacity
    return [
        (aligned_zeros(capacity if like.ndim > 1 else rows, like, is_mostly_unused) if table is None else table)[:rows]
        for table, like in zip(reused, likes)
    ]


def _with_rows_behind(array: np.ndarray, rows: int) -> np.ndarray | None:
    """A view with `rows` rows, if the array already has so many behind it."""
    raw, size = getattr(array, "base", None), rows * math.prod(array.shape[1:]) * array.dtype.itemsize
    if not (isinstance(raw, np.ndarray) and raw.dtype == np.uint8 and raw.ndim == 1 and array.flags.c_contiguous):
        return None
    behind = raw[array.ctypes.data - raw.ctypes.data :][:size]
    return behind.view(array.dtype).reshape(rows, *array.shape[1:]) if len(behind) == size else None


def _as_table(array: np.ndarray, rows: int) -> np.ndarray:
    """With `rows` rows. Those that it gains are never read."""
    view = _with_rows_behind(array, rows)
    return padded(array, rows) if view is None else view


def compile_seconds() -> float:
    """How long this thread has spent so far on compiling and loading kernels."""
    return getattr(_waited, "seconds", 0.0)


@functools.lru_cache(maxsize=256)
def _executable(loop: Callable[..., Any], function: Any, structure: Any, leaves: tuple[Any, ...], is_wide: bool) -> Any:
    """`leaves` has a shape in place of each array. Returns an executable that takes those, and its results' shapes."""

    def kernel(*arrays: Array) -> Any:
        given = iter(arrays)
        filled = [next(given) if isinstance(leaf, _Shape) else leaf for leaf in leaves]
        bound, arguments = jax.tree.unflatten(structure, filled)
        return loop(functools.partial(function, *bound), *arguments)

    def compile_() -> Any:
        kernel.__name__ = f"siita_kernel{function.__name__}"
        with hosting(False):
            shapes = [
                (leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in leaves if isinstance(leaf, _Shape)
            ]
            return kernel_executable(kernel, *itertools.starmap(jax.ShapeDtypeStruct, shapes))

    began = time.perf_counter()
    with own_conventions():
        executable = executables.stored(function, repr((loop.__name__, structure, leaves, is_wide)), compile_)
    _waited.seconds = compile_seconds() + time.perf_counter() - began
    return executable, executable.out_info


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAYS)


def runner(loop: Callable[..., Any], function: Function, example: Any) -> tuple[Callable[[Any], Any], Any]:
    """A function from a block like `example` to `loop(function, *block)`, for any thread; and its results' shapes."""
    leaves, structure = jax.tree.flatten((function.args, example))
    bound = leaves[: len(jax.tree.leaves(function.args))]
    tables = [leaf for leaf in bound if getattr(leaf, "ndim", 0) > 1]
    rows = _table_rows(tables, max(map(len, tables), default=0))
    bound = [_as_table(leaf, rows) if getattr(leaf, "ndim", 0) > 1 else leaf for leaf in bound]
    shapes = tuple(
        _Shape(leaf.shape, leaf.dtype) if _is_array(leaf) else leaf for leaf in [*bound, *leaves[len(bound) :]]
    )
    with _compiling.setdefault(function.func, threading.Lock()):
        executable, like = _executable(loop, function.func, structure, shapes, jax.enable_x64.value)

    arrays = list(filter(_is_array, bound))

    def run(block: Any) -> Any:
        with unchecked():
            return jax.tree.map(np.asarray, executable(*arrays, *filter(_is_array, jax.tree.leaves(block))))

    return run, like
