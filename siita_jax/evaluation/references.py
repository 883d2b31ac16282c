"""The simple answers that `evaluate` scores beside a method."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from siita_jax.evaluation.protocol import Protocol
from siita_jax.evaluation.runners import Learned, Runner, StepByStep
from siita_jax.tasks.blend import Z
from siita_jax.tasks.events.popularity import PAIRS, Lately, Pairs
from siita_jax.tasks.series.neighbours import LAST_PERIOD, LINES, Neighbours
from siita_jax.tasks.task import Scorer

MEAN = "mean"


class _Simple(Learned):
    def __init__(self, protocol: Protocol, name: str, rows: np.ndarray) -> None:
        self._protocol, self._name, self._known = protocol, name, rows

    def update(self, rows: np.ndarray) -> None:
        self._known = np.append(self._known, rows)

    def answers(self, rows: np.ndarray) -> pl.DataFrame:
        protocol, values = self._protocol, self._protocol.data.values[self._known]
        if self._name == MEAN:
            mean, std = values.mean(), values.std()
            found = {"prediction": mean, "std": std, "low": mean - Z * std, "high": mean + Z * std}
            return pl.DataFrame({name: np.full(len(rows), own, float) for name, own in found.items()})
        known = Neighbours(protocol.keys[self._known], values, protocol.axes.cycles[-1:])
        return pl.DataFrame({"prediction": known.predictions([self._name], protocol.keys[rows])[self._name]})

    def scorer(self, indices: Sequence[np.ndarray], along: int) -> Scorer:
        protocol, axes = self._protocol, self._protocol.axes
        rows = protocol.rows(known := self._known[protocol.data.values[self._known] > 0])
        if self._name == PAIRS:
            return Pairs(rows, axes.shape, axes.roles).scorer(PAIRS, indices, along)
        return Lately(rows, axes.shape, axes.roles, protocol.keys[known, -1]).scorer(self._name, indices, along)


class _SimpleRunner(StepByStep):
    def __init__(self, protocol: Protocol, name: str) -> None:
        self._name, self.has_steps = name, name == MEAN
        super().__init__(protocol, protocol.steps * self.has_steps)

    def started(self, rows: np.ndarray, seed: int) -> Learned:
        return _Simple(self.protocol, self._name, rows)


def references(protocol: Protocol) -> dict[str, Runner]:
    """By the names under which they are shown. "The last period" repeats the longest one."""
    if protocol.is_of_series:
        names = {LINES: LINES} | ({"last period": LAST_PERIOD} if protocol.axes.cycles else {})
    elif not protocol.is_ranked:
        names = {MEAN: MEAN}
    elif protocol.scoring != "held_out" and protocol.axes.time and len(protocol.data.shape) == 3:
        names = dict(zip(Lately.names, Lately.names))
    else:
        names = {"popularity": PAIRS}
    return {shown: _SimpleRunner(protocol, name) for shown, name in names.items()}
