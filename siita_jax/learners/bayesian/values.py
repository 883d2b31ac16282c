"""The values as a whole: their origin, level, scale and noise, each following the recent steps."""

from typing import NamedTuple

from jax import Array

from siita_jax.algebra.moments import Moments, counted, moments_of
from siita_jax.backend.arrays import float_type, xp
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.loops import iterate, select

_RECENCY = 4  # A step counts this many times its share of all entries, so a bad start fades as 1/t⁴.
_PRIOR_WEIGHT = 30  # Entries' worth of trust in the figures so far.
_FIRST_NOISE, LEAST_NOISE = 0.5, 1e-4  # Shares of the variance; less is lost in float32.
_OUTLIER = 4.0  # Standard deviations.
_WILD = 20  # Mean absolute deviations.
_STD_PER_DEVIATION = 1.25  # For a Gaussian. The mean absolute deviation is less swayed by heavy tails.
_SCALE_RANGE = (1e-17, 1e17)  # Beyond it, squares leave float32.


class Values(NamedTuple):
    """The model works on value − origin, which keeps float32 precise."""

    origin: Array
    entries: Array
    level: Array  # the recent mean, from the origin
    scale: Array  # the recent spread
    noise: Array  # σ² ÷ scale², as learning uses it
    scatter: Array  # the same for predictions, without the variance of components that no row has learned
    carry: Array  # what rounding has kept out of `entries`

    @property
    def noise_variance(self) -> Array:
        return self.noise * self.scale**2

    @property
    def outlier(self) -> Array:
        """The residual beyond which an entry's pull stops growing. It is wide, so that few entries pass it."""
        return _OUTLIER * self.scale * xp.sqrt(self.noise + 0.25)

    def trust(self, noise_variance_then: Array) -> Array:
        """Evidence from when the noise seemed far lower, as in a constant first step, was overconfident."""
        return xp.minimum(1, 2 * noise_variance_then / self.noise_variance)


class Arrival(NamedTuple):
    """What one step's values are like."""

    weight: Array
    share: Array  # of all the weight so far
    first: Array  # whether the model starts afresh
    varies: Array
    usable: Array

    @property
    def gain(self) -> Array:
        return xp.minimum(1, _RECENCY * self.share)

    def blend(self, old: Array, new: Array) -> Array:
        gain = xp.minimum(1, _RECENCY * self.weight / (self.weight / self.share + _PRIOR_WEIGHT))
        return (1 - gain) * old + gain * new


def no_values() -> Values:
    return Values(*xp.array([0, 0, 0, 1, _FIRST_NOISE, _FIRST_NOISE, 0], float_type()))


def _centre_and_spread(window: Window, new: Moments) -> tuple[Array, Array]:
    """A correction to the mean, and the mean absolute deviation, with the very wildest values clipped."""

    def refine(_: int, estimate: Array) -> Array:
        centre, spread = estimate

        def sums(chunk: Entries) -> Array:
            deviations = xp.clip(chunk.values - new.mean - centre, -_WILD * spread, _WILD * spread)
            return xp.stack([centre + deviations, xp.abs(deviations)]) @ chunk.weights

        return window.sum(sums) / new.weight

    centre, spread = iterate(3, refine, xp.stack([0, xp.sqrt(new.variance)]))
    return centre, spread * (new.variance > 0)


def arrive(old: Values, window: Window, forgetting: float | Array) -> tuple[Values, Arrival]:
    new = moments_of(window)
    centre, own_spread = _centre_and_spread(window, new)
    # A start that is outweighed by the next step, and nothing like it, would skew every later one.
    mismatch = xp.maximum(old.scale, xp.abs(new.mean + centre - old.origin - old.level))
    misled = (
        (old.entries < new.weight) & (new.weight >= _PRIOR_WEIGHT) & (own_spread > 0) & (mismatch > _WILD * own_spread)
    )
    first = (old.entries == 0) | misled
    old = select(first, no_values()._replace(origin=new.mean + centre), old)

    count, carry = counted(old.entries * forgetting, old.carry, new.weight)
    arrival = Arrival(new.weight, new.weight / count, first, varies=first, usable=first)
    shift = new.mean - old.origin + centre - old.level
    spread = _STD_PER_DEVIATION * xp.hypot(own_spread, (1 - arrival.gain) * shift)
    # Constant values have no scale. Any will do, if it is so small that the first real one replaces it.
    placeholder = xp.where(old.origin == 0, 1e-12, xp.maximum(1e-7 * xp.abs(old.origin), 1e-16))
    spread = xp.where(spread > 0, spread, _STD_PER_DEVIATION * xp.abs(shift))
    scale = xp.where(first, spread, arrival.blend(old.scale, spread))
    scale = xp.where(spread > 0, scale, xp.where(first, placeholder, old.scale))
    usable = xp.isfinite(new.variance) & (scale > _SCALE_RANGE[0]) & (scale < _SCALE_RANGE[1])
    values = old._replace(entries=count, carry=carry, level=old.level + arrival.gain * shift, scale=scale)
    return values, arrival._replace(varies=spread > 0, usable=usable)


def with_noise(before: Values, measured: Array, arrival: Arrival) -> Values:
    """`measured` holds the step's own figures for `noise` and `scatter`."""
    noise, scatter = xp.maximum(arrival.blend(xp.stack([before.noise, before.scatter]), measured), LEAST_NOISE)
    return before._replace(noise=noise, scatter=scatter)
