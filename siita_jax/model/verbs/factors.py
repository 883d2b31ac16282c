"""A model's factors, and the ids of a mode that behave most like a given one."""

from typing import Any

import numpy as np
import polars as pl

from siita_jax.algebra.ranking import top
from siita_jax.errors import InputError
from siita_jax.evaluation.simple import OFFSETS
from siita_jax.learners.base import Decomposition
from siita_jax.model.check.blend import MODEL
from siita_jax.model.contents import Contents
from siita_jax.model.verbs.prediction import row_of
from siita_jax.tables.cells.frames import labelled


def _with_offsets(contents: Contents, core: np.ndarray, factors: list[np.ndarray]) -> Decomposition:
    """Leaning toward the simple answer adds two columns to each factor: a constant, and the offsets."""
    weights, plain, order = contents.blend.knots[0].weights, contents.simple_answers, core.ndim
    own = weights.get(MODEL, 0)
    core = np.pad(own * core, (0, 2))
    core[(-2,) * order] = (1 - own) * (plain.mean + contents.kind.offset)
    core[tuple(np.eye(order, dtype=int) - 2)] = weights.get(OFFSETS, 0)
    columns = zip(factors, plain.offsets)
    return core, [np.column_stack([f, np.ones(len(f)), np.pad(o, (0, len(f) - len(o)))]) for f, o in columns]


def tucker(contents: Contents) -> Decomposition:
    """A model of series has its offset in its factors already."""
    core, factors = contents.estimator.tucker()
    core = core.astype(np.float64)
    core.flat[0] += 0 if contents.estimator.is_series else contents.kind.offset
    factors = [factor.astype(np.float64) for factor in factors]
    if contents.estimator.is_series or contents.kind.is_chance or contents.simple_answers is None:
        return core, factors
    return _with_offsets(contents, core, factors)


def similar(contents: Contents, number: int, wanted: Any, k: int) -> pl.DataFrame:
    if k < 1:
        raise InputError(f"k must be at least 1; got {k}.")
    mode = contents.schema.modes[number]
    row, (rows, metric) = row_of(mode, wanted), contents.estimator.profiles(number)
    lengths = np.sqrt(np.maximum((rows @ metric * rows).sum(1), 1e-300))
    cosines = (rows @ (metric @ rows[row]) / lengths / lengths[row]).clip(-1, 1)
    cosines[row] = -np.inf
    best = top(cosines[None], k)[0][: len(rows) - 1]
    ranks, found = pl.Series("rank", 1 + np.arange(len(best))), pl.Series("similarity", cosines[best])
    return labelled([ranks, *mode.named(mode.ids.gather(best)), found])
