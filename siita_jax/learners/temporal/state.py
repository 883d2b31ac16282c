"""What the temporal learner keeps. All but a series' centre and scale is in units of that series' scale."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from siita_jax.algebra.gaussian import packed_size
from siita_jax.algebra.keyed import Keyed
from siita_jax.algebra.regression import Line
from siita_jax.backend.arrays import float_type, xp
from siita_jax.learners.layout import Layout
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
    has_own: bool = True  # Whether the series have their own parts, beside the shared one.
    may_drift: bool = True  # Whether those may have drifting seasons, which are most of their size.
    share: float = 1.0  # Of the usual number of sweeps, in a refit.
    job: str = "auto"  # Or "update" without a refit, "sweep" without the batch, or "finish" for a refit with it.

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
        phases = self.cycles[0].phases if self.own_cycles and self.has_own and self.may_drift else 0
        return phases if phases <= _MOST_DRIFTING_PHASES else 0

    def ids(self, per_mode: Any) -> list[Any]:
        return [item for mode, item in enumerate(per_mode) if mode != self.time_mode]


class Evidence(NamedTuple):
    """Sums over some of a series' readings."""

    count: Any
    non_zero: Array
    log_sizes: Array  # Of the values as given.
    spread: Array  # Squares about the centre.
    squares: Array  # Squares of the residuals.
    fit_variance: Array  # The variance of the fitted values.
    precision: Array  # Λ of the loadings, packed.
    information: Array  # Their h.
    phase_precision: Array
    phase_information: Array


class Own(NamedTuple):
    """Each series' own part, as its Kalman filter stands at the step `latest`. Its values have their own units."""

    parameters: Float[Array, "series draws 8"]
    mean: Float[Array, "series 4 draws"]
    covariance: Float[Array, "series 10 draws"]
    season_mean: Float[Array, "series phases draws"]
    season_variance: Float[Array, "series phases draws"]
    squares: Float[Array, "series draws"]  # Of the innovations, over their variances.
    scored: Float[Array, " series"]  # The number of innovations; −1 before the first reading.
    profiles: Any
    centre: Any
    scale: Any
    spacing: Any  # The steps in a unit of its time.
    latest: Any


class Series(NamedTuple):
    centre: Array
    scale: Array
    mean: Array  # The loadings: on a constant, the covariates and the shared components.
    covariance: Array
    noise: Array
    ar_variance: Array  # The variance of the AR(1) component r.
    share: Array  # Its share of the residuals' variance.
    rate: Array  # r keeps exp(−rate) of itself per step.
    latest: Array  # The step of the latest reading,
    tip: Array  # and the mean and variance there of r/√ar_variance.
    known: Any  # The `Evidence` from all readings.
    retired: Any  # That from those that have left the memory.
    own: Any = None


class Latent(NamedTuple):
    """The shared components at one step."""

    mean: Array
    covariance: Array


class Readings(NamedTuple):
    values: Any
    weights: Any
    covariates: Any
    precision: Any  # As last learned; lower for a surprising reading, and 0 for a wild one.
    residual: Any  # The mean and variance of r/√ar_variance.
    adjusted: Any = None  # The value as the own part sees it, less its profiles.


class Dynamics(NamedTuple):
    """Component k is its seasons plus a chain with variance `power[k]` that keeps exp(−rate[k]) per step."""

    rate: Array
    power: Array
    seasons: Array  # (phases, rank)
    drift: Array  # How much of x's recent level a forecast keeps.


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


class Calibration(NamedTuple):
    """What a series' own variance is multiplied by, at two distances from its nearest reading; and the echo's gain.

    Models of format 2 measured these for themselves. Now the check does, and these change nothing.
    """

    distances: Array
    factors: Array
    echo: Array


class TemporalState(NamedTuple):
    series: Keyed  # By ids.
    latents: Keyed  # By step.
    memory: Keyed  # Readings by ids, then step.
    dynamics: Dynamics
    hierarchy: HierarchicalPrior
    calibration: Calibration
    sealed: Array  # The latest step with a retired reading.
    pending: Any  # Readings learned since the last refit.
    seed: Array
    layout: Layout


class Capacity(NamedTuple):
    series: int
    latents: int
    memory: int


def capacity_of(state: TemporalState) -> Capacity:
    return Capacity(state.series.capacity, state.latents.capacity, state.memory.capacity)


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
        + capacity.memory * (40 + 3 * settings.covariates)
    )


def no_evidence(settings: Settings, rows: int) -> Evidence:
    phases = all_phases(settings.profiles)
    widths = [()] * 6 + [(packed_size(settings.size),), (settings.size,), (phases,), (phases,)]
    return Evidence(*(xp.zeros((rows, *width)) for width in widths))


def no_own(settings: Settings, rows: int) -> Own | None:
    if not settings.has_own:
        return None
    seasons, ones = xp.zeros((rows, max(settings.drifting, 1), DRAWS)), xp.ones(rows)
    filters = xp.zeros((rows, 4, DRAWS)), xp.zeros((rows, 10, DRAWS)), seasons, seasons, xp.zeros((rows, DRAWS)), -ones
    profiles = xp.zeros((rows, all_phases(settings.profiles)))
    return Own(xp.ones((rows, DRAWS, 8)), *filters, profiles, 0 * ones, ones, ones, xp.zeros(rows, np.int32))


def scaled(evidence: Evidence, factors: Array) -> Evidence:
    return jax.tree.map(lambda sums: (sums.T * factors).T, evidence)


def empty_state(settings: Settings, capacity: Capacity, seed: Array, layout: Layout) -> TemporalState:
    size, rank, columns = settings.size, settings.rank, settings.size + 2

    def table(rows: int, keys: int, kind: Any, *widths: tuple[int, ...]) -> Keyed:
        return Keyed(xp.zeros((rows, keys), np.int32), kind(*(xp.zeros((rows, *w)) for w in widths)), np.int32(0))

    def series(*arrays: Any) -> Series:
        none = no_evidence(settings, capacity.series)
        return Series(
            *arrays[:8], xp.full(capacity.series, NEVER), arrays[8], none, none, no_own(settings, capacity.series)
        )  # type: ignore[call-arg]

    ids, ones = len(layout.capacity) - 1, xp.ones(columns)
    lines = tuple(Line(0 * ones, xp.zeros((w or 0, columns)), ones, ones) for w in settings.ids(layout.widths))
    departures = tuple(xp.zeros((rows, columns)) for rows in settings.ids(layout.capacity))
    one = xp.ones((), float_type())
    return TemporalState(
        table(capacity.series, ids, series, (), (), (size,), (packed_size(size),), (), (), (), (), (2,)),
        table(capacity.latents, 1, Latent, (rank,), (packed_size(rank),)),
        table(capacity.memory, ids + 1, Readings, (), (), (settings.covariates,), (), (2,), *[()] * settings.has_own),
        Dynamics(
            xp.ones(rank),
            xp.ones(rank),
            xp.zeros((all_phases(settings.cycles), rank)),
            0 * one,
        ),
        HierarchicalPrior(
            lines, departures, ones, ones, xp.full(settings.own_cycles, 0.01), xp.ones(2) / 2, 0 * one, one
        ),
        Calibration(xp.array([1.0, 2.0], one.dtype), xp.ones(2), 0 * one),
        xp.asarray(NEVER),
        np.int32(0),
        seed,
        layout,
    )
