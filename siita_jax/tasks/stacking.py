"""The weights of a model's answers, by their errors on earlier updates. Each update is a fair test."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from siita_jax.learners.estimator import MODEL, Belief
from siita_jax.learners.observations import Observations
from siita_jax.tasks.blend import least, mixed_std

FILTER = "the filter"
_TRUST_IN_THE_START = 8.0  # In independent rows.
_FIRST_UPDATES = 0.5  # The start also counts as if it had been the best in so many full updates.
_UPDATES = 20  # The errors of so many full updates ago count 1/e.
_SURELY_CHANGED = 30  # If other weights would have gained this log likelihood at once, earlier errors are void.
_LARGEST_ERROR = 4.0  # In standard deviations; a larger one counts as this.
_ALIKE = 0.95  # The correlation that is assumed of two answers' errors, before any is seen side by side.


class Contenders(NamedTuple):
    """Answers for some cells, the model's first; a simple one has no `std`. Each `band` has its own weights.

    The model answers alone in band −1.
    """

    answers: Mapping[str, Belief]
    band: np.ndarray


class Stack(NamedTuple):
    """For each band, the recent sums of products of the named answers' errors. Band 0 starts from `start`."""

    start: Mapping[str, float] = {}
    names: tuple[str, ...] = ()
    products: Mapping[str, Any] = {}  # Its keys are text, as in the model's file.

    @classmethod
    def of(cls, model_loss: float, filter_loss: float) -> "Stack":
        """From the two squared errors alone."""
        shared = _ALIKE * min(model_loss, filter_loss)
        share = float((model_loss - shared) / (model_loss + filter_loss - 2 * shared + 1e-300))
        return cls({MODEL: 1 - share, FILTER: share})

    def weights(self, band: int) -> Mapping[str, float]:
        """From 0 and adding up to 1, with the least recent error."""
        start = self.start if band == 0 and self.start else {MODEL: 1.0}
        if str(band) not in self.products:
            return start
        away = np.eye(len(self.names)) - [start.get(name, 0) for name in self.names]
        gram = np.array(self.products[str(band)]) + _TRUST_IN_THE_START * (away @ away.T + 1e-3 * np.eye(len(away)))
        return dict(zip(self.names, least(gram / gram.diagonal().min()).tolist()))

    def mixed(self, found: Contenders) -> Belief:
        if len(found.answers) == 1:
            return found.answers[MODEL]
        weights = {name: np.zeros(len(found.band)) for name in found.answers}
        for band in np.unique(found.band):
            for name, weight in self.weights(band).items():
                weights[name if name in weights else MODEL] += weight * (found.band == band)
        mean = sum((weights[name] * own.mean for name, own in found.answers.items()), np.zeros(len(found.band)))
        stds = {name: own.std for name, own in found.answers.items() if own.std is not None}
        # An answer's errors enter the variance by the square of its weight.
        return Belief(mean, mixed_std({name: weight**2 for name, weight in weights.items()}, stds))

    def after(self, found: Contenders, rows: Observations, most_worth: float) -> "Stack":
        """With these errors too. An update's rows share their time, so they prove no more than `most_worth` would."""
        if len(names := tuple(found.answers)) == 1:
            return self
        (mean, std), products = self.mixed(found), dict(self.products) if names == self.names else {}
        errors = np.column_stack([own.mean - rows.values for own in found.answers.values()])
        errors /= np.maximum(np.maximum(std, np.abs(mean - rows.values) / _LARGEST_ERROR), 1e-30)[:, None]
        errors *= np.sqrt(rows.weights / rows.weights.mean())[:, None]
        for band in np.unique(found.band[found.band >= 0]):
            worth = min(len(own := errors[found.band == band]), most_worth)
            latest, weights = own.T @ own / len(own) + 1e-9 * np.eye(len(names)), self.weights(band)
            used, best = np.array([weights.get(name, 0) for name in names]), least(latest / latest.diagonal().min())
            regret = worth / 2 * np.log((used @ latest @ used + 1e-9) / (best @ latest @ best))
            kept = np.exp(-worth / most_worth / _UPDATES - np.logaddexp(0, regret - _SURELY_CHANGED))
            apart = own - (own @ used)[:, None]
            before = products.get(str(band), _FIRST_UPDATES * most_worth * apart.T @ apart / len(own))
            products[str(band)] = (kept * np.array(before) + worth * latest).tolist()
        return self._replace(names=names, products=products)
