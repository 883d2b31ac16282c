"""Everything a fitted model consists of, as one immutable value."""

import dataclasses
import functools
from typing import Any

import numpy as np

from siita_jax.backend.compilation import bucket
from siita_jax.learners.estimator import Axes, Estimator, Observations, Time
from siita_jax.learners.kinds import Kind
from siita_jax.model.answering import simple_answers
from siita_jax.model.check.blend import Blend
from siita_jax.model.check.verdict import Verdict
from siita_jax.model.habits import Habits
from siita_jax.model.lookalikes import Lookalikes, pairs_of
from siita_jax.tables.entries.ledger import Ledger
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.typed import calendar, units


def axes_of(schema: Schema, constant_feature: bool = False) -> Axes:
    """Spare columns in the side matrices let new categories arrive without a new compilation."""
    features = tuple(len(mode.side.features) if mode.side else 0 for mode in schema.modes)
    side = [
        mode.side and mode.side.for_rows(mode.ids, bucket(count, 32), constant_feature)
        for mode, count in zip(schema.modes, features)
    ]
    time = None
    if schema.time is not None:
        mode = schema.modes[schema.time]
        periods, unit, days = mode.periods, str(mode.unit), {}
        if mode.calendar:
            periods = calendar.on_the_clock(periods, unit, mode.clock_zone)
            days = calendar.special_days(periods, unit, mode.holidays)
        time = Time(schema.time, periods, units.length(unit), bool(mode.calendar), days)
    return Axes(schema.shape, side, features, time, tuple(name in schema.categories for name in schema.covariates))


@dataclasses.dataclass(frozen=True)
class Memory:
    """Every row that a model has learned, with its value as given; or None, once they pass `limit`.

    The last `pending` have been learned in one pass since the latest refit.
    """

    limit: int
    pending: int = 0
    rows: Observations | None = None


@dataclasses.dataclass(frozen=True)
class Contents:
    """`history` has a record per table learned. A model without a `memory` learns in one pass, a period to a step."""

    schema: Schema
    estimator: Estimator
    memory: Memory | None = None
    step_rows: int | None = None
    history: tuple[dict[str, Any], ...] = ()
    ledger: Ledger = dataclasses.field(default_factory=Ledger)
    verdict: Verdict | None = None

    @property
    def kind(self) -> Kind:
        return self.estimator.kind

    @property
    def method(self) -> str:
        return self.estimator.recipe.method

    @property
    def steps(self) -> int:
        return int(self.estimator.state.layout.steps)

    @property
    def value_range(self) -> tuple[float, float]:
        return min(table["lowest"] for table in self.history), max(table["highest"] for table in self.history)

    def replace(self, **changes: Any) -> "Contents":
        return dataclasses.replace(self, **changes)

    def with_kind(self, kind: Kind) -> "Contents":
        return self.replace(estimator=self.estimator.replace(kind=kind))

    def observations(self, records: np.ndarray) -> Observations:
        """A table's records, with their values as given and their weights around 1."""
        weights = records["weight"].prod(1) / self.kind.weight_unit
        return Observations(records["indices"], records["value"], weights, records["covariates"])

    def encoded(self, rows: Observations) -> Observations:
        return rows._replace(values=self.kind.numbers(rows.values))

    @property
    def blend(self) -> Blend:
        return self.verdict.blend if self.verdict else Blend()

    @functools.cached_property
    def simple_answers(self) -> Any:
        """Made from the remembered rows, and only if they are needed."""
        if self.estimator.is_series:
            return simple_answers(self.estimator, None)
        if not (self.blend.names - set(self.estimator.parts) and self.memory and self.memory.rows):
            return None
        rows = self.encoded(self.memory.rows)
        is_sane = np.abs(rows.values - np.median(rows.values)) <= (self.kind.reach or np.inf)
        return simple_answers(self.estimator, rows.only(is_sane))

    @functools.cached_property
    def habits(self) -> Habits | None:
        """A model from before the check has none, and so answers as it always did."""
        if not (self.estimator.is_series and self.verdict and self.simple_answers) or self.kind.is_chance:
            return None
        readings, kind, rows = self.simple_answers, self.kind, self.memory and self.memory.rows
        if rows and readings.rises.any():  # A meter's readings have more digits than the estimator's float32 keeps.
            readings, kind = simple_answers(self.estimator, rows), Kind()
        return Habits(readings, kind, self.schema.kind == "real")

    @functools.cached_property
    def lookalikes(self) -> Lookalikes | None:
        if not (self.verdict and self.verdict.ridge and self.memory and self.memory.rows):
            return None
        axes, pair = self.estimator.axes, list(self.verdict.ridge.pair)
        return Lookalikes(self.verdict.ridge, pairs_of(self.memory.rows, axes.shape, pair), axes.side[pair[1]])

    def remembered(self) -> Observations | None:
        """The rows that the estimator's own state holds, with their values as the table had them."""
        if (rows := self.estimator.remembered()) is None:
            return None
        return rows._replace(values=self.kind.values(rows.values))

    def grown(self, schema: Schema) -> "Contents":
        """The same model, with rows for the ids and features of a larger schema."""
        axes = axes_of(schema, self.estimator.needs_constant_feature)
        return self.replace(schema=schema, estimator=self.estimator.grown(axes))

    def asked_about(self, schema: Schema) -> "Contents":
        """`grown`, for a schema that only has more ids. What was made from the memory then need not be made again."""
        if schema.shape == self.schema.shape:
            return self
        grown, names = (
            self.grown(schema),
            ["lookalikes", *["simple_answers", "habits"] * (self.kind.name != "implicit")],
        )
        vars(grown).update({name: getattr(self, name) for name in names})
        return grown
