"""The learners of events, as `Learner`s."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra.draws import Errors, Term
from siita_jax.algebra.regression import expected_rows
from siita_jax.algebra.side import Side
from siita_jax.algebra.tucker import full_core
from siita_jax.backend.arrays import root, take, xp
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.loops import repeat, select
from siita_jax.backend.routes import hosted_or_compiled
from siita_jax.backend.tensors import Pattern
from siita_jax.errors import InputError
from siita_jax.learners.base import (
    Decomposition,
    Info,
    Learner,
    assemble,
    check_effort,
    embed,
    no_step,
    require,
    seeds_of,
)
from siita_jax.learners.bayesian.products import product
from siita_jax.learners.events import history, step
from siita_jax.learners.events.state import EventState, Settings, empty_state
from siita_jax.learners.layout import Layout

FIRST_RANK = 32  # Cheap, since the cost is linear in it.
_HOST_PIECE = 2**13  # Cells at once; each brings a row of every factor.
_PAIRS_PER_ROW = 128  # A state has capacity for so many, up to its memory.
FIRST_PENALTY = 4.5
# Counting the rows' uncertainty from the start would shrink the components away before they had learned anything.
SHRINKAGES = (0, 0, 0.3, 0.6, 1, 1)
NUMBERS_PER_COORDINATE = 24  # Held at once for each component of each row, while learning.


def _believed(state: EventState, indices: list[Array], side: Side) -> tuple[list[Array], list[Array]]:
    """The means and the variances of these rows of each mode; an unseen row has its prior's."""
    means, variances = [], []
    for rows, features, index in zip(state.rows, side, indices):
        seen = take(rows.seen, index)[:, None]
        means.append(xp.where(seen, take(rows.mean, index), expected_rows(rows.line, features, index)))
        variances.append(xp.where(seen, take(rows.variance, index), rows.line.variance))
    return means, variances


def errors(state: EventState, indices: Array, side: Side) -> Errors:
    """Of the log odds."""
    means, variances = _believed(state, list(indices.T), side)
    loadings = (root(own) * product(means[:n] + means[n + 1 :]) for n, own in enumerate(variances))
    return Errors(list(map(Term.of, indices.T, loadings)), None)


@hosted_or_compiled
def factors(state: EventState, side: Side) -> list[Array]:
    return _believed(state, list(map(xp.arange, state.layout.capacity)), side)[0]


def _decompose(state: EventState, side: Side) -> Decomposition:
    columns = list(factors(state, side))
    return full_core(np.ones(columns[0].shape[1], columns[0].dtype), len(columns)), columns


def rewound(state: EventState) -> EventState:
    kept = [r.frozen or (0 * r.precision, 0 * r.information) for r in state.rows]
    rows = tuple(r._replace(precision=own[0], information=own[1]) for r, own in zip(state.rows, kept))
    past = state.history and jax.tree.map(lambda sums: 0 * sums, state.history)._replace(weights=state.history.weights)
    return state._replace(rows=rows, entries=0 * state.entries, history=past)


def like(state: EventState, fresh: EventState) -> EventState:
    """`fresh`, with those optional tables that `state` has."""
    fresh = step.with_frozen(fresh) if state.rows[0].frozen else fresh
    return fresh if state.history else fresh._replace(history=None)


def with_history(settings: Settings, state: EventState, pairs: int) -> EventState:
    """An empty one, with a capacity of so many pairs."""
    if not settings.pair:
        return state
    users, items = (state.layout.capacity[n] for n in settings.pair)
    return state._replace(history=history.empty(users, items, settings.rank, pairs))


def remembering(settings: Settings, state: EventState, entries: Entries) -> EventState:
    if state.history is None or settings.time_mode is None:
        return state
    indices, time = entries.indices, settings.time_mode
    weights, items = entries.weights * step.confidence(entries.values), state.rows[settings.pair[1]].mean
    keys = xp.stack([indices[:, n] for n in settings.pair], 1)
    past = history.learned(state.history, keys, indices[:, time], weights, state.layout.capacity[time], items)
    return state._replace(history=past)


def signals(settings: Settings, state: EventState, indices: Array, side: Side) -> history.Weights:
    assert state.history is not None
    means, (user, item) = _believed(state, list(indices.T), side)[0], settings.pair
    return history.signals(state.history, indices[:, user], indices[:, item], product(means).sum(1), means[item])


def _first_passes(
    settings: Settings, passes: int, state: EventState, window: Window, side: Side
) -> tuple[EventState, Info]:
    """The first step is learned several times over, since the components start from nothing."""
    count = xp.where(state.layout.steps == 0, passes, 1)
    cells = Pattern.of(window, state.layout.capacity)
    # The shape may have grown since `init`, so the leading modes are chosen now.
    start = select(
        state.layout.steps == 0, like(state, empty_state(settings, state.seed, state.layout, 0, 0)).rows, state.rows
    )

    def another(number: Array, carry: tuple[EventState, Info]) -> tuple[EventState, Info]:
        now = select(number > 0, rewound(carry[0]), carry[0])
        shrinkage = xp.interp(
            number / xp.maximum(count - 1, 1), np.linspace(0, 1, len(SHRINKAGES)), np.array(SHRINKAGES)
        )
        now, info = step.update(
            settings, now._replace(shrinkage=xp.where(count > 1, shrinkage, now.shrinkage)), cells, window, side
        )
        return now, info._replace(diverged=info.diverged | carry[1].diverged)

    after, info = repeat(count, passes, another, (state._replace(rows=start, history=None), no_step()))
    if state.history is not None:
        after = remembering(settings, after._replace(history=state.history), window.whole())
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
    memory: int = 0,
    pair: Sequence[int] | None = (),
) -> Learner:
    check_effort(effort)
    require(lambda count: count >= 1, passes, "passes", "at least 1")

    def settings(order: int) -> Settings:
        if time_mode is not None and not -order <= time_mode < order:
            raise InputError(f"`time_mode` is {time_mode}, but the tensor has {order} modes.")
        time = None if time_mode is None else time_mode % order
        others = [n for n in range(order) if n != time]
        modes = () if time is None or order < 3 else tuple(others[:2] if pair is None else pair)
        if modes and (len(modes) != 2 or len(set(modes) & set(others)) != 2):
            raise InputError(f"`pair` must be two different modes among {others}; got {pair}.")
        return Settings(max(limits.ranks_per_mode(rank, order)), implicit, order, time, effort, leading, modes)

    def init(key: Array, layout: Layout, side: Side) -> EventState:
        limits.check_memory(sum(layout.capacity) * settings(len(side)).size * NUMBERS_PER_COORDINATE)
        return empty(seeds_of(key), layout, min(memory, _PAIRS_PER_ROW * sum(layout.capacity)))

    def empty(seed: Array, layout: Layout, pairs: int) -> EventState:
        chosen = settings(len(layout.capacity))
        return with_history(chosen, empty_state(chosen, seed, layout, absence, penalty), pairs)

    def grow(state: EventState, layout: Layout, side: Side) -> EventState:
        if (layout.capacity, layout.widths) == (state.layout.capacity, state.layout.widths):
            return state
        pairs = state.history.pairs.capacity if state.history and state.history.pairs else 0
        pairs = pairs and max(pairs, min(memory, _PAIRS_PER_ROW * sum(layout.capacity)))
        fresh = hosted_or_compiled(empty, static_argnums=2)(state.seed, layout, pairs)
        return embed(state, like(state, fresh))

    def retire(state: EventState, window: Window, side: Side) -> EventState:
        return step.retire(settings(len(side)), state, window)

    def predict(state: EventState, indices: Array, side: Side) -> Array:
        if state.history is not None:
            return history.score(state.history, signals(settings(len(side)), state, indices, side))
        mean, variance = step.score(*_believed(state, list(indices.T), side))
        return mean if implicit else step.chance(mean, variance)[0]

    return assemble(
        init=init,
        update=lambda state, window, side: _first_passes(settings(len(side)), passes, state, window, side),
        predict=predict,
        errors=None if implicit else errors,
        grow=grow,
        decompose=_decompose,
        rewind=rewound,
        # A history cannot be rewound in part, so `with_replay` copies such a state instead.
        retire=None if implicit and time_mode is not None and pair != () else retire,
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

    Args:
      rank: the number of components; of one rank per mode, the largest.
      time_mode: a mode that only adjusts the components' weights, however long it is.
      effort: up to 4; it multiplies the sweeps in a pass.
      passes: how many times the first step is learned.

    Returns:
      A `Learner`, whose predictions are probabilities.

    Example:
      >>> import jax
      >>> from siita_jax import Entries
      >>> learner = logistic_siita(rank=2)
      >>> state = learner.init(jax.random.key(0), (20, 2))
      >>> state, info = learner.step(state, Entries([[i, j] for i in range(20) for j in (0, 1)], [0, 1] * 20))
      >>> learner.predict(state, [[0, 0], [0, 1]]).round().tolist()
      [0.0, 1.0]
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
    memory: int = limits.DEFAULT_MEMORY,
    pair: Sequence[int] | None = None,
) -> Learner:
    """Learn from clicks, plays or purchases (Hu, Koren and Volinsky 2008). A prediction is a score to rank by.

    An entry says that something happened, and weighs (1 + log₂(1 + value)) / 2. Every cell is also a weak zero.
    With a `time_mode`, the score adds recent popularity, the user's repeats, and nearness to the user's latest
    items, each times one of `state.history.weights`. It is then a score for what comes next, whatever time is asked.

    Args:
      rank: the number of components; of one rank per mode, the largest.
      absence: the weight of a cell as a zero.
      penalty: the ridge penalty on the factors.
      time_mode: a mode that only adjusts the components' weights, however long it is.
      effort: up to 4; it multiplies the sweeps in a pass.
      passes: how many times the first step is learned.
      leading: how many of the longest modes have factors of their own. The others only adjust the components' weights.
      memory: the most (user, item) pairs that the history keeps. With 0 it keeps only the items' popularity.
      pair: the modes of the users and of the items; by default the first two that are not the time.

    Returns:
      A `Learner`, whose predictions are scores to rank by.

    Example:
      >>> import jax
      >>> from siita_jax import Entries
      >>> learner = implicit_siita(rank=2, penalty=0.1)
      >>> state = learner.init(jax.random.key(0), (3, 3))
      >>> state, info = learner.step(state, Entries([[0, 0], [0, 1], [1, 0], [2, 2]], [1, 1, 1, 1]))
      >>> int(learner.predict(state, [[1, 1], [1, 2]]).argmax())
      0
    """
    for name, value in (("absence", absence), ("penalty", penalty)):
        require(lambda number: number > 0, value, name, "positive")
    require(lambda n: 0 <= n <= limits.MAX_ENTRIES_AT_ONCE // 2, memory, "memory", "from 0 to 2²⁹ pairs")
    return _learner(rank, time_mode, effort, passes, True, absence, penalty, leading, memory, pair)
