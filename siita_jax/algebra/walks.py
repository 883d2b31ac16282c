"""Many chains in one flat array, cut up for speed: into lanes in a program, and into a page per core on the host."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from siita_jax.algebra.arrays import on_host
from siita_jax.algebra.chains import Lanes
from siita_jax.algebra.compilation import bucket, tuning
from siita_jax.algebra.kernels import on_a_page
from siita_jax.algebra.pages import in_parallel, padded

_POSITIONS_PER_LANE, _CHUNK_PER_LANE = 64, 16  # A program has as many lanes as these allow.
_SHORTEST_PAGE, _USUAL_PAGE = 2**10, 2**14  # The second fits the cache. A longer chain gets a longer page.


class _Page(NamedTuple):
    positions: slice
    chains: int
    lanes: Lanes


def _pages(starts: np.ndarray, count: int) -> tuple[list[_Page], int]:
    edges = np.append(np.flatnonzero(starts[:count]), count)
    room = bucket(max(int(np.diff(edges).max(initial=0)), min(count, _USUAL_PAGE)), _SHORTEST_PAGE)
    cuts = [0]
    while len(cuts) == 1 or edges[cuts[-1]] < count:
        cuts.append(int(np.searchsorted(edges, edges[cuts[-1]] + room, "right")) - 1)
    return [
        _Page(slice(edges[a], edges[b]), b - a, Lanes(*np.array([[0], [edges[b] - edges[a]], [1]], np.int32)))
        for a, b in itertools.pairwise(cuts)
    ], room


class Walks(NamedTuple):
    """`walk(lanes, *columns)` sees whole chains, in columns of `room` positions."""

    pages: list[_Page]
    room: int

    @classmethod
    def of(cls, starts_chain: Array, count: Any) -> "Walks":
        if on_host():
            return cls(*_pages(np.asarray(starts_chain), int(count)))
        room = len(starts_chain)
        lanes = min(tuning().entry_chunk // _CHUNK_PER_LANE, bucket(room // _POSITIONS_PER_LANE))
        return cls([_Page(slice(room), room, Lanes.of(starts_chain, count, lanes))], room)

    def _results(self, walk: functools.partial[Any], columns: Any, rows: Callable[[_Page], int]) -> Any:
        if not on_host():
            return walk(self.pages[0].lanes, *columns)

        def run(page: _Page) -> Any:
            own = jax.tree.map(lambda column: padded(column[page.positions], self.room), columns)
            return jax.tree.map(lambda result: result[: rows(page)].copy(), on_a_page(walk, page.lanes, *own))

        return jax.tree.map(lambda *parts: np.concatenate(parts), *in_parallel(run, self.pages))

    def per_position(self, walk: functools.partial[Any], *columns: Any) -> Any:
        """For a walk whose results have a row per position. What those outside the chains get is unspecified."""
        results = self._results(walk, columns, lambda page: page.positions.stop - page.positions.start)
        length = len(jax.tree.leaves(columns)[0])
        return jax.tree.map(lambda part: part if len(part) == length else padded(part, length), results)

    def per_chain(self, walk: functools.partial[Any], *columns: Any) -> Any:
        """For a walk whose results have a row per chain, in their order."""
        return self._results(walk, columns, lambda page: page.chains)
