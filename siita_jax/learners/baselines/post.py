"""POST: Du, Zheng, Lee and Zhe, "Probabilistic Streaming Tensor Decomposition", ICDM 2018, for real values.

A CP model whose rows are Gaussians N(m, C), with a Gamma(a, b) on the noise's precision τ. Each step's prior is the
last step's posterior, and mean-field rounds find the next.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from siita_jax import limits
from siita_jax.algebra.draws import Errors, Term, square_root, through
from siita_jax.algebra.hashing import drawn
from siita_jax.algebra.side import Side
from siita_jax.algebra.tucker import full_core
from siita_jax.backend.arrays import add_rows, set_rows, take
from siita_jax.backend.entries import Entries, Window, gather
from siita_jax.backend.touched import touched_by
from siita_jax.errors import InputError
from siita_jax.learners.base import Info, Learner, assemble, keep_if_finite, require
from siita_jax.learners.layout import Layout

_VAGUE = 0.001  # The first a and b.


class PostState(NamedTuple):
    means: tuple[Array, ...]  # Per mode, (rows, rank).
    covariances: tuple[Array, ...]  # Per mode, (rows, rank, rank).
    noise_shape: Array
    noise_rate: Array
    layout: Layout


def _product(terms: list[Array]) -> Array:
    return functools.reduce(jnp.multiply, terms)


def _second_moments(means: Array, covariances: Array) -> Array:
    return covariances + means[:, :, None] * means[:, None]


def _moments(means: Any, covariances: Any, indices: Array) -> tuple[Array, Array]:
    """Of each cell's CP value."""
    rows = gather(means, indices)
    mean = _product(rows).sum(1)
    square = _product(list(map(_second_moments, rows, gather(covariances, indices)))).sum((1, 2))
    return mean, jnp.maximum(square - mean**2, 0)


def _update(rounds: Any, tolerance: Any, state: PostState, window: Window, side: Side) -> tuple[PostState, Info]:
    window = window.alone()
    touched = touched_by(window, state.layout.capacity)
    window = window.with_indices(jnp.stack([own.slots for own in touched], 1))
    first_means, first_covariances = ([take(t, own.rows) for t, own in zip(ts, touched)] for ts in state[:2])
    precisions = list(map(jnp.linalg.inv, first_covariances))
    shape = state.noise_shape + window.sum(lambda chunk: chunk.weights.sum()) / 2

    def sums(mode: int, means: list[Array], seconds: list[Array]) -> tuple[Array, Array]:
        """For each row, Σ Φ and Σ y·φ over its entries."""

        def add(totals: tuple[Array, Array], chunk: Entries) -> tuple[Array, Array]:
            rows, (outer, inner) = chunk.indices[:, mode], (gather(t, chunk.indices) for t in (seconds, means))
            del outer[mode], inner[mode]
            return (
                add_rows(totals[0], rows, chunk.weights[:, None, None] * _product(outer)),
                add_rows(totals[1], rows, (chunk.weights * chunk.values)[:, None] * _product(inner)),
            )

        return window.across_devices(window.fold(add, (0 * seconds[mode], 0 * means[mode])))

    def misfit(means: list[Array], covariances: list[Array], chunk: Entries) -> Array:
        mean, variance = _moments(means, covariances, chunk.indices)
        return chunk.weights @ ((chunk.values - mean) ** 2 + variance) / 2

    def one_round(carry: Any) -> Any:
        number, _, before, covariances, tau, _ = carry
        means, covariances = list(before), list(covariances)
        for mode in range(len(means)):
            outer, inner = sums(mode, means, list(map(_second_moments, means, covariances)))
            covariances[mode] = jnp.linalg.inv(precisions[mode] + tau * outer)
            information = jnp.einsum("nij,nj->ni", precisions[mode], first_means[mode]) + tau * inner
            means[mode] = jnp.einsum("nij,nj->ni", covariances[mode], information)
            loss = window.sum(functools.partial(misfit, means, covariances))
            tau = shape / (state.noise_rate + loss)
        is_used = ((jnp.arange(len(own.rows)) < own.count)[:, None] for own in touched)
        moved = sum(jnp.sum(used * jnp.abs(new - old)) for used, new, old in zip(is_used, means, before))
        return number + 1, moved, means, covariances, tau, loss

    start = 0, jnp.inf + 0 * shape, first_means, first_covariances, state.noise_shape / state.noise_rate, 0 * shape
    _, _, *found, _, loss = lax.while_loop(lambda now: (now[0] < rounds) & (now[1] >= tolerance), one_round, start)
    means, covariances = (
        tuple(set_rows(table, own.rows, new) for table, own, new in zip(tables, touched, news))
        for tables, news in zip(state[:2], found)
    )
    return keep_if_finite(PostState(means, covariances, shape, state.noise_rate + loss, state.layout), state, loss)


def post(rank: int = 3, *, rounds: float | Array = 500, tolerance: float | Array = 1e-3) -> Learner:
    """The usual Bayesian baseline for streams. Entries may come in any order. It has no offsets, and uses no features.

    Args:
      rank: of the CP model.
      rounds: the most for one step.
      tolerance: they stop once the touched means have moved by less than this, as a sum of absolute values.

    Returns:
      A `Learner` with `predict_std` and `sample`.
    """
    require(lambda n: n >= 1, rounds, "rounds", "at least 1")
    require(lambda t: t >= 0, tolerance, "tolerance", "zero or more")

    def init(key: Array, layout: Layout, side: Side) -> PostState:
        if len(ranks := set(limits.ranks_per_mode(rank, len(side)))) > 1:
            raise InputError(f"A CP model has one rank for all modes; got {rank}.")
        (size,) = ranks
        limits.check_memory(sum(layout.capacity) * size * (size + 1))
        means = tuple(drawn(jax.random.uniform, key, [(rows, size) for rows in layout.capacity]))
        covariances = tuple(jnp.tile(jnp.eye(size), (rows, 1, 1)) for rows in layout.capacity)
        return PostState(means, covariances, vague := jnp.full((), _VAGUE, means[0].dtype), vague, layout)

    def predict_std(state: PostState, indices: Array, side: Side) -> Array:
        return jnp.sqrt(_moments(*state[:2], indices)[1] + state.noise_rate / state.noise_shape)

    def errors(state: PostState, indices: Array, side: Side) -> Errors:
        means, roots = gather(state.means, indices), map(square_root, gather(state.covariances, indices))
        loadings = (through(_product(means[:n] + means[n + 1 :]), own) for n, own in enumerate(roots))
        noise = jnp.full(len(indices), state.noise_rate / state.noise_shape)
        return Errors(list(map(Term.of, indices.T, loadings)), noise)

    return assemble(
        init=init,
        update=functools.partial(_update, rounds, tolerance),
        predict=lambda state, indices, side: _product(gather(state.means, indices)).sum(1),
        predict_std=predict_std,
        errors=errors,
        decompose=lambda state, side: (full_core(jnp.ones_like(state.means[0][0]), len(side)), list(state.means)),
        max_passes=1,  # Another pass would count each entry twice.
        advice="Rescale the values to a size of about 1.",
    )
