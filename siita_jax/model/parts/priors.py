"""The Gaussian-process priors over side tables and over modes that are numbers, fitted by their evidence."""

from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.parts.wrapper import Wrapper
from siita_jax.model.training import Training
from siita_jax.tasks import nearby
from siita_jax.tasks.newcomers import survey
from siita_jax.tasks.splits import TRAIN


class Informed(Wrapper):
    """Without this part, the learner gets the features as they are, and nothing is kriged from the nearest rows."""

    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        schema, has_values = model.schema, not model.task.rows_add_up
        is_kriged, bases = has_values and nearby.suits(schema), [None] * len(schema.modes)
        if is_kriged or any(mode.attributes for mode in schema.modes):
            is_known = (given.weights > 0) & (training.split is None or training.split.part == TRAIN)
            rows = model.encoding.encoded(given.only(is_known))
            if is_kriged:
                model = model.with_estimator(axes=model.axes._replace(nearby=nearby.fitted(schema, model.axes, rows)))
            bases = survey.bases(schema, rows, training.effort if has_values else None)  # type: ignore[assignment]
        return self.inner.fit(model.with_estimator(axes=model.axes_for(schema, bases)), given, training)
