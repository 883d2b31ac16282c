"""What the four baselines share: the CP model, optional centring, and the wrapper into a `Learner`."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from siita_jax import limits
from siita_jax.algebra.hashing import drawn
from siita_jax.algebra.moments import Moments, merge, moments_of, no_moments
from siita_jax.algebra.side import Side
from siita_jax.backend.entries import Entries, Window, gather
from siita_jax.errors import InputError
from siita_jax.learners.base import Info, Learner, assemble, keep_if_finite
from siita_jax.learners.layout import Layout

Factors = tuple[Array, ...]


class CPState(NamedTuple):
    factors: Factors
    memory: Any
    values: Moments
    layout: Layout


def product(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, terms)


def without(items: Sequence[Array], mode: int) -> list[Array]:
    return [item for n, item in enumerate(items) if n != mode]


def reconstruct(factors: Sequence[Array], indices: Array) -> Array:
    return product(gather(factors, indices)).sum(1)


def weighted_residual(factors: Sequence[Array], chunk: Entries, offset: Array) -> Array:
    return chunk.weights * (chunk.values - offset - reconstruct(factors, chunk.indices))


def cp_learner(
    rank: limits.Rank,
    center: bool | Array,
    draw: Callable[[Array, tuple[int, int]], Array],
    new_memory: Callable[[Factors], Any],
    learn: Callable[[CPState, Window, Side, Array], CPState],
    in_use: Callable[[CPState], Factors] = operator.attrgetter("factors"),
    **traits: Any,
) -> Learner:
    """`learn(state, window, side, offset)` fits the values less `offset`: their mean if `center`, else 0."""

    def init(key: Array, layout: Layout, side: Side) -> CPState:
        ranks = limits.ranks_per_mode(rank, len(side))
        if len(set(ranks)) > 1:
            raise InputError(f"A CP method has one rank for all modes; got {rank}.")
        limits.check_memory(sum(layout.capacity) * ranks[0] * (ranks[0] + 8))
        factors = tuple(drawn(draw, key, [(rows, ranks[0]) for rows in layout.capacity]))
        return CPState(factors, new_memory(factors), no_moments(), layout)

    def predict(state: CPState, indices: Array, side: Side) -> Array:
        return center * state.values.mean + reconstruct(in_use(state), indices)

    def update(state: CPState, window: Window, side: Side) -> tuple[CPState, Info]:
        values = merge(state.values, moments_of(window))
        new = learn(state._replace(values=values), window, side, center * values.mean)
        loss = window.sum(lambda c: 0.5 * jnp.sum(c.weights * (predict(new, c.indices, side) - c.values) ** 2))
        return keep_if_finite(new, state, loss)

    return assemble(init=init, update=update, predict=predict, **traits)
