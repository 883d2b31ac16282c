"""The learners of events, as `Learner`s."""

from typing import Any

import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra.regression import expected_rows
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import take, xp
from siita_jax.backend.entries import Window
from siita_jax.backend.loops import repeat, select
from siita_jax.backend.routes import hosted_or_compiled
from siita_jax.backend.tensors import Pattern
from siita_jax.errors import InputError
from siita_jax.learners.base import Decomposition, Info, Learner, assemble, check_effort, no_step, require, seeds_of
from siita_jax.learners.events import step
from siita_jax.learners.events.state import EventState, Settings, empty_state
from siita_jax.learners.layout import Layout

FIRST_RANK = 32  # Cheap, since the cost is linear in it.
_HOST_PIECE = 2**13  # Cells at once; each brings a row of every factor.
FIRST_PENALTY = 4.5
# Counting the rows' uncertainty from the start would shrink the components away before they had learned anything.
CAUTIONS = (0, 0, 0.3, 0.6, 1, 1)
NUMBERS_PER_COORDINATE = 24  # Held at once for each component of each row, while learning.


def _believed(state: EventState, indices: list[Array], side: Side) -> tuple[list[Array], list[Array]]:
    """The means and the variances of these rows of each mode; an unseen row has its prior's."""
    means, variances = [], []
    for rows, features, index in zip(state.rows, side, indices):
        seen = take(rows.seen, index)[:, None]
        means.append(xp.where(seen, take(rows.mean, index), expected_rows(rows.line, features, index)))
        variances.append(xp.where(seen, take(rows.variance, index), rows.line.variance))
    return means, variances


@hosted_or_compiled
def factors(state: EventState, side: Side) -> list[Array]:
    return _believed(state, list(map(xp.arange, state.layout.capacity)), side)[0]


def _decompose(state: EventState, side: Side) -> Decomposition:
    columns = list(map(np.asarray, factors(state, side)))
    size = columns[0].shape[1]
    limits.check_core([size] * len(columns))
    core = np.zeros([size] * len(columns), columns[0].dtype)
    core[(np.arange(size),) * len(columns)] = 1
    return core, columns


def rewound(state: EventState) -> EventState:
    rows = tuple(r._replace(precision=0 * r.precision, information=0 * r.information) for r in state.rows)
    return state._replace(rows=rows, entries=0 * state.entries)


def _first_passes(
    settings: Settings, passes: int, state: EventState, window: Window, side: Side
) -> tuple[EventState, Info]:
    """The first step is learned several times over, since the components start from nothing."""
    count = xp.where(state.layout.steps == 0, passes, 1)
    cells = Pattern.of(window, state.layout.capacity)
    # The shape may have grown since `init`, so the leading modes are chosen now.
    start = select(state.layout.steps == 0, empty_state(settings, state.seed, state.layout, 0, 0).rows, state.rows)

    def another(number: Array, carry: tuple[EventState, Info]) -> tuple[EventState, Info]:
        now = select(number > 0, rewound(carry[0]), carry[0])
        caution = xp.interp(number / xp.maximum(count - 1, 1), np.linspace(0, 1, len(CAUTIONS)), np.array(CAUTIONS))
        now, info = step.update(
            settings, now._replace(caution=xp.where(count > 1, caution, now.caution)), cells, window, side
        )
        return now, info._replace(diverged=info.diverged | carry[1].diverged)

    after, info = repeat(count, passes, another, (state._replace(rows=start), no_step()))
    return select(info.diverged, state, after), info


def _learner(
    rank: limits.Rank,
    time_mode: int | None,
    effort: Any,
    passes: int,
    implicit: bool,
    absence: Any = 0,
    penalty: Any = 0,
    leading: int = 2,
) -> Learner:
    check_effort(effort)
    require(lambda count: count >= 1, passes, "passes", "at least 1")

    def settings(order: int) -> Settings:
        if time_mode is not None and not -order <= time_mode < order:
            raise InputError(f"`time_mode` is {time_mode}, but the tensor has {order} modes.")
        time = None if time_mode is None else time_mode % order
        return Settings(max(limits.ranks_per_mode(rank, order)), implicit, order, time, effort, leading)

    def init(key: Array, layout: Layout, side: Side) -> EventState:
        limits.check_memory(sum(layout.capacity) * settings(len(side)).size * NUMBERS_PER_COORDINATE)
        return empty_state(settings(len(side)), seeds_of(key), layout, absence, penalty)

    def predict(state: EventState, indices: Array, side: Side) -> Array:
        mean, variance = step.score(*_believed(state, list(indices.T), side))
        return mean if implicit else step.chance(mean, variance)[0]

    return assemble(
        init=init,
        update=lambda state, window, side: _first_passes(settings(len(side)), passes, state, window, side),
        predict=predict,
        decompose=_decompose,
        rewind=rewound,
        host_piece=_HOST_PIECE,
        max_passes=10,
        patience=1,
        advice="Rescale the weights and the features.",
    )


def logistic_siita(
    rank: limits.Rank = FIRST_RANK, *, time_mode: int | None = None, effort: float | Array = 1.0, passes: int = 8
) -> Learner:
    """Learn yes-or-no values. A prediction is the probability of a 1.

    The log odds are Σₙ bₙ + Σᵣ Πₙ eₙᵣ, and each row's offset b and factor e have a prior centred on its features.

    >>> import jax
    >>> from siita_jax import Entries
    >>> learner = logistic_siita(rank=2)
    >>> state = learner.init(jax.random.key(0), (20, 2))
    >>> state, info = learner.step(state, Entries([[i, j] for i in range(20) for j in (0, 1)], [0, 1] * 20))
    >>> learner.predict(state, [[0, 0], [0, 1]]).round().tolist()
    [0.0, 1.0]

    Args:
      rank: the number of components; of one rank per mode, the largest.
      time_mode: a mode that only adjusts the components' weights, however long it is.
      effort: up to 4; it multiplies the sweeps in a pass.
      passes: how many times the first step is learned.
    """
    return _learner(rank, time_mode, effort, passes, implicit=False)


def implicit_siita(
    rank: limits.Rank = FIRST_RANK,
    *,
    absence: float | Array = 0.2,
    penalty: float | Array = FIRST_PENALTY,
    time_mode: int | None = None,
    effort: float | Array = 1.0,
    passes: int = 4,
    leading: int = 2,
) -> Learner:
    """Learn from clicks, plays or purchases (Hu, Koren and Volinsky 2008). A prediction is a score to rank by.

    An entry says that something happened, and weighs (1 + log₂(1 + value)) / 2. Every cell is also a weak zero.

    >>> import jax
    >>> from siita_jax import Entries
    >>> learner = implicit_siita(rank=2, penalty=0.1)
    >>> state = learner.init(jax.random.key(0), (3, 3))
    >>> state, info = learner.step(state, Entries([[0, 0], [0, 1], [1, 0], [2, 2]], [1, 1, 1, 1]))
    >>> int(learner.predict(state, [[1, 1], [1, 2]]).argmax())
    0

    Args:
      rank: the number of components; of one rank per mode, the largest.
      absence: the weight of a cell as a zero.
      penalty: the ridge penalty on the factors.
      time_mode: a mode that only adjusts the components' weights, however long it is.
      effort: up to 4; it multiplies the sweeps in a pass.
      passes: how many times the first step is learned.
      leading: how many of the longest modes have factors of their own. The others only adjust the components' weights.
    """
    for name, value in (("absence", absence), ("penalty", penalty)):
        require(lambda number: number > 0, value, name, "positive")
    return _learner(rank, time_mode, effort, passes, True, absence, penalty, leading)
