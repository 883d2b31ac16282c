"""The one driver of every estimator. It owns the memory and the schedule, and asks the task about everything else.

New rows are learned at once, and the whole memory again when a refit is due.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from siita_jax.learners import replay
from siita_jax.learners.layout import with_layout
from siita_jax.learners.observations import Observations
from siita_jax.model import check
from siita_jax.model.contents import Contents
from siita_jax.model.training import Training
from siita_jax.tables.entries import events
from siita_jax.tables.reading import log
from siita_jax.tasks import repeats

_MORE_INDEPENDENT = 1.25  # If the repeats prove to be worth this much more than was assumed, the fit is repeated.


def _reviewed(contents: Contents, given: Observations, rows: Observations, training: Training) -> Contents:
    contents = check.reviewed(contents, rows, training)
    again = contents.task.merged(given, contents.estimator) if rows is not given else rows
    if again.weights.sum() > _MORE_INDEPENDENT * rows.weights.sum():
        contents = check.reviewed(contents, again, training)
    log.info("Check: %s", contents.verdict)
    return contents


def _is_to_review(contents: Contents, rows: Observations) -> bool:
    """The choices are made anew when the table has doubled, or shows another structure. That needs every row."""
    verdict, task = contents.verdict, contents.task
    if contents.memory and contents.memory.is_partial:
        return False
    if verdict is None or not verdict.scores or rows.size >= 2 * verdict.rows or contents.leftovers:
        return True
    axes = task.surveyed(task.encoded(rows), contents.estimator.options.get("periods"))
    return (axes.cycles, axes.roles) != (task.axes.cycles, task.axes.roles)


def refitted(contents: Contents, given: Observations, devices: Any) -> Contents:
    """Learn these rows again."""
    steps, training, task = np.int32(contents.steps + 1), Training.of(contents.estimator, devices), contents.task
    rows = task.merged(given := task.completed(given, [given]))
    given = rows if task.adds_up else given  # Only repeats that are discounted depend on the noise.
    if _is_to_review(contents, rows):
        contents = _reviewed(contents, given, rows, training)
    else:
        contents, numbers = check.encoded(contents, rows if rows is given else task.merged(given, contents.estimator))
        contents = contents.replace(estimator=contents.estimator.refit(numbers, training))
    kind = contents.task.calibrated(contents.estimator, rows)
    return contents.with_estimator(kind=kind, state=with_layout(contents.estimator.state, steps=steps))


def _updated(contents: Contents, steps: Sequence[Observations], devices: Any) -> Contents:
    encoded = []
    for step in steps:
        contents, rows = check.encoded(contents, step, is_whole=False)
        encoded.append(rows)
    return contents.replace(estimator=contents.estimator.update(encoded, Training.of(contents.estimator, devices)))


def _within(contents: Contents, limit: int) -> Contents:
    """With at most `limit` rows in the memory."""
    memory, rows = contents.memory, contents.remembered
    if memory is None or rows is None or rows.size <= limit:
        return contents
    if memory.limit and not memory.retired:
        log.info(
            "The entries have passed the memory of %s, so they will not all be learned again.", f"{memory.limit:,}"
        )
    if (kept := contents.task.kept(rows, limit)) is None:
        return contents.with_memory(rows=None, retired=memory.retired + rows.size)
    contents = contents.replace(estimator=contents.estimator.retired(leaving := rows.only(~kept)))
    return contents.with_memory(rows=rows.only(kept), retired=memory.retired + leaving.size)


def block_rows(contents: Contents) -> int:
    """The most rows that a model with a memory learns at once."""
    assert contents.memory is not None
    return max(contents.memory.limit, events.BATCH_ROWS)


def learn(contents: Contents, steps: Sequence[Observations], devices: Any) -> Contents:
    """A model with a memory takes one step at a time."""
    if contents.memory is None:
        return _updated(contents, steps, devices)
    (new,), task = steps, contents.task
    contents = _within(contents, block_rows(contents) - new.size)
    memory = contents.memory
    assert memory is not None
    rows, pending = memory.rows and memory.rows.then(new) if contents.steps else new, memory.pending + new.size
    if rows and task.adds_up and not task.rows_add_up and repeats.has_repeats(rows):
        pending = rows.size  # A new row completes a sum, whose earlier part was learned as if it were the whole.
    if rows and replay.refit_is_due(pending, rows.size, memory.retired):
        contents = refitted(contents.with_memory(rows=rows, pending=0), rows, devices)
    else:
        merged = task.merged(contents.completed(new, new), contents.estimator)
        contents = _updated(contents.with_memory(rows=rows, pending=pending), [merged], devices)
    return _within(contents, memory.limit)
