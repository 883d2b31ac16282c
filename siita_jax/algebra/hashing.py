"""Random numbers that are a function of an index alone. A hash compiles far faster than `jax.random`."""

import numpy as np
from jax import Array

from siita_jax.algebra.arrays import xp


def scrambled(bits: Array) -> Array:
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return bits


def random_uniform(seed: Array, index: Array, size: int) -> Array:
    """`size` numbers on [-1, 1) for each index. `seed` is one uint32, or a column with one per index."""
    bits = scrambled((index.astype(np.uint32)[:, None] * size + xp.arange(size, dtype=np.uint32)) ^ seed)
    return (bits >> 8).astype(np.float32) / 2**23 - 1
