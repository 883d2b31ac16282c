"""Where the priors start, relative to the values' scale, and how firmly.

The figures were chosen together, by validation error over ratings, sales and planted tensors.
"""

import numpy as np
from jax import Array

from siita_jax.algebra.regression import Hyperprior
from siita_jax.backend.arrays import float_type, xp
from siita_jax.learners.bayesian.state import Prior

_MEAN_SHARE = 0.05  # A factor's mean is known to this share of its variance, which pins the modes' scales.
_OFFSET_VARIANCE, _OFFSET_ROWS = 0.1, 5.0  # Each guess comes with the rows that it is worth.
_LEAD_VARIANCE, _LEAD_ROWS = 0.7, 30.0
_OTHER_VARIANCE, _OTHER_ROWS = 0.15, 8.0
_LEAD_DECAY = 0.9  # Component k starts with 1/k to this power of the first one's variance.
_LEAD_MEAN = 0.12  # In deviations. With both leading modes around 0, neither could hear of the other.
_PINNED_VARIANCE = 1e-10  # Of a coordinate beyond its mode's rank, which must stay 1.


def hyperprior(leads: Array, own_rank: int, size: int) -> Hyperprior:
    """Later components start smaller, so that they take up only what the earlier ones leave."""
    component = np.arange(size)
    is_factor, free = component > 0, component <= own_rank
    lead_variance = _LEAD_VARIANCE / np.maximum(component, 1) ** _LEAD_DECAY
    mean = xp.where(leads & free, _LEAD_MEAN * np.sqrt(lead_variance), 1) * is_factor
    variance = xp.where(is_factor, xp.where(leads, lead_variance, _OTHER_VARIANCE), _OFFSET_VARIANCE)
    variance = xp.where(free, variance, _PINNED_VARIANCE)
    precision = xp.where(is_factor, 1 / (_MEAN_SHARE * variance), 1e-3)
    rows = xp.where(is_factor, xp.where(leads, _LEAD_ROWS, _OTHER_ROWS), _OFFSET_ROWS)
    mean, precision, variance, rows = (x.astype(float_type()) for x in (mean, precision, variance, rows))
    return Hyperprior(mean, precision, variance, rows, free)


def initial_prior(leads: Array, own_rank: int, size: int, width: int | None) -> Prior:
    hyper = hyperprior(leads, own_rank, size)
    zeros = xp.zeros_like(hyper.mean)
    return Prior(
        intercept=hyper.mean,
        slopes=xp.zeros((width or 0, size), zeros.dtype),
        variance=hyper.variance,
        slope_variance=hyper.slope_variance,
        persistence=zeros,
        leads=leads,
        last=np.int32(-1),
        observed=np.int32(0),
        credit=zeros[0],
    )
