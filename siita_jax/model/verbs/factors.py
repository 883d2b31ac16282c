"""A model's factors, and the ids of a mode that behave most like a given one."""

from typing import Any

import numpy as np
import polars as pl

from siita_jax.algebra.ranking import top
from siita_jax.errors import InputError
from siita_jax.learners.base import Decomposition
from siita_jax.model.contents import Contents
from siita_jax.model.verbs.prediction import row_of
from siita_jax.tables.cells.frames import labelled


def tucker(contents: Contents) -> Decomposition:
    core, factors = contents.task.tucker(contents.estimator, contents.blend, lambda: contents.aids)
    return core.astype(np.float64), [factor.astype(np.float64) for factor in factors]


def similar(contents: Contents, number: int, wanted: Any, k: int) -> pl.DataFrame:
    if k < 1:
        raise InputError(f"k must be at least 1; got {k}.")
    mode = contents.schema.modes[number]
    row, (rows, metric) = row_of(mode, wanted), contents.estimator.components(number).profiles
    lengths = np.sqrt(np.maximum((rows @ metric * rows).sum(1), 1e-300))
    cosines = (rows @ (metric @ rows[row]) / lengths / lengths[row]).clip(-1, 1)
    cosines[row] = -np.inf
    best = top(cosines[None], k)[0][: len(rows) - 1]
    ranks, found = pl.Series("rank", 1 + np.arange(len(best))), pl.Series("similarity", cosines[best])
    return labelled([ranks, *mode.named(mode.ids.gather(best)), found])
