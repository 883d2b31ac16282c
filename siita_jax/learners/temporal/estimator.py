"""The temporal learner on a table of series."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from siita_jax.algebra.draws import Errors
from siita_jax.algebra.keyed import Keyed, find, only
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import float_type, hosted
from siita_jax.backend.keys import in_order
from siita_jax.backend.routes import Route, hosted_or_compiled
from siita_jax.errors import DivergenceError
from siita_jax.learners.base import Decomposition, key_of, seeds_of
from siita_jax.learners.estimator import Belief, Choices, Components, SeriesEstimator, Training, padded_side
from siita_jax.learners.layout import checked_side, grown_layout, new_layout, with_layout
from siita_jax.learners.observations import Axes, Observations
from siita_jax.learners.search import Trial, settled
from siita_jax.learners.temporal import factoring, predictive, running
from siita_jax.learners.temporal.coding import Coding, time_last
from siita_jax.learners.temporal.cycles import cycles_of
from siita_jax.learners.temporal.learner import SCHEDULE
from siita_jax.learners.temporal.members import MEMBERS
from siita_jax.learners.temporal.state import NEVER, Capacity, Readings, Settings, capacity_of, profiles_that_fit

_PROFILE_CELLS_PER_READING = 8  # Emptier profiles would cost more than they could learn.
_MOST_TIMES = 2**11  # Plenty for a least-squares fit of a dozen columns.
_FIRST_ROUND, _LATER_ROUND, _ONLY_ROUND, _LAST_ROUND = 0.4, 0.3, 0.6, 0.4  # Shares of the usual number of sweeps.
_SMALL_PANEL, _MOST_ROUNDS = 2**15, 3  # A panel of more readings settles in one longer round.
_SETTLED = 0.06  # The least share of the loss that a round must gain.
_FEWEST_FOR_A_SCALE = 10  # Readings.
_ADVICE = "Rescale the values: those of different series must lie within a factor of 1e15."
_errors = hosted_or_compiled(predictive.errors, static_argnums=0)


@hosted
def _without_key(table: Keyed, column: int, key: int, renumber: bool) -> Keyed:
    kept = only(table, table.used & (table.keys[:, column] != key), table.capacity)
    is_column = np.arange(table.keys.shape[1]) == column % table.keys.shape[1]
    return kept._replace(keys=kept.keys - (is_column & (kept.keys > key) & renumber))


@dataclasses.dataclass(frozen=True)
class TemporalChoices(Choices):
    coding: Coding = dataclasses.field(default_factory=Coding)
    own_cycles: int = 0  # How many of the periods have a profile for each series.
    may_drift: bool = True  # Whether a typical phase of the shortest period has a reading to drift from.

    def __post_init__(self) -> None:
        object.__setattr__(self, "coding", Coding(*self.coding))  # A file holds it as a plain tuple.


class Temporal(SeriesEstimator):
    choices: TemporalChoices
    members, choices_type, parts = MEMBERS, TemporalChoices, predictive.PARTS
    kinds = ("real", "count", "positive", "binary")
    is_scale_free = gains_from_refits = takes_covariates = True
    learns_in_one_pass, schedule = False, SCHEDULE

    @property
    def _settings(self) -> Settings:
        return Settings(
            rank=int(np.max(self.options["rank"])),
            cycles=cycles_of(self.axes.cycles),
            own_cycles=self.choices.own_cycles,
            covariates=len(self.choices.coding.centres),
            time_mode=len(self._shape) - 1,
            robust=self.kind.name != "binary",
            effort=self.effort,
            may_drift=self.choices.may_drift,
        )

    @property
    def _shape(self) -> list[int]:
        return time_last(self.axes, self.axes.shape, 1)

    @functools.cached_property
    def _side(self) -> Side:
        return jax.device_put(checked_side(time_last(self.axes, self.axes.side, None), self.state.layout))

    def _encoded(self, rows: Observations) -> Observations:
        """With keys for indices, and the learner's floats."""
        keys, *numbers = self.choices.coding.encoded(self.axes, rows)
        return Observations(keys, *(column.astype(float_type()) for column in numbers))

    def _sorted(self, rows: Observations) -> Observations:
        return (readings := self._encoded(rows)).only(in_order(readings.indices))

    def _learned(self, readings: Observations, training: Training, refit: Mapping[str, Any] | None = None) -> Self:
        forgetting, route, steps = self.options["forgetting"], Route.of(training.devices), self.state.layout.steps
        state, is_finite = running.learned(self._settings, self.state, readings, self._side, forgetting, route, refit)
        if not is_finite:
            raise DivergenceError(int(steps) + 1, self.state, _ADVICE)
        return replace(self, state=with_layout(state, steps=np.int32(steps) + 1))

    def _fitted_to(self, rows: Observations, training: Training) -> Self:
        """With the choices that need no judge, and a state that has learned nothing."""
        coding, cycles = Coding.of(self.axes, rows), self.axes.cycles
        if coding.days and coding.days != self.choices.coding.days:
            training.note(f"These days differ from others, and get effects of their own: {', '.join(coding.days)}.")
        series = int(self.axes.series_of(rows.indices).max()) + 1
        own_cycles = profiles_that_fit(cycles_of(cycles), series, _PROFILE_CELLS_PER_READING * rows.size)
        may_drift = bool(series * min(cycles, default=0) <= rows.size)
        choices = replace(self.choices, coding=coding, own_cycles=own_cycles, may_drift=may_drift)
        return replace(self, choices=choices).blank()

    def fit(self, rows: Observations, training: Training) -> Self:
        judge = training.judge
        self = self._fitted_to(rows if judge is None else judge.rows, training)
        readings, is_small = self._sorted(rows), rows.size < _SMALL_PANEL * training.effort
        if judge is None or not is_small:
            return self._learned(readings, training, {"share": 1.0 if judge is None else _ONLY_ROUND})

        def swept(now: Self) -> Self:
            return now._learned(readings, training, {"afresh": False, "share": _LATER_ROUND, "with_own": False})

        first = Trial.of(self._learned(readings, training, {"share": _FIRST_ROUND}), judge)
        return settled(first, swept, judge, _MOST_ROUNDS * training.effort, _SETTLED).estimator

    def finish(self, rows: Observations, training: Training) -> Self:
        return self._learned(self._sorted(rows), training, {"afresh": False, "share": _LAST_ROUND, "keeps_draws": True})

    def refit(self, rows: Observations, training: Training) -> Self:
        """Afresh while it can be, since a longer table may have more series, categories and special days."""
        if self.state.sealed == NEVER:
            return self.fit(rows, training)
        return self._learned(self._sorted(rows), training, {"afresh": False})

    def update(self, steps: Sequence[Observations], training: Training) -> Self:
        return self._learned(self._sorted(functools.reduce(Observations.then, steps)), training)

    def retired(self, rows: Observations) -> Self:
        last = self.choices.coding.steps(self.axes.keys(rows.indices)[:, -1]).max()
        return replace(self, state=running.retired(self._settings, self.state, last))

    def grown(self, axes: Axes) -> Self:
        layout = grown_layout(self.state.layout, time_last(axes, axes.shape, 1), time_last(axes, axes.side, None))
        state = running.resized(self._settings, self.state, capacity_of(self.state), layout)
        return replace(self, axes=axes, state=state)

    def without(self, mode: int, row: int) -> Self:
        assert self.axes.time is not None
        shifts = self.axes.shifts
        if mode == self.axes.time.mode:
            state, step = self.state, int(self.axes.time.periods[row]) - self.choices.coding.origin
            tables = {name: _without_key(getattr(state, name), -1, step, False) for name in ("residuals", "latents")}
        else:
            mode = mode - (mode > self.axes.time.mode)
            state = super().without(mode, row).state
            tables = {name: _without_key(getattr(state, name), mode, row, True) for name in ("residuals", "series")}
            shifts = tuple((*s[:mode], s[mode] - (s[mode] > row), *s[mode + 1 :]) for s in shifts if s[mode] != row)
        return replace(self, state=state._replace(**tables), axes=self.axes._replace(shifts=shifts))

    def predict(self, cells: Observations, with_std: bool = True, parts: Collection[str] = ()) -> dict[str, Belief]:
        keys, _, _, covariates = self._encoded(cells)
        predict = running.predictor(predictive.parts, self._settings, "own" in parts)
        found = np.array(predict(self.state, (keys, covariates), self._side), np.float64)
        return {name: Belief(*found[:, number].T) for number, name in enumerate(self.parts)}

    def errors(self, cells: Observations) -> Errors:
        keys, _, _, covariates = self._encoded(cells)
        return _errors(self._settings, self.state, keys, covariates, self._side)

    def seen(self, mode: int) -> np.ndarray:
        assert self.axes.time is not None
        return np.bincount(self.series()[:, mode - (mode > self.axes.time.mode)]) > 0

    def tucker(self) -> Decomposition:
        """The part that the series share, in the units of the values."""
        assert self.axes.time is not None
        steps = self.choices.coding.steps(self.axes.time.periods)
        ids, loadings, x = factoring.shared_part(self._settings, self.state, steps, self._side)
        # The components multiply roots or logs, if those were taken; least squares carries them over to the values.
        some = x[np.random.default_rng(0).permutation(len(x))[:_MOST_TIMES]]
        parts, inverse = np.array_split(loadings, len(loadings) * len(some) // 2**22 + 1), np.linalg.pinv(some, 1e-5)
        loadings = np.concatenate([self.kind.decoded(part @ some.T) @ inverse.T for part in parts])
        loadings[:, 0] += self.kind.offset
        if len(self.axes.shape) == 1:
            return loadings[0], [x]
        return factoring.tucker(ids, loadings, x, self._shape[:-1], self.axes.time.mode)

    def components(self, mode: int) -> Components:
        factor, profiles = super().components(mode)
        is_loadings = mode == self.axes.time_mode or len(self.axes.shape) == 2
        return Components(factor[:, 1:] if is_loadings else factor[:, : self._settings.rank], profiles)

    @property
    def sizes(self) -> dict[str, Any]:
        return super().sizes | {"tables": list(capacity_of(self.state))}

    def blank(self, sizes: Mapping[str, Any] | None = None) -> Self:
        sizes = sizes or {"capacity": list(map(self.capacity_for, self._shape)), "tables": [1, 1, 1]}
        capacity = sizes["capacity"]
        layout = new_layout(capacity, padded_side(time_last(self.axes, self.axes.side, None), capacity))
        seed = hosted_or_compiled(seeds_of)(key_of(self.seed))
        state = running.empty(self._settings, Capacity(*sizes["tables"]), seed, layout)
        return replace(self, state=with_layout(state, shape=np.array(self._shape, np.int32)))

    def series(self) -> np.ndarray:
        return np.asarray(self.state.series.keys)[: self.state.series.count]

    def scales(self, rows: Observations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        series, keys = self.state.series, self.axes.keys(rows.indices)[:, :-1].astype(np.int32)
        places, is_found = hosted(find)(series._replace(rows=()), keys)
        own, sums = series.rows.parameters, series.rows.sums.known
        centre, scale, count, non_zero = (
            np.asarray(column, float)[places] for column in (own.centre, own.scale, sums.count, sums.non_zero)
        )
        is_known = is_found & (count >= _FEWEST_FOR_A_SCALE) & (non_zero > 0)
        return centre, scale, np.where(is_known, count / np.maximum(non_zero, 1e-9), np.inf)

    def without_each(self, rows: Observations) -> Belief:
        keys, *readings = self._encoded(rows)
        predict = running.predictor(predictive.without_itself, self._settings)
        return Belief(*np.array(predict(self.state, (keys, Readings(*readings)), self._side).T, np.float64))
