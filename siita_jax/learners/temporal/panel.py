"""The readings that one round of learning works on, joined to their series and their steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from siita_jax.algebra.chains import Lanes
from siita_jax.algebra.compilation import tuning
from siita_jax.algebra.entries import Entries, Window, add_rows, take
from siita_jax.algebra.keyed import Keyed, find

_READINGS_PER_LANE = 64
_LANES_PER_CHUNK = 16


class Panel(NamedTuple):
    """Readings in order of series, then step. `series` and `moment` are rows of those tables, or past their ends."""

    series: Array
    moment: Array
    step: Array
    gap: Array  # Steps since the series' reading before.
    first: Array  # Whether there is none.
    covariates: Array
    count: Any
    lanes: Lanes
    series_room: int
    moment_room: int
    axis: str | None

    def of_series(self, table: Array) -> Array:
        return take(table, self.series)

    def by_series(self, *terms: Array) -> Array:
        """Each term's sum for each series."""
        stacked = jnp.stack(terms, 1)
        return add_rows(jnp.zeros((self.series_room, len(terms)), stacked.dtype), self.series, stacked).T

    def sum(self, by: str, term: Callable[["Chunk"], Any], target: Array, weight: Array) -> Any:
        """The sums of a `term`, one or more wide arrays, by "series" or "moment". The devices share the work."""
        start, stop = jnp.int32(0), self.count
        if self.axis is not None:
            share = self.count // lax.axis_size(self.axis) + 1
            start = jnp.minimum(share * lax.axis_index(self.axis), stop)
            stop = jnp.minimum(start + share, stop)
        entries = Entries((self.series, self.moment, self.covariates), target, weight)
        window = Window(entries, start, stop, len(target), tuning().entry_chunk, self.axis)

        def chunk_of(read: Entries) -> Chunk:
            return Chunk(*read.indices, read.values[:, None], read.weights[:, None])  # type: ignore[call-arg]

        def add(sums: Any, read: Entries) -> Any:
            chunk = chunk_of(read)
            return jax.tree.map(lambda table, part: add_rows(table, getattr(chunk, by), part), sums, term(chunk))

        like = jax.eval_shape(lambda: term(chunk_of(window.read(0, 1))))
        room = self.series_room if by == "series" else self.moment_room
        zeros = jax.tree.map(lambda part: jnp.zeros((room, *part.shape[1:]), part.dtype), like)
        return window.across_devices(window.fold(add, zeros))


class Chunk(NamedTuple):
    series: Array
    moment: Array
    covariates: Array
    target: Array
    weight: Array


def with_constant(covariates: Array, *more: Any) -> Array:
    return jnp.concatenate([jnp.ones((len(covariates), 1), covariates.dtype), covariates, *more], 1)


def panel_of(readings: Keyed, series: Keyed, moments: Keyed, axis: str | None) -> Panel:
    step = readings.keys[:, -1]
    row = jnp.where(readings.used, find(series, readings.keys[:, :-1])[0], series.room)
    moment = jnp.where(readings.used, find(moments, step[:, None])[0], moments.room)
    first = (row != jnp.roll(row, 1)).at[0].set(True) | ~readings.used
    gap = jnp.where(first, 0, step - jnp.roll(step, 1)).astype(readings.rows.values.dtype)
    lanes = min(tuning().entry_chunk // _LANES_PER_CHUNK, readings.room // _READINGS_PER_LANE + 1)
    walks = Lanes.of(first, readings.count, lanes)
    covariates = readings.rows.covariates
    return Panel(row, moment, step, gap, first, covariates, readings.count, walks, series.room, moments.room, axis)


def typical(gaps: Array) -> Array:
    """The geometric mean of the positive gaps."""
    return jnp.exp(jnp.log(jnp.maximum(gaps, 1)).sum() / jnp.maximum((gaps > 0).sum(), 1))
