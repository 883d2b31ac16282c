"""A task says what a good answer is, and a learner how to find one. The check and the track ask it."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from siita_jax.algebra.smoothness import Basis
from siita_jax.learners import replay, search
from siita_jax.learners.base import Decomposition
from siita_jax.learners.estimator import MODEL, Belief, Estimator, Training
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Axes, Observations
from siita_jax.learners.scales import Scales
from siita_jax.tables.modes.schema import Schema
from siita_jax.tasks import extras, measures, nearby, repeats
from siita_jax.tasks.blend import Blend, Situation
from siita_jax.tasks.cells.following import Following
from siita_jax.tasks.events.lookalikes import Lookalikes
from siita_jax.tasks.known import Answer, Known, Past
from siita_jax.tasks.newcomers import survey
from siita_jax.tasks.newcomers.placing import Believe, Placement
from siita_jax.tasks.series.habits import Habits
from siita_jax.tasks.splits import Split
from siita_jax.tasks.stacking import Contenders
from siita_jax.tasks.verdict import Examined, Foresight, Score, Verdict

Scorer = Callable[[slice, slice], np.ndarray]  # From some queries and some candidates to their matrix of scores.


class Aids(NamedTuple):
    """What is made from the remembered rows, to stand beside the estimator in a model's answers."""

    simple: Any = None  # The simple answers: `names`, and `predictions(names, places)`.
    habits: Habits | None = None
    lookalikes: Lookalikes | None = None
    known: Known | None = None
    placements: Sequence[Placement] = ()


class Judge(search.Judge, Protocol):
    def examined(self, estimator: Estimator, training: Training) -> Examined:
        """How an estimator that has learned the training rows does on the others, and what it should lean on."""

    def of_new_ids(self, estimator: Estimator) -> list[tuple[Placement, Score]]:
        """For each mode with a side table, how its new ids are best answered, and how well."""


class Foreseeing(Protocol):
    """A model that is about to be updated."""

    @property
    def value_range(self) -> tuple[float, float]: ...

    @property
    def favourites(self) -> Sequence[str]:
        """Names of simple answers, those that have done best so far first."""

    def in_units(self, indices: np.ndarray, belief: Belief) -> dict[str, np.ndarray]: ...

    def scorer(self, rows: Sequence[np.ndarray], along: int) -> Scorer | None: ...


@dataclasses.dataclass(frozen=True)
class Task(abc.ABC):
    """For one table. Rows called `given` have the table's values, and others the numbers that `kind` makes of them."""

    schema: Schema
    axes: Axes
    kind: Kind
    seed: int = 0
    is_scale_free: bool = False  # The estimator lets the values be transformed and weighed.
    effort: float = 1.0  # Below 1, the check asks about fewer cases.

    rows_add_up: ClassVar[bool] = False  # Several rows for one cell always do.
    needs_memory: ClassVar[bool] = False  # Even where the options ask for one pass.
    is_bounded: ClassVar[bool] = False  # Values that have never been negative get no negative prediction.
    is_followed: ClassVar[bool] = False  # A filter runs beside the estimator, and two modes may share their ids.
    most_worth: ClassVar[float] = 1  # An update's rows share their time, so they prove no more than so many others.
    has_one_value: ClassVar[bool] = False  # For each cell, so a second one is worth a warning.

    # The roles of the modes

    def surveyed(self, rows: Observations, periods: Sequence[float] | None = None) -> Axes:
        """With the structure that these rows show. `periods` are those that the user gave."""
        return self.axes

    def series(self, estimator: Any) -> np.ndarray | None:
        """The combinations of ids that go on through time, if the table is made of those."""
        return None

    def described(self, estimator: Any) -> list[str]:
        return []

    # Transforms

    @abc.abstractmethod
    def encodings(self, given: Observations) -> list[Kind]:
        """The kind with each transform that is worth a trial, the likeliest first."""

    def encoded(self, given: Observations) -> Observations:
        centre, spread = self.kind.scales.at(given.indices)
        return given._replace(values=(self.kind.numbers(given.values) - centre) / spread)

    def unscaled(self, indices: np.ndarray, belief: Belief) -> Belief:
        """In the numbers that the kind's transform gives."""
        centre, spread = self.kind.scales.at(indices)
        return Belief(centre + spread * belief.mean, spread * belief.std)

    def rescaled(self, given: Observations, afresh: bool) -> Kind:
        """If ids have scales of their own, with those of the new ones among these rows, or else of all."""
        if not (scales := self.kind.scales).spreads:
            return self.kind
        scales = (Scales(scales.mode) if afresh else scales).extended(given.indices, self.kind.numbers(given.values))
        return dataclasses.replace(self.kind, scales=scales)

    def decoded(self, indices: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        factor, offset = self.to_latest_level(indices)
        numbers = self.unscaled(indices, Belief(numbers, numbers)).mean
        return (self.kind.decoded(numbers) + self.kind.offset - offset) / factor

    def with_shifts(self, given: Observations) -> Axes:
        """The same axes, unless these rows show other lasting shifts of level."""
        return self.axes

    def to_latest_level(self, indices: np.ndarray) -> tuple[Any, Any]:
        """The factor and the offset that these cells' values get before they are encoded."""
        return 1.0, 0.0

    def sample(self, given: Observations) -> Observations | None:
        """Rows on which quick fits may rule out the first encoding; or None, to give it a whole fit in any case."""
        return None

    def checked(self, given: Observations) -> Observations:
        """The rows on which a hasty fit is checked."""
        return given

    def has_rivals(self, found: Examined, rows: int, effort: float) -> bool:
        """Whether to try the other encodings, after the first has done so."""
        return True

    @property
    def adds_up(self) -> bool:
        return self.rows_add_up or self.schema.habits.get("repeats") == "sum"

    def merged(self, given: Observations) -> Observations:
        """With a cell's rows added up, or else with the weights that they are worth."""
        return repeats.added_up(given) if self.adds_up else repeats.discounted(given, self.kind)

    def with_discount(self, given: Observations, estimator: Estimator | None) -> Kind:
        """By how alike a cell's rows are beside the noise that an estimator leaves, or else beside all the values."""

        def moments(some: Observations) -> tuple[np.ndarray, np.ndarray]:
            if estimator and estimator.has_std:
                plain = dataclasses.replace(self.kind, knots=())  # They correct chances of rows that were not learned.
                mean, std = plain.moments(*self.unscaled(some.indices, estimator.predict(some)[MODEL]), False)
                return mean, std**2
            mean = np.average(given.values, weights=given.weights)
            variance = np.average((given.values - mean) ** 2, weights=given.weights)
            return np.full(some.size, mean), np.full(some.size, mean * (1 - mean) if self.kind.is_chance else variance)

        if self.adds_up:
            return self.kind
        return dataclasses.replace(self.kind, discount=repeats.discount(given, self.kind, moments))

    def arranged(self, given: Observations) -> Observations:
        """In the order in which the check should take them."""
        return given

    def completed(self, rows: Observations, known: Sequence[Observations]) -> Observations:
        """With a number for each blank covariate, from the `known` rows."""
        return rows

    def reaches(self, estimator: Any, given: Observations) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the usual value and how far from it others may be: by the estimator, or else by these rows."""
        return np.zeros(given.size), np.full(given.size, np.inf)

    def near(self, given: Observations, asked: np.ndarray) -> np.ndarray:
        """Which rows a quick model needs, to predict those at these positions."""
        return np.ones(given.size, bool)

    def seasonal_answers(self, known: Observations, indices: np.ndarray) -> list[np.ndarray]:
        """For each of the table's periods, what the neighbouring ones have in the place of these cells."""
        return []

    def with_reach(self, given: Observations, is_whole: bool) -> Kind:
        """The kind, once these rows have been learned. `is_whole` says that there are no others."""
        return self.kind

    def calibrated(self, estimator: Any, rows: Observations) -> Kind:
        """For an estimator that has just learned these rows again."""
        return estimator.kind

    def kept(self, rows: Observations, limit: int) -> np.ndarray:
        """Which rows stay in a memory that has passed its limit."""
        return np.arange(rows.size) >= rows.size - replay.kept_of(limit)

    # The check

    @abc.abstractmethod
    def split(self, rows: Observations) -> Split | None:
        """None, if the table is too small."""

    @property
    def unchecked(self) -> Blend:
        """For a table that is too small to check."""
        return Blend()

    @abc.abstractmethod
    def judge(self, rows: Observations, given: Observations, split: Split) -> Judge: ...

    def with_held_ids(self, split: Split, rows: Observations) -> Split:
        return survey.with_held_ids(split, self.schema, rows, self.seed)

    def bases(self, given: Observations) -> list[Basis | None]:
        """What each mode's features go through, on their way to the learner."""
        if not any(mode.attributes for mode in self.schema.modes):
            return [None] * len(self.schema.modes)
        return survey.bases(self.schema, self.encoded(given.only(given.weights > 0)), self.effort)

    def with_lengths(self, given: Observations) -> Axes:
        """With the process by which cells are kriged from the nearest rows, if the modes allow that."""
        if self.rows_add_up or not nearby.suits(self.schema):
            return self.axes
        return self.axes._replace(
            nearby=nearby.fitted(self.schema, self.axes, self.encoded(given.only(given.weights > 0)))
        )

    def verdict(self, estimator: Any, found: Examined, given: Observations) -> Verdict:
        """Once the estimator has learned every row."""
        return Verdict(given.size, found.scores, found.blend, relative_error=found.relative_error)

    # Answers

    @abc.abstractmethod
    def aids(self, estimator: Any, verdict: Verdict | None, past: Past) -> Aids: ...

    def extras(self, rows: Observations) -> dict[str, Answer]:
        """The simple answers that use covariates or side tables."""
        return extras.of_covariates(self.axes, rows) | extras.of_numbers(self.schema, self.axes, rows)

    def known(self, estimator: Estimator, past: Past) -> Known:
        return Known(
            lambda: self.encoded(self.merged(past.weighed(past.rows))), functools.cache(estimator.seen), self.extras
        )

    def with_new_combinations(self, believe: Believe, aids: Aids) -> Believe:
        """`believe`, with other answers where the ids have never occurred together."""
        return believe

    def places(self, indices: np.ndarray) -> np.ndarray:
        """Cells as the simple answers take them."""
        return indices

    def contenders(
        self, believe: Believe, aids: Aids, following: Following | None, cells: Observations, with_std: bool
    ) -> Contenders:
        """The answers that earlier updates weigh. `believe` gives the model's, as the check has weighed its parts."""
        return Contenders({MODEL: believe(cells, with_std)}, np.full(cells.size, -1))

    def situation(self, simple: Any, indices: np.ndarray, is_ragged: bool) -> Situation:
        return Situation.plain(len(indices))

    def scorer(self, estimator: Any, blend: Blend, aids: Aids, rows: Sequence[np.ndarray], along: int) -> Scorer | None:
        """A quicker way than cell by cell to score some queries × some of the `rows` of mode `along`, or None."""
        return None

    def without_each(
        self, estimator: Any, cells: Observations, remembered: Observations | None
    ) -> tuple[np.ndarray, ...]:
        """The mean and the standard deviation of each cell's number, if possible without its own share in the fit."""
        return estimator.predict(cells)[MODEL]

    def tucker(self, estimator: Estimator, blend: Blend, aids: Callable[[], Aids]) -> Decomposition:
        return estimator.tucker()

    # The track of updates

    def following(self, rows: Observations) -> Following:
        """A blank filter, with the settings that suit these rows. They are in time order."""
        return Following.rehearsed(self.schema, rows, self.kind.is_chance, self.seed, self.effort)

    @property
    def reads_recent_rows(self) -> bool:
        """Whether its answers go through the memory after each update, and the latest rows will do for a score."""
        return not self.rows_add_up

    @property
    def measure(self) -> measures.Measure:
        """Of predictions of values, as a user would score them."""
        return measures.TRUE_LOG_LOSS if self.kind.is_chance else measures.RMSE

    def simple_answers(self, past: Past, indices: np.ndarray) -> Mapping[str, np.ndarray]:
        """For these cells, in the table's units."""
        return {}

    @abc.abstractmethod
    def foreseen(
        self, model: Foreseeing, past: Past | None, new: Observations, belief: Callable[[], Belief]
    ) -> Foresight | None:
        """How a model, with its `belief`, does on `new` rows that it has not learned, beside a simple answer."""
