"""The task of series: gaps are filled, and the latest stretches forecast."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from siita_jax.algebra import periodicity
from siita_jax.backend.keys import in_order, series_numbers
from siita_jax.learners.estimator import Belief, Estimator, SeriesEstimator
from siita_jax.learners.observations import Axes, Observations
from siita_jax.tables.reading import log
from siita_jax.tasks import judging
from siita_jax.tasks.blend import AHEAD, BLACKOUT, GAP, RISING_GAP, Blend, Knot, Situation
from siita_jax.tasks.cells.following import Following
from siita_jax.tasks.held_out import Means
from siita_jax.tasks.judging import ValueJudge
from siita_jax.tasks.known import Past
from siita_jax.tasks.newcomers.placing import Believe
from siita_jax.tasks.series import splits
from siita_jax.tasks.series.habits import Habits
from siita_jax.tasks.series.neighbours import BEYOND_THE_END, LINES, MOVED, Neighbours
from siita_jax.tasks.splits import CELLS, Pattern, Split
from siita_jax.tasks.stacking import Contenders
from siita_jax.tasks.task import Aids, Foreseeing, Task
from siita_jax.tasks.verdict import Foresight, Verdict

_BAND_RATIO = 3  # Between the horizons that get weights of their own.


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
        factor, offset = self.task.encoding.to_latest_level(rows.indices)
        readings = Neighbours(self.task.places(rows.indices), rows.values, self.task.axes.cycles)
        return Habits(readings, ((rows.values - offset) / factor)[readings.order], self.task.schema.kind == "real")

    def parts(self, place: np.ndarray, part: np.ndarray) -> list[tuple[str, np.ndarray, Mapping[str, str]]]:
        gaps = "readings hidden in gaps" + (" like the real ones" if self.split.has_gaps else "")
        names = [mode.name for mode in self.task.schema.modes if not mode.unit]
        whose = "".join(f' of one "{names[column]}"' for column in self.split.pattern.together or ())
        return [
            (gaps, (part == CELLS) & (place != BLACKOUT), {}),
            ("forecasts of the latest readings", part > CELLS, BEYOND_THE_END),
            (f"readings hidden in all series{whose} at once", (part == CELLS) & (place == BLACKOUT), {}),
        ]

    def unmet(self, held: np.ndarray, ours: np.ndarray, simple: np.ndarray, cases: np.ndarray) -> float:
        """A few gaps hold most of the squared error, and a sample may lack them: a holiday, or the largest series.

        So this allows for one gap as bad as the simple answer's worst, and for three in the largest series.
        """
        if self.task.kind.is_chance:
            return 0.0
        truth, spreads = self.given.values[held], self.spreads(self.given.values)
        shares = (weights := (self.rows.weights * self.split.importance)[held]) / weights.sum()
        sizes, worst = (np.bincount(cases - cases.min(), shares * own) for own in (1, (simple - truth) ** 2))
        in_largest = shares @ ((ours - truth) / spreads[held]) ** 2 * spreads.max() ** 2
        return float(worst.max() + 3 * (sizes @ sizes) * in_largest)


class SeriesTask(Task):
    has_one_value = is_bounded = True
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
            log.info("Found these periods, in steps: %s.", self._in_words(tuple(periods)))
        return self.axes._replace(cycles=tuple(periods))

    def described(self, estimator: Estimator) -> list[str]:
        assert isinstance(estimator, SeriesEstimator)
        periods, covariates = self._in_words(self.axes.cycles), ", ".join(self.schema.covariates) or "none"
        lines = [f"series: {len(estimator.series()):,}", f"periods: {periods}", f"covariates: {covariates}"]
        return lines + [f"lasting shifts of level: {len(self.axes.shifts):,}"] * bool(self.axes.shifts)

    def completed(self, rows: Observations, known: Sequence[Observations]) -> Observations:
        """A blank counts as its series' mean."""
        if not (is_blank := np.isnan(rows.covariates)).any() or not known:
            return rows
        indices, given = (np.concatenate([part[n] for part in (rows, *known)]) for n in (0, 3))
        series, counts = self.axes.series_of(indices), ~np.isnan(given)
        counts[: rows.size] = False
        with np.errstate(invalid="ignore"):
            means = [
                np.bincount(series, w * np.nan_to_num(x)) / np.bincount(series, w) for x, w in zip(given.T, counts.T)
            ]
        is_number = ~np.array(self.axes.categorical, bool)
        filled = np.where(is_blank & is_number, np.transpose(means)[series[: rows.size]], rows.covariates)
        return rows._replace(covariates=filled)

    def split(self, rows: Observations) -> Split | None:
        return splits.of_series(self.axes.keys(rows.indices), self.axes.cycles, self.seed)

    def judge(self, rows: Observations, given: Observations, split: Split) -> SeriesJudge:
        return SeriesJudge(
            self, rows, self.encoding.levelled(given), split, series_numbers(self.axes.keys(rows.indices))
        )

    def aids(self, estimator: Estimator, verdict: Verdict | None, past: Past) -> Aids:
        given = self.merged(past.weighed(past.rows))
        rows = self.encoding.encoded(given)
        if verdict is None or not len(counted := np.flatnonzero(rows.weights > 0)):
            return Aids()
        simple = Neighbours(self.places(rows.indices.take(counted, 0)), rows.values[counted], self.axes.cycles)
        values, may_be_negative = given.values[counted[simple.order]], self.schema.kind == "real"
        return Aids(simple, None if self.kind.is_chance else Habits(simple, values, may_be_negative))

    def places(self, indices: np.ndarray) -> np.ndarray:
        return self.axes.keys(indices)

    def situation(self, simple: Any, indices: np.ndarray, pattern: Pattern) -> Situation:
        """A series that has fallen silent while the others go on has a gap, unless all end at their own times."""
        if simple is None:
            return Situation(np.full(len(indices), GAP), np.full(len(indices), np.inf))
        before, after = simple.around(keys := self.axes.keys(indices))[0]
        is_ahead = np.isinf(after) & (pattern.is_ragged | (keys[:, -1] > simple.latest))
        is_rising = simple.rises[simple.series_of(keys)] & np.isfinite(before + after)
        is_dark = pattern.together is not None and simple.in_blackout(keys, pattern.together)
        place = np.select([is_ahead, is_rising, is_dark], [AHEAD, RISING_GAP, BLACKOUT], GAP)
        return Situation(place, np.minimum(before, after))

    def contenders(
        self, believe: Believe, aids: Aids, following: Following | None, cells: Observations, with_std: bool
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

    def simple_answers(self, past: Past, indices: np.ndarray) -> Means:
        known, keys = (
            Neighbours(self.places(past.rows.indices), past.rows.values, self.axes.cycles),
            self.places(indices),
        )
        called = BEYOND_THE_END if keys[:, -1].min() > known.latest else {}
        return {called.get(name, name): values for name, values in known.predictions(known.names, keys).items()}

    def foreseen(
        self, model: Foreseeing, past: Past | None, new: Observations, belief: Callable[[], Belief]
    ) -> Foresight:
        return judging.foreseen(self, model, past, new, belief())
