"""Periods, and the random effect that each phase of one has."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jax import Array

from siita_jax.backend.arrays import xp

_MOST_PHASES = 2016  # A week of five-minute steps.
_WEEKS = 53  # In a year.
_LONGEST_FRACTION = 28  # A year is 1461/28 weeks.


def _remainder(numbers: Array, divisor: int) -> Array:
    """NumPy divides by a constant ten times faster than it takes the remainder."""
    return numbers - numbers // divisor * divisor


class Cycle(NamedTuple):
    """`turns` periods take `steps` steps. Each is cut into `phases`, which lie from `first` on in a table."""

    steps: int
    turns: int
    phases: int
    first: int

    @property
    def period(self) -> float:
        return self.steps / self.turns

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.phases)

    def phase(self, steps: Array) -> Array:
        within = _remainder(steps, self.steps)
        if self.turns > 1:
            within = _remainder(within * self.turns, self.steps)
        if self.phases == self.steps:
            return within
        return xp.minimum((within * (self.phases / self.steps)).astype(np.int32), self.phases - 1)


def cycles_of(periods: Sequence[float]) -> tuple[Cycle, ...]:
    """A period that is no whole number of steps, such as a year, has at most a phase per week of a year."""
    cycles: list[Cycle] = []
    for period in sorted(periods):
        ratio = Fraction(period).limit_denominator(_LONGEST_FRACTION if period < 2**20 else 1)
        phases = min(math.ceil(period), _MOST_PHASES if ratio.denominator == 1 else _WEEKS)
        cycles.append(Cycle(ratio.numerator, ratio.denominator, phases, all_phases(cycles)))
    return tuple(cycles)


def all_phases(cycles: Sequence[Cycle]) -> int:
    return sum(cycle.phases for cycle in cycles)


def effect(precision: Array, information: Array, variance: Array) -> tuple[Array, Array]:
    """The posterior mean and variance of an effect whose prior is N(0, variance)."""
    fit_variance = variance / (1 + variance * precision)
    return fit_variance * information, fit_variance


def effect_variance(precision: Array, information: Array, variance: Array) -> Array:
    """MacKay's rule: the effects' squares, over the number of them that the data determines."""
    mean, fit_variance = effect(precision, information, variance)
    return ((mean**2).sum() + 1e-6) / ((fit_variance * precision).sum() + 1e-3)
