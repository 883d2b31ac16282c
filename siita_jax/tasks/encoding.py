"""From a table's values to a learner's numbers, and back."""

import dataclasses
from typing import NamedTuple

import numpy as np

from siita_jax.learners.estimator import Belief
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Axes, Observations
from siita_jax.learners.scales import Scales
from siita_jax.tasks.series import shifts


class Encoding(NamedTuple):
    """A value is moved to its series' latest level, goes through the kind's transform, and is scaled by its id."""

    kind: Kind
    axes: Axes

    def to_latest_level(self, indices: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The factor and the offset that these cells' values get."""
        return shifts.to_latest(self.axes.shifts, self.axes.keys(indices)) if self.axes.shifts else (1.0, 0.0)

    def levelled(self, given: Observations) -> Observations:
        if not self.axes.shifts:
            return given
        factor, offset = self.to_latest_level(given.indices)
        values = factor * given.values + offset
        return given._replace(values=values if self.kind.transform == "none" else np.maximum(values, self.kind.offset))

    def encoded(self, given: Observations) -> Observations:
        centre, spread = self.kind.scales.at(given.indices)
        return given._replace(values=(self.kind.numbers(self.levelled(given).values) - centre) / spread)

    def unscaled(self, indices: np.ndarray, belief: Belief) -> Belief:
        """In the numbers that the kind's transform gives."""
        centre, spread = self.kind.scales.at(indices)
        return Belief(centre + spread * belief.mean, spread * belief.std)

    def decoded(self, indices: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        factor, offset = self.to_latest_level(indices)
        numbers = self.unscaled(indices, Belief(numbers, numbers)).mean
        return (self.kind.decoded(numbers) + self.kind.offset - offset) / factor

    def rescaled(self, given: Observations, afresh: bool) -> Kind:
        """If ids have scales of their own, with those of the new ones among these rows, or else of all."""
        if not (scales := self.kind.scales).spreads:
            return self.kind
        scales = (Scales(scales.mode) if afresh else scales).extended(given.indices, self.kind.numbers(given.values))
        return dataclasses.replace(self.kind, scales=scales)
