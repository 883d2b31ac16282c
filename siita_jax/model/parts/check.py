"""The check: some rows are held out, the inner parts make their choices by them, and then they are learned too."""

import numpy as np

from siita_jax.learners.observations import Observations
from siita_jax.learners.search import HASTY
from siita_jax.model.contents import Contents
from siita_jax.model.parts.wrapper import Wrapper
from siita_jax.model.training import Training
from siita_jax.tasks.splits import chances

_HASTY_ROWS, _HASTY_SERIES = 2**16, 24  # A hasty check takes at least so many.


def _some_series(model: Contents, given: Observations) -> Observations:
    """Of a large panel, some whole series. All would have to be learned twice."""
    series = model.axes.series_of(given.indices)
    order = np.argsort(chances([np.arange(count := series.max() + 1)], model.estimator.seed))
    wanted = max(_HASTY_SERIES, count * _HASTY_ROWS // given.size)
    return given.only((order < wanted)[series]) if 2 * wanted < count else given


class Checked(Wrapper):
    """Without this part, or with too few rows, the inner ones make their cautious choices."""

    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        checked = _some_series(model, given) if model.is_of_series and training.effort <= HASTY else given
        if (split := model.task.split(checked)) is None:
            return self.inner.fit(model, given, training)
        model = self.inner.fit(model, checked, training._replace(split=split))
        return self.inner.finish(model, given, training._replace(split=split if checked is given else None))


class Scored(Wrapper):
    """Says how the answers of the inner parts do on the held-out rows."""

    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        model = self.inner.fit(model, given, training)
        return model.replace(verdict=model.held_out.verdict(model.blend, model.kind)) if model.held_out else model
