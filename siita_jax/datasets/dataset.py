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
    """A tensor's observed entries, with its side information and the order in which the entries arrive.

    Attributes:
      name: for tables and figures.
      modes: the modes' names.
      shape: the number of rows in each mode.
      indices: the observed cells, with a row for each and a column for each mode.
      values: their values.
      side: a side matrix or None for each mode.
      start: the shape of the first box in the multi-aspect setting.
      increment: how many rows that box gains in each mode at each step.
      streaming_steps: each entry's step in the streaming setting. By default it is the entry's last index.
      categories: the names of the second mode's features, for the experiment on clusters.
      titles: the names of the second mode's rows.
      folds: published test masks, which take the place of random splits.
      arrival: each entry's step in both streaming settings, if that is given.
      source: the table that the entries were read from, if any.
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
        """Say when each entry arrives.

        Args:
          setting: "multi_aspect", "streaming" or "batch".

        Returns:
          Each entry's step from 0, as `Stream.from_labels` takes it.
        """
        if setting == "batch":
            return np.zeros(len(self.values), np.int32)
        if self.arrival is not None:
            return np.asarray(self.arrival)
        if setting == "streaming":
            return self.indices[:, -1] if self.streaming_steps is None else self.streaming_steps
        beyond_start = np.maximum(self.indices + 1 - np.array(self.start), 0)
        return (-(-beyond_start // np.array(self.increment))).max(axis=1)

    def with_features(self, modes: Sequence[str]) -> "Dataset":
        """Keep only some of the side information.

        Args:
          modes: the names of the modes that keep theirs.

        Returns:
          A new `Dataset`.
        """
        available = [mode for mode, features in zip(self.modes, self.side) if features is not None]
        for mode in modes:
            if mode not in available:
                raise InputError(f'{self.name} has no features for "{mode}"; it has them for {available}.')
        side = tuple(features if mode in modes else None for mode, features in zip(self.modes, self.side))
        return dataclasses.replace(self, side=side)


def even_growth(shape: Sequence[int], steps: int = 50) -> tuple[int, ...]:
    """The increment that covers every mode within `steps` steps."""
    return tuple(-(-rows // steps) for rows in shape)
