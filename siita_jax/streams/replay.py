"""A bounded memory for any learner: the latest entries are learned again, and the oldest are frozen as they leave."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import pad_rows, xp
from siita_jax.backend.entries import Window
from siita_jax.backend.loops import repeat, select, when
from siita_jax.backend.routes import hosted_or_compiled
from siita_jax.errors import InputError
from siita_jax.learners import replay
from siita_jax.learners.base import Info, Learner, State, as_given, assemble, learn
from siita_jax.learners.layout import Layout, SideInput, checked_side, grown_layout, new_layout


class ReplayState(NamedTuple):
    learned: State  # The learner's own state, with every entry in it.
    frozen: State  # For a learner that cannot `retire`, a second state with only the entries that have left.
    memory: replay.Memory  # The oldest entries first.
    layout: Layout


def _learned_again(learner: Learner, state: ReplayState, whole: Window, step: Window, side: Side) -> State:
    """A learner that holds evidence is rewound first. One that holds none takes more steps like the latest."""
    if learner.retire is None or learner.rewind is not None:
        start = state.frozen if learner.retire is None else learner.rewind(state.learned)  # type: ignore[misc]
        after, info = learn(learner, start, whole, side)
        return select(info.diverged, state.learned, after)
    size = xp.maximum(step.length, 1)

    def another(number: Array, now: State) -> State:
        part = Window(
            whole.entries, number * size, xp.minimum((number + 1) * size, whole.stop), step.longest, step.chunk
        )
        return learn(learner, now, part, side)[0]

    return repeat(-(-whole.stop // size), whole.longest, another, state.learned)


def _update(
    learner: Learner, capacity: int, state: ReplayState, window: Window, side: Side
) -> tuple[ReplayState, Info]:
    learned, info = learn(learner, state.learned, window, side)
    new, size = window.whole(), state.memory.size
    memory = state.memory.then(new._replace(weights=new.weights * ~info.diverged))
    whole = memory.first(memory.held)
    step = dataclasses.replace(window, start=0, stop=memory.held - state.memory.held, longest=len(new.values))
    is_due = replay.Schedule().is_due(memory.pending, memory.held) & (state.memory.held > 0) & ~info.diverged
    state = state._replace(learned=learned)
    state = when(is_due, lambda now: now._replace(learned=_learned_again(learner, now, whole, step, side)), state)
    leaving = memory.first(xp.where(memory.held > size, memory.held - capacity, 0))

    def retired(now: ReplayState) -> ReplayState:
        if learner.retire is None:
            return now._replace(frozen=learn(learner, now.frozen, leaving, side)[0])
        return now._replace(learned=learner.retire(now.learned, leaving, side))

    memory = memory._replace(pending=memory.pending * ~is_due).without_first(leaving.stop, size)
    return when(leaving.stop > 0, retired, state)._replace(memory=memory), info


def with_replay(learner: Learner, capacity: int) -> Learner:
    """`learner`, with its latest `capacity` entries still open to revision.

    Each step is learned at once, and all remembered entries again whenever an eighth of them is new. The oldest then
    leave, and what they have taught is frozen into the state. So the state has a fixed size, and the work per entry is
    bounded. With room for every entry it approaches the batch fit; 64 entries for each row of each mode come near.

    Args:
      learner: any. One without `retire` is kept twice: with all entries, and with only those that have left.
      capacity: in entries. Up to a seventh more are held, so that they can leave together.

    Returns:
      A `Learner`, whose state holds the remembered entries too.

    Example:
      >>> import jax
      >>> from siita_jax import Entries, running_mean
      >>> learner = with_replay(running_mean(), capacity=2)
      >>> state = learner.init(jax.random.key(0), (1, 1))
      >>> for value in (1.0, 2.0, 3.0, 6.0):
      ...     state, info = learner.step(state, Entries([[0, 0]], [value]))
      >>> learner.predict(state, [[0, 0]]).tolist()
      [3.0]
    """
    if not isinstance(capacity, int | np.integer) or not 0 < capacity <= limits.MAX_ENTRIES_AT_ONCE // 2:
        raise InputError(f"`capacity` must be a whole number of entries, from 1 to 2²⁹; got {capacity}.")

    learner = as_given(learner)

    def init(key: Array, shape: Sequence[int], side: SideInput = None) -> ReplayState:
        learned, size = learner.init(key, shape, side), replay.room_for(int(capacity))
        limits.check_memory(size * (len(shape) + 2))
        memory, layout = replay.Memory.empty(size, len(shape)), _layout_of(learned, new_layout(shape, side))
        if learner.retire is None:
            return ReplayState(learned, learned, memory, layout)
        padding = jax.tree.map(lambda column: pad_rows(column[:0], 1), memory.entries)
        nothing = Window(padding, np.int32(0), np.int32(1), 1, 1)
        prepare = hosted_or_compiled(learner.retire) if learner.is_on_xp else learner.retire
        return ReplayState(prepare(learned, nothing, checked_side(side, layout)), None, memory, layout)

    def grow(state: ReplayState, shape: Sequence[int], side: SideInput = None) -> ReplayState:
        assert learner.grow is not None
        learned, frozen = (None if own is None else learner.grow(own, shape, side) for own in state[:2])
        layout = _layout_of(learned, grown_layout(state.layout, shape, side))
        return state._replace(
            learned=learned, frozen=frozen, layout=dataclasses.replace(layout, steps=state.layout.steps)
        )

    def of_learned(function: Callable[..., Any] | None) -> Any:
        return function and (lambda state, *more, **named: function(state.learned, *more, **named))

    stepping = assemble(
        init=lambda key, layout, side: None,
        update=lambda state, window, side: _update(learner, int(capacity), state, window, side),
        predict=learner.predict,
        host_piece=1 if learner.is_on_xp else None,
        settings=tuple(setting for setting in learner.settings if setting != "batch"),
        advice=learner.advice,
    )
    return stepping._replace(
        init=init,
        grow=learner.grow and grow,
        **{name: of_learned(getattr(learner, name)) for name in ("predict", "predict_std", "sample", "decompose")},
    )


def _layout_of(state: State, otherwise: Layout) -> Layout:
    """A learner of the user's own may keep none."""
    return state.layout if isinstance(getattr(state, "layout", None), Layout) else otherwise
