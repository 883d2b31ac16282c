"""A tensor with everything needed to evaluate on it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from siita_jax.datasets.table import Table
from siita_jax.errors import InputError
from siita_jax.tables.modes.schema import Schema


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Observed cells, side information, and how the multi-aspect setting's box grows.

    `streaming_steps` gives each entry's step in the streaming setting; by default, its last index.
    `categories` and `titles` describe the rows of mode 1, for clusters.
    `folds` are published test masks, which take the place of random splits. `arrival` gives each entry's step in
    both streaming settings. `source` is the table that the entries were read from, if any, with each row's id.
    """

    name: str
    modes: tuple[str, ...]
    shape: tuple[int, ...]
    indices: np.ndarray
    values: np.ndarray
    side: tuple[Any, ...]
    start: tuple[int, ...]
    increment: tuple[int, ...]
    streaming_steps: np.ndarray | None = None
    categories: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    folds: tuple[np.ndarray, ...] = ()
    arrival: np.ndarray | None = None
    source: tuple[Table, Schema] | None = dataclasses.field(default=None, repr=False)

    def steps(self, setting: str) -> np.ndarray:
        """The step, from 0, at which each entry arrives."""
        if setting == "batch":
            return np.zeros(len(self.values), np.int32)
        if self.arrival is not None:
            return np.asarray(self.arrival)
        if setting == "streaming":
            return self.indices[:, -1] if self.streaming_steps is None else self.streaming_steps
        beyond_start = np.maximum(self.indices + 1 - np.array(self.start), 0)
        return (-(-beyond_start // np.array(self.increment))).max(axis=1)

    def with_features(self, modes: Sequence[str]) -> "Dataset":
        """Keep the side information of the named modes only."""
        available = [mode for mode, features in zip(self.modes, self.side) if features is not None]
        for mode in modes:
            if mode not in available:
                raise InputError(f'{self.name} has no features for "{mode}"; it has them for {available}.')
        side = tuple(features if mode in modes else None for mode, features in zip(self.modes, self.side))
        return dataclasses.replace(self, side=side)


def even_growth(shape: Sequence[int], steps: int = 50) -> tuple[int, ...]:
    """The increment that covers every mode within `steps` steps."""
    return tuple(-(-rows // steps) for rows in shape)
