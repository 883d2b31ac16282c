"""Penalties that are ready made."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from siita_jax.algebra.side import Side
from siita_jax.algebra.smoothness import checked_links
from siita_jax.algebra.tucker import embedding
from siita_jax.errors import InputError
from siita_jax.learners.base import require
from siita_jax.learners.gradient.learner import Penalty


def laplacian_penalty(links: Any, rows: int | Callable[[Any, Side], Array], weight: float | Array = 1.0) -> Penalty:
    """weight·tr(EᵀLE) = weight·Σ wᵢⱼ‖eᵢ − eⱼ‖² over the linked pairs, which draws their rows together.

    Args:
      links: a square matrix of weights, dense or sparse. A link that is given one way holds both ways.
      rows: for SIITA, the number of the mode whose embeddings are E; or any function from (params, side) to E.
      weight: of the penalty in each step's loss.

    Returns:
      A function of (params, side), to pass as the `penalty` of `siita` or `gradient_learner`.
    """
    require(lambda w: w >= 0, weight, "weight", "zero or more")
    pairs = scipy.sparse.triu(links := checked_links(links), 1, "coo")

    def penalty(params: Any, side: Side) -> Array:
        table = rows(params, side) if callable(rows) else embedding(side[rows], params.factors[rows])
        if len(table) < links.shape[0]:
            raise InputError(f"`links` has {links.shape[0]} rows, but the penalty's table has only {len(table)}.")
        table = jnp.reshape(table, (len(table), -1))
        differences = table[pairs.row] - table[pairs.col]
        return weight * jnp.sum(np.asarray(pairs.data, table.dtype)[:, None] * differences**2)

    return penalty
