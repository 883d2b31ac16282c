"""AirCP (Ge, Caverlee, Zhang and Squicciarini, CIKM 2016)."""

import jax
import jax.numpy as jnp
from jax import Array

from siita_jax import limits
from siita_jax.algebra.side import Features, Side, times
from siita_jax.backend.entries import Window
from siita_jax.errors import InputError
from siita_jax.learners.base import Learner
from siita_jax.learners.baselines import admm
from siita_jax.learners.baselines.cp import CPState, cp_learner
from siita_jax.learners.baselines.defaults import settled

_MAX_FEATURES = 2000  # Each iteration solves a dense system of that size.


def _dense(features: Features | None) -> Array | None:
    if features is not None and features.shape[1] > _MAX_FEATURES:
        raise InputError(f"AirCP takes at most {_MAX_FEATURES} features per mode; got {features.shape[1]}.")
    return None if features is None else times(features, jnp.eye(features.shape[1]))


def _smooth(features: Array | None, point: Array, eta: Array, alpha: float | Array) -> Array:
    """((η + ε)I + αL)⁻¹·η·point for the Laplacian L of A·Aᵀ, by Woodbury's identity, so L is never built."""
    if features is None:
        return eta * point / (eta + admm.EPSILON)
    # Absolute values change nothing for non-negative features, and keep L semidefinite for the others.
    degrees = alpha * (jnp.abs(features) @ jnp.abs(features).sum(0))[:, None]
    # L is singular, so an η lost in the rounding of the degrees would make the system so too.
    eta += admm.ROUNDING * jnp.finfo(point.dtype).eps * degrees
    diagonal, target = eta + admm.EPSILON + degrees, eta * point
    scaled = features / diagonal
    capacitance = jnp.eye(features.shape[1]) - alpha * features.T @ scaled
    return target / diagonal + alpha * scaled @ jnp.linalg.solve(capacitance, scaled.T @ target)


def aircp(
    rank: limits.Rank = 3,
    *,
    alpha: float | None = None,
    l2: float | None = None,
    eta: float | None = None,
    iterations: int = 500,
    tolerance: float = 1e-5,
    center: bool | None = None,
) -> Learner:
    """AirCP: batch CP completion, with factors that are smooth over the similarity A·Aᵀ of the features.

    With none of the settings that default to None, it takes ones that suit sparse data. With any, the others take their
    published defaults. docs/baselines.md lists both.

    Args:
      rank: the number of components.
      alpha: the weight of the smoothness.
      l2: the ridge penalty on the factors.
      eta: ADMM's first penalty, which grows with each iteration.
      iterations: the most that it makes.
      tolerance: they stop once the model changes by less than this share.
      center: fit the values less their running mean.

    Returns:
      A `Learner` for the batch setting. One step is the whole fit.
    """
    given = {"alpha": alpha, "l2": l2, "eta": eta, "center": center}
    alpha, l2, eta, center = settled(given, {"eta": 1e-4, "center": False}, {"center": True})

    def learn(state: CPState, window: Window, side: Side, offset: Array) -> CPState:
        shape, features = state.layout.shape, list(map(_dense, side))
        weight = 1 / len(side) if alpha is None else alpha
        ridge = admm.EPSILON + (shape.max() ** -0.5 if l2 is None else l2)
        live = [(jnp.arange(len(a)) < rows).astype(a.dtype)[:, None] for a, rows in zip(state.factors, shape)]
        nothing = tuple(map(jnp.zeros_like, state.factors)), tuple(map(jnp.zeros_like, live))
        problem = admm.Problem(admm.averaging_repeats(window), offset, *nothing, 1.0, ridge)
        factors = admm.solve(
            problem,
            tuple(a * mask for a, mask in zip(state.factors, live)),
            admm.constant_fill(problem, live, state.factors[0].shape[1]),
            lambda n, m, eta: _smooth(features[n], m, eta, weight),
            eta,
            iterations,
            tolerance,
        )
        return state._replace(factors=factors)

    return cp_learner(
        rank,
        center,
        jax.random.uniform,
        lambda factors: (),
        learn,
        settings=("batch",),
        max_passes=1,
        advice="Raise eta or l2, or rescale the values.",
    )
