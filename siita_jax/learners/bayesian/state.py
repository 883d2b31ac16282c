"""What the Bayesian learner remembers. A row's θ is its offset b and then its factor e; D = rank + 1."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from siita_jax.algebra.gaussian import packed_size
from siita_jax.algebra.shards import Shard
from siita_jax.backend.arrays import xp
from siita_jax.learners.bayesian.values import Values
from siita_jax.learners.layout import Layout

REWOUND = -1


class Rows(NamedTuple):
    """One mode's rows, each as it was last learned. A row whose `noise` is 0 has not been observed.

    A row's covariance, and the information vector of its entries, follow from these, and are not stored.
    """

    precision: Float[Array, "rows packed"]  # Λ, from all past entries
    mean: Float[Array, "rows D"]
    std: Float[Array, "rows D"]
    prior_mean: Float[Array, "rows D"]
    prior_std: Float[Array, "rows D"]
    noise: Float[Array, " rows"]  # σ²
    written: Int[Array, " rows"]  # the step; or REWOUND, if its entries are about to be learned again
    frozen: Any = None  # The `Sums` from the entries that have left a memory, if any may.


class Prior(NamedTuple):
    """θ[i] ~ N(intercept + A[i]·slopes, variance), with the variances relative to the values' scale."""

    intercept: Float[Array, " D"]
    slopes: Float[Array, "features D"]
    variance: Float[Array, " D"]
    slope_variance: Float[Array, " D"]
    persistence: Float[Array, " D"]  # in the time mode, how much of a row's departure carries over to the next
    leads: Array  # whether this is one of the two modes whose factors start around 0 rather than 1
    last: Any  # the highest row observed, or -1
    observed: Any  # how many rows have been
    credit: Array  # entries seen since the prior was last fitted


class BayesianState(NamedTuple):
    rows: tuple[Rows, ...]
    priors: tuple[Prior, ...]
    values: Values
    seed: Array
    layout: Layout
    retired: Any = None  # The weight of the frozen entries.

    def shard(self, mode: int) -> Shard:
        return Shard(len(self.rows[mode].noise), self.layout.capacity[mode])

    def units(self, mode: int) -> Array:
        """The size of each coordinate of θ. Offsets carry the values' scale, and so do mode 0's factors."""
        is_offset = np.arange(len(self.priors[mode].variance)) == 0
        return xp.where(is_offset | (mode == 0), self.values.scale, 1)


def numbers_per_row(size: int) -> int:
    return packed_size(size) + 4 * size + 2


def unobserved_rows(rows: int, size: int) -> Rows:
    precision, mean, std, prior_mean, prior_std = (xp.zeros((rows, n)) for n in (packed_size(size), *[size] * 4))
    return Rows(precision, mean, std, prior_mean, prior_std, xp.zeros(rows), xp.zeros(rows, np.int32))
