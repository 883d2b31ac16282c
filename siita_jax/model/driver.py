"""The one driver of every estimator. It encodes the values, and owns the repeats, the wild values, the memory
and the check.

New rows are learned at once, and everything again when an eighth of the memory is new.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from siita_jax.learners import kinds
from siita_jax.learners.estimator import Observations
from siita_jax.model import repeats, wild
from siita_jax.model.check import review
from siita_jax.model.contents import Contents
from siita_jax.model.training import Training
from siita_jax.tables.entries import events
from siita_jax.tables.reading import log

_GROWTH = 8  # All refits together then cost about nine fits.
_MORE_INDEPENDENT = 1.25  # If the repeats prove to be worth this much more than was assumed, the fit is repeated.
_MOST_TO_CALIBRATE = 2**16  # Over a thousand readings to each bin.


def _adds_up(contents: Contents) -> bool:
    return contents.kind.name == "implicit" or contents.schema.habits.get("repeats") == "sum"


def _noise(contents: Contents, rows: Observations) -> np.ndarray | float:
    """The variance that the model leaves to each value or, if it has no error bars, that of all the values."""
    if contents.estimator.learner.predict_std is None or contents.kind.is_chance:
        return float(rows.values.var())
    return contents.kind.moments(*contents.estimator.predict(rows), False)[1] ** 2


def _again(contents: Contents, given: Observations, training: Training) -> Contents:
    contents, rows = wild.tamed_by_each_other(contents, contents.encoded(given))
    return contents.replace(estimator=contents.estimator.refit(rows, training))


def _fitted(contents: Contents, given: Observations, training: Training) -> Contents:
    """The choices are reviewed whenever the table has doubled."""
    given = repeats.added_up(given) if _adds_up(contents) else given
    has_repeats = contents.kind.name != "implicit" and repeats.has_repeats(given)
    rows = repeats.discounted(given, float(given.values.var())) if has_repeats else given
    if contents.verdict is not None and contents.verdict.scores and rows.size < 2 * contents.verdict.rows:
        contents = _again(
            contents, repeats.discounted(given, _noise(contents, given)) if has_repeats else rows, training
        )
    else:
        contents = review.reviewed(contents, rows, training)
        again = repeats.discounted(given, _noise(contents, given)) if has_repeats else rows
        if again.weights.sum() > _MORE_INDEPENDENT * rows.weights.sum():
            contents = review.reviewed(contents, again, training)
        log.info("Check: %s", contents.verdict)
    if contents.kind.name == "binary" and contents.estimator.is_series:  # Rare ones need more rows than are held out.
        some = rows.only(slice(None, None, rows.size // _MOST_TO_CALIBRATE + 1))
        means = contents.estimator.predict_without_each(some).mean
        contents = contents.with_kind(kinds.calibrated(contents.kind, means, some.values))
    return contents


def _updated(contents: Contents, rows: Observations, training: Training) -> Contents:
    if contents.kind.name == "implicit":
        rows = repeats.added_up(rows)
    elif repeats.has_repeats(rows):
        rows = repeats.discounted(rows, _noise(contents, rows))
    rows = wild.tamed_by_the_model(contents, contents.encoded(rows))
    return contents.replace(estimator=contents.estimator.update([rows], training))


def remembering(contents: Contents, rows: Observations | None, pending: int) -> Contents:
    assert contents.memory is not None
    if rows is not None and rows.size > (limit := contents.memory.limit):
        if limit:
            log.info("The entries have passed the memory of %s, so they will not all be learned again.", f"{limit:,}")
        rows = None
    return contents.replace(memory=dataclasses.replace(contents.memory, rows=rows, pending=pending))


def refitted(contents: Contents, rows: Observations, devices: Any) -> Contents:
    """Learn these rows again, and remember them."""
    steps, contents = np.int32(contents.steps + 1), _fitted(contents, rows, Training(devices))
    return remembering(contents.replace(estimator=contents.estimator.with_layout(steps=steps)), rows, 0)


def block_rows(contents: Contents) -> int:
    """The most rows that a model with a memory learns at once."""
    assert contents.memory is not None
    return max(contents.memory.limit, events.BATCH_ROWS)


def learn(contents: Contents, steps: Sequence[Observations], devices: Any) -> Contents:
    """A model with a memory takes one step at a time."""
    memory, training = contents.memory, Training(devices)
    if memory is None:
        steps = [wild.tamed_by_the_model(contents, contents.encoded(step)) for step in steps]
        return contents.replace(estimator=contents.estimator.update(steps, training))
    (new,) = steps
    if not contents.steps:
        return refitted(contents, new, devices)
    rows, pending = memory.rows and memory.rows.then(new), memory.pending + new.size
    completes_a_sum = rows and contents.kind.name != "implicit" and _adds_up(contents) and repeats.has_repeats(rows)
    if rows and (completes_a_sum or _GROWTH * (pending + 1) > rows.size) and rows.size <= block_rows(contents):
        return refitted(contents, rows, devices)
    contents = remembering(contents, rows, pending)
    del rows, memory  # If they have passed the limit, learning needs their space.
    return _updated(contents, new, training)
