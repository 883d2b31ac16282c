"""What the temporal learner keeps: parameters, posteriors and sums.

All but a series' centre and scale is in units of that series' scale.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from siita_jax.algebra.gaussian import packed_size
from siita_jax.algebra.keyed import Keyed
from siita_jax.algebra.regression import Line
from siita_jax.backend.arrays import float_type, xp
from siita_jax.learners.layout import Layout
from siita_jax.learners.replay import Memory
from siita_jax.learners.temporal.cycles import Cycle, all_phases

NEVER = np.int32(-(2**30))  # Before every step.
DRAWS = 8  # Of the parameters of each series' own part.
_MOST_DRIFTING_PHASES = 60  # Each phase is stored for each draw.
_MOST_PROFILE_CELLS = 2**23  # A refit holds ten copies of them.


class Settings(NamedTuple):
    """The first `own_cycles` cycles also have a profile for each series."""

    rank: int
    cycles: tuple[Cycle, ...]
    own_cycles: int
    covariates: int
    time_mode: int
    robust: bool = True  # Not for yes-or-no values, whose rare ones are no outliers.
    effort: Any = 1.0
    may_drift: bool = True  # Whether the series' own parts may have drifting seasons, which are most of their size.

    @property
    def given(self) -> int:
        """How many of a series' loadings are on known numbers: a constant, and the covariates."""
        return 1 + self.covariates

    @property
    def size(self) -> int:
        return self.given + self.rank

    @property
    def profiles(self) -> tuple[Cycle, ...]:
        return self.cycles[: self.own_cycles]

    @property
    def drifting(self) -> int:
        """The phases of the shortest period, if its seasons drift in each series' own part, and else 0."""
        phases = self.cycles[0].phases if self.own_cycles and self.may_drift else 0
        return phases if phases <= _MOST_DRIFTING_PHASES else 0

    def ids(self, per_mode: Any) -> list[Any]:
        return [item for mode, item in enumerate(per_mode) if mode != self.time_mode]


class Evidence(NamedTuple):
    """Sums over some of a series' readings."""

    count: Float[Array, " series"]  # type: ignore[assignment]
    non_zero: Float[Array, " series"]
    spread: Float[Array, " series"]  # Squares about the centre.
    squares: Float[Array, " series"]  # Squares of the residuals.
    fit_variance: Float[Array, " series"]  # The variance of the fitted values.
    precision: Float[Array, "series packed"]  # Λ of the loadings.
    information: Float[Array, "series loadings"]  # Their h.
    phase_precision: Float[Array, "series phases"]
    phase_information: Float[Array, "series phases"]


class Sums(NamedTuple):
    known: Evidence  # From all of a series' readings.
    retired: Evidence  # From those that have left the memory.


class SeriesParameters(NamedTuple):
    centre: Float[Array, " series"]
    scale: Float[Array, " series"]
    noise: Float[Array, " series"]  # The variance of the noise.
    ar_variance: Float[Array, " series"]  # The variance of the AR(1) component r.
    share: Float[Array, " series"]  # The share of the residuals' variance that r has.
    rate: Float[Array, " series"]  # r keeps exp(−rate) of itself per step.


class SeriesPosterior(NamedTuple):
    mean: Float[Array, "series loadings"]  # On a constant, the covariates and the shared components.
    covariance: Float[Array, "series packed"]
    latest: Int[Array, " series"]  # The step of the latest reading.
    tip: Float[Array, "series 2"]  # The mean and the variance of r/√ar_variance at the latest reading.


class OwnParameters(NamedTuple):
    draws: Float[Array, "series draws 8"]  # Of the structural model's variances and rates.
    profiles: Array
    centre: Array
    scale: Array
    spacing: Array  # The steps in a unit of the structural model's time.


class OwnPosterior(NamedTuple):
    """A Kalman filter for each draw, as it stands at the step `latest`."""

    mean: Float[Array, "series 4 draws"]
    covariance: Float[Array, "series 10 draws"]
    season_mean: Float[Array, "series phases draws"]
    season_variance: Float[Array, "series phases draws"]
    latest: Any


class OwnSums(NamedTuple):
    squares: Float[Array, "series draws"]  # Of the innovations, over their variances.
    scored: Float[Array, " series"]  # The number of innovations; −1 before the first reading.


class Own(NamedTuple):
    """Each series' own part. It has its own centre and scale, which only a refit changes."""

    parameters: OwnParameters
    posterior: OwnPosterior
    sums: OwnSums


class Series(NamedTuple):
    """A prediction by the shared part needs only the first two fields, and may leave the others None."""

    parameters: SeriesParameters
    posterior: SeriesPosterior
    sums: Any = None  # `Sums`
    own: Any = None  # `Own`

    def with_parameters(self, **changes: Array) -> "Series":
        return self._replace(parameters=self.parameters._replace(**changes))

    def with_posterior(self, **changes: Array) -> "Series":
        return self._replace(posterior=self.posterior._replace(**changes))


class Latent(NamedTuple):
    """The posterior of the shared components at one step."""

    mean: Float[Array, "steps rank"]
    covariance: Float[Array, "steps packed"]


class Residual(NamedTuple):
    """The posterior at one reading. Gaps are filled from those on either side."""

    precision: Float[Array, " readings"]  # Of its noise; lower for a surprising reading.
    moments: Float[Array, "readings 2"]  # The mean and the variance of r/√ar_variance.
    adjusted: Float[Array, " readings"]  # What the own part's covariates and profiles leave of it.


class Readings(NamedTuple):
    values: Any
    weights: Any
    covariates: Any


class Dynamics(NamedTuple):
    """Component k is its seasons plus a chain with variance `power[k]` that keeps exp(−rate[k]) per step."""

    rate: Float[Array, " rank"]
    power: Float[Array, " rank"]
    seasons: Float[Array, "phases rank"]


class HierarchicalPrior(NamedTuple):
    """What is expected of a series from its ids. Columns are the loadings, the centre and the log of the scale."""

    lines: tuple[Line, ...]
    departures: tuple[Array, ...]
    variance: Array
    unit: Array
    profile_variance: Array
    unexplained: Array  # Over all series, the mean square error and the mean variance of the fitted values.
    share: Array
    rate: Array


class Parameters(NamedTuple):
    """Those that all series share."""

    dynamics: Dynamics
    hierarchy: HierarchicalPrior


class TemporalState(NamedTuple):
    parameters: Parameters
    series: Keyed  # `Series` by ids.
    latents: Keyed  # A `Latent` for each step.
    residuals: Keyed  # A `Residual` for each reading that has not retired, by ids and then step.
    sealed: Array  # The latest step with a retired reading.
    seed: Array
    layout: Layout
    memory: Memory | None = None  # A `Model` has its own instead, with the values as they were given.

    def with_parameters(self, **changes: Any) -> "TemporalState":
        return self._replace(parameters=self.parameters._replace(**changes))

    def with_series(self, rows: Series) -> "TemporalState":
        return self._replace(series=self.series._replace(rows=rows))


class Capacity(NamedTuple):
    series: int
    latents: int
    readings: int


def capacity_of(state: TemporalState) -> Capacity:
    return Capacity(state.series.capacity, state.latents.capacity, state.residuals.capacity)


def profiles_that_fit(cycles: tuple[Cycle, ...], series: int, most: int = _MOST_PROFILE_CELLS) -> int:
    """How many of the cycles can have a profile for each series, in at most `most` cells."""
    return sum(series * cycle.span.stop <= min(most, _MOST_PROFILE_CELLS) for cycle in cycles)


def numbers_in(settings: Settings, capacity: Capacity) -> int:
    """About how many numbers a refit holds at once."""
    per_series = (
        10 * packed_size(settings.size)
        + 6 * DRAWS * (12 + settings.drifting)
        + 400
        + 10 * all_phases(settings.profiles)
    )
    return (
        capacity.series * per_series
        + capacity.latents * 6 * settings.rank**2
        + capacity.readings * (40 + 3 * settings.covariates)
    )


def no_evidence(settings: Settings, rows: int) -> Evidence:
    phases = all_phases(settings.profiles)
    widths = [()] * 5 + [(packed_size(settings.size),), (settings.size,), (phases,), (phases,)]
    return Evidence(*(xp.zeros((rows, *width)) for width in widths))


def no_own(settings: Settings, rows: int) -> Own:
    seasons, ones = xp.zeros((rows, max(settings.drifting, 1), DRAWS)), xp.ones(rows)
    profiles = xp.zeros((rows, all_phases(settings.profiles)))
    mean, covariance = xp.zeros((rows, 4, DRAWS)), xp.zeros((rows, 10, DRAWS))
    return Own(
        OwnParameters(xp.ones((rows, DRAWS, 8)), profiles, centre=0 * ones, scale=ones, spacing=ones),
        OwnPosterior(mean, covariance, season_mean=seasons, season_variance=seasons, latest=xp.zeros(rows, np.int32)),
        OwnSums(squares=xp.zeros((rows, DRAWS)), scored=-ones),
    )


def scaled(evidence: Evidence, factors: Array) -> Evidence:
    return jax.tree.map(lambda sums: (sums.T * factors).T, evidence)


def no_latents(settings: Settings, rows: int) -> Latent:
    return Latent(xp.zeros((rows, settings.rank)), xp.zeros((rows, packed_size(settings.rank))))


def first_parameters(settings: Settings, layout: Layout) -> Parameters:
    columns, one = settings.size + 2, xp.ones((), float_type())
    ones, seasons = xp.ones(columns), xp.zeros((all_phases(settings.cycles), settings.rank))
    hierarchy = HierarchicalPrior(
        lines=tuple(Line(0 * ones, xp.zeros((w or 0, columns)), ones, ones) for w in settings.ids(layout.widths)),
        departures=tuple(xp.zeros((rows, columns)) for rows in settings.ids(layout.capacity)),
        variance=ones,
        unit=ones,
        profile_variance=xp.full(settings.own_cycles, 0.01),
        unexplained=xp.ones(2) / 2,
        share=0 * one,
        rate=one,
    )
    return Parameters(Dynamics(xp.ones(settings.rank), xp.ones(settings.rank), seasons), hierarchy)


def empty_table(rows: Any, width: int) -> Keyed:
    return Keyed(xp.zeros((len(jax.tree.leaves(rows)[0]), width), np.int32), rows, np.int32(0))


def empty_state(settings: Settings, capacity: Capacity, seed: Array, layout: Layout) -> TemporalState:
    rows, readings, order = capacity.series, capacity.readings, len(layout.capacity)
    loadings = xp.zeros((rows, settings.size)), xp.zeros((rows, packed_size(settings.size)))
    series = Series(
        SeriesParameters._make(xp.zeros(rows) for _ in SeriesParameters._fields),
        SeriesPosterior(*loadings, latest=xp.full(rows, NEVER), tip=xp.zeros((rows, 2))),
        Sums(no_evidence(settings, rows), no_evidence(settings, rows)),
        no_own(settings, rows),
    )
    return TemporalState(
        first_parameters(settings, layout),
        empty_table(series, order - 1),
        empty_table(no_latents(settings, capacity.latents), 1),
        empty_table(Residual(xp.zeros(readings), xp.zeros((readings, 2)), xp.zeros(readings)), order),
        xp.asarray(NEVER),
        seed,
        layout,
    )
