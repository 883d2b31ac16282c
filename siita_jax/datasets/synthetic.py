"""A planted tensor whose answer is known: the data set that needs no download."""

from collections.abc import Sequence

import numpy as np

from siita_jax.datasets.dataset import Dataset, even_growth

_CATEGORIES = 6


def planted(
    shape: Sequence[int] = (200, 150, 20), entries: int = 20_000, rank: int = 3, noise: float = 0.3, seed: int = 0
) -> Dataset:
    """Rating-like values from a non-negative CP model, at cells drawn with replacement.

    Each row of the first two modes belongs to a category, its one feature, and scatters around that
    category's factor. The signal has mean 3 and standard deviation 1.
    """
    random = np.random.default_rng(seed)
    indices = np.stack([random.integers(0, rows, entries, np.int32) for rows in shape], axis=1)
    terms = np.ones((entries, rank), np.float32)
    side: list[np.ndarray | None] = []
    for mode, rows in enumerate(shape):
        if mode < 2:
            category = random.integers(0, _CATEGORIES, rows)
            factor = random.random((_CATEGORIES, rank))[category] + 0.6 * random.random((rows, rank))
            side.append(np.eye(_CATEGORIES, dtype=np.float32)[category])
        else:
            factor = 1 + 0.5 * random.random((rows, rank))
            side.append(None)
        terms *= factor.astype(np.float32)[indices[:, mode]]
    signal = terms.sum(axis=1, dtype=np.float64)
    values = 3 + (signal - signal.mean()) / signal.std() + noise * random.standard_normal(entries)
    modes = ("user", "item", "time", *(f"mode{n}" for n in range(3, len(shape))))[: len(shape)]
    increment = even_growth(shape, 10)
    categories = tuple(f"category {n}" for n in range(_CATEGORIES))
    titles = tuple(f"item {n}" for n in range(shape[1]))
    return Dataset(
        "synthetic", modes, tuple(shape), indices, values, tuple(side), increment, increment, None, categories, titles
    )
