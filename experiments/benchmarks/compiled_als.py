"""The yardstick for a tensor of order 3: ridge CP by alternating least squares, compiled by numba for one thread."""

from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

_RANK, _RUN = 12, 512  # Constants, so that the compiler unrolls the loops over them.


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
    """A run of entries lies along the rows of `design`, with their values last, so that each sum is a vector loop."""
    left, right, values = columns
    design, gram = np.zeros((_RANK + 1, _RUN), np.float32), np.zeros((_RANK, _RANK + 1), np.float32)
    for row in range(len(factor)):
        gram[:] = 0
        for start in range(edges[row], edges[row + 1], _RUN):
            count = min(_RUN, edges[row + 1] - start)
            for entry in range(count):
                i, j = np.uint32(left[start + entry]), np.uint32(right[start + entry])
                for r in range(_RANK):
                    design[r, entry] = first[i, r] * second[j, r]
                design[_RANK, entry] = values[start + entry]
            for r in range(_RANK):
                for s in range(r, _RANK + 1):
                    total = np.float32(0)
                    for entry in range(count):
                        total += design[r, entry] * design[s, entry]
                    gram[r, s] += total
        for r in range(_RANK):
            gram[r, r] += penalty
            gram[r, :r] = gram[:r, r]
        factor[row] = np.linalg.solve(gram[:, :_RANK], gram[:, _RANK])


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
