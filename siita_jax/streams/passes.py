"""The batch setting: passes over the same entries until a validation error stops falling. Pure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from siita_jax.algebra.moments import moments_of
from siita_jax.algebra.side import Side
from siita_jax.backend.entries import Window
from siita_jax.backend.loops import select
from siita_jax.learners.base import Info, Learner, State, learn, no_step
from siita_jax.streams.scan import Scores, no_scores, score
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
    finals: Array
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

    def tested(state: State, wanted: Array | bool) -> Scores:
        if test is None:
            return no_scores()
        window = test.window(test.offsets[0], jnp.where(wanted, test.offsets[-1], test.offsets[0]))
        return score(learner, state, window, side)

    values = moments_of(stream.window(middle, stop))

    def unfinished(search: _Search) -> Array:
        # Plateaus are long where little is left to explain, and there waiting cannot overfit much.
        unexplained = search.best_error / (values.weight * values.variance)
        patience = learner.patience / jnp.clip(unexplained, 1 / _MOST_PATIENCE, 1)
        wanted = jnp.minimum(search.best_pass + patience, learner.max_passes - 1)
        return (search.best_pass >= 0) & (search.passes < wanted) & (unexplained > _EXACT)

    def final_passes(search: _Search) -> Array:
        return jnp.where(search.best_pass < 0, 0, 1 + search.best_pass // _FINAL_SHARE)

    def advance(search: _Search) -> _Search:
        """Both kinds of pass share one loop, so that the learner is compiled once."""
        is_final = ~unfinished(search)
        before = select(is_final & (search.finals == 0), search.best, search.state)
        split = jnp.where(is_final, stop, middle)
        state, info = another_pass(before, stream.window(start, split))
        error = score(learner, state, stream.window(split, stop), side).squared_error
        place = jnp.where(is_final, learner.max_passes - 1, search.passes)
        info = info._replace(diverged=info.diverged | search.history[0].diverged[place])
        history = jax.tree.map(lambda log, x: log.at[place].set(x), search.history, (info, tested(state, ~is_final)))
        passes, better = search.passes + ~is_final, ~is_final & (error < search.best_error * (1 - _WORTHWHILE))
        best, best_error, best_pass = select(better, (state, error, passes), search[1:4])
        best_pass = jnp.where(info.diverged & ~is_final, -1, best_pass)
        return _Search(state, best, best_error, best_pass, passes, search.finals + is_final, history)

    blank = no_step()._replace(loss=no_step().loss * jnp.nan), no_scores()
    infos, scores = jax.tree.map(lambda x: jnp.full(learner.max_passes, x), blank)
    none, history = jnp.int32(0), (infos._replace(loss=infos.loss.at[-1].set(0)), scores)
    search = _Search(state, state, no_step().loss + jnp.inf, none, none, none, history)
    search = lax.while_loop(lambda now: unfinished(now) | (now.finals < final_passes(now)), advance, search)
    state, (infos, scores) = select(search.finals > 0, search.state, search.best), search.history
    return state, infos, jax.tree.map(lambda log, x: log.at[-1].set(x), scores, tested(state, True))
