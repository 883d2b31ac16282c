"""The task of series: gaps are filled, and the latest stretches forecast."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from siita_jax.algebra import periodicity
from siita_jax.backend.keys import groups, in_order, series_numbers
from siita_jax.learners import kinds, replay
from siita_jax.learners.estimator import MODEL, Belief
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Axes, Observations
from siita_jax.tables.reading import log
from siita_jax.tables.typed.extremes import DEVIATIONS, usual_reach
from siita_jax.tasks import extras, judging
from siita_jax.tasks.blend import AHEAD, GAP, RISING_GAP, Blend, Knot, Situation
from siita_jax.tasks.judging import Means, ValueJudge
from siita_jax.tasks.known import Past
from siita_jax.tasks.newcomers.placing import Believe
from siita_jax.tasks.series import peers, shifts, splits, transforms
from siita_jax.tasks.series.habits import Habits
from siita_jax.tasks.series.neighbours import BEYOND_THE_END, LINES, MOVED, NEIGHBOURS, Neighbours
from siita_jax.tasks.splits import CELLS, Split, chances
from siita_jax.tasks.stacking import Contenders
from siita_jax.tasks.task import Aids, Foreseeing, Task
from siita_jax.tasks.verdict import Examined, Foresight, Score, Verdict

_SMALL_PANEL = 2**13  # Readings; another transform then costs little to try.
_CLEARLY_AHEAD = 0.9  # The share of the simple answer's error below which a large panel keeps its first transform.
_CHECKED_ROWS, _CHECKED_SERIES = 2**16, 24  # A hasty check takes at least so many.
_BAND_RATIO = 3  # Between the horizons that get weights of their own.
_MOST_TO_CALIBRATE = 2**16  # Over a thousand readings to each bin.


class SeriesJudge(ValueJudge):
    def simple_means(self, known: np.ndarray, places: np.ndarray) -> tuple[Any, Means, Means]:
        counted = np.flatnonzero(known & (self.rows.weights > 0))
        forms = np.stack([self.rows.values[counted], self.given.values[counted]])
        simple = Neighbours(self.task.places(self.rows.indices.take(counted, 0)), forms, self.task.axes.cycles)
        found = simple.predictions(simple.names, places)
        return simple, {name: both[0] for name, both in found.items()}, {name: both[1] for name, both in found.items()}

    def habits(self, known: np.ndarray) -> Habits | None:
        if self.task.kind.is_chance:
            return None
        rows = self.given.only(known & (self.rows.weights > 0))
        factor, offset = self.task.to_latest_level(rows.indices)
        readings = Neighbours(self.task.places(rows.indices), rows.values, self.task.axes.cycles)
        return Habits(readings, ((rows.values - offset) / factor)[readings.order], self.task.schema.kind == "real")

    def parts(self, part: np.ndarray) -> list[tuple[str, np.ndarray, Mapping[str, str]]]:
        gaps = "readings hidden in gaps" + (" like the real ones" if self.split.has_gaps else "")
        return [(gaps, part == CELLS, {}), ("forecasts of the latest readings", part > CELLS, BEYOND_THE_END)]

    def is_robust(self, held: np.ndarray) -> np.ndarray:
        return ~transforms.mostly_zeros(self.series, self.given.values)[self.series[held]]


class SeriesTask(Task):
    """Its estimator also has `series()`, `scales(rows)` and `without_each(rows)`."""

    needs_memory = has_one_value = is_bounded = True
    most_worth = 30

    @property
    def unchecked(self) -> Blend:
        """Only a series' own part can be smoother than straight lines."""
        return Blend((Knot(GAP, 1.0, {"own": 1.0}, 1.0),))

    def _in_words(self, cycles: tuple[float, ...]) -> str:
        assert self.axes.time is not None
        return periodicity.described(cycles, self.axes.time.seconds)

    def surveyed(self, rows: Observations, periods: Sequence[float] | None = None) -> Axes:
        assert self.axes.time is not None
        if periods is None:
            order, time = in_order(keys := self.axes.keys(rows.indices)), self.axes.time
            periods = periodicity.periods_of(
                keys[order], rows.values[order].clip(-1e15, 1e15), time.seconds, time.is_calendar
            )
        if tuple(periods) != self.axes.cycles:
            log.info("Periods, in steps: %s.", self._in_words(tuple(periods)))
        return self.axes._replace(cycles=tuple(periods))

    def series(self, estimator: Any) -> np.ndarray:
        return estimator.series()

    def described(self, estimator: Any) -> list[str]:
        periods, covariates = self._in_words(self.axes.cycles), ", ".join(self.schema.covariates) or "none"
        lines = [f"series: {len(estimator.series()):,}", f"periods: {periods}", f"covariates: {covariates}"]
        return lines + [f"lasting shifts of level: {len(self.axes.shifts):,}"] * bool(self.axes.shifts)

    def encodings(self, given: Observations) -> list[Kind]:
        kind = replace(self.kind, knots=())
        may_transform = not (kind.offset or kind.is_chance or self.schema.kind == "real")
        return transforms.candidates(kind, self.axes.keys(given.indices), given.values - kind.offset, may_transform)

    def with_shifts(self, given: Observations) -> Axes:
        if self.kind.is_chance:
            return self.axes
        rows = self.arranged(self.merged(given.only(given.weights > 0)))
        values, period = rows.values.clip(-1e15, 1e15), round(min(self.axes.cycles, default=0))
        found = shifts.found(self.axes.keys(rows.indices), values, rows.covariates, period) if rows.size else ()
        return self.axes if shifts.are_alike(found, self.axes.shifts) else self.axes._replace(shifts=found)

    def to_latest_level(self, indices: np.ndarray) -> tuple[Any, Any]:
        return shifts.to_latest(self.axes.shifts, self.axes.keys(indices)) if self.axes.shifts else (1.0, 0.0)

    def _levelled(self, given: Observations) -> Observations:
        if not self.axes.shifts:
            return given
        factor, offset = self.to_latest_level(given.indices)
        values = factor * given.values + offset
        return given._replace(values=values if self.kind.transform == "none" else np.maximum(values, self.kind.offset))

    def encoded(self, given: Observations) -> Observations:
        return super().encoded(self._levelled(given))

    def checked(self, given: Observations) -> Observations:
        """Of a large panel, some whole series. All would have to be learned twice."""
        if given.size <= 2 * _CHECKED_ROWS:
            return given
        series = groups(self.axes.keys(given.indices)[:, :-1])
        order = np.argsort(chances([np.arange(count := series.max() + 1)], self.seed))
        wanted = max(_CHECKED_SERIES, count * _CHECKED_ROWS // given.size)
        return given.only((order < wanted)[series]) if 2 * wanted < count else given

    def has_rivals(self, found: Examined, rows: int, effort: float) -> bool:
        """Series cost too much to learn thrice, unless they are few or the first transform has not clearly worked.

        Covariates may explain so much that no transform could be clearly ahead of them.
        """

        def is_doubtful(score: Score) -> bool:
            model, plain = score.scaled or (score.model, score.simple)
            return model > (1 if score.simple_answer in extras.NAMES else _CLEARLY_AHEAD) * plain

        return rows <= _SMALL_PANEL * effort or all(map(is_doubtful, found.scores))

    def arranged(self, given: Observations) -> Observations:
        """The check sorts and searches, which is far quicker in the order of the keys."""
        return given.only(in_order(self.axes.keys(given.indices)))

    def completed(self, rows: Observations, known: Sequence[Observations]) -> Observations:
        """A blank counts as its series' mean."""
        if not (is_blank := np.isnan(rows.covariates)).any() or not known:
            return rows
        indices, given = (np.concatenate([part[n] for part in (rows, *known)]) for n in (0, 3))
        series, counts = groups(self.axes.keys(indices)[:, :-1]), ~np.isnan(given)
        counts[: rows.size] = False
        with np.errstate(invalid="ignore"):
            means = [
                np.bincount(series, w * np.nan_to_num(x)) / np.bincount(series, w) for x, w in zip(given.T, counts.T)
            ]
        is_number = ~np.array(self.axes.categorical, bool)
        filled = np.where(is_blank & is_number, np.transpose(means)[series[: rows.size]], rows.covariates)
        return rows._replace(covariates=filled)

    def reaches(self, estimator: Any, given: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Each series has its own."""
        if self.kind.is_chance:
            return super().reaches(estimator, given)
        if estimator is None:
            return usual_reach(given.values, groups(self.axes.keys(given.indices)[:, :-1]))
        centre, scale, sparseness = estimator.scales(given)
        usual, higher = (self.decoded(given.indices, numbers) for numbers in (centre, centre + scale))
        return usual, np.where(higher > usual, DEVIATIONS * sparseness * (higher - usual + 1e-300), np.inf)

    def near(self, given: Observations, asked: np.ndarray) -> np.ndarray:
        """Their own series, and some others."""
        series = groups(self.axes.keys(given.indices)[:, :-1])
        return np.isin(series, series[asked]) | (chances([series], self.seed) < _SMALL_PANEL / given.size)

    def seasonal_answers(self, known: Observations, indices: np.ndarray) -> list[np.ndarray]:
        each = (Neighbours(self.places(known.indices), known.values, [cycle]) for cycle in self.axes.cycles)
        return [own.predictions([NEIGHBOURS], self.places(indices))[NEIGHBOURS] for own in each]

    def with_new_combinations(self, believe: Believe, aids: Aids) -> Believe:
        if aids.simple is None or len(self.axes.shape) < 3 or self.kind.is_chance:
            return believe
        return functools.partial(peers.believed, believe, aids.simple, self.axes, self.kind)

    def calibrated(self, estimator: Any, rows: Observations) -> Kind:
        """Rare ones need more rows than the check holds out."""
        if not self.kind.is_chance:
            return estimator.kind
        rows = self.merged(rows.only(rows.weights > 0))
        some = rows.only(slice(None, None, rows.size // _MOST_TO_CALIBRATE + 1))
        return kinds.calibrated(estimator.kind, estimator.without_each(some).mean, some.values, some.weights)

    def kept(self, rows: Observations, limit: int) -> np.ndarray:
        """The latest periods."""
        periods, place = self.axes.keys(rows.indices)[:, -1], rows.size - replay.kept_of(limit) - 1
        return periods > np.partition(periods, place)[place]

    def split(self, rows: Observations) -> Split | None:
        return splits.of_series(self.axes.keys(rows.indices), self.axes.cycles, self.seed)

    def judge(self, rows: Observations, given: Observations, split: Split) -> SeriesJudge:
        return SeriesJudge(self, rows, self._levelled(given), split, series_numbers(self.axes.keys(rows.indices)))

    def aids(self, estimator: Any, verdict: Verdict | None, past: Past) -> Aids:
        given = self.merged(past.weighed(past.rows))
        rows = self.encoded(given)
        if verdict is None or not len(counted := np.flatnonzero(rows.weights > 0)):
            return Aids()
        simple = Neighbours(self.places(rows.indices.take(counted, 0)), rows.values[counted], self.axes.cycles)
        values, may_be_negative = given.values[counted[simple.order]], self.schema.kind == "real"
        return Aids(simple, None if self.kind.is_chance else Habits(simple, values, may_be_negative))

    def places(self, indices: np.ndarray) -> np.ndarray:
        return self.axes.keys(indices)

    def situation(self, simple: Any, indices: np.ndarray, is_ragged: bool) -> Situation:
        """A series that has fallen silent while the others go on has a gap, unless all end at their own times."""
        if simple is None:
            return Situation(np.full(len(indices), GAP), np.full(len(indices), np.inf))
        before, after = simple.around(keys := self.axes.keys(indices))[0]
        is_ahead = np.isinf(after) & (is_ragged | (keys[:, -1] > simple.latest))
        is_rising = simple.rises[simple.series_of(keys)] & np.isfinite(before + after)
        return Situation(np.select([is_ahead, is_rising], [AHEAD, RISING_GAP], GAP), np.minimum(before, after))

    def contenders(
        self, believe: Believe, aids: Aids, following: Any, cells: Observations, with_std: bool
    ) -> Contenders:
        """For forecasts, with a band for each range of horizons."""
        found = super().contenders(believe, aids, following, cells, with_std)
        if (simple := aids.simple) is None or self.kind.is_chance:
            return found
        before, after = simple.around(keys := self.places(cells.indices))[0]
        if not (is_ahead := np.isinf(after) & np.isfinite(before) & (keys[:, -1] > simple.latest)).any():
            return found
        answers = simple.predictions([name for name in simple.names if name in BEYOND_THE_END], keys)
        answers[MOVED] = answers[LINES] + simple.last_changes[simple.series_of(keys)]
        named = {BEYOND_THE_END.get(name, name): Belief(mean, None) for name, mean in answers.items()}  # type: ignore[arg-type]
        band = np.ceil(np.log(np.where(is_ahead, before, 1)) / np.log(_BAND_RATIO) - 1e-9).astype(int)
        return Contenders({**found.answers, **named}, np.where(is_ahead, band, -1))

    def without_each(
        self, estimator: Any, cells: Observations, remembered: Observations | None
    ) -> tuple[np.ndarray, ...]:
        both = cells.then(remembered) if remembered else cells
        reading = groups(np.column_stack([both.indices, both.values.astype(np.float32).view(np.int32)]))
        is_learned, belief = np.isin(reading[: cells.size], reading[cells.size :]), np.zeros((2, cells.size))
        belief[:, is_learned] = estimator.without_each(cells.only(is_learned))
        belief[:, ~is_learned] = estimator.predict(cells.only(~is_learned))[MODEL]
        return tuple(belief)

    def simple_answers(self, past: Past, indices: np.ndarray) -> Means:
        known, keys = (
            Neighbours(self.places(past.rows.indices), past.rows.values, self.axes.cycles),
            self.places(indices),
        )
        called = BEYOND_THE_END if keys[:, -1].min() > known.latest else {}
        return {called.get(name, name): values for name, values in known.predictions(known.names, keys).items()}

    def foreseen(self, model: Foreseeing, past: Past | None, new: Observations, belief: Any) -> Foresight:
        return judging.foreseen(self, model, past, new, belief())
