"""The readings that one round of learning works on, joined to their series and their steps."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from siita_jax.algebra.arrays import replaced, sorted_sums, take, xp
from siita_jax.algebra.chains import Lanes
from siita_jax.algebra.compilation import bucket, tuning
from siita_jax.algebra.entries import Entries, Window, wide_chunk
from siita_jax.algebra.kernels import Segments
from siita_jax.algebra.keyed import Keyed, find

_READINGS_PER_LANE, _CHUNK_PER_LANE = 64, 16  # Series are walked side by side, in as many lanes as these allow.


class Panel(NamedTuple):
    """Readings in order of series, then step. `series` and `moment` are rows of those tables, or past their ends.

    In a chunk of either kind of segments, the indices are the row summed by, the other row, and the covariates.
    """

    series: Array
    moment: Array
    step: Array
    gap: Array  # Steps since the series' reading before.
    first: Array  # Whether there is none.
    covariates: Array
    count: Any
    lanes: Lanes
    per_series: Segments
    per_moment: Segments

    @property
    def series_room(self) -> int:
        return self.per_series.rows

    def of_series(self, table: Array) -> Array:
        return take(table, self.series)

    def by_series(self, *terms: Array) -> list[Array]:
        """Each term's sum for each series."""
        return sorted_sums(self.series, self.series_room, terms)


def with_constant(covariates: Array, *more: Any) -> Array:
    return xp.concatenate([xp.ones((len(covariates), 1), covariates.dtype), covariates, *more], 1)


def _segments(indices: tuple[Array, ...], rows: int, readings: Keyed, axis: str | None) -> Segments:
    """Every device has all the readings, and sums a share of them."""
    start, stop = xp.zeros((), np.int32), readings.count
    if axis is not None:
        share = stop // lax.axis_size(axis) + 1
        start = xp.minimum(share * lax.axis_index(axis), stop)
        stop = xp.minimum(start + share, stop)
    entries = Entries(indices, readings.rows.values, readings.rows.weights)
    return Segments.of(Window(entries, start, stop, readings.room, wide_chunk(), axis), rows)


def panel_of(readings: Keyed, series: Keyed, moments: Keyed, axis: str | None) -> Panel:
    step, covariates = xp.array(readings.keys[:, -1]), readings.rows.covariates
    row = xp.where(readings.used, find(series, readings.keys[:, :-1])[0], series.room)
    moment = xp.where(readings.used, find(moments, step[:, None])[0], moments.room)
    first = replaced(row != xp.roll(row, 1), 0, True) | ~readings.used
    gap = xp.where(first, 0, step - xp.roll(step, 1)).astype(readings.rows.values.dtype)
    lanes = min(tuning().entry_chunk // _CHUNK_PER_LANE, bucket(readings.room // _READINGS_PER_LANE))
    return Panel(
        *(row, moment, step, gap, first, covariates, readings.count, Lanes.of(first, readings.count, lanes)),
        per_series=_segments((row, moment, covariates), series.room, readings, axis),
        per_moment=_segments((moment, row, covariates), moments.room, readings, axis),
    )


def typical(gaps: Array) -> Array:
    """The geometric mean of the positive gaps."""
    return xp.exp(xp.log(xp.maximum(gaps, 1)).sum() / xp.maximum((gaps > 0).sum(), 1))
