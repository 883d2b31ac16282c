"""The readings that a model finds most surprising."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.learners.estimator import Belief
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.verbs import prediction
from siita_jax.tables.cells.frames import labelled
from siita_jax.tables.entries.panels import read_pieces
from siita_jax.tables.modes.shapes import shape_of
from siita_jax.tables.reading import Reading
from siita_jax.tasks import answering


def _ranked(contents: Contents, given: Observations, remembered: Observations | None, k: int) -> pl.DataFrame:
    task, values = contents.task, given.values
    rows = task.encoded(contents.completed(given))
    belief = Belief(*task.without_each(contents.estimator, rows, remembered and task.encoded(remembered)))
    surprise = contents.kind.surprise(rows.values, *belief)
    top = np.argsort(-np.abs(surprise), kind="stable")[:k]
    own = Belief(belief.mean[top], belief.std[top])
    answers = answering.in_units(task, contents.aids, rows.indices[top], own, contents.value_range)
    columns = [mode.labels(mode.ids.gather(index)) for mode, index in zip(contents.schema.modes, rows.indices[top].T)]
    numeric = {contents.schema.value: values[top]}, answers, {"surprise": surprise[top]}
    return labelled([*columns, *(pl.Series(name, column) for part in numeric for name, column in part.items())])


def _of_table(contents: Contents, source: Any, remembered: Any, k: int, reading: Reading) -> Iterator[pl.DataFrame]:
    for piece in read_pieces(shape_of(source, dataclasses.replace(contents.schema, weight=None), reading)):
        piece = piece.only(~np.isnan(piece.values))
        grown, located = prediction.locate(contents, piece.ids)
        rows = Observations.at(np.stack(located, 1), piece.covariates)
        yield _ranked(grown, rows._replace(values=piece.values), remembered, k)


def outliers(contents: Contents, source: Any, k: int, reading: Reading) -> pl.DataFrame:
    if k < 1:
        raise InputError(f"k must be at least 1; got {k}.")
    if not contents.estimator.has_std or contents.kind.name == "implicit":
        raise InputError(f"{contents.estimator.method} has no error bars to judge readings by. Use the default method.")
    remembered = contents.remembered and contents.task.merged(contents.remembered)
    learned = remembered and contents.weighed(remembered)
    if source is None:
        if remembered is None or contents.task.series(contents.estimator) is None:
            raise InputError("The model remembers no series. Give it a table of readings to judge, with --data.")
        return _ranked(contents, remembered, learned, k)
    found = pl.concat(_of_table(contents, source, learned, k, reading))
    return found.sort(pl.nth(-1).abs(), descending=True, maintain_order=True).head(k)
