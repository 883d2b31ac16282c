"""The one driver of every estimator. It owns the memory and the schedule, and asks the task about everything else.

New rows are learned at once, and the whole memory again when a refit is due.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from siita_jax.learners.estimator import Estimator
from siita_jax.learners.observations import Observations
from siita_jax.learners.search import HASTY
from siita_jax.model import check, following, guesses
from siita_jax.model.contents import Contents
from siita_jax.model.training import Training
from siita_jax.tables.entries import events
from siita_jax.tables.reading import log
from siita_jax.tasks import repeats, trust
from siita_jax.tasks.stacking import Stack

_MORE_INDEPENDENT = 1.25  # If the repeats prove to be worth this much more than was assumed, the fit is repeated.
_SMALL_TABLE = 2**11  # Rows. Its check costs so little, and each row tells so much, that every refit has one.
_QUICK_LOOK, _LOOKS = 2**15, 64  # A larger memory is searched for shifts only so often while it doubles.


def _discounted(contents: Contents, given: Observations, estimator: Estimator | None) -> Contents:
    return contents.with_estimator(kind=contents.task.with_discount(given, estimator))


def _checked(contents: Contents, given: Observations, training: Training) -> Contents:
    contents = _discounted(contents, given, None)
    contents = check.reviewed(contents, rows := contents.task.merged(given), training)
    if not contents.kind.discount[1]:
        return contents
    again = (refined := _discounted(contents, given, contents.estimator)).task.merged(given)
    is_worth_more = again.weights.sum() > _MORE_INDEPENDENT * rows.weights.sum()
    return check.reviewed(refined, again, training) if is_worth_more else contents


def _reviewed(contents: Contents, given: Observations, training: Training) -> Contents:
    contents = guesses.guessed_anew(contents, given).replace(course=contents.course._replace(width=1.0))
    contents = following.reviewed(contents, given, lambda own: _checked(own, given, training))
    log.info("Check: %s", contents.verdict, extra={"is_check": True})
    return contents.replace(verdict=contents.verdict and contents.verdict._replace(rows=given.size))


def _standing_alone(contents: Contents) -> Contents:
    """Simple answers from a part of the rows would hold the model back, and no later check could weigh them again."""
    return contents.replace(verdict=contents.verdict and contents.verdict._replace(blend=contents.blend.alone()))


def _is_to_review(contents: Contents, given: Observations) -> bool:
    """The choices are made anew when the table has doubled or shows another structure. That needs every row."""
    verdict, task, retired = contents.verdict, contents.task, contents.memory.retired if contents.memory else 0
    if verdict is None:
        return not (retired and contents.leftovers)
    if retired:
        return False
    if not verdict.scores or given.size >= 2 * verdict.rows or given.size < _SMALL_TABLE or contents.leftovers:
        return True
    axes = task.surveyed(task.encoded(given), contents.estimator.options.get("periods"))
    return (axes.cycles, axes.roles) != (task.axes.cycles, task.axes.roles)


def first_trust(contents: Contents, given: Observations, devices: Any) -> np.ndarray:
    """How much each row counts, whatever the model has learned so far."""
    return trust.of_pilot(contents.task, contents.estimator, given, Training(devices, HASTY))


def refitted(contents: Contents, given: Observations, devices: Any) -> Contents:
    """Learn these rows again."""
    steps, training = contents.steps + 1, Training.of(contents.estimator, devices)
    given = contents.task.completed(given, [given])
    if _is_to_review(contents, given := trust.weighed(given, first_trust(contents, given, devices))):
        contents = _reviewed(contents, given, training)
    else:
        contents = _discounted(contents, given, contents.estimator)
        contents = contents.with_estimator(
            kind=contents.task.rescaled(given, not (contents.memory and contents.memory.retired))
        )
        contents = contents.with_estimator(axes=contents.task.with_shifts(given))
        rows = contents.task.encoded(contents.task.merged(given))
        contents = contents.replace(estimator=contents.estimator.refit(rows, training))
    contents = contents.with_estimator(kind=contents.task.calibrated(contents.estimator, given))
    return contents.with_estimator(kind=contents.task.with_reach(given, is_whole=True)).with_steps(steps)


def _updated(contents: Contents, steps: Sequence[Observations], devices: Any) -> Contents:
    if not (steps := [step for step in steps if step.size]):
        return contents
    for step in steps:
        contents = contents.with_estimator(kind=contents.task.with_reach(step, is_whole=False))
    encoded = list(map(contents.task.encoded, steps))
    return contents.replace(estimator=contents.estimator.update(encoded, Training.of(contents.estimator, devices)))


def _weighed(contents: Contents, steps: Sequence[Observations], devices: Any) -> list[Observations]:
    """Steps that are about to be learned by updates."""
    if contents.steps:
        return [trust.weighed(step, trust.of_update(contents.task, contents.estimator, step)) for step in steps]
    found = first_trust(contents, Observations(*map(np.concatenate, zip(*steps))), devices)
    return list(map(trust.weighed, steps, np.split(found, np.cumsum([step.size for step in steps]))))


def _kept(contents: Contents, rows: Observations, limit: int) -> np.ndarray:
    """The task's choice, with the older half's spent rows taken as the oldest."""
    older, is_spent = rows.only(slice(rows.size - limit // 2)), np.zeros(rows.size, bool)
    is_spent[: older.size] = contents.estimator.is_spent(contents.task.encoded(older))
    if not is_spent.any():
        return contents.task.kept(rows, limit)
    order = np.argsort(~is_spent, kind="stable")
    return contents.task.kept(rows.only(order), limit)[np.argsort(order)]


def _within(contents: Contents, limit: int) -> Contents:
    """With at most `limit` rows in the memory."""
    memory, rows = contents.memory, contents.remembered
    if memory is None or rows is None or rows.size <= limit:
        return contents
    if memory.limit and not memory.retired:
        log.info(
            "The entries have passed the memory of %s, so they will not all be learned again.", f"{memory.limit:,}"
        )
    task = contents.task
    if not (memory.limit or task.needs_memory):
        return contents.with_memory(rows=None, retired=memory.retired + rows.size)
    contents = _standing_alone(contents) if task.is_followed else contents
    leaving, staying = rows.only(~(kept := _kept(contents, rows, limit))), rows.only(kept)
    estimator = contents.estimator.retired(task.encoded(task.merged(contents.weighed(leaving))))
    return contents.replace(estimator=estimator).with_memory(rows=staying, retired=memory.retired + leaving.size)


def _is_due(contents: Contents, rows: Observations, pending: int) -> bool:
    assert contents.memory is not None
    task, retired = contents.task, contents.memory.retired
    # A new row may complete a sum, whose earlier part was learned as if it were the whole.
    completes_a_sum = task.adds_up and not task.rows_add_up and repeats.has_repeats(rows)
    is_last_chance = not retired and rows.size > contents.memory.limit  # To learn every row together.
    if completes_a_sum or is_last_chance:
        pending = rows.size
    schedule, stride = contents.estimator.schedule, rows.size // _LOOKS if rows.size > _QUICK_LOOK else 1
    if schedule.is_due(pending, rows.size, retired):
        return True
    looks = pending // stride > contents.memory.pending // stride and schedule.is_due(rows.size, rows.size, retired)
    return bool(looks) and task.with_shifts(rows) is not task.axes


def block_rows(contents: Contents) -> int:
    """The most rows that a model with a memory learns at once."""
    assert contents.memory is not None
    return max(contents.memory.limit, events.BATCH_ROWS)


def learn(contents: Contents, steps: Sequence[Observations], devices: Any) -> Contents:
    """A model with a memory takes one step at a time."""
    for step in steps:
        contents = contents.with_estimator(kind=contents.task.rescaled(step, afresh=False))
    if contents.memory is None:
        return _updated(contents, _weighed(contents, steps, devices), devices)
    (new,), number = steps, contents.steps + 1
    contents = _within(contents, block_rows(contents) - new.size)
    memory = contents.memory
    assert memory is not None
    rows, pending = memory.rows and memory.rows.then(new) if contents.steps else new, memory.pending + new.size
    is_due = rows is not None and _is_due(contents, rows, pending)
    is_updated = not is_due or (memory.retired and contents.estimator.needs_every_update)
    (counted,) = _weighed(contents, [new], devices) if is_updated or contents.following else (new,)
    contents = following.learned(contents, counted)
    if is_updated and counted.size:
        merged = contents.task.merged(contents.completed(counted, new))
        contents = _updated(contents, [merged], devices)
    contents = contents.with_memory(rows=rows, pending=0 if is_due else pending, made={} if is_due else memory.made)
    if rows and is_due:
        contents = refitted(contents, rows, devices).with_steps(number)
    return _within(following.caught_up(contents, rows) if rows and rows.size > memory.limit else contents, memory.limit)


def relearned(contents: Contents, rows: Observations, pending: int, devices: Any) -> Contents:
    """As if the memory had always held these rows. The last `pending` came by updates, and are learned so again."""
    contents = contents.replace(following=None, stack=Stack())
    assert contents.memory is not None
    if contents.memory.retired or not contents.verdict or pending >= rows.size:
        whole = contents if contents.memory.retired else contents.replace(verdict=None)
        contents = refitted(whole.with_memory(rows=rows, pending=0), rows, devices)
        return _within(contents, contents.memory.limit)  # type: ignore[union-attr]
    settled, steps = rows.only(slice(rows.size - pending)), contents.steps + 1
    checked = settled.only(slice(contents.verdict.rows))
    contents = refitted(contents.replace(verdict=None), checked, devices)
    contents = refitted(contents, settled, devices) if settled.size > checked.size else contents
    contents = contents.with_memory(rows=settled, pending=0)
    contents = learn(contents, [rows.only(slice(settled.size, None))], devices) if pending else contents
    return contents.with_steps(steps)
