"""What the rows show before any fit: their likeliest transform, periods, roles and lasting shifts of level."""

from siita_jax.backend.keys import in_order
from siita_jax.learners.observations import Axes, Observations
from siita_jax.model.contents import Contents
from siita_jax.model.parts.transform import encodings
from siita_jax.model.parts.wrapper import Wrapper
from siita_jax.model.training import Training
from siita_jax.tasks.series import shifts


def with_shifts(model: Contents, given: Observations) -> Axes:
    return shifts.axes_with(model.task, given) if model.is_of_series else model.axes


class Surveyed(Wrapper):
    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        if model.is_of_series:  # The check sorts and searches, which is far quicker in the order of the keys.
            given = given.only(in_order(model.axes.keys(given.indices)))
        model = model.with_estimator(kind=encodings(model, given)[0])
        axes = model.task.surveyed(model.encoding.encoded(given), model.estimator.options.get("periods"))
        model = model.with_estimator(axes=axes)
        return self.inner.fit(model.with_estimator(axes=with_shifts(model, given)), given, training)

    def refit(self, model: Contents, given: Observations, training: Training) -> Contents:
        kind = model.encoding.rescaled(given, afresh=not (model.memory and model.memory.retired))
        return self.inner.refit(model.with_estimator(kind=kind, axes=with_shifts(model, given)), given, training)
