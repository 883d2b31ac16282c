"""One step: copy out the touched rows, sweep over the modes, and refit the noise and the priors."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra.hashing import random_uniform
from siita_jax.algebra.regression import expected_rows
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import is_certain, is_traced, overwrite_rows, take, xp
from siita_jax.backend.entries import Window
from siita_jax.backend.kernels import Segments
from siita_jax.backend.loops import branch, repeat, select, when
from siita_jax.backend.touched import Touched, touched_by
from siita_jax.learners.base import Info
from siita_jax.learners.bayesian import beliefs, evidence, predictive, priors, products
from siita_jax.learners.bayesian.beliefs import RowMoments, Sums
from siita_jax.learners.bayesian.priors import Settings
from siita_jax.learners.bayesian.state import REWOUND, BayesianState, Prior, Rows
from siita_jax.learners.bayesian.values import Arrival, Values, arrive, with_noise

_SWEEPS = 2  # At least: one for each mode to hear of the others, and one to settle.
_EXTRA_SWEEPS = 14  # For a step that holds all entries so far; fewer as its share falls.
_NUDGE = 0.35  # New rows start this many deviations from their prior, at random, so that they part ways.
# The other rows' uncertainty shrinks a row towards zero. Kept whole in Λ, it would hold the row there long after
# they have become certain; so only this share is kept as precision, and the rest in the information vector.
_KEPT_UNCERTAINTY = 0.35


class _Mode(NamedTuple):
    """What stays the same for one mode through a step's sweeps. Arrays have a row per touched row."""

    touched: Touched
    segments: Segments
    start: Sums
    past: Sums | None  # The same, less what is forgotten; or None, if nothing is left.
    nudge: Array
    stored_mean: Array
    is_new: Array


def _by_row(window: Window, touched: list[Touched], mode: int) -> Segments:
    own, others = touched[mode], [*touched[:mode], *touched[mode + 1 :]]
    longest = 1 + int(np.argmax([len(other.rows) for other in others]))
    return Segments.of(
        window.with_indices(tuple(t.slots for t in (own, *others))), len(own.rows), longest, is_on_xp=True
    )


def _opened(settings: Settings, state: BayesianState, mode: int, touched: list[Touched], window: Window) -> _Mode:
    own, step = touched[mode], state.layout.steps + 1
    rows = state.shard(mode).read(state.rows[mode], own.rows)
    start = beliefs.past_of(rows).times(state.values.trust(rows.noise))
    aged = xp.where(rows.written == REWOUND, 0, settings.forgetting ** (step - rows.written))
    chance = random_uniform(state.seed[0] + mode * state.seed[1], own.rows, settings.size)
    nudge = _NUDGE * chance * products.is_factor(chance) * (rows.noise == 0)[:, None]
    past = None if is_certain((aged * rows.noise == 0).all()) else start.times(aged)
    past = rows.frozen.times(rows.written == REWOUND).plus(past) if rows.frozen else past
    return _Mode(own, _by_row(window, touched, mode), start, past, nudge, rows.mean, (rows.noise == 0)[:, None])


def _written(state: BayesianState, mode: int, touched: Touched, **columns: Array) -> BayesianState:
    rows, shard = state.rows[mode], state.shard(mode)
    rows = rows._replace(**{name: shard.write(getattr(rows, name), touched.rows, new) for name, new in columns.items()})
    return state._replace(rows=(*state.rows[:mode], rows, *state.rows[mode + 1 :]))


def _learn(
    settings: Settings, state: BayesianState, arrival: Arrival, window: Window, side: Side
) -> tuple[BayesianState, Array]:
    """`state` already has the step's values and priors."""
    touched = touched_by(window, state.layout.capacity)
    before = state.values
    sample = evidence.noise_sample(window.with_indices(tuple(own.slots for own in touched)))
    extra = xp.floor(_EXTRA_SWEEPS * settings.effort * arrival.share + 0.01).astype(np.int32)
    most_touched = xp.stack([own.count for own in touched]).max()
    is_thin = (extra == 0) & (most_touched > arrival.weight / 2)  # Such rows hardly interact, and one sweep will do.
    sweeps = _SWEEPS + extra - is_thin
    modes = [_opened(settings, state, mode, touched, window) for mode in range(len(touched))]

    def turn(
        state: BayesianState, believed: list[RowMoments], mode: int, number: Array
    ) -> tuple[BayesianState, RowMoments]:
        """Sweep 0 leaves the step's entries out, and so gives the beliefs to start from."""
        (own, segments, start, past, nudge, stored_mean, is_new), prior = modes[mode], state.priors[mode]
        std, centre = xp.sqrt(prior.variance) * state.units(mode), expected_rows(prior, side[mode], own.rows)

        def solve() -> tuple[RowMoments, Array]:
            def with_entries() -> Sums:
                return evidence.evidence(segments, believed, mode, state.values)[0].plus(past)

            sums = branch(number > 0, with_entries, start, is_usual=True)
            return beliefs.solved(sums, centre + (number == 0) * nudge * std, std, own.count)

        if mode == 0:  # It goes first, so of its belief to start from only the mean is read.
            guess = believed[0]._replace(mean=xp.where(is_new, centre + nudge * std, stored_mean))
            belief, spread = branch(number > 0, solve, (guess, xp.broadcast_to(std, centre.shape)), is_usual=True)
        else:
            belief, spread = solve()
        if is_certain(number == 0):
            return state, belief
        # XLA would copy a column that is written where it is read, so these two are written here and not at the start.
        columns = {"mean": belief.mean, "std": spread, "prior_mean": centre, "prior_std": std}
        own = own._replace(rows=xp.where(number > 0, own.rows, state.layout.capacity[mode]))
        return _written(
            state, mode, own, noise=before.noise_variance, written=state.layout.steps + 1, **columns
        ), belief

    def one_sweep(
        number: Array, carry: tuple[BayesianState, list[RowMoments]]
    ) -> tuple[BayesianState, list[RowMoments]]:
        state, believed = carry[0], list(carry[1])
        for mode in range(len(modes)):
            state, believed[mode] = turn(state, believed, mode, number)

        def reviewed() -> tuple[Values, tuple[Prior, ...]]:
            sums = window.across_devices(evidence.misfit(*sample, believed, state.values))
            values = select(sums[-1] > 0, with_noise(before, sums[:-1] / sums[-1], arrival), state.values)
            return values, priors.refitted(settings, state, side)

        # The last sweeps run under a settled prior. Constant values say nothing about the noise or the priors.
        is_final = number == sweeps
        is_due = arrival.varies & (is_final | ((number > 1) & (number <= sweeps - _SWEEPS)))
        values, refitted = branch(is_due, reviewed, (state.values, state.priors))
        still_due = arrival.weight * (~is_final & (number > 0))
        refitted = tuple(prior._replace(credit=xp.maximum(prior.credit, still_due)) for prior in refitted)
        return state._replace(values=values, priors=refitted), believed

    most = _SWEEPS + math.ceil(_EXTRA_SWEEPS * (limits.MAX_EFFORT if is_traced(settings.effort) else settings.effort))
    start = state, [beliefs.no_belief(len(own.rows), settings.size) for own in touched]
    state, believed = repeat(sweeps + 1, most + 1, one_sweep, start)
    for mode, (own, segments, _, past, *_) in enumerate(modes):
        sums, squares = evidence.evidence(segments, believed, mode, state.values, _KEPT_UNCERTAINTY)
        state = _written(state, mode, own, precision=sums.plus(past).precision)
    return state, 0.5 * squares.sum()


def _unobserved(modes: tuple[Rows, ...]) -> tuple[Rows, ...]:
    return tuple(rows._replace(noise=xp.zeros_like(rows.noise)) for rows in modes)


def retire(state: BayesianState, window: Window, side: Side) -> BayesianState:
    """Freeze what these entries say of their rows, given the other rows as they stand, so that it outlasts a rewind."""
    state, window = with_frozen(state), window.in_wide_chunks().alone()
    touched, modes = touched_by(window, state.layout.capacity), []
    believed = [predictive.believed_rows(state, mode, side[mode], own) for mode, own in enumerate(touched)]
    for mode, (own, rows) in enumerate(zip(touched, state.rows)):
        sums, _ = evidence.evidence(_by_row(window, touched, mode), believed, mode, state.values)
        added = (overwrite_rows(old, own.rows, take(old, own.rows) + new) for old, new in zip(rows.frozen, sums))
        modes.append(rows._replace(frozen=Sums(*added)))
    return state._replace(rows=tuple(modes), retired=state.retired + window.sum(lambda chunk: chunk.weights.sum()))


def with_frozen(state: BayesianState) -> BayesianState:
    """With tables for what `retire` freezes. Most states never need them."""
    if state.retired is not None:
        return state
    rows = tuple(own._replace(frozen=beliefs.no_sums(*own.mean.shape)) for own in state.rows)
    return state._replace(rows=rows, retired=xp.zeros(()))


def update(settings: Settings, state: BayesianState, window: Window, side: Side) -> tuple[BayesianState, Info]:
    values, arrival = arrive(state.values, window, settings.forgetting)
    window = window.in_wide_chunks()

    def learn(carry: tuple[BayesianState, Array]) -> tuple[BayesianState, Array]:
        arrived = priors.on_arrival(settings, carry[0], values, arrival, window)
        rows = when(arrival.first & (state.values.entries > 0), _unobserved, carry[0].rows, is_usual=True)
        return _learn(
            settings, carry[0]._replace(rows=rows, values=values, priors=arrived), arrival, window.alone(), side
        )

    # Undoing a step would cost a copy of every row, so values that would overflow are refused beforehand.
    state, loss = when(arrival.usable, learn, (state, xp.zeros_like(values.scale)), is_usual=True)
    return state, Info(loss, ~arrival.usable | xp.isnan(loss))
