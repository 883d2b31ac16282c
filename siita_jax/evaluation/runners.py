"""What a trial asks of a method. `learners.py`, `models.py` and `references.py` each answer for their own."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.evaluation.protocol import HELD, TRAIN, Protocol, Split
from siita_jax.evaluation.timing import timed
from siita_jax.tasks.task import Scorer


class Learned(abc.ABC):
    """A method that has learned some of the entries. `rows` are positions among all of them."""

    @abc.abstractmethod
    def update(self, rows: np.ndarray) -> None: ...

    @abc.abstractmethod
    def answers(self, rows: np.ndarray) -> pl.DataFrame:
        """The `prediction`; and from a method with error bars its `std`, and the `low` and `high` of a 90% interval."""

    @abc.abstractmethod
    def scorer(self, indices: Sequence[np.ndarray], along: int) -> Scorer:
        """For ranking: `indices` has the candidates in mode `along`, and each query's row in the other modes."""


def in_turn(learned: Learned, part: np.ndarray) -> Iterator[np.ndarray]:
    """The rows to predict, a part at a time. Those of a turn are learned before the next part comes."""
    asked, last = np.flatnonzero(part >= HELD), part.max()
    asked = asked[np.argsort(part[asked], kind="stable")]
    for rows in np.split(asked, 1 + np.flatnonzero(np.diff(part[asked]))):
        yield rows
        if HELD < part[rows[0]] < last:
            learned.update(rows)


def error_sums(errors: np.ndarray) -> list[float]:
    return [len(errors), errors @ errors, np.abs(errors).sum()]


class Runner(abc.ABC):
    """One method with its options, under one protocol."""

    has_steps = True  # Whether it learns in the protocol's steps.

    @abc.abstractmethod
    def fit(self, split: Split) -> tuple[Learned, np.ndarray]:
        """Learn the training entries, or raise `DivergenceError`.

        The second result has a column for each step: the count of the held-out entries so far, the sum of their squared
        errors, and that of their absolute ones.
        """

    @abc.abstractmethod
    def timings(self, split: Split) -> dict[str, Any]:
        """`compile_seconds`; and for learning alone, the warm `fit_seconds` and `step_seconds`."""


class StepByStep(Runner):
    """For a method that starts from the rows of the first step, and is updated with those of each later one."""

    def __init__(self, protocol: Protocol, steps: np.ndarray) -> None:
        self.protocol, self._steps = protocol, steps
        self._timings: dict[str, Any] = {}

    @abc.abstractmethod
    def started(self, rows: np.ndarray, seed: int) -> Learned: ...

    def fit(self, split: Split) -> tuple[Learned, np.ndarray]:
        train, held = (np.flatnonzero(split.part == own) for own in (TRAIN, HELD))
        first, count = self._steps[train].min(), self._steps.max() + 1
        sums, (seconds, compiling), steps = np.zeros((3, count)), np.zeros((2, count)), self._steps[train]
        learned, seconds[first], compiling[first] = timed(self.started, train[steps == first], split.seed)
        for step in range(first, count):
            if step > first and len(rows := train[steps == step]):
                _, seconds[step], compiling[step] = timed(learned.update, rows)
            if not self.protocol.is_ranked and len(rows := held[self._steps[held] <= step]):
                sums[:, step] = error_sums(
                    learned.answers(rows)["prediction"].to_numpy() - self.protocol.data.values[rows]
                )
        if not self._timings and (split.part <= HELD).all():
            self._timings = {"fit_seconds": seconds.sum(), "step_seconds": seconds.tolist()}
            self._timings["compile_seconds"] = compiling.sum()
        return learned, sums

    def timings(self, split: Split) -> dict[str, Any]:
        """Those of its first fit."""
        if not self._timings:
            self.fit(split)
        return self._timings
