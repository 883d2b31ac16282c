"""Joint draws of a model's values, and totals over them.

Each cell's draws have the mean and the standard deviation that `predict` gives. The learner's posterior says how
they move together.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl
import scipy

from siita_jax import limits
from siita_jax.algebra import draws
from siita_jax.algebra.process import Process
from siita_jax.backend.arrays import float_type, pad_rows
from siita_jax.backend.compilation import bucket, compiled
from siita_jax.errors import InputError
from siita_jax.learners.base import threefry_key
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.verbs import prediction
from siita_jax.tables.cells.frames import concatenated, labelled
from siita_jax.tables.entries.panels import joined, read_piece
from siita_jax.tables.modes import bounds
from siita_jax.tables.modes.schema import ModeReader
from siita_jax.tables.reading import Reading
from siita_jax.tasks import nearby

_PIECE, _DRAWN_AT_ONCE = 2**13, 2**23  # Cells, each of which brings some matrices; and numbers.
_standard_scores, _outcomes = (compiled(own, static_argnums=(2, 3)) for own in (draws.standard_scores, draws.outcomes))


class Asked(NamedTuple):
    """`contents` has a row for each of the cells' ids."""

    contents: Contents
    cells: Observations
    columns: list[pl.Series]
    mean: np.ndarray
    std: np.ndarray


def asked(contents: Contents, source: Any, reading: Reading, columns: Sequence[str] = ()) -> Asked:
    """The cells of a table, with some of its `columns` as they are written."""
    if not contents.estimator.has_std:
        raise InputError(f"{contents.estimator.name} has no error bars, so it gives no draws. Use the default method.")
    schema, names = contents.schema, [*(mode.name for mode in contents.schema.modes), *contents.schema.covariates]
    table, places = schema.open(source, reading, names)
    if not (pieces := list(table.pieces())):
        raise InputError(f"{table.name} has no rows.")
    readers = [ModeReader(mode, reading) for mode in schema.modes], schema.covariate_readers(reading, table.marks)
    cells = joined(
        [read_piece(schema, *readers, [own[n] for n in places], np.zeros(len(own[0].data))) for own in pieces]
    )
    grown, rows = prediction.locate(contents, cells.ids)
    indices = np.stack(rows, 1)
    found = grown.in_units(indices, prediction.believed(grown, indices, cells.covariates))
    kept = [concatenated([own[table.find(name)].data for own in pieces]).alias(name) for name in columns]
    return Asked(
        grown, grown.completed(Observations.at(indices, cells.covariates)), kept, found["prediction"], found["std"]
    )


def _errors(contents: Contents, cells: Observations) -> draws.Errors:
    prior, known = contents.estimator.axes.nearby, contents.aids.known
    errors = (
        nearby.errors(contents.schema, Process(*prior), known.rows) if prior and known else contents.estimator.errors
    )
    pieces = [errors(cells.only(slice(first, first + _PIECE))) for first in range(0, cells.size, _PIECE)]
    found = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
    return jax.tree.map(lambda own: own.astype(float_type()) if own.dtype.kind == "f" else own, found)


def _above_zero(level: np.ndarray) -> np.ndarray:
    """The mean of max(level + z, 0), for a standard normal z."""
    return level * scipy.special.ndtr(level) + np.exp(-(level**2) / 2) / np.sqrt(2 * np.pi)


def _censored(mean: np.ndarray, std: np.ndarray, scores: np.ndarray, left: np.ndarray) -> np.ndarray:
    """A Gaussian that is 0 wherever it would be negative, and then has this mean and this standard deviation."""
    levels = np.linspace(-5, 8, 521)
    first = _above_zero(levels)
    ratios = first / np.sqrt(scipy.special.ndtr(levels) + levels * first - first**2)
    level = np.where(mean > ratios[-1] * std, mean / std, np.interp(mean / std, ratios, levels))
    return mean / _above_zero(level) * (left := left + 1e-9) * _above_zero((level + scores) / left)


def _values(own: Asked, scores: np.ndarray, left: np.ndarray) -> np.ndarray:
    """From standard scores. `left` is the standard deviation of the part of each that is to be averaged out."""
    contents, mean, std = own.contents, own.mean, own.std + 1e-30
    values = mean + std * scores
    if contents.value_range[0] >= 0 and contents.schema.kind != "real":
        size = np.maximum(mean, 1e-30)
        if contents.kind.transform == "log":
            variance = np.log1p((std / size) ** 2)
            amounts = size * np.exp(np.sqrt(variance) * scores - variance * (1 - left**2) / 2)
        else:
            amounts = _censored(size, std, scores, left)
        values = np.where(mean > 0, amounts, np.where(mean < 0, values, 0))
    low, high = bounds.of_cells(contents.schema, own.cells.indices) if contents.schema.bounds else (np.nan, np.nan)
    return np.fmin(np.fmax(values, low), high)


def _batches(own: Asked, count: int, noise: bool, seed: int) -> Iterator[np.ndarray]:
    """Each is some draws × all the cells. The programs get few sizes, so that they are reused."""
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"The number of draws must be a whole number from 1; got {count}.")
    errors, size, capacity = _errors(own.contents, own.cells), own.cells.size, bucket(own.cells.size)
    at_once = min(256, max(_DRAWN_AT_ONCE // capacity, 1))
    padded, chances = jax.tree.map(functools.partial(pad_rows, rows=capacity, mode="edge"), (errors, own.mean))
    left = (
        np.zeros(size)
        if noise or errors.noise is None
        else np.sqrt(errors.noise / (errors.noise + errors.variance + 1e-30))
    )
    for first in range(0, count, at_once):
        key, wanted = jax.random.fold_in(threefry_key(seed), first), np.s_[: count - first, :size]
        if own.contents.kind.is_chance:
            yield np.asarray(_outcomes(key, padded, at_once, noise, chances), float)[wanted]
        else:
            yield _values(own, np.asarray(_standard_scores(key, padded, at_once, noise), float)[wanted], left)


def sample(own: Asked, count: int, noise: bool, seed: int) -> np.ndarray:
    limits.check_memory(4 * own.cells.size * count if isinstance(count, int) else 0)
    return np.vstack(list(_batches(own, count, bool(noise), seed)))


def totals(own: Asked, interval: float, above: float | None, count: int, noise: bool, seed: int) -> pl.DataFrame:
    """A row for each combination of the `columns`, in the order in which they first occur."""
    prediction.check_interval(None, interval)
    keys = pl.DataFrame({str(n): column for n, column in enumerate(own.columns)} or {"all": np.zeros(own.cells.size)})
    numbered = keys.with_row_index("row").select(pl.col("row").first().over(keys.columns))["row"].to_numpy()
    first, group = np.unique(numbered, return_inverse=True)
    adding = scipy.sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    sums = np.hstack([adding @ batch.T for batch in _batches(own, count, bool(noise), seed)])
    low, high = np.quantile(sums, [(1 - interval) / 2, (1 + interval) / 2], axis=1)
    found = {"cells": np.bincount(group), "prediction": adding @ own.mean, "std": sums.std(1), "low": low, "high": high}
    found |= {} if above is None else {"chance_above": (sums > above).mean(1)}
    return labelled([*(column.gather(first) for column in own.columns), *map(pl.Series, found, found.values())])
