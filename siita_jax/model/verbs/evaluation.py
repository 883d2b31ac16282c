"""The default on held-out rows of a table, beside the simple answers. Its task picks the rows and measures."""

import dataclasses
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from siita_jax.errors import InputError
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.learners.recipes import estimator_of
from siita_jax.model.model import Model, answers_to
from siita_jax.model.verbs import prediction, recommendation
from siita_jax.streams.drivers import VALIDATION_SHARE
from siita_jax.tables.entries.events import Events
from siita_jax.tables.entries.panels import Cells
from siita_jax.tables.entries.tidying import tidied
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tasks import choosing, kinds, measures
from siita_jax.tasks.axes import axes_of
from siita_jax.tasks.splits import TRAIN
from siita_jax.tasks.task import Scorer, Scores, Task, Test


def _as_table(schema: Schema, rows: Observations) -> dict[str, Any]:
    ids = [mode.ids.gather(index) for mode, index in zip(schema.modes, rows.indices.T)]
    table = Cells(schema, ids, rows.values, rows.covariates, 1 + np.arange(rows.size)).as_table()
    return table | {"data": table["data"].with_columns(**{schema.weight: rows.weights} if schema.weight else {})}


class _Tested(NamedTuple):
    """The model has numbered the ids in its own way, so it is asked by their names in the whole table's `schema`."""

    model: Model
    schema: Schema

    def predict(self, cells: Observations) -> dict[str, np.ndarray]:
        interval = measures.INTERVAL if self.model._contents.estimator.has_std else None
        return answers_to(self.model, _as_table(self.schema, cells), interval)

    def scorer(self, rows: Sequence[np.ndarray], along: int) -> Scorer:
        ids = [mode.ids.gather(index) for mode, index in zip(self.schema.modes, rows)]
        return recommendation.scorer(*prediction.locate(self.model._contents, ids), along)

    def update(self, rows: Observations) -> None:
        self.model.update(**_as_table(self.schema, rows))


@dataclasses.dataclass(frozen=True)
class Table:
    task: Task
    rows: Observations

    @classmethod
    def read(cls, shaped: Shaped, method: str | None = None) -> "Table":
        """For the task of `method`, or else for that of its kind of values."""
        with tempfile.TemporaryDirectory() as scratch:
            events = Events(tidied(shaped), Path(scratch))
            (records,) = events.blocks(events.count)
        rows = Observations(records["indices"], records["value"], records["weight"].prod(1), records["covariates"])
        kind = events.schema.kind or kinds.guessed(events.kinds, events.lowest, events.highest, rows.values)
        family = estimator_of(method or choosing.for_kind(kind))
        task = choosing.TASKS[family.task](events.schema, axes_of(events.schema), Kind(kind))
        return cls(dataclasses.replace(task, axes=task.surveyed(rows)), rows)

    def scores(self, test: Test, validation: bool = False, **options: Any) -> tuple[int, Scores]:
        """The number of held-out rows, and the scores of `Model.fit` with these options. Too small a table has none.

        With `validation`, the test rows are dropped, and a tenth of the others takes their place.
        """
        if (split := self.task.test_split(self.rows, test)) is None:
            return 0, {}
        schema, train = self.task.schema, self.rows.only(split.part == TRAIN)
        if train.size in (0, self.rows.size):
            raise InputError(f"The table has too few rows to hold out {test.share:.0%} of them.")
        if validation:
            tenth = test._replace(share=VALIDATION_SHARE, seed=(test.seed[0], ~test.seed[1] % 2**32))
            return Table(self.task, train).scores(tenth, **options)
        named = zip(("users", "items"), self.task.axes.roles)
        options |= {role: schema.modes[n].name for role, n in named if n != schema.time} | schema.as_arguments()
        options["seed"] = test.seed[0]
        model = Model.fit(**_as_table(schema, train), **options)
        return self.rows.size - train.size, self.task.scores(_Tested(model, schema), self.rows, split, test)
