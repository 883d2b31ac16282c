"""The readings that one round of learning works on, joined to their series and their steps."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from siita_jax.algebra.keyed import Keyed, find
from siita_jax.backend.arrays import replaced, sorted_sums, sorted_take, xp
from siita_jax.backend.entries import Entries, Window, wide_chunk
from siita_jax.backend.grids import Grid, grid_and_transpose
from siita_jax.backend.scans import SegmentedScan


class Panel(NamedTuple):
    """Readings in order of series, then step. `series` and `latent` are rows of those tables, or past their ends."""

    series: Array
    latent: Array
    step: Array
    gap: Array  # Steps since the series' reading before.
    first: Array  # Whether there is none.
    values: Array
    weights: Array  # 0 beyond the last reading.
    covariates: Array
    count: Any
    chains: SegmentedScan  # A chain per series that has readings.
    per_series: Grid  # Series × steps, with a cell for each reading.
    per_latent: Grid

    @property
    def series_capacity(self) -> int:
        return self.per_series.rows

    def of_series(self, table: Array) -> Array:
        return sorted_take(table, self.series)

    def by_series(self, *terms: Array) -> list[Array]:
        """Each term's sum for each series."""
        return sorted_sums(self.series, self.series_capacity, terms)

    def times_given(self, first: Array, *more: Array) -> Array:
        """Rows with a number for each reading: `first`, its product with each covariate, and the others."""
        return xp.concatenate([first[None], first * self.covariates.T, *(row[None] for row in more)])


def with_constant(covariates: Array, *more: Any) -> Array:
    return xp.concatenate([xp.ones((len(covariates), 1), covariates.dtype), covariates, *more], 1)


def _window(indices: tuple[Array, Array], readings: Keyed, axis: str | None) -> Window:
    """Every device has all the readings, and sums a share of them."""
    start, stop = xp.zeros((), np.int32), readings.count
    if axis is not None:
        share = stop // lax.axis_size(axis) + 1
        start = xp.minimum(share * lax.axis_index(axis), stop)
        stop = xp.minimum(start + share, stop)
    return Window(Entries(indices, readings.rows.values), start, stop, readings.capacity, wide_chunk(), axis)


def panel_of(readings: Keyed, series: Keyed, latents: Keyed, axis: str | None) -> Panel:
    step, (values, weights, covariates) = xp.array(readings.keys[:, -1]), readings.rows
    row = xp.where(readings.used, find(series, readings.keys[:, :-1])[0], series.capacity)
    latent = xp.where(readings.used, find(latents, step[:, None])[0], latents.capacity)
    first = replaced(row != xp.roll(row, 1), 0, True) | ~readings.used
    gap = xp.where(first, 0, step - xp.roll(step, 1)).astype(readings.rows.values.dtype)
    return Panel(
        *(row, latent, step, gap, first, values, weights * readings.used, covariates),
        *(readings.count, SegmentedScan.of(first, readings.count)),
        *grid_and_transpose(_window((row, latent), readings, axis), series.capacity, latents.capacity),
    )


def typical(gaps: Array) -> Array:
    """The geometric mean of the positive gaps."""
    return xp.exp(xp.log(xp.maximum(gaps, 1)).sum() / xp.maximum((gaps > 0).sum(), 1))
