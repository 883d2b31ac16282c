"""Random numbers that compile quickly. `jax.random` takes half a second for each shape, and a hash next to nothing."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from siita_jax.backend.arrays import xp


def scrambled(bits: Array) -> Array:
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return bits


def random_uniform(seed: Array, index: Array, size: int) -> Array:
    """`size` numbers on [-1, 1) for each index. `seed` is one uint32, or a column with one per index."""
    bits = scrambled((index.astype(np.uint32)[:, None] * size + xp.arange(size, dtype=np.uint32)) ^ seed)
    return (bits >> 8).astype(np.float32) / 2**23 - 1


def drawn(draw: Callable[..., Array], key: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """`draw(key, shape)` for each shape and a key of its own, in one call."""
    longest = max(map(math.prod, shapes))
    numbers = jax.vmap(lambda own: draw(own, (longest,)))(jax.random.split(key, len(shapes)))
    return [row[: math.prod(shape)].reshape(shape) for row, shape in zip(numbers, shapes)]
