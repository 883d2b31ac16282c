"""A model's memory: new rows are learned at once, and all the remembered ones again when a refit is due."""

from collections.abc import Sequence

import numpy as np

from siita_jax.learners import replay
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents, Memory
from siita_jax.model.parts.survey import with_shifts
from siita_jax.model.parts.wrapper import Wrapper
from siita_jax.model.training import Training
from siita_jax.tables.reading import log
from siita_jax.tasks import repeats

_QUICK_LOOK, _LOOKS = 2**15, 64  # A larger memory is searched for shifts only so often while it doubles.


def _kept(model: Contents, rows: Observations, limit: int) -> np.ndarray:
    """Which rows stay in a full memory. Series keep whole periods. Of other old rows, the spent ones leave first."""
    leaving = rows.size - replay.kept_of(limit)
    if model.is_of_series:
        periods = model.axes.keys(rows.indices)[:, -1]
        return periods > np.partition(periods, leaving - 1)[leaving - 1]
    older, is_spent = rows.only(slice(rows.size - limit // 2)), np.zeros(rows.size, bool)
    is_spent[: older.size] = model.estimator.is_spent(model.encoding.encoded(older))
    kept = np.ones(rows.size, bool)
    kept[np.argsort(~is_spent, kind="stable")[:leaving]] = False
    return kept


def _is_due(model: Contents, memory: Memory, rows: Observations, pending: int) -> bool:
    # A new row may complete a sum, whose earlier part was learned as if it were the whole.
    completes_a_sum = model.task.adds_up and not model.task.rows_add_up and repeats.has_repeats(rows)
    is_last_chance = not memory.retired and rows.size > memory.limit  # To learn every row together.
    schedule, stride = model.estimator.schedule, rows.size // _LOOKS if rows.size > _QUICK_LOOK else 1
    if schedule.is_due(rows.size if completes_a_sum or is_last_chance else pending, rows.size, memory.retired):
        return True
    looks = pending // stride > memory.pending // stride and schedule.is_due(rows.size, rows.size, memory.retired)
    return bool(looks) and with_shifts(model, rows) is not model.axes


class Replayed(Wrapper):
    """A model with a memory takes one step at a time. Without this part, it learns each row once."""

    def _within(self, model: Contents, limit: int) -> Contents:
        """With at most `limit` rows in the memory."""
        memory, rows = model.memory, model.remembered
        if memory is None or rows is None or rows.size <= limit:
            return model
        if memory.limit and not memory.retired:
            log.info(
                "The memory of %s entries is full. Older entries stay learned, but can no longer be corrected. To keep "
                "more, fit with a larger --memory.",
                f"{memory.limit:,}",
            )
        if not (memory.limit or model.is_of_series):
            return model.with_memory(rows=None, retired=memory.retired + rows.size)
        leaving, staying = rows.only(~(kept := _kept(model, rows, limit))), rows.only(kept)
        return self.retire(model, leaving).with_memory(rows=staying, retired=memory.retired + leaving.size)

    def refit(self, model: Contents, given: Observations, training: Training) -> Contents:
        assert model.memory is not None
        after = self.inner.refit(model, model.task.completed(given, [given]), training)
        return self._within(after.with_steps(model.steps + 1), model.memory.limit)

    def update(self, model: Contents, steps: Sequence[Observations], training: Training) -> Contents:
        if model.memory is None:
            return self.inner.update(model, steps, training)
        (new,), number = steps, model.steps
        model = self._within(model, model.memory.block_rows - new.size)
        memory = model.memory
        assert memory is not None
        rows, pending = (memory.rows and memory.rows.then(new)) if number else new, memory.pending + new.size
        is_due = rows is not None and _is_due(model, memory, rows, pending)
        if number or not is_due:
            may_wait = is_due and not (memory.retired and model.estimator.needs_every_update)
            model = self.inner.update(model, [model.completed(new, new)], training._replace(refit_follows=may_wait))
        if rows and is_due:
            return self.refit(model.with_memory(rows=rows, pending=0).with_steps(number), rows, training)
        return self._within(model.with_memory(rows=rows, pending=pending, made=memory.made), memory.limit)
