"""The running mean and variance of the values."""

from typing import NamedTuple

from jax import Array

from siita_jax.backend.arrays import float_type, xp
from siita_jax.backend.entries import Entries, Window


class Moments(NamedTuple):
    weight: Array
    mean: Array
    variance: Array
    carry: Array  # What rounding has kept out of `weight`.


def no_moments() -> Moments:
    return Moments(*xp.zeros((4,), float_type()))


def moments_of(window: Window) -> Moments:
    """Each pass is centred by the one before, so a large offset costs no precision."""

    def about(centre: Array | float) -> Array:
        def powers(chunk: Entries) -> Array:
            weighted = chunk.weights * (chunk.values - centre)
            return xp.stack([chunk.weights, weighted, weighted * (chunk.values - centre)]).sum(1)

        return window.sum(powers)

    weight, total, _ = about(0.0)
    rough = total / weight
    mean = rough + about(rough)[1] / weight
    return Moments(weight, mean, about(mean)[2] / weight, 0 * weight)


def counted(total: Array, carry: Array, more: Array) -> tuple[Array, Array]:
    """Kahan's sum, since a float32 alone stops counting at 2²⁴."""
    larger = total + (more + carry)
    return larger, (more + carry) - (larger - total)


def merge(old: Moments, new: Moments) -> Moments:
    weight, carry = counted(old.weight, old.carry, new.weight)
    share, shift = new.weight / weight, new.mean - old.mean
    variance = (1 - share) * (old.variance + share * shift * shift * (old.weight > 0)) + share * new.variance
    return Moments(weight, old.mean + share * shift, variance, carry)
