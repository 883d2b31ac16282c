"""The ADMM loop behind MAST and AirCP.

Both fill the unobserved cells from the last iterate Ā. The filled tensor is a sparse residual plus ⟦Ā⟧, so
its products with the factors need only the entries and R × R Gram matrices.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from siita_jax.backend.arrays import add_rows
from siita_jax.backend.entries import Entries, Window, gather
from siita_jax.backend.loops import repeat, when
from siita_jax.learners.baselines.cp import Factors, product, weighted_residual, without

PENALTY_GROWTH = 1.05  # ρ, as published; so are the next two.
PENALTY_CAP = 1e6
EPSILON = 1e-5
ROUNDING = 300  # Machine epsilons.


class Problem(NamedTuple):
    """`previous` holds the old rows' factors and zeros; `old` marks those rows, as a column per mode."""

    window: Window
    offset: Array
    previous: Factors
    old: Factors
    forgetting: Any
    ridge: Any


def averaging_repeats(window: Window) -> Window:
    """The same entries, weighted so that no cell counts more than once.

    The filled tensor has one value per cell. Adding each repeat's residual would overshoot it, and diverge.
    """
    entries = window.whole()  # Repeats may lie on different devices.
    order = jnp.lexsort([*entries.indices.T, entries.weights == 0])
    indices, values, weights = (column[order] for column in entries)
    cell = jnp.cumsum((indices != jnp.roll(indices, 1, axis=0)).any(axis=1))
    cell -= cell[0]
    shares = weights / jnp.maximum(jax.ops.segment_sum(weights, cell, len(cell))[cell], 1)
    return Window(Entries(indices, values, shares), 0, jnp.sum(weights > 0), len(cell), window.chunk)


def _gram(left: Sequence[Array], right: Sequence[Array], mode: int = -1) -> Array:
    return product(a.T @ b for a, b in zip(without(left, mode), without(right, mode)))


def _outside_old_block(problem: Problem, chunk: Entries) -> Entries:
    return chunk._replace(weights=chunk.weights * (1 - product(gather(problem.old, chunk.indices))[:, 0]))


def data_norm(problem: Problem) -> Array:
    def squares(chunk: Entries) -> Array:
        return jnp.sum(_outside_old_block(problem, chunk).weights * (chunk.values - problem.offset) ** 2)

    return jnp.sqrt(problem.window.sum(squares))


def constant_fill(problem: Problem, live: Sequence[Array], rank: int) -> Factors:
    """The first fill of AirCP and TNCP, ‖T‖ / Π Iₙ in every cell, as rank-one factors."""
    first, *rest = (mask / mask.sum() * (jnp.arange(rank) == 0) for mask in live)
    return first * data_norm(problem), *rest


def _update_factor(
    problem: Problem, factors: Sequence[Array], fill: Factors, mode: int, pull: Array, eta: Array
) -> Array:
    def add_chunk(total: Array, chunk: Entries) -> Array:
        residual = weighted_residual(fill, _outside_old_block(problem, chunk), problem.offset)
        others = product(without(gather(factors, chunk.indices), mode))
        return add_rows(total, chunk.indices[:, mode], residual[:, None] * others)

    window, old = problem.window, problem.old[mode]
    old_rows = [a * mask for a, mask in zip(factors, problem.old)]
    target = (
        window.across_devices(window.fold(add_chunk, jnp.zeros_like(pull)))
        + fill[mode] @ _gram(fill, factors, mode)
        - old * fill[mode] @ _gram(fill, old_rows, mode)
        + problem.forgetting * problem.previous[mode] @ _gram(problem.previous, factors, mode)
        + pull
    )
    gram = _gram(factors, factors, mode)
    # A Gram matrix is singular to rounding once its components align, and η may be far below that. A slight
    # pull towards the current factor keeps the solve stable, and leaves the fixed points where they are.
    damping = ROUNDING * jnp.finfo(gram.dtype).eps * jnp.trace(gram)
    gram += (eta + problem.ridge + damping) * jnp.eye(len(gram))
    target += damping * factors[mode]
    for_old = gram - (1 - problem.forgetting) * _gram(old_rows, old_rows, mode)
    return jnp.where(old > 0, target @ jnp.linalg.inv(for_old), target @ jnp.linalg.inv(gram))


def _distance(after: Sequence[Array], before: Sequence[Array]) -> Array:
    """‖⟦after⟧ − ⟦before⟧‖, as a telescoping sum, which stays precise when the two are close."""
    order = len(after)
    difference = [jnp.hstack([b] * n + [a - b] + [a] * (order - n - 1)) for n, (a, b) in enumerate(zip(after, before))]
    return jnp.sqrt(jnp.maximum(_gram(difference, difference).sum(), 0))


def solve(
    problem: Problem,
    factors: Factors,
    fill: Factors,
    proximal: Callable[[int, Array, Array], Array],
    eta: Any,
    iterations: int,
    tolerance: Any,
) -> Factors:
    """`proximal(mode, A − Y/η, η)` gives Z. It stops once ⟦A⟧ moves by less than `tolerance` × ‖T‖."""
    threshold = tolerance * data_norm(problem)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        factors, fill, duals, eta, _ = carry
        eta = jnp.minimum(PENALTY_GROWTH * eta, PENALTY_CAP)
        targets = [proximal(n, a - y / eta, eta) for n, (a, y) in enumerate(zip(factors, duals))]
        factors = list(factors)
        for n, (z, y) in enumerate(zip(targets, duals)):
            factors[n] = _update_factor(problem, factors, fill, n, eta * z + y, eta)
        duals = tuple(y + eta * (z - a) for y, z, a in zip(duals, targets, factors))
        return tuple(factors), tuple(factors), duals, eta, _distance(factors, fill) > threshold

    start = factors, fill, tuple(map(jnp.zeros_like, factors)), jnp.asarray(eta, threshold.dtype), True
    return repeat(iterations, iterations, lambda _, carry: when(carry[-1], iterate, carry), start)[0]
