"""The estimator's parts and the simple answers, weighed by their held-out errors."""

import numpy as np

from siita_jax.learners.estimator import MODEL, Belief
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.parts.wrapper import Wrapper
from siita_jax.model.training import Training
from siita_jax.tasks import extras
from siita_jax.tasks.blend import mixed_std


class Stacked(Wrapper):
    """It asks the estimator for its parts, so it must be the innermost wrapper."""

    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        model = self.inner.fit(model, given, training)
        if training.split is None:
            return model.with_verdict(blend=model.task.unchecked)
        return model.with_verdict(blend=model.held_out.blend()) if model.held_out else model

    def retire(self, model: Contents, given: Observations) -> Contents:
        """Simple answers from a part of the cells would hold the model back, and no check could weigh them again."""
        if model.task.is_followed:
            model = model.with_verdict(blend=model.blend.without_baselines())
        return self.inner.retire(model, given)

    def predict(self, model: Contents, cells: Observations, with_std: bool) -> Belief:
        """Without the rows for a simple answer, the estimator takes its weight."""
        weights, aids = model.blend.weights(model.situation(cells)), model.aids
        beliefs, mean = model.beliefs(cells, with_std, weights), np.zeros(cells.size)
        stds = {name: belief.std for name, belief in beliefs.items() if belief.std is not None}
        for name, weight in weights.items():
            own = np.flatnonzero(weight)
            if name in extras.NAMES and aids.known and name in aids.known.answers:
                found = aids.known.answers[name](cells.only(own))
                mean[own] += weight[own] * found.mean
                if found.std is not None:
                    stds[name] = np.bincount(own, found.std, cells.size)
            elif name in beliefs or name in extras.NAMES or aids.simple is None:
                mean += weight * beliefs.get(name, beliefs[MODEL]).mean
            else:
                mean[own] += weight[own] * aids.simple.predictions([name], model.task.places(cells.indices[own]))[name]
        return Belief(mean, mixed_std(weights, stds))
