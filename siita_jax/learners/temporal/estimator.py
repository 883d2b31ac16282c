"""The temporal learner on a table of series."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from siita_jax.algebra import periodicity
from siita_jax.algebra.keyed import Keyed, only
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import float_type, hosted
from siita_jax.backend.compilation import bucket
from siita_jax.backend.keys import groups, in_order, starts_series
from siita_jax.backend.routes import Route, hosted_or_compiled
from siita_jax.errors import DivergenceError
from siita_jax.learners.base import Decomposition, key_of, seeds_of
from siita_jax.learners.estimator import Axes, Belief, Estimator, Observations, Training, padded_side
from siita_jax.learners.layout import checked_side, grown_layout, new_layout
from siita_jax.learners.search import Trial, settled
from siita_jax.learners.temporal import factoring, jobs
from siita_jax.learners.temporal.coding import Coding, time_last
from siita_jax.learners.temporal.cycles import cycles_of
from siita_jax.learners.temporal.members import MEMBERS
from siita_jax.learners.temporal.predictive import PARTS
from siita_jax.learners.temporal.state import Capacity, Settings, capacity_of, profiles_that_fit

_PROFILE_CELLS_PER_READING = 8  # Emptier profiles would cost more than they could learn.
_FEWEST_HELD = 2**20  # Readings that may be held while learning, however small the memory is.
_MOST_TIMES = 2**11  # Plenty for a least-squares fit of a dozen columns.
_FIRST_ROUND, _LATER_ROUND, _LAST_ROUND = 0.4, 0.3, 0.4  # Shares of the usual number of sweeps.
_SMALL_PANEL, _MOST_ROUNDS = 2**15, 3  # A panel of more readings settles in one longer round.
_ONLY_ROUND = 0.6
_SETTLED = 0.06  # The least share of the loss that a round must gain.
_ADVICE = "Rescale the values: those of different series must lie within a factor of 1e15."


@hosted
def _without_key(table: Keyed, column: int, key: int, renumber: bool) -> Keyed:
    kept = only(table, table.used & (table.keys[:, column] != key), table.capacity)
    is_column = np.arange(table.keys.shape[1]) == column % table.keys.shape[1]
    return kept._replace(keys=kept.keys - (is_column & (kept.keys > key) & renumber))


class Temporal(Estimator):
    """Its `choices` are a `Coding`, the `periods`, and how many of those have a profile for each series."""

    members = MEMBERS
    kinds = ("real", "count", "positive", "binary")
    parts = PARTS
    is_scale_free = is_series = gains_from_refits = True
    learns_in_one_pass = False

    @property
    def has_std(self) -> bool:
        return True

    @property
    def _coding(self) -> Coding:
        return Coding(**{name: self.choices[name] for name in Coding._fields if name in self.choices})

    @property
    def _settings(self) -> Settings:
        return Settings(
            rank=int(np.max(self.options["rank"])),
            cycles=cycles_of(self.periods),
            own_cycles=self.choices.get("own_cycles", 0),
            covariates=len(self._coding.centres),
            time_mode=len(self._shape) - 1,
            robust=self.kind.name != "binary",
            effort=self.effort,
            has_own=self.choices.get("has_own", False),
            may_drift=self.choices.get("may_drift", True),
        )

    @property
    def _shape(self) -> list[int]:
        return time_last(self.axes, self.axes.shape, 1)

    @functools.cached_property
    def _side(self) -> Side:
        return jax.device_put(checked_side(time_last(self.axes, self.axes.side, None), self.state.layout))

    def _encoded(self, rows: Observations, is_learned: bool = False) -> Observations:
        """A blank covariate counts as its series' mean: in the memory, and among rows that are being learned."""
        readings = self._coding.encoded(self.axes, rows)
        if not np.isnan(readings.covariates).any():
            return readings
        held = self._readings()
        held = held if held.size and held.covariates.shape[1] == readings.covariates.shape[1] else readings.only([])
        both = readings.then(held)
        series, counts = groups(both.indices[:, :-1]), is_learned | (np.arange(both.size) >= rows.size)
        for column, given in zip(readings.covariates.T, both.covariates.T):
            weights, is_blank = counts & ~np.isnan(given), np.isnan(column)
            means = np.bincount(series, weights * np.nan_to_num(given)) / np.maximum(np.bincount(series, weights), 1)
            column[is_blank] = means[series[: rows.size][is_blank]]
        return readings

    def _sorted(self, rows: Observations) -> Observations:
        keys, *numbers = self._encoded(rows, is_learned=True)
        return Observations(keys, *(column.astype(float_type()) for column in numbers)).only(in_order(keys))

    def _learned(self, readings: Observations, training: Training, **job: Any) -> Self:
        settings, memory, steps = (
            self._settings._replace(**job),
            self.options["memory"],
            np.int32(self.state.layout.steps) + 1,
        )
        state = jobs.within(
            settings, self.state, max(max(memory, _FEWEST_HELD) - readings.size, 0) if not job else 2**30
        )
        route = Route.of(training.devices)
        state, is_finite = jobs.learned(settings, state, readings, self._side, self.options["forgetting"], route)
        if not is_finite:
            raise DivergenceError(int(steps), self.state, _ADVICE)
        return self.replace(state=state).with_layout(steps=steps)

    def _trimmed(self) -> Self:
        return self.replace(state=jobs.within(self._settings, self.state, self.options["memory"]))

    def restarted(self) -> Self:
        return self.blank({"capacity": [bucket(rows, 1024) for rows in self._shape], "tables": [1, 1, 1]})

    def prepared(self, rows: Observations, training: Training) -> Self:
        """The periods are found anew, since a longer table may show longer ones."""
        assert self.axes.time is not None
        coded = self.choosing(**Coding.of(self.axes, rows)._asdict())
        readings, periods = coded._sorted(rows), self.options.get("periods")
        if periods is None:
            periods = periodicity.periods_of(readings.indices, readings.values, *self.axes.time[2:4])
        if periods != self.choices.get("periods"):
            training.note(f"Periods, in steps: {periodicity.described(periods, self.axes.time.seconds)}.")
        if coded._coding.days and coded._coding.days != self._coding.days:
            training.note(f"Days with effects of their own: {', '.join(coded._coding.days)}.")
        series = int(starts_series(readings.indices).sum())
        own_cycles = profiles_that_fit(cycles_of(periods), series, _PROFILE_CELLS_PER_READING * rows.size)
        may_drift = series * min(periods, default=0) <= rows.size  # Or a typical phase has no reading to drift from.
        return coded.choosing(periods=periods, own_cycles=own_cycles, has_own=True, may_drift=bool(may_drift))

    def fit(self, rows: Observations, training: Training) -> Self:
        readings, judge = self._sorted(rows), training.judge
        if judge is None:
            return self.restarted()._learned(readings, training)._trimmed()

        def swept(now: Self) -> Self:
            return now._learned(readings.only(slice(1)), training, job="sweep", share=_LATER_ROUND)

        is_small = rows.size < _SMALL_PANEL * self.effort
        fitted = self.restarted()._learned(readings, training, share=_FIRST_ROUND if is_small else _ONLY_ROUND)
        if is_small:
            fitted = settled(Trial.of(fitted, judge), swept, judge, _MOST_ROUNDS * self.effort, _SETTLED).estimator
        return fitted.choosing(is_in_check=True)

    def finish(self, rows: Observations, unlearned: np.ndarray, training: Training) -> Self:
        finished = self._learned(self._sorted(rows.only(unlearned)), training, job="finish", share=_LAST_ROUND)
        return finished.choosing(is_in_check=False)._trimmed()

    def refit(self, rows: Observations, training: Training) -> Self:
        return self.prepared(rows, training).fit(rows, training)

    def update(self, steps: Sequence[Observations], training: Training) -> Self:
        readings = self._sorted(functools.reduce(Observations.then, steps))
        if self.choices.get("is_in_check"):
            return self._learned(readings, training, job="update")
        return self._learned(readings, training)._trimmed()

    def grown(self, axes: Axes) -> Self:
        layout = grown_layout(self.state.layout, time_last(axes, axes.shape, 1), time_last(axes, axes.side, None))
        return self.replace(axes=axes, state=jobs.resized(self._settings, self.state, capacity_of(self.state), layout))

    def without(self, mode: int, row: int) -> Self:
        assert self.axes.time is not None
        if mode == self.axes.time.mode:
            state, step = self.state, int(self.axes.time.periods[row]) - self._coding.origin
            tables = {name: _without_key(getattr(state, name), -1, step, False) for name in ("memory", "latents")}
        else:
            mode = mode - (mode > self.axes.time.mode)
            state = super().without(mode, row).state
            tables = {name: _without_key(getattr(state, name), mode, row, True) for name in ("memory", "series")}
        return self.replace(state=state._replace(**tables))

    def predict(self, cells: Observations, with_std: bool = True) -> Belief:
        return self.beliefs((), cells)[self.parts[0]]

    def beliefs(self, names: Collection[str], cells: Observations, with_std: bool = True) -> dict[str, Belief]:
        keys, _, _, covariates = self._encoded(cells)
        predict = jobs.predictor(self._settings, not {"own", "surer"}.isdisjoint(names))
        found = np.array(predict(self.state, (keys, covariates.astype(float_type())), self._side), np.float64)
        return {name: Belief(*found[:, number].T) for number, name in enumerate(self.parts)}

    def predict_without_each(self, rows: Observations) -> Belief:
        held, (keys, numbers, *_) = self._readings(), self._coding.encoded(self.axes, rows)
        bits = np.concatenate([held.values, numbers]).astype(np.float32).view(np.int32)
        reading = groups(np.column_stack([np.concatenate([held.indices, keys]), bits]))
        places = np.full(len(reading), -1, np.int32)
        places[reading[: held.size]] = np.arange(held.size)
        places, belief = places[reading[held.size :]], np.zeros((rows.size, 2))
        belief[places >= 0] = jobs.judge(self._settings)(self.state, places[places >= 0], self._side)
        belief[places < 0] = np.transpose(self.predict(rows.only(places < 0)))
        return Belief(*belief.T)

    def tucker(self) -> Decomposition:
        """The part that the series share, in the units of the values."""
        assert self.axes.time is not None
        steps = self._coding.steps(self.axes.time.periods)
        ids, loadings, x = factoring.shared_part(self._settings, self.state, steps, self._side)
        # The components multiply roots or logs, if those were taken; least squares carries them over to the values.
        some = x[np.random.default_rng(0).permutation(len(x))[:_MOST_TIMES]]
        parts, inverse = np.array_split(loadings, len(loadings) * len(some) // 2**22 + 1), np.linalg.pinv(some, 1e-5)
        loadings = np.concatenate([self.kind.decoded(part @ some.T) @ inverse.T for part in parts])
        loadings[:, 0] += self.kind.offset
        if len(self.axes.shape) == 1:
            return loadings[0], [x]
        return factoring.tucker(ids, loadings, x, self._shape[:-1], self.axes.time.mode)

    def components(self, mode: int) -> np.ndarray:
        factor, is_loadings = super().components(mode), mode == self.axes.time_mode or len(self.axes.shape) == 2
        return factor[:, 1:] if is_loadings else factor[:, : self._settings.rank]

    def left_out(self) -> np.ndarray:
        rows = self.state.memory.rows
        return np.asarray(rows.values)[(np.asarray(rows.precision) == 0) & (np.asarray(rows.weights) > 0)]

    def _readings(self) -> Observations:
        keys, rows, count = self.state.memory
        return Observations(*(np.asarray(column)[:count] for column in (keys, *rows[:3])))

    def remembered(self) -> Observations:
        return self._coding.decoded(self.axes, self._readings())

    def series(self) -> np.ndarray:
        return np.asarray(self.state.series.keys)[: self.state.series.count]

    def described(self) -> list[str]:
        assert self.axes.time is not None
        periods = periodicity.described(self.periods, self.axes.time.seconds)
        return [f"series: {int(self.state.series.count):,}", f"periods: {periods}"]

    @property
    def sizes(self) -> dict[str, Any]:
        return super().sizes | {"tables": list(capacity_of(self.state))}

    def blank(self, sizes: Mapping[str, Any]) -> Self:
        capacity = sizes["capacity"]
        layout = new_layout(capacity, padded_side(time_last(self.axes, self.axes.side, None), capacity))
        seed = hosted_or_compiled(seeds_of)(key_of(self.seed))
        state = jobs.empty(self._settings, Capacity(*sizes["tables"]), seed, layout)
        return self.replace(state=state).with_layout(shape=np.array(self._shape, np.int32))
