"""A `Model`'s trials. It is fitted and updated as a user would, by the table's own ids."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.datasets.table import Table
from siita_jax.evaluation.protocol import Protocol
from siita_jax.evaluation.runners import Learned, StepByStep
from siita_jax.learners.recipes import Recipe
from siita_jax.model.model import Model, answers_to
from siita_jax.model.verbs import prediction, recommendation
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.reading import quietly
from siita_jax.tasks import choosing, measures
from siita_jax.tasks.task import Scorer

AUTO = "auto"


class Fitted(Learned):
    """`schema` has the ids that the indices of a ranking stand for."""

    def __init__(self, table: Table, schema: Schema, rows: np.ndarray, **options: Any) -> None:
        self.table, self._schema = table, schema
        self.model = Model.fit(**table.rows(rows), **table.arguments | options)

    def update(self, rows: np.ndarray) -> None:
        with quietly():
            self.model.update(**self.table.rows(rows), force=True)

    def answers(self, rows: np.ndarray) -> pl.DataFrame:
        contents = self.model._contents
        interval = measures.INTERVAL if contents.estimator.has_std and not contents.kind.is_chance else None
        with quietly():
            return pl.DataFrame(answers_to(self.model, self.table.rows(rows), interval))

    def scorer(self, indices: Sequence[np.ndarray], along: int) -> Scorer:
        ids = {mode.name: mode.ids.gather(index) for mode, index in zip(self._schema.modes, indices)}
        names = [mode.name for mode in self.model._contents.schema.modes]
        located = prediction.locate(self.model._contents, [ids[name] for name in names])
        return recommendation.scorer(*located, names.index(self._schema.modes[along].name))


class ModelRunner(StepByStep):
    """One fit of all the training rows, unless the data says in which steps they arrive."""

    def __init__(self, protocol: Protocol, recipe: Recipe, devices: Sequence[Any] | None = None) -> None:
        self.has_steps = protocol.data.arrival is not None or protocol.setting == "batch"
        self.has_steps |= protocol.scoring == "prequential"
        super().__init__(protocol, protocol.steps * self.has_steps)
        schema = protocol.source[1]
        self._options = {"method": recipe.method, "devices": devices, **dict(recipe.options)}
        if recipe.method == AUTO and schema.wide and schema.time is not None:  # The rows reach it as a long table.
            self._options["method"] = choosing.FOR_SERIES
        if protocol.is_ranked:
            roles = zip(("users", "items"), protocol.axes.roles)
            self._options |= {role: schema.modes[n].name for role, n in roles if n != schema.time} | {
                "kind": "implicit"
            }

    def started(self, rows: np.ndarray, seed: int) -> Learned:
        with quietly():
            return Fitted(*self.protocol.source, rows, seed=seed, **self._options)
