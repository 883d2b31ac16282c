"""A model's factors, and the ids of a mode that behave most like a given one."""

from typing import Any

import numpy as np
import polars as pl

from siita_jax.algebra.ranking import top
from siita_jax.errors import InputError
from siita_jax.learners.base import Decomposition
from siita_jax.learners.offsets import OFFSETS, Offsets
from siita_jax.learners.scales import Scales
from siita_jax.model.contents import Contents
from siita_jax.model.verbs.prediction import row_of
from siita_jax.tables.cells.frames import labelled


def _with_offsets(contents: Contents, core: np.ndarray, factors: list[np.ndarray]) -> Decomposition:
    """A blend with the simple answer adds two columns to each factor: a constant, and the offsets."""
    if contents.kind.is_chance or (plain := contents.aids.simple) is None:
        return core, factors
    weights, order = contents.blend.knots[0].weights, core.ndim
    own = 1 - sum(weights.get(name, 0) for name in Offsets.names)
    core = np.pad(own * core, (0, 2))
    core[(-2,) * order] = (1 - own) * (plain.mean + contents.kind.offset)
    core[tuple(np.eye(order, dtype=int) - 2)] = weights.get(OFFSETS, 0)
    columns = zip(factors, plain.offsets)
    return core, [np.column_stack([f, np.ones(len(f)), np.pad(o, (0, len(f) - len(o)))]) for f, o in columns]


def _with_scales(scales: Scales, core: np.ndarray, factors: list[np.ndarray]) -> Decomposition:
    """Scales add a column to each factor: the centres, or a constant."""
    if scales.mode is None or not scales.spreads:
        return core, factors
    centres, spreads = scales.at(np.arange(len(factors[scales.mode]))[:, None].repeat(core.ndim, 1))
    core, wider = np.pad(core, (0, 1)), [np.c_[factor, np.ones(len(factor))] for factor in factors]
    core[(-1,) * core.ndim], wider[scales.mode] = 1, np.c_[factors[scales.mode] * np.c_[spreads], centres]
    return core, wider


def tucker(contents: Contents) -> Decomposition:
    core, factors = contents.estimator.tucker()
    if contents.task.is_followed:
        core, factors = _with_scales(contents.kind.scales, *_with_offsets(contents, core, factors))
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
