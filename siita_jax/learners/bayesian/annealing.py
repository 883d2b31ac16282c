"""Another start: ridge CP by alternating least squares, with a falling penalty, from several random starts at once.

The usual start takes two modes for a matrix, and the others for corrections to it. That finds nothing in a thin tensor
whose modes all matter alike. The starts lie side by side in the factors' columns, so they share each pass.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from siita_jax.algebra.gaussian import outer, packed_size, posterior, triangle
from siita_jax.algebra.hashing import random_uniform
from siita_jax.backend.arrays import xp
from siita_jax.backend.compilation import tuning
from siita_jax.backend.entries import Window
from siita_jax.backend.kernels import by_rows
from siita_jax.backend.loops import iterate
from siita_jax.backend.routes import hosted_or_compiled
from siita_jax.backend.tensors import Pattern
from siita_jax.learners.bayesian.hyperprior import initial_prior
from siita_jax.learners.bayesian.state import BayesianState

Starts = Sequence[Float[Array, "_rows starts rank"]]
SPREAD = 2.5  # The values are scaled to this, so that factors of about 1 fit them.
_FIRST_PENALTIES = np.array([4.0, 2.0, 8.0, 4.0])  # One for each start.
_LAST_PENALTY = 0.3
_CERTAINTY = 1e4  # The precision that holds a row at its start until its entries are learned.


def _solve(precision: Array, information: Array, std: Array) -> Array:
    return posterior(precision, information, xp.zeros_like(information), std)[0]


def annealed(window: Window, shape: tuple[int, ...], rank: int, seed: Array, sweeps: int) -> tuple[Starts, Array]:
    """Each start's factors, and its mean squared error on the entries."""
    cells, starts = Pattern.of(window, shape), len(_FIRST_PENALTIES)
    _, values, weights = cells.entries

    def sweep(number: Array, factors: list[Array]) -> list[Array]:
        penalty = xp.maximum(
            _FIRST_PENALTIES * (_LAST_PENALTY / _FIRST_PENALTIES) ** (2 * number / sweeps), _LAST_PENALTY
        )
        factors = list(factors)
        for mode, rows in enumerate(shape):
            flat = [factor.reshape(len(factor), -1) for factor in factors]
            squares = [outer(factor.reshape(-1, rank)).reshape(len(factor), -1) for factor in factors]
            precision = cells.sums(weights, squares, mode).reshape(-1, packed_size(rank))
            information = cells.sums(weights * values, flat, mode).reshape(-1, rank)
            std = xp.tile(penalty[:, None] ** -0.5, (rows, rank))
            solved = by_rows(functools.partial(_solve), len(std), tuning().row_chunk, precision, information, std)
            factors[mode] = solved.reshape(rows, starts, rank)
        return factors

    chances = [random_uniform(seed[0] + n * seed[1], xp.arange(rows), starts * rank) for n, rows in enumerate(shape)]
    factors = iterate(sweeps, sweep, [chance.reshape(-1, starts, rank).astype(values.dtype) for chance in chances])
    errors = xp.stack([cells.values([factor[:, n] for factor in factors]) - values for n in range(starts)])
    return factors, errors**2 @ weights / weights.sum()


run = hosted_or_compiled(annealed, static_argnums=(1, 2, 4))


def started_from(state: Any, factors: Sequence[np.ndarray], unit: float, error: float) -> BayesianState:
    """A learned state with its rows moved to these factors, whose products are values in this `unit`."""
    scale, rank = float(state.values.scale), factors[0].shape[1]
    sizes = np.array([np.sqrt((factor**2).mean(0)) + 1e-6 for factor in factors])
    strength = sizes.prod(0) * unit / scale
    order, even = np.argsort(-strength), strength ** (1 / len(factors))
    rows, priors = [], []
    for mode, (old, before, factor, size) in enumerate(zip(state.rows, state.priors, factors, sizes)):
        units = np.asarray(state.units(mode))
        mean = np.pad((factor / size * even)[:, order], [(0, len(old.mean) - len(factor)), (1, 0)]) * units
        precision = np.broadcast_to(
            _CERTAINTY * np.equal(*triangle(rank + 1)) / np.outer(units, units)[triangle(rank + 1)], old.precision.shape
        )
        rows.append(old._replace(mean=mean, precision=precision, prior_mean=mean, prior_std=0 * mean + units))
        fresh: Any = initial_prior(xp.asarray(True), rank, rank + 1, len(before.slopes))
        variance = np.append(0.01, np.maximum(even[order] ** 2, 1e-3))
        priors.append(fresh._replace(variance=variance, last=before.last, observed=before.observed))
    noise = error * (unit / scale) ** 2 + 1e-4
    moved = state._replace(rows=tuple(rows), priors=tuple(priors), values=state.values._replace(noise=2 * noise))
    return jax.tree.map(lambda new, old: np.asarray(new, old.dtype), moved, state)
