"""The readings that a model finds most surprising."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.model import prediction, series
from siita_jax.model.contents import Contents
from siita_jax.model.prediction import Belief
from siita_jax.streams import temporal_jobs
from siita_jax.tables.cells.frames import labelled
from siita_jax.tables.entries.panels import read_pieces
from siita_jax.tables.reading import Reading


def _ranked(contents: Contents, ids: list[pl.Series], values: np.ndarray, belief: Belief, k: int) -> pl.DataFrame:
    mean, std = contents.kind.moments(*belief, True) if contents.kind.is_chance else belief
    surprise = (contents.numbers(values) - mean) / np.maximum(std, 1e-30)
    top = np.argsort(-np.abs(surprise), kind="stable")[:k]
    answers = prediction.answers(contents, Belief(belief.mean[top], belief.std[top]))
    columns = [mode.labels(column.gather(top)) for mode, column in zip(contents.schema.modes, ids)]
    numeric = {contents.schema.value: values[top]}, answers, {"surprise": surprise[top]}
    return labelled([*columns, *(pl.Series(name, column) for part in numeric for name, column in part.items())])


def _of_memory(contents: Contents, k: int) -> pl.DataFrame:
    if contents.coding is None or not contents.state.memory.count:
        raise InputError("The model remembers no series. Give it a table of readings to judge, with --data.")
    keys, numbers, *_ = temporal_jobs.remembered(contents.state)
    belief = Belief(
        *temporal_jobs.without_itself(contents.settings, contents.state, np.arange(len(keys)), contents.device_side)
    )
    top = np.argsort(-np.abs(numbers - belief.mean) / np.maximum(belief.std, 1e-30), kind="stable")[:k]
    values = series.values_of(contents, numbers[top])
    return _ranked(contents, series.ids_of(contents, keys[top]), values, Belief(belief.mean[top], belief.std[top]), k)


def _remembered_at(contents: Contents, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each reading's position in the memory, or −1."""
    held_keys, held, *_ = temporal_jobs.remembered(contents.state)

    def frame(keys: np.ndarray, numbers: np.ndarray) -> pl.DataFrame:
        return pl.DataFrame(keys.astype(np.int32), orient="row").with_columns(number=numbers.astype(held.dtype))

    wanted = frame(keys, series.numbers_of(contents, values))
    memory = frame(held_keys, held).with_row_index("position").unique(wanted.columns)
    found = wanted.join(memory, on=wanted.columns, how="left", maintain_order="left")
    return found["position"].cast(pl.Int64).fill_null(-1).to_numpy()


def _of_table(contents: Contents, source: Any, k: int, reading: Reading) -> Iterator[pl.DataFrame]:
    for piece in read_pieces(source, contents.schema, reading):
        piece = piece.only(~np.isnan(piece.values))
        grown, rows = prediction.locate(contents, piece.ids)
        indices = np.stack(rows, 1)
        belief = prediction.believed(grown, indices, piece.covariates)
        if grown.coding is not None:
            positions = _remembered_at(grown, series.coded(grown, indices, piece.covariates)[0], piece.values)
            held = positions >= 0
            if held.any():
                judged = temporal_jobs.without_itself(grown.settings, grown.state, positions[held], grown.device_side)
                belief.mean[held], belief.std[held] = judged
        yield _ranked(grown, piece.ids, piece.values, belief, k)


def outliers(contents: Contents, source: Any, k: int, reading: Reading) -> pl.DataFrame:
    if k < 1:
        raise InputError(f"k must be at least 1; got {k}.")
    if not prediction.has_std(contents) or contents.kind.name == "implicit":
        raise InputError(f"{contents.recipe.method} has no error bars to judge readings by. Use the default method.")
    if source is None:
        return _of_memory(contents, k)
    found = pl.concat(_of_table(contents, source, k, reading))
    return found.sort(pl.nth(-1).abs(), descending=True, maintain_order=True).head(k)
