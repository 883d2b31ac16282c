"""The readings that a model finds most surprising."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from siita_jax.backend.keys import groups
from siita_jax.errors import InputError
from siita_jax.learners.estimator import MODEL, Belief, SeriesEstimator
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.training import Training
from siita_jax.model.verbs import correction, prediction
from siita_jax.tables.cells.frames import labelled
from siita_jax.tables.entries.panels import read_pieces
from siita_jax.tables.modes.shapes import shape_of
from siita_jax.tables.reading import Reading, quietly
from siita_jax.tasks import answering
from siita_jax.tasks.series import runs


def _without_each(estimator: SeriesEstimator, rows: Observations, learned: Observations | None) -> Belief:
    both = rows.then(learned) if learned else rows
    reading = groups(np.column_stack([both.indices, both.values.astype(np.float32).view(np.int32)]))
    is_learned, found = np.isin(reading[: rows.size], reading[rows.size :]), np.zeros((2, rows.size))
    found[:, is_learned] = estimator.without_each(rows.only(is_learned))
    found[:, ~is_learned] = estimator.predict(rows.only(~is_learned))[MODEL]
    return Belief(*found)


def _judged(contents: Contents, rows: Observations, learned: Observations | None) -> tuple[Belief, np.ndarray]:
    own = contents.estimator
    belief = _without_each(own, rows, learned) if isinstance(own, SeriesEstimator) else own.predict(rows)[MODEL]
    return belief, contents.kind.surprise(rows.values, *belief)


def _without_runs(
    contents: Contents, rows: Observations, learned: Observations | None, surprise: np.ndarray, k: int
) -> tuple[Contents, Observations] | None:
    """The model, learned again without the runs that would make the list; and the rows that it has then learned."""
    if learned is None or contents.series is None or not rows.size:
        return None
    suspects = runs.suspects(contents.task.places(rows.indices), surprise, np.sort(np.abs(surprise))[-k:][0])
    if not len(suspects) or not (is_gone := correction.matches(learned, rows.indices[suspects])[0]).any():
        return None
    learned = learned.only(~is_gone)
    estimator = contents.estimator.refit(contents.completed(learned), Training(None, contents.estimator.effort))
    return contents.replace(estimator=estimator), learned


def _ranked(contents: Contents, given: Observations, remembered: Observations | None, k: int) -> pl.DataFrame:
    task, values = contents.task, given.values
    rows, learned = task.encoding.encoded(contents.completed(given)), remembered and task.encoding.encoded(remembered)
    belief, surprise = _judged(contents, rows, learned)
    with quietly():
        if cleaned := _without_runs(contents, rows, learned, surprise, k):
            belief, surprise = _judged(cleaned[0], rows, cleaned[1])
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
        raise InputError(f"{contents.estimator.name} has no error bars to judge readings by. Use the default method.")
    remembered = contents.remembered and contents.task.merged(contents.remembered)
    learned = remembered and contents.weighed(remembered)
    if source is None:
        if remembered is None or contents.series is None:
            raise InputError("The model remembers no series. Give it a table of readings to judge, with --data.")
        return _ranked(contents, remembered, learned, k)
    found = pl.concat(_of_table(contents, source, learned, k, reading))
    return found.sort(pl.nth(-1).abs(), descending=True, maintain_order=True).head(k)
