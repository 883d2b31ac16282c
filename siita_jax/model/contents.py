"""Everything a fitted model consists of, as one immutable value."""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from siita_jax.algebra.smoothness import Basis
from siita_jax.learners.estimator import Belief, Estimator, Scorer, SeriesEstimator
from siita_jax.learners.kinds import Kind
from siita_jax.learners.layout import with_layout
from siita_jax.learners.observations import Axes, Observations
from siita_jax.learners.recipes import Method
from siita_jax.model.file.leftovers import Leftovers
from siita_jax.model.track import Course, Record
from siita_jax.model.training import Training
from siita_jax.tables.entries import events
from siita_jax.tables.entries.ledger import Ledger
from siita_jax.tables.modes import pairs
from siita_jax.tables.modes.schema import Schema
from siita_jax.tasks import answering, trust
from siita_jax.tasks.axes import axes_of
from siita_jax.tasks.blend import Blend, Situation
from siita_jax.tasks.cells.following import Following
from siita_jax.tasks.choosing import TASKS
from siita_jax.tasks.encoding import Encoding
from siita_jax.tasks.known import Past
from siita_jax.tasks.stacking import Contenders, Stack
from siita_jax.tasks.task import Aids, HeldOut, Task
from siita_jax.tasks.verdict import Verdict


@dataclasses.dataclass(frozen=True)
class Memory:
    """At most `limit` of the rows that a model has learned, with their values as given. `retired` others have left.

    The last `pending` have been learned by updates since the latest refit. Without `rows` there are no more refits.
    `made` is only a cache.
    """

    limit: int
    pending: int = 0
    retired: int = 0
    rows: Observations | None = None
    made: dict[Any, Any] = dataclasses.field(default_factory=dict, compare=False)  # From the rows before those.

    @property
    def block_rows(self) -> int:
        """The most rows that are learned at once."""
        return max(self.limit, events.BATCH_ROWS)


class Predictor(Protocol):
    """How a model learns and answers. Rows called `given` have the table's values; beliefs are about its numbers."""

    def fit(self, model: "Contents", given: Observations, training: Training) -> "Contents":
        """Make every choice anew, and learn these rows. If the training has a split, choose by the held-out ones."""

    def finish(self, model: "Contents", given: Observations, training: Training) -> "Contents":
        """After such a fit, learn the held-out rows too. Without the split, learn all of them afresh."""

    def refit(self, model: "Contents", given: Observations, training: Training) -> "Contents":
        """Learn the remembered rows again, with the choices that were made."""

    def update(self, model: "Contents", steps: Sequence[Observations], training: Training) -> "Contents":
        """Learn more rows."""

    def retire(self, model: "Contents", given: Observations) -> "Contents":
        """These rows leave the memory, so what they have taught must outlast a refit."""

    def predict(self, model: "Contents", cells: Observations, with_std: bool) -> Belief: ...


class Given(NamedTuple):
    """What the user asked for, which is never changed. The method may be "auto"."""

    method: Method
    options: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Contents:
    """`history` has a record per table learned. A model without a `memory` learns in one pass, a period to a step."""

    predictor: Predictor
    schema: Schema
    estimator: Estimator
    memory: Memory | None = None
    step_rows: int | None = None
    history: tuple[dict[str, Any], ...] = ()
    ledger: Ledger = dataclasses.field(default_factory=Ledger)
    verdict: Verdict | None = None
    leftovers: Leftovers | None = None
    given: Given | None = None
    track: tuple[Record, ...] = ()
    course: Course = dataclasses.field(default_factory=Course)
    following: Following | None = None
    stack: Stack = dataclasses.field(default_factory=Stack)
    held_out: HeldOut | None = None  # Only during the check.

    @property
    def kind(self) -> Kind:
        return self.estimator.kind

    @property
    def axes(self) -> Axes:
        return self.estimator.axes

    @property
    def encoding(self) -> Encoding:
        return Encoding(self.kind, self.axes)

    @property
    def is_of_series(self) -> bool:
        return isinstance(self.estimator, SeriesEstimator)

    @property
    def series(self) -> np.ndarray | None:
        """The combinations of ids that go on through time, if the table is made of those."""
        return self.estimator.series() if isinstance(self.estimator, SeriesEstimator) else None

    @property
    def task(self) -> Task:
        own = self.estimator
        return TASKS[own.task](self.schema, own.axes, own.kind, own.seed, own.is_scale_free, own.effort)

    @property
    def steps(self) -> int:
        return int(self.estimator.state.layout.steps)

    @property
    def learned(self) -> int:
        return sum(table["count"] - table.get("removed", 0) for table in self.history)

    @property
    def value_range(self) -> tuple[float, float]:
        return min(table["lowest"] for table in self.history), max(table["highest"] for table in self.history)

    @property
    def blend(self) -> Blend:
        return self.verdict.blend if self.verdict else Blend()

    @property
    def remembered(self) -> Observations | None:
        rows = self.memory.rows if self.memory else None
        return rows if rows and rows.size else None

    @property
    def past(self) -> Past | None:
        if not (self.memory and (rows := self.remembered)):
            return None
        return Past(rows, min(self.memory.pending, rows.size - 1), self.memory.made, self.weighed)

    def trust_in(self, given: Observations) -> np.ndarray:
        """How much each of these rows counts, from 0 to 1."""
        return trust.of_model(self.task, self.estimator, given)

    def weighed(self, given: Observations) -> Observations:
        return trust.weighed(given, self.trust_in(given))

    @functools.cached_property
    def aids(self) -> Aids:
        if not (past := self.past):
            return Aids()
        return self.task.aids(self.estimator, self.verdict, past)._replace(known=self.task.known(self.estimator, past))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "aids"}

    def replace(self, **changes: Any) -> "Contents":
        return dataclasses.replace(self, **changes)

    def with_estimator(self, **changes: Any) -> "Contents":
        return self.replace(estimator=dataclasses.replace(self.estimator, **changes))

    def with_kind(self, **changes: Any) -> "Contents":
        return self.with_estimator(kind=dataclasses.replace(self.kind, **changes))

    def with_verdict(self, **changes: Any) -> "Contents":
        return self.replace(verdict=self.verdict and self.verdict._replace(**changes))

    def with_steps(self, steps: int) -> "Contents":
        return self.with_estimator(state=with_layout(self.estimator.state, steps=np.int32(steps)))

    def with_memory(self, **changes: Any) -> "Contents":
        assert self.memory is not None
        changes.setdefault("made", {})
        return self.replace(memory=dataclasses.replace(self.memory, **changes))

    def observations(self, records: np.ndarray) -> Observations:
        """A table's records, with their values as given and their weights around 1."""
        weights = records["weight"].prod(1) / self.kind.weight_unit
        return Observations(records["indices"], records["value"], weights, records["covariates"])

    def completed(self, rows: Observations, *also_known: Observations) -> Observations:
        return self.task.completed(rows, [*also_known, *([self.remembered] if self.remembered else [])])

    @property
    def favourites(self) -> list[str]:
        """Simple answers by their losses on earlier updates, and then those that the check found best."""
        losses, scores = self.course.simple_losses, self.verdict.scores if self.verdict else ()
        return [*sorted(losses, key=losses.__getitem__), *(score.simple_answer for score in reversed(scores))]

    def beliefs(self, cells: Observations, with_std: bool, parts: Collection[str] = ()) -> dict[str, Belief]:
        """The estimator's own, and at least those of its `parts` that are named."""
        if self.leftovers:
            return self.leftovers.predict(self.estimator, self.aids.simple, cells, with_std, parts)
        return self.estimator.predict(cells, with_std, parts)

    def situation(self, cells: Observations) -> Situation:
        return self.task.situation(self.aids.simple, cells.indices, self.blend.pattern)

    def contenders(self, cells: Observations, with_std: bool = True) -> Contenders:
        """The answers that earlier updates weigh."""
        believe = functools.partial(self.predictor.predict, self)
        return self.task.contenders(believe, self.aids, self.following, self.completed(cells), with_std)

    def mixed(self, found: Contenders) -> Belief:
        mean, std = self.stack.mixed(found)
        return Belief(mean, self.course.width * std)

    def believed(self, cells: Observations, with_std: bool = True) -> Belief:
        """In the learner's numbers; a probability is already calibrated."""
        return self.mixed(self.contenders(cells, with_std))

    def in_units(
        self, indices: np.ndarray, belief: Belief, interval: float | None = None, clip: bool = False
    ) -> dict[str, Any]:
        task = dataclasses.replace(self.task, kind=dataclasses.replace(self.kind, knots=()))
        return answering.in_units(task, self.aids, indices, belief, self.value_range, interval, clip)

    def scorer(self, rows: Sequence[np.ndarray], along: int) -> Scorer | None:
        return self.task.scorer(self.estimator, self.blend, self.aids, rows, along)

    def axes_for(self, schema: Schema, bases: Sequence[Basis | None] | None = None) -> Axes:
        """Those of a schema with other ids or features, and the same structure."""
        own = self.estimator
        axes = axes_of(schema, own.needs_constant_feature, own.axes.bases if bases is None else bases)
        return axes._replace(**own.axes.structure)

    def grown(self, schema: Schema) -> "Contents":
        """The same model, with rows for the ids and features of a larger schema."""
        schema = pairs.completed(schema)
        return self.replace(schema=schema, estimator=self.estimator.grown(self.axes_for(schema)))

    def asked_about(self, schema: Schema) -> "Contents":
        """`grown`, for a schema that only has more ids. What was made from the memory then need not be made again."""
        if schema.shape == self.schema.shape:
            return self
        grown = self.grown(schema)
        if not self.estimator.axes.nearby:  # That answer looks its cells up in the schema.
            vars(grown)["aids"] = self.aids
        return grown
