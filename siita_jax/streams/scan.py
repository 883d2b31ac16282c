"""One `lax.scan` over a stream's steps, with scoring along the way. Pure."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import float_type, xp
from siita_jax.backend.compilation import tuning
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.loops import scan
from siita_jax.learners.base import Info, Learner, State, learn
from siita_jax.streams.stream import Stream

Trace = Callable[[State], Any]


class Scores(NamedTuple):
    """Sums over scored entries."""

    entries: Array
    squared_error: Array
    absolute_error: Array


def no_scores() -> Scores:
    return Scores(*xp.zeros(3, float_type()))


def score(learner: Learner, state: State, window: Window, side: Side) -> Scores:
    def error_sums(chunk: Entries) -> list[Array]:
        errors = xp.abs(xp.asarray(learner.predict(state, chunk.indices, side)) - chunk.values)
        errors = xp.where(chunk.weights > 0, errors, 0)
        return [xp.sum(chunk.weights * term) for term in (1, errors**2, errors)]

    return Scores(*window.sum(error_sums))


def scan_stream(
    learner: Learner,
    state: State,
    stream: Stream,
    side: Side,
    test: Stream | None,
    trace: Trace | None = None,
) -> tuple[State, Info, Any]:
    """Learn each step in turn; after a divergence, the remaining steps are skipped.

    After step t the `test` entries of steps 0 to t are scored.
    With a `trace`, its result after each step takes the place of the scores.
    """

    def scored(state: State, step: Array) -> Scores:
        if test is None:
            return no_scores()
        window = test.window(test.offsets[0], test.offsets[step + 1])
        window = dataclasses.replace(window, longest=len(test.entries.values), chunk=tuning().entry_chunk)
        return score(learner, state, window, side)

    def advance(carry: tuple[State, Array], step: Array) -> tuple[tuple[State, Array], Any]:
        state, stopped = carry
        start, stop = stream.offsets[step], stream.offsets[step + 1]
        state, info = learn(learner, state, stream.window(start, xp.where(stopped, start, stop)), side)
        return (state, stopped | info.diverged), (info, trace(state) if trace else scored(state, step))

    stream, test = jax.tree.map(xp.asarray, (stream, test))
    (state, _), history = scan(advance, (state, xp.zeros((), bool)), stream.steps)
    return state, *history
