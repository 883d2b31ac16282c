"""The batch setting: passes over the same entries until a validation error stops falling. Pure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from siita_jax.algebra.entries import Window
from siita_jax.algebra.loops import select
from siita_jax.algebra.moments import moments_of
from siita_jax.algebra.side import Side
from siita_jax.learners.base import Info, Learner, State, no_step
from siita_jax.streams.scan import Scores, learn, no_scores, score
from siita_jax.streams.stream import Stream

_MOST_PATIENCE = 15  # Times the learner's own.
_EXACT = 1e-9  # Below this share of the variance, only rounding is left.
_WORTHWHILE = 5e-4  # A smaller relative fall in the squared error is no improvement.
_FINAL_SHARE = 5  # The validation entries join for a fifth as many passes again.


class _Search(NamedTuple):
    state: State
    best: State
    best_error: Array
    best_pass: Array
    passes: Array
    history: tuple[Info, Scores]


def scan_passes(
    learner: Learner, state: State, stream: Stream, side: Side, test: Stream | None
) -> tuple[State, Info, Scores]:
    """Fit the stream's first step, validating on its second; then let the best state learn both.

    Position p of the results describes pass p + 1; those of passes never made have a NaN loss. The last
    position describes the state returned. `test` is scored after each pass and steers nothing.
    """
    stream, test = jax.tree.map(jnp.asarray, (stream, test))
    start, middle, stop = stream.offsets

    def another_pass(state: State, window: Window) -> tuple[State, Info]:
        rewound = state if learner.rewind is None else learner.rewind(state)
        after, info = learn(learner, rewound, window, side)
        return select(info.diverged, state, after), info

    def tested(state: State, intervals: bool) -> Scores:
        if test is None:
            return no_scores()
        return score(learner, state, test.window(test.offsets[0], test.offsets[-1]), side, intervals)

    values = moments_of(stream.window(middle, stop))

    def unfinished(search: _Search) -> Array:
        # Plateaus are long where little is left to explain, and there waiting cannot overfit much.
        unexplained = search.best_error / (values.weight * values.variance)
        patience = learner.patience / jnp.clip(unexplained, 1 / _MOST_PATIENCE, 1)
        wanted = jnp.minimum(search.best_pass + patience, learner.max_passes - 1)
        return (search.best_pass >= 0) & (search.passes < wanted) & (unexplained > _EXACT)

    def search_on(search: _Search) -> _Search:
        state, info = another_pass(search.state, stream.window(start, middle))
        error = score(learner, state, stream.window(middle, stop), side, False).squared_error
        better = error < search.best_error * (1 - _WORTHWHILE)
        history = jax.tree.map(
            lambda log, x: log.at[search.passes].set(x), search.history, (info, tested(state, False))
        )
        passes = search.passes + 1
        best = select(better, (state, error, passes), search[1:4])
        return _Search(state, best[0], best[1], jnp.where(info.diverged, -1, best[2]), passes, history)

    blank = no_step()._replace(loss=no_step().loss * jnp.nan), no_scores()
    history = jax.tree.map(lambda x: jnp.full(learner.max_passes, x), blank)
    search = _Search(state, state, no_step().loss + jnp.inf, jnp.int32(0), jnp.int32(0), history)
    if learner.max_passes > 1:
        search = lax.while_loop(unfinished, search_on, search)

    def final_pass(_: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
        state, info = another_pass(carry[0], stream.window(start, stop))
        return state, info._replace(diverged=info.diverged | carry[1].diverged)

    extra = jnp.where(search.best_pass < 0, 0, 1 + search.best_pass // _FINAL_SHARE)
    state, info = lax.fori_loop(0, extra, final_pass, (search.best, no_step()))
    infos, scores = jax.tree.map(lambda log, x: log.at[-1].set(x), search.history, (info, tested(state, True)))
    return state, infos, scores
