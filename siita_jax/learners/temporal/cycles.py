"""Periods, and the random effect that each phase of one has."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from siita_jax.algebra.kalman import bridge
from siita_jax.backend.arrays import is_certain, running_max, xp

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


def bridged(effects: Float[Array, "rows phases"], is_seen: Bool[Array, "rows phases"]) -> Float[Array, "rows phases"]:
    """Where a phase has no readings, its effect follows the nearest on each side that have some.

    The effects are a Gaussian chain round the period, with the correlation that neighbouring phases show.
    """
    if is_certain(is_seen.all()):
        return effects
    count, known = effects.shape[1], xp.where(is_seen, effects, 0)
    following, is_pair = xp.roll(known, -1, 1), is_seen & xp.roll(is_seen, -1, 1)
    kept = xp.clip(2 * (known * following).sum() / ((is_pair * (known**2 + following**2)).sum() + 1e-12), 1e-3, 0.999)

    def before(table: Array, seen: Array) -> tuple[Array, Array]:
        places = xp.where(seen, xp.arange(count, dtype=np.int32), -2 * count)
        latest = xp.maximum(running_max(places), places.max(1, keepdims=True) - count)
        distance = (xp.arange(count) - latest).astype(table.dtype)
        return xp.take_along_axis(table, latest % count, 1), kept ** xp.maximum(distance, 1)

    left, right = before(known, is_seen), [part[:, ::-1] for part in before(known[:, ::-1], is_seen[:, ::-1])]
    from_left, from_right, _ = bridge(left[1], right[1])
    return xp.where(is_seen, effects, from_left * left[0] + from_right * right[0])


def effect_variance(precision: Array, information: Array, variance: Array) -> Array:
    """MacKay's rule: the effects' squares, over the number of them that the data determines."""
    mean, fit_variance = effect(precision, information, variance)
    return ((mean**2).sum() + 1e-6) / ((fit_variance * precision).sum() + 1e-3)
