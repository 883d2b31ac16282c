"""Segmented scans over many chains in one flat array: in lanes in a program, and in blocks on the host."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from siita_jax.backend.arrays import on_host, pad_rows, take, xp
from siita_jax.backend.compilation import bucket, tuning
from siita_jax.backend.kernels import on_a_block
from siita_jax.backend.loops import Carry, repeat
from siita_jax.backend.threads import in_parallel

_POSITIONS_PER_LANE, _CHUNK_PER_LANE = 64, 16  # A program has as many lanes as these allow.
_SHORTEST_BLOCK, _USUAL_BLOCK = 2**12, 2**14  # The second fits the cache. Long chains get longer blocks.
# Chains run side by side, or calling the tiny operations of each position would take most of the time.
_LANES_PER_BLOCK, _CHAINS_PER_BLOCK = 16, 8


class Lanes(NamedTuple):
    """Runs of a flat array that are scanned side by side: each has a first position, a length and a direction."""

    first: Array
    length: Array
    direction: Array

    @classmethod
    def of(cls, starts_chain: Array | np.ndarray, count: Array | int, lanes: int) -> "Lanes":
        """Cut the first `count` positions into about equal runs of whole chains."""
        positions = xp.arange(len(starts_chain), dtype=np.int32)
        starts = xp.cumsum(starts_chain & (positions < count), dtype=np.int32)
        wanted = xp.arange(lanes + 1, dtype=np.int32) * (count // lanes + 1)
        firsts = xp.minimum(xp.searchsorted(starts, take(starts, wanted - 1) * (wanted > 0) + 1), count)
        return cls(firsts[:-1], xp.diff(firsts), xp.ones(lanes, np.int32))

    def both_ways(self) -> "Lanes":
        back = Lanes(self.first + self.length - 1, self.length, -self.direction)
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, back)

    def scan(self, bound: int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        """Call `body(a position per lane, carry)`. A lane that has ended is at `bound`."""

        def advance(k: Array, carry: Carry) -> Carry:
            return body(jnp.where(k < self.length, self.first + k * self.direction, bound), carry)

        return repeat(self.length.max(), bound, advance, carry)


class _Block(NamedTuple):
    positions: slice
    chains: int
    lanes: Lanes


def _blocks(starts: np.ndarray, count: int) -> tuple[list[_Block], int]:
    edges = np.append(np.flatnonzero(starts[:count]), count)
    longest, lanes = int(np.diff(edges).max(initial=0)), _LANES_PER_BLOCK if len(edges) > 2 else 1
    capacity = bucket(min(count, max(_CHAINS_PER_BLOCK * longest, _USUAL_BLOCK)), _SHORTEST_BLOCK)
    cuts = [0]
    while len(cuts) == 1 or edges[cuts[-1]] < count:
        cuts.append(int(np.searchsorted(edges, edges[cuts[-1]] + capacity, "right")) - 1)
    spans = [(slice(edges[a], edges[b]), b - a) for a, b in itertools.pairwise(cuts)]
    return [
        _Block(own, chains, Lanes.of(np.append(starts[own], False), len(starts[own]), lanes)) for own, chains in spans
    ], capacity


class SegmentedScan(NamedTuple):
    """`scan(lanes, *columns)` sees whole chains, in columns of `capacity` positions."""

    blocks: list[_Block]
    capacity: int

    @classmethod
    def of(cls, starts_chain: Array, count: Any) -> "SegmentedScan":
        if on_host():
            return cls(*_blocks(np.asarray(starts_chain), int(count)))
        capacity = len(starts_chain)
        lanes = min(tuning().entry_chunk // _CHUNK_PER_LANE, bucket(capacity // _POSITIONS_PER_LANE))
        return cls([_Block(slice(capacity), capacity, Lanes.of(starts_chain, count, lanes))], capacity)

    def _results(self, scan: functools.partial[Any], columns: Any, rows: Callable[[_Block], int]) -> Any:
        if not on_host():
            return scan(self.blocks[0].lanes, *columns)

        def run(block: _Block) -> Any:
            own = jax.tree.map(lambda column: pad_rows(column[block.positions], self.capacity), columns)
            return jax.tree.map(lambda result: result[: rows(block)].copy(), on_a_block(scan, block.lanes, *own))

        return jax.tree.map(lambda *parts: np.concatenate(parts), *in_parallel(run, self.blocks))

    def per_position(self, scan: functools.partial[Any], *columns: Any) -> Any:
        """For a scan whose results have a row per position. What those outside the chains get is unspecified."""
        results = self._results(scan, columns, lambda block: block.positions.stop - block.positions.start)
        length = len(jax.tree.leaves(columns)[0])
        return jax.tree.map(lambda part: pad_rows(part, length), results)

    def per_chain(self, scan: functools.partial[Any], *columns: Any) -> Any:
        """For a scan whose results have a row per chain, in their order."""
        return self._results(scan, columns, lambda block: block.chains)
