"""The parameters of an inductive Tucker model, and its contractions."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from siita_jax import limits
from siita_jax.algebra.side import Features, Side, rows_times, times
from siita_jax.backend.arrays import is_traced, take
from siita_jax.backend.compilation import reductions_fuse

_ROWS_PER_ASKED = 32  # With no more rows than this for each one that is asked for, it is quicker to embed them all.


class OwnRows(NamedTuple):
    """A factor whose embeddings are A·U + V.

    Attributes:
      shared: U, with a row for each feature.
      own: V, with a row for each id.
    """

    shared: Float[Array, "features rank"]
    own: Float[Array, "rows rank"]


class Params(NamedTuple):
    """The parameters of SIITA.

    Attributes:
      core: G, of the shape `rank`. For a CP model it is a vector: the diagonal.
      factors: a matrix U or an `OwnRows` for each mode. U has a row for each feature, or else for each id.
    """

    core: Any
    factors: tuple[Any, ...]


Factor = Float[Array, "features rank"] | OwnRows


def embedding(features: Features | None, factor: Factor) -> Float[Array, "rows rank"]:
    return times(features, factor.shared) + factor.own if isinstance(factor, OwnRows) else times(features, factor)


def embeddings(params: Params, side: Side) -> list[Array]:
    return list(map(embedding, side, params.factors))


def embedded_rows(features: Features | None, rows: Int[Array, " n"], factor: Factor) -> Float[Array, "n rank"]:
    """`embedding(features, factor)[rows]`, at a cost that follows the rows asked for."""
    if features is not None and features.shape[0] <= _ROWS_PER_ASKED * len(rows):
        return take(embedding(features, factor), rows)
    if isinstance(factor, OwnRows):
        return rows_times(features, rows, factor.shared) + take(factor.own, rows)
    return rows_times(features, rows, factor)


def full_core(core: Any, order: int) -> Array:
    """Of a CP model, written out."""
    if core.ndim == order:
        return core
    limits.check_core([len(core)] * order)
    return (jnp if is_traced(core) else np).where(_diagonal(len(core), order), core, 0)


def _diagonal(size: int, order: int) -> np.ndarray:
    is_diagonal = np.zeros((size,) * order, bool)
    is_diagonal[(np.arange(size),) * order] = True
    return is_diagonal


def contract(core: Float[Array, "*ranks"], rows: Sequence[Float[Array, "n _rank"]]) -> Float[Array, " n"]:
    """Contract the core with one block of rows per mode, a mode at a time."""
    if core.ndim < len(rows):
        return (functools.reduce(jnp.multiply, rows) * core).sum(1)
    chex.assert_shape(list(rows), [(len(rows[0]), rank) for rank in core.shape])
    partial = rows[0] @ core.reshape(len(core), -1)
    for block in rows[1:]:
        partial = partial.reshape(*block.shape, partial.shape[1] // block.shape[1])
        if reductions_fuse():
            partial = (partial * block[:, :, None]).sum(1)
        else:
            partial = jnp.einsum("nrk,nr->nk", partial, block)
    return partial[:, 0]
