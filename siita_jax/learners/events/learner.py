"""The learners of events, as `Learner`s."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra.arrays import take
from siita_jax.algebra.compilation import compiled
from siita_jax.algebra.regression import expected_rows
from siita_jax.algebra.side import Side
from siita_jax.learners.base import Decomposition, Learner, assemble, check_effort, seeds_of
from siita_jax.learners.events import step
from siita_jax.learners.events.state import EventState, Settings, empty_state
from siita_jax.learners.layout import Layout

FIRST_RANK = 32  # Cheap, since the cost is linear in it.
NUMBERS_PER_COORDINATE = 24  # Held at once for each component of each row, while learning.


def _believed(state: EventState, indices: list[Array], side: Side) -> tuple[list[Array], list[Array]]:
    """The means and the variances of these rows of each mode; an unseen row has its prior's."""
    means, variances = [], []
    for rows, features, index in zip(state.rows, side, indices):
        seen = take(rows.seen, index)[:, None]
        means.append(jnp.where(seen, take(rows.mean, index), expected_rows(rows.line, features, index)))
        variances.append(jnp.where(seen, take(rows.variance, index), rows.line.variance))
    return means, variances


@compiled
def factors(state: EventState, side: Side) -> list[Array]:
    return _believed(state, list(map(jnp.arange, state.layout.capacity)), side)[0]


def _decompose(state: EventState, side: Side) -> Decomposition:
    columns = list(map(np.asarray, factors(state, side)))
    size = columns[0].shape[1]
    limits.check_core([size] * len(columns))
    core = np.zeros([size] * len(columns), columns[0].dtype)
    core[(np.arange(size),) * len(columns)] = 1
    return core, columns


def _rewind(state: EventState) -> EventState:
    rows = tuple(r._replace(precision=jnp.zeros_like(r.precision), pull=jnp.zeros_like(r.pull)) for r in state.rows)
    return state._replace(rows=rows, entries=jnp.zeros_like(state.entries))


def _learner(rank: limits.Rank, time_mode: int | None, effort: float, implicit: bool) -> Learner:
    check_effort(effort)

    def settings(order: int) -> Settings:
        time = None if time_mode is None else time_mode % order
        return Settings(max(limits.ranks_per_mode(rank, order)), implicit, order, time, effort)

    def init(key: Array, layout: Layout, side: Side) -> EventState:
        limits.check_memory(sum(layout.capacity) * settings(len(side)).size * NUMBERS_PER_COORDINATE)
        return empty_state(settings(len(side)), seeds_of(key), layout)

    def predict(state: EventState, indices: Array, side: Side) -> Array:
        mean, variance = step.score(*_believed(state, list(indices.T), side))
        return mean if implicit else step.chance(mean, variance)[0]

    return assemble(
        init=init,
        update=lambda state, window, side: step.update(settings(len(side)), state, window, side),
        predict=predict,
        decompose=_decompose,
        rewind=_rewind,
        advice="Rescale the weights and the features.",
    )


def logistic(rank: limits.Rank = FIRST_RANK, *, time_mode: int | None = None, effort: float = 1.0) -> Learner:
    """Values are 0 or 1, and a prediction is the probability of a 1. The score is its log odds."""
    return _learner(rank, time_mode, effort, implicit=False)


def implicit(rank: limits.Rank = FIRST_RANK, *, time_mode: int | None = None, effort: float = 1.0) -> Learner:
    """An entry says that something happened, as surely as its weight. Every other cell is a weak zero."""
    return _learner(rank, time_mode, effort, implicit=True)
