"""What the Bayesian learner remembers. A row's θ is its offset b and then its factor e; D = rank + 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from siita_jax.algebra.compilation import float_type
from siita_jax.learners.bayesian.values import Values
from siita_jax.learners.layout import Layout


class Belief(NamedTuple):
    """Rows' posteriors, in the form that the other modes need. Symmetric matrices are packed triangles."""

    mean: Array  # (rows, D)  E[θ]
    outer: Array  # (rows, packed)  (1, E[e])(1, E[e])ᵀ
    spread: Array  # (rows, packed)  the covariance of (1, e)
    cross: Array  # (rows, D)  cov(b, θ)


class Rows(NamedTuple):
    """One mode's rows; a row whose `noise` is 0 has not been observed."""

    precision: Array  # (rows, packed)  Λ, from all past entries
    pull: Array  # (rows, D)  h, from all past entries
    noise: Array  # (rows,)  σ² when Λ and h were last written
    written: Array  # (rows,)  the step at which they were
    belief: Belief
    weight: Array  # (rows, D)  per coordinate, the precision that the row's entries add to the prior's
    vote: Array  # (rows, D)  that precision times the value they point to
    listed: Array  # (rows,)  the last step at which the row was put in `queue`
    queue: Array  # (rows,)  scratch: the rows that the current step touches


class Prior(NamedTuple):
    """θ[i] ~ N(intercept + A[i]·slopes, variance), with the variances relative to the values' scale."""

    intercept: Array  # (D,)
    slopes: Array  # (features, D)
    variance: Array  # (D,)
    slope_variance: Array  # (D,)
    persistence: Array  # (D,)  in the time mode, how much of a row's departure carries over to the next
    leads: Array  # whether this is one of the two modes whose factors start around 0 rather than 1
    last: Array  # the highest row observed, or -1
    observed: Array  # how many rows have been
    credit: Array  # entries seen since the prior was last fitted


class BayesianState(NamedTuple):
    rows: tuple[Rows, ...]
    priors: tuple[Prior, ...]
    values: Values
    seed: Array
    layout: Layout


def numbers_per_row(size: int) -> int:
    return 3 * size * (size + 1) // 2 + 5 * size + 4


def unobserved_rows(rows: int, size: int) -> Rows:
    vector, matrix = (jnp.zeros((rows, width), float_type()) for width in (size, size * (size + 1) // 2))
    counter = jnp.zeros(rows, jnp.int32)
    belief = Belief(vector, matrix, matrix, vector)
    return Rows(matrix, vector, vector[:, 0], counter, belief, vector, vector, counter, counter)
