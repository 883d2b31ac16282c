"""The readings that a model finds most surprising."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.learners.estimator import Belief, Observations
from siita_jax.model.contents import Contents
from siita_jax.model.verbs import prediction
from siita_jax.tables.cells.frames import labelled
from siita_jax.tables.entries.panels import read_pieces
from siita_jax.tables.modes.shapes import shape_of
from siita_jax.tables.reading import Reading


def _ranked(contents: Contents, rows: Observations, values: np.ndarray, k: int) -> pl.DataFrame:
    """`rows` has the learner's numbers, and `values` the table's."""
    belief = contents.estimator.predict_without_each(rows)
    mean, std = contents.kind.moments(*belief, True) if contents.kind.is_chance else belief
    surprise = (rows.values - mean) / np.maximum(std, 1e-30)
    top = np.argsort(-np.abs(surprise), kind="stable")[:k]
    answers = prediction.answers(contents, rows.indices[top], Belief(belief.mean[top], belief.std[top]))
    columns = [mode.labels(mode.ids.gather(index)) for mode, index in zip(contents.schema.modes, rows.indices[top].T)]
    numeric = {contents.schema.value: values[top]}, answers, {"surprise": surprise[top]}
    return labelled([*columns, *(pl.Series(name, column) for part in numeric for name, column in part.items())])


def _of_memory(contents: Contents, k: int) -> pl.DataFrame:
    rows = contents.estimator.remembered()
    if rows is None or not rows.size:
        raise InputError("The model remembers no series. Give it a table of readings to judge, with --data.")
    return _ranked(contents, rows, contents.kind.values(rows.values), k)


def _of_table(contents: Contents, source: Any, k: int, reading: Reading) -> Iterator[pl.DataFrame]:
    for piece in read_pieces(shape_of(source, dataclasses.replace(contents.schema, weight=None), reading)):
        piece = piece.only(~np.isnan(piece.values))
        grown, located = prediction.locate(contents, piece.ids)
        rows = Observations.at(np.stack(located, 1), piece.covariates)
        yield _ranked(grown, rows._replace(values=contents.kind.numbers(piece.values)), piece.values, k)


def outliers(contents: Contents, source: Any, k: int, reading: Reading) -> pl.DataFrame:
    if k < 1:
        raise InputError(f"k must be at least 1; got {k}.")
    if not contents.estimator.has_std or contents.kind.name == "implicit":
        raise InputError(f"{contents.method} has no error bars to judge readings by. Use the default method.")
    if source is None:
        return _of_memory(contents, k)
    found = pl.concat(_of_table(contents, source, k, reading))
    return found.sort(pl.nth(-1).abs(), descending=True, maintain_order=True).head(k)
