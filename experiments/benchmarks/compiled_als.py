"""The yardstick for a tensor of order 3: ridge CP by alternating least squares, compiled by numba for one thread."""

from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

_RANK = 12  # A constant, so that the compiler unrolls the loops over it.


@numba.njit(fastmath=True)
def _sorted_by(own: Any, left: Any, right: Any, values: Any, rows: int) -> Any:
    edges = np.zeros(rows + 1, np.int64)
    for row in own:
        edges[row + 1] += 1
    edges = np.cumsum(edges)
    places, columns = edges.copy(), (np.empty_like(left), np.empty_like(right), np.empty_like(values))
    for entry, row in enumerate(own):
        place = places[row]
        columns[0][place], columns[1][place], columns[2][place] = left[entry], right[entry], values[entry]
        places[row] += 1
    return edges, columns


@numba.njit(fastmath=True)
def _solve(factor: Any, first: Any, second: Any, edges: Any, columns: Any, penalty: float) -> None:
    left, right, values = columns
    design, identity = np.empty((np.diff(edges).max(), _RANK), np.float32), np.eye(_RANK, dtype=np.float32)
    for row in range(len(factor)):
        start, stop = edges[row], edges[row + 1]
        for entry in range(start, stop):
            a, b = first[left[entry]], second[right[entry]]
            for r in range(_RANK):
                design[entry - start, r] = a[r] * b[r]
        own = design[: stop - start]
        factor[row] = np.linalg.solve(own.T @ own + np.float32(penalty) * identity, values[start:stop] @ own)


def sweeps(indices: np.ndarray, values: np.ndarray, penalty: float, seed: int) -> Iterator[list[np.ndarray]]:
    """The factors after each sweep from a random start. The penalty falls by a tenth with each."""
    columns, random = list(np.ascontiguousarray(indices.T, np.int32)), np.random.default_rng(seed)
    factors = [random.standard_normal((column.max() + 1, _RANK), np.float32) for column in columns]
    turns = [(mode, (mode + 1) % 3, (mode + 2) % 3) for mode in range(3)]
    layouts = [
        _sorted_by(columns[n], columns[a], columns[b], values.astype(np.float32), len(factors[n])) for n, a, b in turns
    ]
    while True:
        for (n, a, b), (edges, entries) in zip(turns, layouts):
            _solve(factors[n], factors[a], factors[b], edges, entries, penalty)
        penalty = max(0.9 * penalty, 0.3)
        yield factors
