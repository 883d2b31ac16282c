"""OLSTEC (Kasai, ICASSP 2016) and TeCPSGD (Mardani, Mateos and Giannakis, 2015).

Both model slice t of an order-3 tensor as A·diag(c)·Bᵀ: they fit c, move A and B, and fit c again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from siita_jax import limits
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import add_rows, take
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.loops import repeat, when
from siita_jax.errors import InputError
from siita_jax.learners.base import Learner
from siita_jax.learners.baselines.cp import CPState, Factors, cp_learner
from siita_jax.learners.baselines.defaults import settled

Pair = tuple[Array, Array]


class Slice(NamedTuple):
    window: Window
    time: Array
    offset: Array

    def own(self, chunk: Entries) -> Entries:
        weights = chunk.weights * (chunk.indices[:, 2] == self.time)
        return Entries(chunk.indices, chunk.values - self.offset, weights)

    def coefficients(self, pair: Pair, ridge: Any) -> Array:
        def normal_equations(chunk: Entries) -> Pair:
            indices, values, weights = self.own(chunk)
            h = take(pair[0], indices[:, 0]) * take(pair[1], indices[:, 1])
            return h.T @ (weights[:, None] * h), h.T @ (weights * values)

        gram, target = self.window.sum(normal_equations)
        return jnp.linalg.solve(gram + ridge * jnp.eye(len(target)), target)

    def row_sums(self, pair: Pair, c: Array, mode: int, term: Callable[[Array, Array], Array], like: Array) -> Array:
        """Per row of `mode`, the sum of `term(v, residual)`, where v is c times the other mode's row."""

        def add_chunk(total: Array, chunk: Entries) -> Array:
            indices, values, weights = self.own(chunk)
            v = c * take(pair[1 - mode], indices[:, 1 - mode])
            residual = values - (v * take(pair[mode], indices[:, mode])).sum(1)
            return add_rows(total, indices[:, mode], jax.vmap(jnp.multiply)(weights, jax.vmap(term)(v, residual)))

        return self.window.across_devices(self.window.fold(add_chunk, jnp.zeros_like(like)))

    def descent(self, pair: Pair, c: Array, mode: int) -> Array:
        return self.row_sums(pair, c, mode, jnp.multiply, pair[mode])


def _slice_learner(
    name: str,
    rank: limits.Rank,
    center: bool,
    ridge: Any,
    new_memory: Callable[[Factors], Any],
    move: Callable[[Slice, Pair, Array, Any], tuple[Pair, Any]],
    advice: str,
) -> Learner:
    def checked_memory(factors: Factors) -> Any:
        if len(factors) != 3:
            raise InputError(f"{name} needs a tensor with 3 modes, the last one time; this one has {len(factors)}.")
        return new_memory(factors)

    def learn(state: CPState, window: Window, side: Side, offset: Array) -> CPState:
        slices = len(state.factors[2])
        before_first, last = window.max(lambda c: c.indices[:, 2:] * jnp.array([-1, 1]), jnp.array([-slices, 0]))

        def learn_slice(k: Array, state: CPState) -> CPState:
            now = Slice(window, k - before_first, offset)

            def fit(state: CPState) -> CPState:
                a, b, times = state.factors
                pair, memory = move(now, (a, b), now.coefficients((a, b), ridge), state.memory)
                return state._replace(
                    factors=(*pair, times.at[now.time].set(now.coefficients(pair, ridge))), memory=memory
                )

            return when(window.sum(lambda chunk: now.own(chunk).weights.sum()) > 0, fit, state)

        return repeat(last + before_first + 1, slices, learn_slice, state)

    return cp_learner(rank, center, jax.random.normal, checked_memory, learn, settings=("streaming",), advice=advice)


def olstec(
    rank: limits.Rank = 3,
    *,
    forgetting: float | None = None,
    l2: float | None = None,
    coefficient_l2: float | None = None,
    center: bool | None = None,
) -> Learner:
    """OLSTEC: online CP by recursive least squares. Slice t of the tensor is A·diag(c)·Bᵀ.

    With none of the settings that default to None, it takes ones that suit sparse data. With any, the others take their
    published defaults. docs/baselines.md lists both.

    Args:
      rank: the number of components.
      forgetting: the weight that earlier slices keep at each step. On sparse data, keep it near 1.
      l2: the ridge penalty on A and B.
      coefficient_l2: the ridge penalty on c. The author's code uses `forgetting` for it.
      center: fit the values less their running mean.

    Returns:
      A `Learner` for the streaming setting. It needs three modes, with the time last.
    """
    forgetting, l2, coefficient_l2, center = settled(
        {"forgetting": forgetting, "l2": l2, "coefficient_l2": coefficient_l2, "center": center},
        published={"forgetting": 0.7, "l2": 0.1, "center": False},
        for_sparse_data={"forgetting": 0.99, "l2": 10.0, "coefficient_l2": 1.0, "center": True},
    )
    kappa = l2 * (1 - forgetting)

    def new_memory(factors: Factors) -> list[Array]:
        return [jnp.tile(0.01 * jnp.eye(a.shape[1]), (len(a), 1, 1)) for a in factors[:2]]

    def move(now: Slice, pair: Pair, c: Array, grams: list[Array]) -> tuple[Pair, list[Array]]:
        grams = list(grams)
        for mode in (0, 1):
            new = now.row_sums(pair, c, mode, lambda v, _: jnp.outer(v, v), grams[mode])
            grams[mode] = forgetting * grams[mode] + new + kappa * jnp.eye(len(c))
            information = now.descent(pair, c, mode) - kappa * pair[mode]
            moved = pair[mode] + jnp.linalg.solve(grams[mode], information[..., None])[..., 0]
            pair = (moved, pair[1]) if mode == 0 else (pair[0], moved)
        return pair, grams

    ridge = forgetting if coefficient_l2 is None else coefficient_l2
    return _slice_learner("OLSTEC", rank, center, ridge, new_memory, move, "Raise l2, or rescale the values.")


def tecpsgd(
    rank: limits.Rank = 3, *, step_size: float | None = None, l2: float | None = None, center: bool | None = None
) -> Learner:
    """TeCPSGD: online CP by one gradient step for each slice. Step t has the size η₀ / (1 + λη₀t).

    With none of the settings that default to None, it takes ones that suit sparse data. With any, the others take their
    published defaults. docs/baselines.md lists both.

    Args:
      rank: the number of components.
      step_size: η₀.
      l2: the ridge penalty λ.
      center: fit the values less their running mean.

    Returns:
      A `Learner` for the streaming setting. It needs three modes, with the time last.
    """
    step_size, l2, center = settled(
        {"step_size": step_size, "l2": l2, "center": center},
        published={"step_size": 0.1, "l2": 0.001, "center": False},
        for_sparse_data={"l2": 1.0, "center": True},
    )

    def move(now: Slice, pair: Pair, c: Array, slices: Array) -> tuple[Pair, Array]:
        eta = step_size / (1 + l2 * step_size * (slices + 1))
        a, b = ((1 - l2 * eta) * pair[mode] + eta * now.descent(pair, c, mode) for mode in (0, 1))
        return (a, b), slices + 1

    return _slice_learner("TeCPSGD", rank, center, l2, lambda _: jnp.int32(0), move, "Lower the step size.")
