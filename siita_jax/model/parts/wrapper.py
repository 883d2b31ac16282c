"""What the parts share."""

import dataclasses
from collections.abc import Sequence

from siita_jax.learners.estimator import Belief
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents, Predictor
from siita_jax.model.training import Training


@dataclasses.dataclass(frozen=True)
class Wrapper:
    """A `Predictor` that leaves everything to the `inner` one. A part overrides only what it changes."""

    inner: Predictor

    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        return self.inner.fit(model, given, training)

    def finish(self, model: Contents, given: Observations, training: Training) -> Contents:
        return self.inner.finish(model, given, training)

    def refit(self, model: Contents, given: Observations, training: Training) -> Contents:
        return self.inner.refit(model, given, training)

    def update(self, model: Contents, steps: Sequence[Observations], training: Training) -> Contents:
        return self.inner.update(model, steps, training)

    def retire(self, model: Contents, given: Observations) -> Contents:
        return self.inner.retire(model, given)

    def predict(self, model: Contents, cells: Observations, with_std: bool) -> Belief:
        return self.inner.predict(model, cells, with_std)


def has_part(predictor: Predictor, part: type[Wrapper]) -> bool:
    return isinstance(predictor, part) or (isinstance(predictor, Wrapper) and has_part(predictor.inner, part))
