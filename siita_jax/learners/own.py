"""A user's own `Learner` on a table."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from siita_jax.algebra.side import Side
from siita_jax.backend.entries import Window
from siita_jax.learners.base import Info, Learner, State, assemble, embed, learn, threefry_key
from siita_jax.learners.estimator import Choices, Estimator, Training
from siita_jax.learners.layout import Layout
from siita_jax.learners.observations import Observations
from siita_jax.learners.search import Trial, climbed

_MOST_DOUBLINGS, _WORTHWHILE = 8, 0.005  # Of the passes; and the share by which one must lower the held-out loss.


class OwnState(NamedTuple):
    learned: State
    layout: Layout


@dataclasses.dataclass(frozen=True)
class OwnChoices(Choices):
    passes: int = 1


@functools.lru_cache(maxsize=32)
def _with_layout(learner: Learner) -> Learner:
    """The user's learner gets spare rows too. Without a `grow` of its own, new rows are those of a fresh state."""

    def update(state: OwnState, window: Window, side: Side) -> tuple[OwnState, Info]:
        learned, info = learn(learner, state.learned, window, side)
        return state._replace(learned=learned), info

    def grow(state: OwnState, layout: Layout, side: Side) -> OwnState:
        if (layout.capacity, layout.widths) == (state.layout.capacity, state.layout.widths):
            return state
        if learner.grow:
            return state._replace(learned=learner.grow(state.learned, layout.capacity, side))
        return state._replace(learned=embed(state.learned, learner.init(threefry_key(0), layout.capacity, side)))

    def init(key: Array, layout: Layout, side: Side) -> OwnState:
        return OwnState(learner.init(key, layout.capacity, side), layout)

    def inside(function: Callable[..., Any] | None) -> Any:
        return function and (lambda state, *more: function(state.learned, *more))

    return assemble(
        init=init,
        update=update,
        grow=grow,
        rewind=lambda state: state._replace(learned=learner.rewind(state.learned)) if learner.rewind else state,
        **{name: inside(getattr(learner, name)) for name in ("predict", "predict_std", "decompose")},
        **{name: getattr(learner, name) for name in ("settings", "max_passes", "patience", "advice")},
    )


@dataclasses.dataclass(frozen=True)
class Own(Estimator):
    """The check finds how many passes over the rows are best. A refit makes as many from the start."""

    choices: OwnChoices = dataclasses.field(default_factory=OwnChoices)

    members = None
    choices_type = OwnChoices
    gains_from_refits = True

    def _learner(self, **more: Any) -> Learner:
        return _with_layout(super()._learner(**more))  # type: ignore[arg-type]

    def started(self, rows: int) -> Self:
        """Its defaults may be anything, so only the given options are kept."""
        return self.blank()

    def _passed(self, rows: Observations, training: Training, passes: int) -> Self:
        """After so many in all, of which those in `choices` have been made."""
        rewind = self._learner().rewind
        assert rewind is not None
        for number in range(self.choices.passes, passes):
            self = replace(self, state=rewind(self.state) if number else self.state).update([rows], training)
        return replace(self, choices=replace(self.choices, passes=passes))

    def _afresh(self, rows: Observations, training: Training, passes: int) -> Self:
        return replace(self, choices=replace(self.choices, passes=0)).blank()._passed(rows, training, passes)

    def fit(self, rows: Observations, training: Training) -> Self:
        once = self._afresh(rows, training, 1)
        if (judge := training.judge) is None:
            return once
        most = min(_MOST_DOUBLINGS, int(np.log2(self._learner().max_passes)))
        start = Trial.of(once, judge)
        return climbed(
            start, lambda now: now._passed(rows, training, 2 * now.choices.passes), judge, most, _WORTHWHILE
        ).estimator

    def refit(self, rows: Observations, training: Training) -> Self:
        return self._afresh(rows, training, self.choices.passes)
