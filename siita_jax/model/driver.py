"""The ways in which rows reach a model's predictor."""

from collections.abc import Sequence

import jax

from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.training import Training
from siita_jax.tasks.stacking import Stack

Devices = Sequence[jax.Device] | None


def learn(model: Contents, steps: Sequence[Observations], devices: Devices, batch_seed: int | None = None) -> Contents:
    """New ids first get their scales, since every part needs the values as numbers."""
    for step in steps:
        model = model.with_estimator(kind=model.encoding.rescaled(step, afresh=False))
    return model.predictor.update(model, steps, Training(devices, model.estimator.effort, batch_seed=batch_seed))


def refitted(model: Contents, given: Observations, devices: Devices) -> Contents:
    """Learn these rows again."""
    return model.predictor.refit(model, given, Training(devices, model.estimator.effort))


def relearned(model: Contents, rows: Observations, pending: int, devices: Devices) -> Contents:
    """As if the memory had always held these rows. The last `pending` came by updates, and are learned so again."""
    model = model.replace(following=None, stack=Stack())
    assert model.memory is not None
    if model.memory.retired or not model.verdict or pending >= rows.size:
        whole = model if model.memory.retired else model.replace(verdict=None)
        return refitted(whole.with_memory(rows=rows, pending=0), rows, devices)
    settled, steps = rows.only(slice(rows.size - pending)), model.steps + 1
    checked = settled.only(slice(model.verdict.rows))
    model = refitted(model.replace(verdict=None).with_memory(rows=settled, pending=0), checked, devices)
    model = refitted(model, settled, devices) if settled.size > checked.size else model
    model = learn(model, [rows.only(slice(settled.size, None))], devices) if pending else model
    return model.with_steps(steps)
