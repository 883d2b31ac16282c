"""A task says what a good answer is: how rows are held out, the measures, and the simple answers."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from siita_jax.learners import search
from siita_jax.learners.estimator import MODEL, Belief, Estimator, Scorer, Training
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Axes, Observations
from siita_jax.tables.modes.schema import Schema
from siita_jax.tasks import extras, measures, repeats
from siita_jax.tasks.blend import Blend, Situation
from siita_jax.tasks.cells.following import Following
from siita_jax.tasks.encoding import Encoding
from siita_jax.tasks.events.lookalikes import Lookalikes
from siita_jax.tasks.known import Answer, Known, Past
from siita_jax.tasks.newcomers.placing import Believe
from siita_jax.tasks.series.habits import Habits
from siita_jax.tasks.splits import Pattern, Split
from siita_jax.tasks.stacking import Contenders
from siita_jax.tasks.verdict import Foresight, Verdict


class Aids(NamedTuple):
    """What is made from the remembered rows, to stand beside the estimator in a model's answers."""

    simple: Any = None  # The simple answers: `names`, and `predictions(names, places)`.
    habits: Habits | None = None
    lookalikes: Lookalikes | None = None
    known: Known | None = None


class HeldOut(Protocol):
    """What an estimator's parts and the simple answers say of the held-out rows."""

    def blend(self) -> Blend:
        """The weights that these rows give them."""

    def verdict(self, mixture: Blend, kind: Kind) -> Verdict: ...


class Judge(search.Judge, Protocol):
    def held_out(self, estimator: Estimator, training: Training) -> HeldOut | None:
        """For an estimator that has learned the training rows. None, if nothing can be asked."""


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
    is_bounded: ClassVar[bool] = False  # Values that have never been negative get no negative prediction.
    is_followed: ClassVar[bool] = False  # A filter runs beside the estimator, and two modes may share their ids.
    most_worth: ClassVar[float] = 1  # An update's rows share their time, so they prove no more than so many others.
    has_one_value: ClassVar[bool] = False  # For each cell, so a second one is worth a warning.

    @property
    def encoding(self) -> Encoding:
        return Encoding(self.kind, self.axes)

    # The roles of the modes

    def surveyed(self, rows: Observations, periods: Sequence[float] | None = None) -> Axes:
        """With the structure that these rows show. `periods` are those that the user gave."""
        return self.axes

    def described(self, estimator: Estimator) -> list[str]:
        return []

    # What a cell's value is

    @property
    def adds_up(self) -> bool:
        return self.rows_add_up or self.schema.habits.get("repeats") == "sum"

    def merged(self, given: Observations) -> Observations:
        """With a cell's rows added up, or else with the weights that they are worth."""
        return repeats.added_up(given) if self.adds_up else repeats.discounted(given, self.kind)

    def completed(self, rows: Observations, known: Sequence[Observations]) -> Observations:
        """With a number for each blank covariate, from the `known` rows."""
        return rows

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

    # Answers

    @abc.abstractmethod
    def aids(self, estimator: Estimator, verdict: Verdict | None, past: Past) -> Aids: ...

    def extras(self, rows: Observations) -> dict[str, Answer]:
        """The simple answers that use covariates or side tables."""
        return extras.of_covariates(self.axes, rows) | extras.of_numbers(self.schema, self.axes, rows)

    def known(self, estimator: Estimator, past: Past) -> Known:
        return Known(
            lambda: self.encoding.encoded(self.merged(past.weighed(past.rows))),
            functools.cache(estimator.seen),
            self.extras,
        )

    def places(self, indices: np.ndarray) -> np.ndarray:
        """Cells as the simple answers take them."""
        return indices

    def contenders(
        self, believe: Believe, aids: Aids, following: Following | None, cells: Observations, with_std: bool
    ) -> Contenders:
        """The answers that earlier updates weigh. `believe` gives the model's, as the check has weighed its parts."""
        return Contenders({MODEL: believe(cells, with_std)}, np.full(cells.size, -1))

    def situation(self, simple: Any, indices: np.ndarray, pattern: Pattern) -> Situation:
        return Situation.plain(len(indices))

    def scorer(
        self, estimator: Estimator, blend: Blend, aids: Aids, rows: Sequence[np.ndarray], along: int
    ) -> Scorer | None:
        """A quicker way than cell by cell to score some queries × some of the `rows` of mode `along`, or None."""
        return None

    # The track of updates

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
