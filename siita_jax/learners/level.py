"""The estimator for a table with one mode, which has nothing to factorise. Kriging gives its answers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from siita_jax.errors import InputError
from siita_jax.learners.base import Decomposition, key_of
from siita_jax.learners.estimator import Belief, Estimator, Training
from siita_jax.learners.mean import MeanState
from siita_jax.learners.observations import Axes, Observations

_ONE_CELL = 1, 1


class Level(Estimator):
    """The running mean and its standard deviation."""

    members = {MeanState: "values layout"}  # noqa: RUF012
    kinds = ("real", "count", "positive", "binary")
    is_scale_free = gains_from_refits = takes_covariates = True
    learns_in_one_pass = False

    def blank(self, sizes: Mapping[str, Any] | None = None) -> Self:
        return replace(self, state=self._learner().init(key_of(self.seed), _ONE_CELL))

    def update(self, steps: Sequence[Observations], training: Training) -> Self:
        entries = [step._replace(indices=np.zeros((step.size, 2), np.int32)).entries for step in steps]
        return replace(self, state=training.run(self._learner(), self.state, entries, None))

    def predict(self, cells: Observations, with_std: bool = True, parts: Collection[str] = ()) -> dict[str, Belief]:
        mean, variance = (np.full(cells.size, float(own)) for own in self.state.values[1:3])
        return dict.fromkeys(self.parts, Belief(mean, np.sqrt(variance)))

    def grown(self, axes: Axes) -> Self:
        return replace(self, axes=axes)

    def without(self, mode: int, row: int) -> Self:
        return self

    def tucker(self) -> Decomposition:
        raise InputError("A model of one mode has no factors.")
