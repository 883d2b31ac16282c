"""A learner's trial as one compiled program, and a split as the streams that it takes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from siita_jax.backend.compilation import bucket
from siita_jax.backend.entries import Entries
from siita_jax.evaluation.protocol import HELD, TRAIN, Protocol, Split
from siita_jax.learners.base import Info, State
from siita_jax.learners.layout import checked_entries, checked_side, new_layout
from siita_jax.learners.recipes import METHODS, Recipe
from siita_jax.streams.passes import scan_passes
from siita_jax.streams.scan import Scores, scan_stream
from siita_jax.streams.stream import Stream


class Fold(NamedTuple):
    seed: Any
    train: Stream
    test: Stream


def key_of_split(seed: Any) -> Any:
    return jax.random.fold_in(jax.random.key(seed[0]), seed[1])


class Plan(NamedTuple):
    """What shapes a trial's program. Real-valued options and the split are its arguments."""

    recipe: Recipe
    shape: tuple[int, ...]
    batch: bool
    edition: object = None  # A user's code may be edited between two runs, so each run traces it afresh.

    def start(self, knobs: dict[str, Any], seed: Any, side: Any) -> State:
        return self.recipe.build(knobs).init(key_of_split(seed), self.shape, side)

    def run(
        self, knobs: dict[str, Any], state: State, train: Stream, test: Stream, side: Any
    ) -> tuple[State, Info, Scores]:
        return (scan_passes if self.batch else scan_stream)(self.recipe.build(knobs), state, train, side, test)

    def predict(self, with_std: bool, knobs: dict[str, Any], state: State, indices: Any, side: Any) -> list[Any]:
        learner = self.recipe.build(knobs)
        return [own(state, indices, side) for own in (learner.predict, with_std and learner.predict_std) if own]


class Streams:
    """A protocol's entries cut into steps. All its splits get arrays of the same sizes, and so share one program."""

    def __init__(self, protocol: Protocol) -> None:
        self.protocol, data = protocol, protocol.data
        layout = new_layout(data.shape, data.side)
        self.side = checked_side(data.side, layout)
        self._entries = checked_entries(Entries(data.indices, data.values), layout)
        self.whole = Stream.from_labels(self._entries, protocol.steps)
        self._edition = object()
        self._can_trace = functools.cache(self._can_trace)  # type: ignore[method-assign]

    def plan(self, recipe: Recipe) -> tuple[Plan, dict[str, Any]]:
        recipe.check_serves(self.protocol.setting)
        fixed, knobs = recipe.separate()
        if knobs and recipe.method not in METHODS and not self._can_trace(fixed, tuple(knobs)):
            fixed, knobs = recipe, {}
        edition = None if recipe.method in METHODS else self._edition
        return Plan(fixed, self.protocol.data.shape, self.protocol.setting == "batch", edition), knobs

    def _one_step(self, recipe: Recipe, knobs: dict[str, Any], key: Any, entries: Entries, side: Any) -> Any:
        """All that a learner does, in a small program."""
        learner = recipe.build(knobs)
        state, _ = learner.step(learner.init(key, self.protocol.data.shape, side), entries, side)
        state = learner.rewind(state) if learner.rewind else state
        return [predict(state, entries.indices, side) for predict in (learner.predict, learner.predict_std) if predict]

    def _can_trace(self, fixed: Recipe, knobs: tuple[str, ...]) -> bool:
        """A user's constructor may branch on its options. Each of their values then needs a program of its own."""
        indices, values, _ = jax.tree.map(lambda column: column[:2], self._entries)
        small = jax.random.key(0), Entries(indices, values, np.ones_like(values)), self.side
        try:
            jax.eval_shape(functools.partial(self._one_step, fixed), dict.fromkeys(knobs, np.float32(1)), *small)
        except (TypeError, KeyError, ValueError):
            return False
        return True

    def _stream(self, chosen: np.ndarray, labels: np.ndarray, steps: int) -> Stream:
        entries = Entries(self._entries.indices[chosen], self._entries.values[chosen])
        stream = Stream.from_labels(entries, labels[chosen], steps).padded(bucket(len(chosen)))
        return dataclasses.replace(stream, longest=self.whole.longest, chunk=self.whole.chunk)

    def fold(self, split: Split) -> Fold:
        """In the batch setting, the training stream's second step is the tenth that decides when to stop."""
        train, steps = split.part == TRAIN, (self.protocol.steps, self.whole.steps)
        tenth = self.protocol.setting == "batch" and (self.protocol.tenth_of(train, (*split[:2], 2)).astype(int), 2)
        streams = self._stream(train, *tenth or steps), self._stream(split.part == HELD, *steps)
        return Fold(np.array(split[:2], np.uint32), *streams)

    def turn(self, rows: np.ndarray) -> Stream:
        """Only the steps that these entries have."""
        entries = Entries(self._entries.indices[rows], self._entries.values[rows])
        return Stream.from_labels(entries, np.unique(self.protocol.steps[rows], return_inverse=True)[1])


@functools.lru_cache(maxsize=1)
def streams_of(protocol: Protocol) -> Streams:
    return Streams(protocol)


def step_errors(infos: Info, scores: Scores) -> tuple[np.ndarray, int | None]:
    """The `Scores` of each step or pass that was made, as three rows; and the first that diverged, from 1."""
    infos, sums = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), infos), np.array(scores, np.float64)
    made = ~np.isnan(infos.loss) | (infos.diverged > 0)
    failed = (infos.diverged[made] > 0) | ~np.isfinite(sums[1, made])
    return sums[:, made], int(failed.argmax()) + 1 if failed.any() else None
