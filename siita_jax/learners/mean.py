"""The running mean: the figure that any method has to beat."""

from typing import NamedTuple

from jax import Array

from siita_jax.algebra.moments import Moments, merge, moments_of, no_moments
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import xp
from siita_jax.backend.entries import Window
from siita_jax.learners.base import Info, Learner, assemble, keep_if_finite
from siita_jax.learners.layout import Layout


class MeanState(NamedTuple):
    values: Moments
    layout: Layout


def running_mean() -> Learner:
    """Predict the mean of all values so far, with their standard deviation.

    Returns:
      A `Learner` with `predict_std`.
    """

    def update(state: MeanState, window: Window, side: Side) -> tuple[MeanState, Info]:
        new = moments_of(window)
        values = merge(state.values, new)
        loss = 0.5 * new.weight * (new.variance + (new.mean - values.mean) ** 2)
        return keep_if_finite(state._replace(values=values), state, loss)

    def predict(state: MeanState, indices: Array, side: Side) -> Array:
        return xp.full(len(indices), state.values.mean)

    def predict_std(state: MeanState, indices: Array, side: Side) -> Array:
        return xp.full(len(indices), xp.sqrt(state.values.variance))

    return assemble(
        init=lambda key, layout, side: MeanState(no_moments(), layout),
        update=update,
        predict=predict,
        predict_std=predict_std,
        host_piece=2**20,
        max_passes=1,
        advice="Rescale the values: their squares overflow.",
    )


def at_any_rank(rank: object = None) -> Learner:
    """For flags, which may give every method a rank."""
    return running_mean()
