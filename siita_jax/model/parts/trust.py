"""Stray values count for little or nothing."""

from collections.abc import Sequence

import numpy as np

from siita_jax.learners.observations import Observations
from siita_jax.learners.search import HASTY
from siita_jax.model.contents import Contents
from siita_jax.model.parts.wrapper import Wrapper
from siita_jax.model.training import Training
from siita_jax.tasks import trust


def _of_pilot(model: Contents, given: Observations, training: Training) -> np.ndarray:
    return trust.of_pilot(model.task, model.estimator, given, Training(training.devices, HASTY))


class Trusted(Wrapper):
    """An update is weighed by the model as it stands. A refit is weighed by a quick pilot, which no past can bias."""

    def refit(self, model: Contents, given: Observations, training: Training) -> Contents:
        model = self.inner.refit(model, given := trust.weighed(given, _of_pilot(model, given, training)), training)
        return model.with_estimator(kind=trust.with_reach(model.task, given, is_whole=True))

    def update(self, model: Contents, steps: Sequence[Observations], training: Training) -> Contents:
        if model.steps:
            shares = [trust.of_update(model.task, model.estimator, step) for step in steps]
        else:
            found = _of_pilot(model, Observations(*map(np.concatenate, zip(*steps))), training)
            shares = np.split(found, np.cumsum([step.size for step in steps]))
        for step in (steps := list(map(trust.weighed, steps, shares))):
            if step.size:
                model = model.with_estimator(kind=trust.with_reach(model.task, step, is_whole=False))
        return self.inner.update(model, steps, training)

    def retire(self, model: Contents, given: Observations) -> Contents:
        return self.inner.retire(model, model.weighed(given))
