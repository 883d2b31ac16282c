"""Seeded splits that keep the repeats of a cell together."""

import numpy as np

from siita_jax.errors import InputError


def cell_numbers(indices: np.ndarray) -> np.ndarray:
    """Number the distinct cells from 0, without forming a flat index that could overflow."""
    order = np.lexsort(indices.T[::-1])
    numbers = np.zeros(len(indices), np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(indices[order], axis=0).any(axis=1))
    return numbers


def hold_out(cells: np.ndarray, share: float, seed: tuple[int, ...]) -> np.ndarray:
    """Mark the entries of a random `share` of the distinct `cells`."""
    if not 0 < share < 1:
        raise InputError(f"The share of entries held out must lie between 0 and 1; got {share}.")
    present = np.flatnonzero(np.bincount(cells))
    if len(present) < 2:
        raise InputError("There are too few distinct cells to hold any out.")
    count = min(max(round(share * len(present)), 1), len(present) - 1)
    held = np.zeros(present[-1] + 1, bool)
    held[np.random.default_rng(seed).permutation(present)[:count]] = True
    return held[cells]
