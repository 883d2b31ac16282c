"""MAST (Song, Huang, Ge, Caverlee and Hu, KDD 2017)."""

import jax
import jax.numpy as jnp
from jax import Array

from siita_jax import limits
from siita_jax.algebra.side import Side
from siita_jax.backend.entries import Window
from siita_jax.backend.loops import select
from siita_jax.learners.base import Learner
from siita_jax.learners.baselines import admm
from siita_jax.learners.baselines.cp import CPState, Factors, cp_learner
from siita_jax.learners.baselines.defaults import settled

_PUBLISHED = {"alpha": 1 / 3, "forgetting": 1.0, "eta": 1e-4, "center": False}


def shrink_singular_values(matrix: Array, by: Array) -> Array:
    gram = matrix.T @ matrix
    size, floor = jnp.maximum(jnp.trace(gram), 1e-30), jnp.finfo(gram.dtype).eps
    # Components that have died away underflow inside `eigh`, which then returns NaN; so it gets a floor.
    shares, vectors = jnp.linalg.eigh(gram / size + floor * jnp.eye(len(gram)))
    kept = jnp.maximum(1 - by / jnp.sqrt(jnp.maximum(size * (shares - floor), 1e-30)), 0)
    return matrix @ ((vectors * kept) @ vectors.T)


def _below(extent: Array, factors: Factors) -> Factors:
    return tuple((jnp.arange(len(a)) < rows).astype(a.dtype)[:, None] for rows, a in zip(extent, factors))


def _rows_in_box(state: CPState) -> Factors:
    return tuple(a * mask for a, mask in zip(state.factors, _below(state.memory, state.factors)))


def mast(
    rank: limits.Rank = 3,
    *,
    alpha: float | None = None,
    forgetting: float | None = None,
    eta: float | None = None,
    iterations: int = 500,
    tolerance: float = 1e-5,
    center: bool | None = None,
) -> Learner:
    """MAST: multi-aspect streaming CP, with a nuclear norm on each factor.

    Each step's box reaches the highest index seen in each mode. Entries inside the previous box are ignored, since the
    previous factors stand in for it. The first step is fitted by TNCP.

    With none of the settings that default to None, it takes ones that suit sparse data. With any, the others take their
    published defaults. docs/baselines.md lists both.

    Args:
      rank: the number of components.
      alpha: the weight of the nuclear norms.
      forgetting: the weight of the previous box.
      eta: ADMM's first penalty, which grows with each iteration.
      iterations: the most for one step.
      tolerance: they stop once the model changes by less than this share.
      center: fit the values less their running mean.

    Returns:
      A `Learner` for the multi-aspect and streaming settings. It uses no side information.
    """
    alpha, forgetting, eta, center = settled(
        {"alpha": alpha, "forgetting": forgetting, "eta": eta, "center": center}, _PUBLISHED, {"center": True}
    )

    def learn(state: CPState, window: Window, side: Side, offset: Array) -> CPState:
        extent = window.max(lambda chunk: chunk.indices + 1, state.memory)
        old, live = _below(state.memory, state.factors), _below(extent, state.factors)
        first = state.memory.max() == 0
        problem = admm.Problem(
            admm.averaging_repeats(window), offset, _rows_in_box(state), old, forgetting, first * admm.EPSILON
        )
        start = _rows_in_box(state._replace(memory=extent))
        fill = tuple(first * part for part in admm.constant_fill(problem, live, start[0].shape[1]))
        fitted = admm.solve(
            problem, start, fill, lambda _, m, eta: shrink_singular_values(m, alpha / eta), eta, iterations, tolerance
        )
        factors = tuple(select(mask > 0, new, drawn) for mask, new, drawn in zip(live, fitted, state.factors))
        return state._replace(factors=factors, memory=extent)

    return cp_learner(
        rank,
        center,
        jax.random.uniform,
        lambda factors: jnp.zeros(len(factors), jnp.int32),
        learn,
        _rows_in_box,
        settings=("multi_aspect", "streaming"),
        advice="Raise eta, or rescale the values.",
    )
