"""The one driver of every estimator. It encodes the values, and owns the repeats, the wild values and the memory.

New rows are learned at once, and everything again when an eighth of the memory is new.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from siita_jax.backend.entries import Entries
from siita_jax.learners import kinds
from siita_jax.learners.base import Learner, State
from siita_jax.learners.estimator import Observations
from siita_jax.model import repeats, transforms, wild
from siita_jax.model.contents import Contents
from siita_jax.streams.drivers import run_promptly
from siita_jax.streams.stream import Stream
from siita_jax.tables.entries import events
from siita_jax.tables.reading import log

_GROWTH = 8  # All refits together then cost about nine fits.
_MORE_INDEPENDENT = 1.25  # If the repeats prove to be worth this much more than was assumed, the fit is repeated.
_MOST_TO_CALIBRATE = 2**16  # Over a thousand readings to each bin.


class _Training(NamedTuple):
    devices: Sequence[Any] | None

    def run(self, learner: Learner, state: State, steps: Sequence[Entries], side: Any) -> State:
        return run_promptly(learner, state, Stream.from_steps(steps), side, self.devices)[0]

    def note(self, message: str) -> None:
        log.info("%s", message)


def encoded(contents: Contents, rows: Observations) -> Observations:
    return rows._replace(values=contents.kind.numbers(rows.values))


def _noise(contents: Contents, rows: Observations) -> np.ndarray | float:
    """The variance that the model leaves to each row or, if it has no error bars, that of all the values."""
    if contents.estimator.learner.predict_std is None:
        return float(rows.values.var())
    return contents.estimator.predict(rows).std ** 2


def _fitted(contents: Contents, rows: Observations, training: _Training) -> Contents:
    if contents.kind.name == "implicit":
        rows = repeats.added_up(rows)
    contents = contents.with_kind(transforms.first_guess(contents, rows))
    contents, rows = wild.tamed_by_each_other(contents, encoded(contents, rows))
    has_repeats = repeats.has_repeats(rows)
    weighted = repeats.discounted(rows, float(rows.values.var())) if has_repeats else rows
    contents = contents.replace(estimator=contents.estimator.fit(weighted, training))
    if has_repeats:
        again = repeats.discounted(rows, _noise(contents, rows))
        if again.weights.sum() > _MORE_INDEPENDENT * weighted.weights.sum():
            contents = contents.replace(estimator=contents.estimator.fit(again, training))
    if contents.kind.name == "binary" and contents.estimator.is_series:
        some = weighted.only(slice(None, None, weighted.size // _MOST_TO_CALIBRATE + 1))
        means = contents.estimator.predict_without_each(some).mean
        contents = contents.with_kind(kinds.calibrated(contents.kind, means, some.values))
    return contents


def _updated(contents: Contents, rows: Observations, training: _Training) -> Contents:
    rows = repeats.added_up(rows) if contents.kind.name == "implicit" else rows
    rows = wild.tamed_by_the_model(contents, encoded(contents, rows))
    rows = repeats.discounted(rows, _noise(contents, rows)) if repeats.has_repeats(rows) else rows
    return contents.replace(estimator=contents.estimator.update([rows], training))


def remembering(contents: Contents, rows: Observations | None, pending: int) -> Contents:
    assert contents.memory is not None
    if rows is not None and rows.size > (limit := contents.memory.limit):
        if limit:
            log.info("The entries have passed the memory of %s, so they will not all be learned again.", f"{limit:,}")
        rows = None
    return contents.replace(memory=dataclasses.replace(contents.memory, rows=rows, pending=pending))


def refitted(contents: Contents, rows: Observations, devices: Any) -> Contents:
    """Learn these rows afresh, and remember them."""
    steps, contents = np.int32(contents.steps + 1), _fitted(contents, rows, _Training(devices))
    return remembering(contents.replace(estimator=contents.estimator.with_layout(steps=steps)), rows, 0)


def block_rows(contents: Contents) -> int:
    """The most rows that a model with a memory learns at once."""
    assert contents.memory is not None
    return max(contents.memory.limit, events.BATCH_ROWS)


def learn(contents: Contents, steps: Sequence[Observations], devices: Any) -> Contents:
    """A model with a memory takes one step at a time."""
    memory, training = contents.memory, _Training(devices)
    if memory is None:
        steps = [wild.tamed_by_the_model(contents, encoded(contents, step)) for step in steps]
        return contents.replace(estimator=contents.estimator.update(steps, training))
    (new,) = steps
    if not contents.steps:
        return refitted(contents, new, devices)
    rows, pending = memory.rows and memory.rows.then(new), memory.pending + new.size
    if rows and _GROWTH * (pending + 1) > rows.size and rows.size <= block_rows(contents):
        return refitted(contents, rows, devices)
    contents = remembering(contents, rows, pending)
    del rows, memory  # If they have passed the limit, learning needs their space.
    return _updated(contents, new, training)
