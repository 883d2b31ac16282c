"""The paper's model and loss for anyone's arrays: checked, and then handed to `algorithm`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from siita_jax.algebra.likelihoods import likelihood_of
from siita_jax.algebra.side import Side
from siita_jax.algebra.tucker import OwnRows, Params
from siita_jax.backend.compilation import tuning
from siita_jax.backend.entries import Entries
from siita_jax.errors import InputError
from siita_jax.learners.layout import Layout, SideInput, checked_entries, checked_indices, checked_side, new_layout
from siita_jax.learners.siita import algorithm


def per_mode(l2_factors: Any, order: int) -> Array:
    weights = jnp.asarray(l2_factors, float)
    if weights.shape not in ((), (order,)):
        raise InputError(f"`l2_factors` has {weights.size} numbers, but the tensor has {order} modes.")
    return jnp.broadcast_to(weights, order)


def _checked(params: Params, side: SideInput) -> tuple[Layout, Side]:
    tables = [factor.shared if isinstance(factor, OwnRows) else factor for factor in params.factors]
    ranks = tuple(np.shape(table)[-1] for table in tables)
    if np.shape(params.core) != ranks and np.shape(params.core) * len(ranks) != ranks:
        raise InputError(f"The core has shape {np.shape(params.core)}, but the factors have {ranks} columns.")
    new_layout(ranks, side)  # It refuses a `side` that is no list of matrices.
    matrices = side or [None] * len(tables)
    layout = new_layout([len(u) if a is None else np.shape(a)[0] for a, u in zip(matrices, tables)], side)
    return layout, checked_side(side, layout)


def predict(params: Params, indices: Any, side: SideInput = None, *, likelihood: Any = "gaussian") -> Array:
    """The values of G ×₁ A₁U₁ … ×ₙ AₙUₙ at `indices`, (n, order). A mode without a side matrix has A = I.

    Args:
      params: the core G and the factors U.
      indices: the cells, with a row for each and a column for each mode.
      side: None, or a list with a side matrix or None for each mode.
      likelihood: as in `gradient_learner`. The prediction is its mean.

    Returns:
      A prediction for each of the n cells.
    """
    layout, matrices = _checked(params, side)
    with jax.default_matmul_precision(tuning().precision):
        return likelihood_of(likelihood).mean(algorithm.model(params, checked_indices(indices, layout), matrices))


def loss(
    params: Params,
    entries: Entries,
    side: SideInput = None,
    l2_factors: float | Sequence[float] | Array = 0.0,
    l2_core: float | Array = 0.0,
    *,
    likelihood: Any = "gaussian",
) -> Array:
    """½‖P_Ω(X − G ×₁ A₁U₁ … ×ₙ AₙUₙ)‖² + λ_g‖G‖² + Σ λₙ‖Uₙ‖². `jax.grad` of it gives the paper's gradients.

    Args:
      params: the core G and the factors U.
      entries: the observed cells Ω, with their values X.
      side: None, or a list with a side matrix or None for each mode.
      l2_factors: λₙ, one for all modes or one per mode.
      l2_core: λ_g.
      likelihood: another loss in place of the squares, as in `gradient_learner`.

    Returns:
      The loss, as a scalar.

    Example:
      >>> params = Params(core=np.ones((1, 1)), factors=(np.array([[1.0], [2.0]]), np.array([[3.0]])))
      >>> float(loss(params, Entries([[1, 0]], [4.0]), l2_core=0.5))
      2.5
    """
    layout, matrices = _checked(params, side)
    indices, values, weights = checked_entries(entries, layout)
    weights = jnp.ones_like(values) if weights is None else weights
    entries = Entries(indices, jnp.where(weights > 0, values, 0), weights)
    penalties, of_entry = per_mode(l2_factors, len(matrices)), likelihood_of(likelihood).loss
    with jax.default_matmul_precision(tuning().precision):
        return algorithm.loss(params, entries, matrices, penalties, l2_core, of_entry)
