"""What a step's entries say of one mode's rows given the other modes, and of the noise."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from siita_jax.algebra.hashing import scrambled
from siita_jax.backend.arrays import take, xp
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.kernels import Segments
from siita_jax.learners.bayesian import products
from siita_jax.learners.bayesian.beliefs import RowMoments, Sums
from siita_jax.learners.bayesian.values import Values

_FAR_OUT = 10  # In units of `Values.outlier`.
_NOISE_SAMPLE = 2**14  # So many entries give the noise to about 1%.


def _robust_weights(residual: Array, weights: Array, values: Values) -> tuple[Array, Array]:
    """An entry's precision as evidence on all of θ, and what more it has on the offset alone.

    Huber's weights bound an outlier's pull. But factors multiply, and could still run off to fit one wild
    value, so their share fades far out. A row whose values are all far out still moves, by its offset.
    """
    excess = xp.abs(residual) / values.outlier
    huber = weights / values.noise_variance / xp.maximum(excess, 1)
    full = huber / xp.maximum(excess / _FAR_OUT, 1) ** 2
    return full, huber - full


def _evidence(own_means: Array, beliefs: Sequence[RowMoments], values: Values, uncertainty: Any, chunk: Entries) -> Any:
    own, others = take(own_means, chunk.indices[0]), products.at(beliefs, chunk.indices[1:])
    value, weights = chunk.values - values.origin, chunk.weights[:, None]
    residual = (value - products.mean([own, *(other.mean for other in others)]))[:, None]
    full, offset_only = _robust_weights(residual, weights, values)
    outer, spread, information = products.design(others, value)
    precision = full * (outer + uncertainty * spread) + offset_only * ~products.is_factor(outer)
    information = full * information + offset_only * (residual + own[:, :1]) * ~products.is_factor(information)
    return Sums(precision, information), weights * residual**2


def evidence(
    segments: Segments, beliefs: Sequence[RowMoments], mode: int, values: Values, uncertainty: float = 1.0
) -> tuple[Sums, Array]:
    """The sums of `products.design` with this share of the other rows' `uncertainty`, and the squared errors."""
    others = [*beliefs[:mode], *beliefs[mode + 1 :]]
    return segments.sum(functools.partial(_evidence, beliefs[mode].mean, others, values, xp.asarray(uncertainty)))


def noise_sample(window: Window) -> tuple[Entries, Any]:
    """An entry from each of equal runs of a window that is `alone`, and their count.

    Entries were dealt round the devices, and each device weighs only its own.
    """
    devices, device = (1, 0) if window.axis is None else (lax.axis_size(window.axis), lax.axis_index(window.axis))
    length = window.length * devices
    stride = xp.maximum(-(-length // _NOISE_SAMPLE), 1)
    run = xp.arange(min(window.longest * devices, _NOISE_SAMPLE), dtype=np.int32)
    position = run * stride + (scrambled(run.astype(np.uint32)) >> 8).astype(np.int32) % stride
    sample = jax.tree.map(lambda column: take(column, window.start + position // devices), window.entries)
    is_own = (position < length) & (position % devices == device)
    return sample._replace(weights=sample.weights * is_own), -(-length // stride)


def misfit(sample: Entries, count: Any, beliefs: Sequence[RowMoments], values: Values) -> Array:
    """The sums of the expected squared errors relative to the scale, for `with_noise`, and of the weights."""
    mean, first_order, exact = products.moments(beliefs, sample.indices, count)
    expected = (sample.values - values.origin - mean) ** 2 + xp.stack([exact, first_order])
    # The wider cap lets the noise, and with it the threshold, rise where large errors are common.
    capped = xp.minimum(expected, (xp.array([[4.0], [1.0]]) * values.outlier) ** 2)
    return xp.append((capped / values.scale**2) @ sample.weights, sample.weights.sum())
