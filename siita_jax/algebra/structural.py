"""A structural time-series model as a sum of named components, with its Kalman filter and fixed-point smoother.

    reading = level + ar + season + noise          d level = (slope + drift)·dt + a random walk

The slope and `ar` revert to 0 at their own rates, and the drift is constant. Time is continuous, so a gap of any
length is one transition. Variances are relative to the noise's. Every array may hold many models side by side.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from siita_jax.backend.arrays import xp

LEVEL, SLOPE, DRIFT, AR = STATES = range(4)
PAIRS = [(a, b) for a in STATES for b in STATES if a <= b]
DIFFUSE = 1e4  # The variance of a first level; float32 would lose the noise beside a larger one.


class Parameters(NamedTuple):
    level_variance: Any  # Per unit of time.
    slope_variance: Any  # Stationary.
    drift_variance: Any  # Stationary.
    ar_variance: Any  # Stationary.
    slope_rate: Any
    ar_rate: Any
    season_variance: Any  # Of each phase's effect.
    season_kept: Any  # The share of itself that a phase's effect keeps from one period to the next


class Gaussian(NamedTuple):
    """A mean for each of `STATES`, and a covariance for each of `PAIRS`."""

    mean: Sequence[Array]
    covariance: Sequence[Array]

    def row(self, a: int) -> list[Array]:
        return [self.covariance[PAIRS.index((min(a, b), max(a, b)))] for b in STATES]


class Transition(NamedTuple):
    elapsed: Array
    reach: Array  # How far a slope of 1 moves the level.
    slope_kept: Array
    ar_kept: Array
    noise: dict[tuple[int, int], Array]

    @classmethod
    def over(cls, p: Parameters, elapsed: Array) -> "Transition":
        lost, ar_kept = -xp.expm1(-p.slope_rate * elapsed), xp.exp(-p.ar_rate * elapsed)
        reach = lost / p.slope_rate
        wander = xp.maximum(2 * (elapsed - reach) / p.slope_rate - reach**2, 0)
        noise = {
            (LEVEL, LEVEL): p.level_variance * elapsed + p.slope_variance * wander,
            (LEVEL, SLOPE): p.slope_variance * reach * lost,
            (SLOPE, SLOPE): p.slope_variance * lost * (2 - lost),
            (AR, AR): p.ar_variance * (1 - ar_kept**2),
        }
        return cls(elapsed, reach, 1 - lost, ar_kept, noise)

    def of(self, x: Sequence[Array]) -> list[Array]:
        """F·x."""
        level = x[LEVEL] + self.reach * x[SLOPE] + self.elapsed * x[DRIFT]
        return [level, self.slope_kept * x[SLOPE], x[DRIFT], self.ar_kept * x[AR]]


def signal(x: Sequence[Array]) -> Array:
    """H·x."""
    return x[LEVEL] + x[AR]


def signal_variance(belief: Gaussian) -> Array:
    return xp.maximum(signal([signal(belief.row(a)) for a in STATES]), 0)


def prior(p: Parameters, level: Array) -> Gaussian:
    zeros = xp.zeros_like(p.slope_variance + level)
    variances = DIFFUSE, p.slope_variance, p.drift_variance, p.ar_variance
    return Gaussian([level + zeros, zeros, zeros, zeros], [zeros + variances[a] * (a == b) for a, b in PAIRS])


def predicted(belief: Gaussian, step: Transition) -> Gaussian:
    """m ← F·m, and P ← F·P·Fᵀ + Q."""
    half = [step.of(belief.row(a)) for a in STATES]
    whole = [step.of([row[b] for row in half]) for b in STATES]
    return Gaussian(step.of(belief.mean), [whole[b][a] + step.noise.get((a, b), 0) for a, b in PAIRS])


class Innovation(NamedTuple):
    """A reading's error and its variance; and the latter's reciprocal, or 0 where there is no reading."""

    error: Array
    variance: Array
    precision: Array


def conditioned(belief: Gaussian, value: Array, noise: Any, is_read: Array) -> tuple[Gaussian, Innovation]:
    """The Kalman update."""
    gains = [signal(belief.row(a)) for a in STATES]
    error, variance = value - signal(belief.mean), xp.maximum(signal(gains), 0) + noise
    precision = is_read / variance
    mean = [old + gain * precision * error for old, gain in zip(belief.mean, gains)]
    covariance = [old - gains[a] * gains[b] * precision for old, (a, b) in zip(belief.covariance, PAIRS)]
    return Gaussian(mean, covariance), Innovation(error, variance, precision)


class FixedPoint(NamedTuple):
    """The signal at one time: its mean, its variance, and its covariance with the filter's present state."""

    mean: Array
    variance: Array
    cross: Sequence[Array]

    @classmethod
    def at(cls, belief: Gaussian) -> "FixedPoint":
        return cls(signal(belief.mean), signal_variance(belief), [signal(belief.row(a)) for a in STATES])

    def smoothed(self, step: Transition, before: Gaussian, news: Innovation) -> "FixedPoint":
        """With one more reading, a `step` later. `before` is the filter's prediction for it."""
        cross = step.of(self.cross)
        gain = signal(cross) * news.precision
        cross = [old - gain * signal(before.row(a)) for a, old in enumerate(cross)]
        return FixedPoint(self.mean + gain * news.error, self.variance - gain * signal(step.of(self.cross)), cross)
