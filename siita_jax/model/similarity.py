"""The ids of a mode that behave most like a given one."""

from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.evaluation.ranking import top
from siita_jax.model.contents import EVENT_METHODS, Contents
from siita_jax.model.decomposition import components, tucker
from siita_jax.model.prediction import row_of
from siita_jax.tables.cells.frames import labelled


def _profiles(contents: Contents, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows u and a matrix G such that u·G·v sums the products of two ids' values, levels aside, over all cells."""
    order = len(contents.schema.modes)
    if contents.recipe.method in ("bayesian", *EVENT_METHODS):
        factors = [components(contents, n).astype(float) for n in range(order)]
        own, metric = factors.pop(mode), np.prod([factor.T @ factor / len(factor) for factor in factors], 0)
        if contents.kind.name == "implicit":
            return own, metric
        level = np.prod([factor.mean(0) for factor in factors], 0)  # Offsets make up for any shift of the factors.
        return own - own.mean(0), metric - np.outer(level, level)
    core, factors = tucker(contents)
    weighted, others = core, [n for n in range(order) if n != mode]
    for n in others:
        factor = factors[n] - factors[n].mean(0) * (n == contents.schema.time)
        weighted = np.moveaxis(np.tensordot(weighted, factor.T @ factor, (n, 0)), -1, n)
    return factors[mode], np.tensordot(core, weighted, (others, others))


def similar(contents: Contents, number: int, wanted: Any, k: int) -> pl.DataFrame:
    if k < 1:
        raise InputError(f"k must be at least 1; got {k}.")
    mode = contents.schema.modes[number]
    row, (rows, metric) = row_of(mode, wanted), _profiles(contents, number)
    lengths = np.sqrt(np.maximum((rows @ metric * rows).sum(1), 1e-300))
    cosines = (rows @ (metric @ rows[row]) / lengths / lengths[row]).clip(-1, 1)
    cosines[row] = -np.inf
    best = top(cosines[None], k)[0][: len(rows) - 1]
    ranks, found = pl.Series("rank", 1 + np.arange(len(best))), pl.Series("similarity", cosines[best])
    return labelled([ranks, *mode.named(mode.ids.gather(best)), found])
