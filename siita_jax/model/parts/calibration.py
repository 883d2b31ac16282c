"""Chances that come true as often as they say, and intervals that hold as many values as they should."""

import numpy as np

from siita_jax.learners import kinds
from siita_jax.learners.estimator import MODEL, Belief, SeriesEstimator
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.parts.wrapper import Wrapper
from siita_jax.model.training import Training
from siita_jax.tasks.held_out import HeldValues

_MOST_READINGS = 2**16  # Over a thousand to each bin of the chances.
_NARROWEST = 0.5  # The least factor on the model's own standard deviations.


def _by_all_readings(model: Contents, given: Observations) -> Contents:
    """Rare events in series need more rows than the check holds out, so each is predicted without itself."""
    if not (model.kind.is_chance and isinstance(model.estimator, SeriesEstimator)):
        return model
    some = (rows := given.only(given.weights > 0)).only(slice(None, None, rows.size // _MOST_READINGS + 1))
    means = model.estimator.without_each(some).mean
    return model.with_estimator(kind=kinds.calibrated(model.kind, means, some.values, some.weights))


class Calibrated(Wrapper):
    """For yes-or-no values: a rising map from the inner predictor's means to chances."""

    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        model = self.inner.fit(model, given, training)
        if training.split is None:
            return _by_all_readings(model, given)
        if model.is_of_series or not (model.kind.is_chance and isinstance(held := model.held_out, HeldValues)):
            return model
        means = held.blended(model.blend).mean
        return model.with_estimator(kind=kinds.sharpened(model.kind, means, held.given.values, held.given.weights))

    def finish(self, model: Contents, given: Observations, training: Training) -> Contents:
        return _by_all_readings(self.inner.finish(model, given, training), given)

    def refit(self, model: Contents, given: Observations, training: Training) -> Contents:
        return _by_all_readings(self.inner.refit(model, given, training), given)

    def predict(self, model: Contents, cells: Observations, with_std: bool) -> Belief:
        belief = self.inner.predict(model, cells, with_std)
        return Belief(*model.kind.moments(*belief, True)) if model.kind.knots else belief


class Widened(Wrapper):
    """A factor on the standard deviations for each situation, from a quantile of the held-out errors."""

    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        model = self.inner.fit(model, given, training)
        held = model.held_out
        return model.with_verdict(blend=held.widened(model.blend)) if isinstance(held, HeldValues) else model

    def finish(self, model: Contents, given: Observations, training: Training) -> Contents:
        """A model of cells whose bands were far too wide had not settled. It now learns on, and narrows them itself."""
        model = self.inner.finish(model, given, training)
        if model.is_of_series:
            return model
        knots = (k._replace(width=max(k.width, _NARROWEST * (list(k.weights) == [MODEL]))) for k in model.blend.knots)
        return model.with_verdict(blend=model.blend._replace(knots=tuple(knots)))

    def predict(self, model: Contents, cells: Observations, with_std: bool) -> Belief:
        mean, std = self.inner.predict(model, cells, with_std)
        return Belief(mean, std * (model.blend.widths(model.situation(cells)) if np.any(std) else 1))
