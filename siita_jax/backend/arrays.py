"""One array namespace, `xp`: `jax.numpy` in a program, and NumPy inside a `hosted` call.

Most of a learner is bookkeeping on small arrays, which NumPy finishes before XLA could compile it. So on a CPU the
host goes through a step itself, and hands the heavy loops to the few fixed-shape programs of `kernels`.
Code on `xp` must not use `+=` and its kin, with which NumPy would change the caller's array.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from siita_jax.backend.threads import refuse_after_fork

_on_host = contextvars.ContextVar("on_host", default=False)
_NARROW = {np.dtype(np.float64): np.float32, np.dtype(np.int64): np.int32}

on_host = _on_host.get


def float_type() -> np.dtype:
    """float32, or float64 when JAX's 64-bit mode is on."""
    return np.dtype(np.float64 if jax.enable_x64.value else np.float32)


def is_traced(tree: Any) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def _narrowed(array: Any) -> Any:
    """In the width that JAX would give it."""
    narrow = _NARROW.get(getattr(array, "dtype", None))  # type: ignore[arg-type]
    return array if narrow is None or jax.enable_x64.value else array.astype(narrow)


@functools.cache
def _numpy(name: str) -> Callable[..., Any]:
    function = getattr(np, name)
    if name in ("zeros", "ones"):  # Narrowing these afterwards would touch all their memory.
        return lambda shape, dtype=None: function(shape, dtype or float_type())
    return lambda *arguments, **keywords: _narrowed(function(*arguments, **keywords))


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return _numpy(name) if on_host() and not name.startswith("_") else getattr(jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


@contextlib.contextmanager
def hosting(wanted: bool) -> Iterator[None]:
    token = _on_host.set(wanted)
    try:
        with np.errstate(all="ignore"):  # As in XLA, where `where` discards the branch that overflowed.
            yield
    finally:
        _on_host.reset(token)


def _read_only(leaf: Any) -> Any:
    if not isinstance(leaf, np.ndarray | jax.Array):
        return leaf
    view = _narrowed(np.asarray(leaf)).view()
    view.flags.writeable = False
    return view


def hosted(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` on NumPy arrays. It cannot change its arguments."""

    def run(*arguments: Any) -> Any:
        refuse_after_fork()
        with hosting(True):
            results = function(*jax.tree.map(_read_only, arguments))
            return jax.tree.map(lambda leaf: _narrowed(np.asarray(leaf)), results)

    return run


def pad_rows(array: Any, rows: int, mode: Any = "constant") -> Any:
    if len(array) == rows:
        return array
    if is_traced(array) or mode != "constant":
        return (jnp if is_traced(array) else np).pad(
            array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1), mode
        )
    longer = np.zeros((rows, *array.shape[1:]), array.dtype)  # For small arrays, `np.pad` takes ten times as long.
    longer[: len(array)] = array
    return longer


def capacity_for(count: Any, fixed: int) -> int:
    """Rows for `count` results. Only the host knows `count` in time; a program has a `fixed` number."""
    return max(int(count), 1) if on_host() else fixed


def constant(array: Any) -> Any:
    """Without a derivative, for what only feeds a discrete choice."""
    return array if on_host() else lax.stop_gradient(array)


def is_certain(condition: Any) -> bool:
    """Whether `condition` is known to hold already, so that work may be skipped. A program never knows."""
    return on_host() and bool(condition)


def root(array: Any) -> Any:
    """The square root, with a derivative of 0 at 0. An infinite one would turn a whole gradient into NaN."""
    return xp.sqrt(array) if on_host() else jnp.where(array == 0, 0, jnp.sqrt(jnp.where(array == 0, 1, array)))


def rsqrt(array: Any) -> Any:
    return 1 / xp.sqrt(array) if on_host() else lax.rsqrt(array)


def decayed(exponent: Any) -> Any:
    """1 − exp(−exponent), exact for small ones too. On most processors NumPy's `expm1` takes four times as long."""
    if not on_host():
        return -jnp.expm1(-exponent)
    half = np.tanh(exponent / 2)
    return 2 * half / (1 + half)


def take(table: Any, rows: Any) -> Any:
    """`table[rows]`, for rows that were checked on the host. Others give the nearest row."""
    if not on_host():
        return jnp.asarray(table).at[rows].get(mode="clip", wrap_negative_indices=False)
    if table.flags.c_contiguous:
        return table.take(rows, 0, mode="clip")
    return table[np.clip(rows, 0, len(table) - 1)]  # `take` would first copy the whole table.


def by_columns(table: Any) -> Any:
    """The same table, stored so that NumPy's loops run down its long columns and not along its short rows."""
    return np.asfortranarray(table) if on_host() else table


def columns_of(table: Any, columns: np.ndarray) -> Any:
    return table[:, columns] if on_host() else table.at[:, columns].get(mode="promise_in_bounds")


def eigh(matrices: Any) -> Any:
    return (np if on_host() else jnp).linalg.eigh(matrices)


def running_max(table: Any) -> Any:
    """Along each row."""
    return np.maximum.accumulate(table, 1) if on_host() else jax.lax.cummax(table, 1)


def matrices_times(table: Any, positions: np.ndarray, vectors: Any) -> Any:
    """Each row's matrix, whose cells lie at `positions` of that row of `table`, times that row's vector."""
    if on_host():
        return np.einsum("nij,nj->ni", table.take(positions, 1), vectors)
    return (take(table.T, positions) * vectors.T).sum(1).T


def add_rows(table: Any, rows: Any, terms: Any) -> Any:
    """A segment sum into an existing table. Here and below, rows past its end are padding."""
    if not on_host():
        return table.at[rows].add(terms, mode="drop", wrap_negative_indices=False)
    rows, columns = np.minimum(rows, len(table), dtype=np.intp), terms.reshape(len(terms), -1).T
    sums = [np.bincount(rows, column, len(table) + 1)[:-1] for column in columns]
    return table + np.stack(sums, 1, dtype=table.dtype).reshape(table.shape)


def sorted_take(table: Any, rows: Any) -> Any:
    """`take`, where `rows` never falls. NumPy repeats a row several times sooner than it looks one up."""
    if not on_host():
        return take(table, rows)
    edges = np.searchsorted(rows, np.arange(len(table) + 1, dtype=rows.dtype))
    edges[0], edges[-1] = 0, len(rows)
    return table.repeat(edges[1:] - edges[:-1], 0)


def sorted_sums(rows: Any, count: int, terms: Sequence[Any]) -> list[Any]:
    """Each term's sums for `count` rows, where `rows` never falls."""
    if not on_host():
        return list(jax.ops.segment_sum(jnp.stack(terms, 1), rows, count).T)
    edges = np.searchsorted(rows, np.arange(count + 1, dtype=rows.dtype))
    is_filled, sums = np.diff(edges) > 0, np.zeros((len(terms), count), float_type())
    for total, term in zip(sums, terms):
        total[is_filled] = np.add.reduceat(term[: edges[-1]], edges[:-1][is_filled])
    return list(sums)


def _inside(table: np.ndarray, rows: np.ndarray, values: Any) -> tuple[np.ndarray, np.ndarray]:
    values, inside = np.broadcast_to(values, (len(rows), *table.shape[1:])), rows < len(table)
    return (rows, values) if inside.all() else (rows[inside], values[inside])


def overwrite_rows(table: Any, rows: Any, values: Any) -> Any:
    """`set_rows` for a table that is never read again, so that the host too copies it at most once."""
    if not on_host():
        return table.at[rows].set(values, mode="drop", wrap_negative_indices=False)
    table = table if table.flags.writeable else table.copy()
    rows, values = _inside(table, rows, values)
    if values.size and table.ndim == 2 and table.flags.c_contiguous:
        row = np.dtype((np.void, table[0].nbytes))  # As one item, a short row is copied several times sooner.
        table.view(row).put(rows, np.ascontiguousarray(values, table.dtype).view(row))
    else:
        table[rows] = values
    return table


def set_rows(table: Any, rows: Any, values: Any) -> Any:
    return overwrite_rows(table.copy() if on_host() else table, rows, values)


def raise_rows(table: Any, rows: Any, values: Any) -> Any:
    """Each row becomes the largest of itself and its values."""
    if not on_host():
        return table.at[rows].max(values, mode="drop", wrap_negative_indices=False)
    table = table.copy()
    np.maximum.at(table, *_inside(table, rows, values.astype(table.dtype, copy=False)))
    return table


def replaced(array: Any, place: Any, value: Any) -> Any:
    """A copy with `array[place] = value`, for a place that lies inside it."""
    if not on_host():
        return array.at[place].set(value)
    array = array.copy()
    array[place] = value
    return array
