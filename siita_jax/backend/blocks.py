"""The NumPy side of a kernel: arrays padded to few sizes, and one program for each."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import chex
import jax
import numpy as np
from jax import Array

from siita_jax.backend.arrays import hosting, pad_rows
from siita_jax.backend.compilation import Program, own_conventions

Function = functools.partial[Any]
_SMALLEST_TABLE = 2**16  # Numbers. Padding so many takes little time, and small tables then share one program.
_compiling: dict[Callable[..., Any], threading.Lock] = {}  # For each function, so that two can compile at once.


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | Array)


def _with_padded_tables(leaves: list[Any]) -> list[Any]:
    """All matrices get the same number of rows, a power of two. The rows that they gain are never read."""
    tables = [leaf for leaf in leaves if _is_array(leaf) and leaf.ndim > 1]
    fewest = _SMALLEST_TABLE // max([1, *(math.prod(table.shape[1:]) for table in tables)])
    rows = 2 ** (max([fewest, 1, *map(len, tables)]) - 1).bit_length()
    return [pad_rows(leaf, rows) if _is_array(leaf) and leaf.ndim > 1 else leaf for leaf in leaves]


@functools.lru_cache(maxsize=256)
def _program(
    loop: Callable[..., chex.ArrayTree], function: Callable[..., chex.ArrayTree], structure: Any, *leaves: object
) -> jax.stages.Compiled:
    """It takes an array for each of the `leaves` that is a shape. The others are constants."""

    def kernel(*arrays: Array) -> chex.ArrayTree:
        given = iter(arrays)
        filled = [next(given) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in leaves]
        bound, block, _ = jax.tree.unflatten(structure, filled)
        return loop(functools.partial(function, *bound), *block)

    kernel.__name__ = f"siita_kernel{function.__name__}"
    with hosting(False):
        return (
            Program(kernel, is_small=True)
            .lower(*(leaf for leaf in leaves if isinstance(leaf, jax.ShapeDtypeStruct)))
            .compile()
        )


def runner(loop: Callable[..., chex.ArrayTree], function: Function, example: Any) -> Callable[[Any], Any]:
    """A function from a block like `example` to `loop(function, *block)`. Any thread may call it."""
    leaves, structure = jax.tree.flatten((function.args, example, jax.enable_x64.value))
    bound = _with_padded_tables(jax.tree.leaves(function.args))
    likes = (
        jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) if _is_array(leaf) else leaf
        for leaf in [*bound, *leaves[len(bound) :]]
    )
    with _compiling.setdefault(function.func, threading.Lock()):
        program = _program(loop, function.func, structure, *likes)
    # Each call copies the NumPy arrays that it gets, so large ones are handed over once.
    arrays = [jax.device_put(own) if own.size > 2 * _SMALLEST_TABLE else own for own in filter(_is_array, bound)]

    def run(block: Any) -> Any:
        with own_conventions():
            return jax.tree.map(np.asarray, program(*arrays, *filter(_is_array, jax.tree.leaves(block))))

    return run
