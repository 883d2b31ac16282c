"""A cell's rows share some of their error, so together they are worth less than as many separate cells."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from siita_jax.learners.estimator import MODEL
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.parts.wrapper import Wrapper
from siita_jax.model.training import Training
from siita_jax.tasks import repeats

_MORE_INDEPENDENT = 1.25  # If the repeats prove to be worth this much more than was assumed, the fit is repeated.


def _discounted(model: Contents, given: Observations, is_fitted: bool) -> Contents:
    """By how alike a cell's rows are beside the noise that the estimator leaves, or else beside all the values."""
    kind = model.kind

    def moments(some: Observations) -> tuple[np.ndarray, np.ndarray]:
        if is_fitted and model.estimator.has_std:
            belief = model.encoding.unscaled(some.indices, model.estimator.predict(some)[MODEL])
            # The knots correct the chances of rows that were not learned.
            mean, std = dataclasses.replace(kind, knots=()).moments(*belief, False)
            return mean, std**2
        mean = np.average(given.values, weights=given.weights)
        variance = np.average((given.values - mean) ** 2, weights=given.weights)
        return np.full(some.size, mean), np.full(some.size, mean * (1 - mean) if kind.is_chance else variance)

    return model if model.task.adds_up else model.with_kind(discount=repeats.discount(given, kind, moments))


class Merged(Wrapper):
    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        model = _discounted(model, given, is_fitted=False)
        model = self.inner.fit(model, rows := model.task.merged(given), training)
        if not model.kind.discount[1]:
            return model
        again = (refined := _discounted(model, given, is_fitted=True)).task.merged(given)
        is_worth_more = again.weights.sum() > _MORE_INDEPENDENT * rows.weights.sum()
        return self.inner.fit(refined, again, training) if is_worth_more else model

    def refit(self, model: Contents, given: Observations, training: Training) -> Contents:
        model = _discounted(model, given, is_fitted=True)
        return self.inner.refit(model, model.task.merged(given), training)

    def update(self, model: Contents, steps: Sequence[Observations], training: Training) -> Contents:
        """In one pass, no discount has been fitted."""
        merged = [model.task.merged(step) if model.memory and step.size else step for step in steps]
        return self.inner.update(model, merged, training)

    def retire(self, model: Contents, given: Observations) -> Contents:
        return self.inner.retire(model, model.task.merged(given))
