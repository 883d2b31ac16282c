"""Rows u and a metric G, such that u·G·v sums the products of two ids' values over all cells, levels aside."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Profiles(NamedTuple):
    rows: Float[np.ndarray, "rows rank"]
    metric: Float[np.ndarray, "rank rank"]


def of_components(factors: Sequence[np.ndarray], mode: int, has_offsets: bool) -> Profiles:
    """For a model with a diagonal core. Offsets make up for any shift of its factors, so those are centred."""
    others = [factor.astype(float) for factor in factors]
    own, metric = others.pop(mode), np.prod([factor.T @ factor / len(factor) for factor in others], 0)
    if not has_offsets:
        return Profiles(own, metric)
    level = np.prod([factor.mean(0) for factor in others], 0)
    return Profiles(own - own.mean(0), metric - np.outer(level, level))


def of_tucker(core: np.ndarray, factors: Sequence[np.ndarray], mode: int, time_mode: int | None) -> Profiles:
    weighted, others = core.astype(float), [n for n in range(len(factors)) if n != mode]
    for n in others:
        factor = factors[n].astype(float) - factors[n].mean(0) * (n == time_mode)
        weighted = np.moveaxis(np.tensordot(weighted, factor.T @ factor, (n, 0)), -1, n)
    return Profiles(factors[mode].astype(float), np.tensordot(core, weighted, (others, others)))
