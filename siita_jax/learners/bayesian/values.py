"""The values as a whole: their origin, level, scale and noise, each following the recent steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from siita_jax.algebra.compilation import float_type
from siita_jax.algebra.entries import Window
from siita_jax.algebra.moments import moments_of

_RECENCY = 4  # A step counts this many times its share of all entries, so a bad start fades as 1/t⁴.
_DOUBT = 30  # Entries' worth of trust in the figures so far.
_FIRST_NOISE, _LEAST_NOISE = 0.5, 1e-4
_OUTLIER = 3.0
_STD_PER_DEVIATION = 1.25  # For a Gaussian. The mean absolute deviation is less swayed by heavy tails.
_SCALE_RANGE = (1e-17, 1e17)  # Beyond it, squares leave float32.


class Values(NamedTuple):
    """The model works on value − origin, which keeps float32 precise."""

    origin: Array
    count: Array
    level: Array  # the recent mean, from the origin
    scale: Array  # the recent spread
    noise: Array  # σ² ÷ scale²

    @property
    def noise_variance(self) -> Array:
        return self.noise * self.scale**2

    def units(self, mode: int, size: int) -> Array:
        """The size of each coordinate of θ. Offsets carry the values' scale, and so do mode 0's factors."""
        return jnp.where((jnp.arange(size) == 0) | (mode == 0), self.scale, 1)

    def outlier_weights(self, residual: Array) -> Array:
        """Huber's weights, with a threshold so wide that only wild values are touched."""
        threshold = _OUTLIER * self.scale * jnp.sqrt(self.noise + 0.25)
        return threshold / jnp.maximum(jnp.abs(residual), threshold)

    def trust(self, noise_variance_then: Array) -> Array:
        """Evidence from when the noise seemed far lower, as in a constant first step, was overconfident."""
        return jnp.minimum(1, 2 * noise_variance_then / self.noise_variance)


class Arrival(NamedTuple):
    """What one step's values are like."""

    weight: Array
    share: Array  # of all the weight so far
    varies: Array
    usable: Array

    @property
    def gain(self) -> Array:
        return jnp.minimum(1, _RECENCY * self.share)

    def blend(self, old: Array, new: Array) -> Array:
        gain = jnp.minimum(1, _RECENCY * self.weight / (self.weight / self.share + _DOUBT))
        return (1 - gain) * old + gain * new


def no_values() -> Values:
    return Values(*jnp.array([0, 0, 0, 1, _FIRST_NOISE], float_type()))


def arrive(old: Values, window: Window, forgetting: float | Array) -> tuple[Values, Arrival]:
    new, first = moments_of(window), old.count == 0
    count = old.count * forgetting + new.weight
    arrival = Arrival(new.weight, new.weight / count, first, first)
    origin = jnp.where(first, new.mean, old.origin)
    level = old.level + arrival.gain * (new.mean - origin - old.level)
    deviations = window.sum(lambda chunk: jnp.sum(chunk.weights * jnp.abs(chunk.values - origin - level)))
    spread = _STD_PER_DEVIATION * deviations / new.weight
    # Constant values have no scale. Any will do, if it is so small that the first real one replaces it.
    placeholder = jnp.where(origin == 0, 1e-12, jnp.maximum(1e-7 * jnp.abs(origin), 1e-16))
    scale = jnp.where(
        spread > 0,
        jnp.where(first, spread, arrival.blend(old.scale, spread)),
        jnp.where(first, placeholder, old.scale),
    )
    usable = jnp.isfinite(new.variance) & (scale > _SCALE_RANGE[0]) & (scale < _SCALE_RANGE[1])
    return Values(origin, count, level, scale, old.noise), arrival._replace(varies=spread > 0, usable=usable)


def with_noise(values: Values, before: Array, measured: Array, arrival: Arrival) -> Values:
    return values._replace(noise=jnp.maximum(arrival.blend(before, measured), _LEAST_NOISE))
