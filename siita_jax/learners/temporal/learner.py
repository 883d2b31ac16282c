"""The temporal learner, as a `Learner`."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra.draws import Errors
from siita_jax.algebra.keyed import Keyed, distinct, resized
from siita_jax.algebra.side import Side, rows_times
from siita_jax.backend.arrays import is_traced, take, xp
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.loops import when
from siita_jax.backend.routes import hosted_or_compiled
from siita_jax.errors import InputError
from siita_jax.learners import replay
from siita_jax.learners.base import (
    Decomposition,
    Info,
    Learner,
    assemble,
    check_effort,
    embed,
    keep_if_finite,
    require,
    seeds_of,
)
from siita_jax.learners.layout import Layout
from siita_jax.learners.replay import Memory
from siita_jax.learners.temporal import factoring, predictive, step
from siita_jax.learners.temporal.cycles import cycles_of
from siita_jax.learners.temporal.state import (
    NEVER,
    Capacity,
    Readings,
    Settings,
    TemporalState,
    empty_state,
    numbers_in,
    profiles_that_fit,
)

DEFAULT_RANK = 12  # Unused components shrink away, and the cost grows with the square.
SCHEDULE = replay.Schedule(enough=2**14)  # A refit on fewer readings would spoil what a longer past has taught.
MOST_COVARIATES = 32  # Each widens every series' matrix.
_MOST_SERIES = 2**17  # A state has a row for every combination of ids, up to this many.
_SMALLEST_MEMORY = 2**10  # Small problems then share a program.
_LAST = 2**31 - 1  # The step of padding, so that it sorts to the end.


def _keys(settings: Settings, indices: Array) -> Array:
    return xp.stack([*settings.ids(indices.T), indices[:, settings.time_mode]], 1)


def _covariates(settings: Settings, keys: Array, side: Side) -> Array:
    features = side[settings.time_mode]
    if features is None:
        return xp.zeros((len(keys), 0))
    return rows_times(features, keys[:, -1], xp.eye(features.shape[1], settings.covariates))


def _readings(settings: Settings, entries: Entries, side: Side) -> Keyed:
    keys, count = _keys(settings, entries.indices), (entries.weights > 0).sum(dtype=np.int32)
    order = xp.lexsort((entries.values, *keys.T[::-1], entries.weights == 0))
    keys = keys[order]
    return Keyed(
        keys, Readings(entries.values[order], entries.weights[order], _covariates(settings, keys, side)), count
    )


def _batch(state: TemporalState, readings: Keyed) -> step.Batch:
    steps = xp.sort(xp.where(readings.used, readings.keys[:, -1], _LAST))[:, None]
    series = distinct(readings.keys[:, :-1], readings.count, state.series.capacity)
    return step.Batch(readings, series, distinct(steps, readings.count, state.latents.capacity))


def _by_time(settings: Settings, memory: Memory, kept: int) -> tuple[Memory, Array, Array]:
    """With the oldest steps first; how many entries must leave, as whole steps, so that `kept` stay; and their last."""
    steps = xp.where(xp.arange(memory.size) < memory.held, memory.entries.indices[:, settings.time_mode], _LAST)
    order = xp.argsort(steps, stable=True)
    last = take(steps[order], memory.held - kept - 1)
    entries = jax.tree.map(lambda column: column[order], memory.entries)
    return memory._replace(entries=entries), (steps <= last).sum(dtype=np.int32), last


def _update(
    settings: Settings, state: TemporalState, window: Window, side: Side, most: int, forgetting: float | Array
) -> tuple[TemporalState, Info]:
    """The step joins the memory. It is learned alone, or with the whole memory if a refit is due."""
    assert state.memory is not None
    entries, size, axis = window.whole(), state.memory.size, window.axis
    batch, memory = _batch(state, new := _readings(settings, entries, side)), state.memory.then(entries)
    after = state._replace(residuals=resized(state.residuals, memory.size), memory=None)
    after = step.admit(settings, after, batch, side)
    is_due = SCHEDULE.is_due(memory.pending, memory.held, state.series.rows.sums.retired.count.sum())

    def refitted(now: TemporalState) -> TemporalState:
        held = _readings(settings, memory.first(memory.held).read(0, memory.size), side)
        return step.refit(settings, now, held, side, forgetting, axis, afresh=state.sealed == NEVER)

    def retired(carry: tuple[TemporalState, Memory, Array]) -> tuple[TemporalState, Memory, Array]:
        ordered, leaving, last = _by_time(settings, carry[1], replay.kept_of(min(most, size)))
        return step.retire(carry[0], last), ordered, leaving

    after = when(~is_due, lambda now: step.update(settings, now, batch, side, forgetting, axis), after)
    after = when(is_due, refitted, after)
    errors = predictive.shared_part(settings, after, new.keys, new.rows.covariates, side).mean - new.rows.values
    loss = xp.where(new.used, new.rows.weights * errors**2, 0).sum()
    after, kept, leaving = when(memory.held > min(most, size), retired, (after, memory, 0 * memory.held))
    kept = kept._replace(pending=memory.pending * ~is_due).without_first(leaving, size)
    has_capacity = xp.maximum(after.series.count, batch.series.count) <= after.series.capacity
    after = after._replace(residuals=resized(after.residuals, size), memory=kept)
    return keep_if_finite(after, state, xp.where(has_capacity, loss, np.nan))


def checked_periods(periods: float | Sequence[float]) -> tuple[float, ...]:
    listed = np.atleast_1d(periods)
    if listed.ndim > 1 or listed.dtype.kind not in "iuf" or not np.all((listed >= 2) & (listed < 2**26)):
        raise InputError(f"`periods` must be numbers of steps, each from 2 to 2²⁶; got {periods}.")
    return tuple(sorted(set(listed.tolist())))


def temporal_siita(
    periods: float | Sequence[float] = (),
    *,
    rank: limits.Rank = DEFAULT_RANK,
    memory: int = limits.DEFAULT_MEMORY,
    forgetting: float | Array = 1.0,
    time_mode: int = -1,
    effort: float = 1.0,
) -> Learner:
    """Learn a tensor of series: one mode counts steps of time, and each combination of the others is a series.

    Centred and scaled, a value is w·x[t] + a profile over each period + an AR(1) component + noise. All series
    share x, which has seasons and moves as a Gaussian chain. A series' prior comes from its ids and their features.
    The first 32 features of the time mode are covariates, with an effect for each series.

    Args:
      periods: in steps, such as (24, 168) for hours.
      rank: the most shared components; of one rank per mode, the largest.
      memory: how many of the latest entries the state keeps, to learn them again as the data grows.
      forgetting: the weight that a series' evidence keeps from one step of time to the next.
      time_mode: the mode that counts steps.
      effort: up to 4; below 1 is quicker and less accurate.

    Returns:
      A `Learner` with `predict_std` and `sample`.

    Example:
      >>> import jax
      >>> from siita_jax import Entries
      >>> learner = temporal_siita(periods=(2,))
      >>> state = learner.init(jax.random.key(0), (1, 42))
      >>> state, info = learner.step(state, Entries([[0, t] for t in range(40)], [1.0, 5.0] * 20))
      >>> learner.predict(state, [[0, 40], [0, 41]]).round().tolist()
      [1.0, 5.0]
    """
    check_effort(effort)
    require(lambda weight: 0 < weight <= 1, forgetting, "forgetting", "above 0 and at most 1")
    require(lambda n: 0 <= n <= limits.MAX_ENTRIES_AT_ONCE // 2, memory, "memory", "from 0 to 2²⁹ entries")
    cycles = cycles_of(checked_periods(periods))

    def settings(layout: Layout) -> Settings:
        order = len(layout.capacity)
        if not -order <= time_mode < order:
            raise InputError(f"`time_mode` is {time_mode}, but the tensor has {order} modes.")
        covariates = min(layout.widths[time_mode] or 0, MOST_COVARIATES)
        return Settings(
            max(limits.ranks_per_mode(rank, order)), cycles, 0, covariates, time_mode % order, effort=effort
        )

    def of_state(state: TemporalState) -> Settings:
        return settings(state.layout)._replace(own_cycles=len(state.parameters.hierarchy.profile_variance))

    def empty(seed: Array, layout: Layout, own_cycles: int | None = None) -> TemporalState:
        chosen, steps = settings(layout), layout.capacity[time_mode]
        series = min(math.prod(chosen.ids(layout.capacity)), max(_MOST_SERIES, *chosen.ids(layout.capacity)))
        capacity = Capacity(series, steps, max(min(memory, series * steps), _SMALLEST_MEMORY))
        chosen = chosen._replace(own_cycles=profiles_that_fit(cycles, series) if own_cycles is None else own_cycles)
        limits.check_memory(numbers_in(chosen, capacity))
        return empty_state(chosen, capacity, seed, layout)._replace(
            memory=Memory.empty(capacity.readings, len(layout.capacity))
        )

    def grow(state: TemporalState, layout: Layout, side: Side) -> TemporalState:
        if settings(layout).covariates != settings(state.layout).covariates:
            raise InputError("The features of the time mode are covariates, and their number cannot change.")
        if (layout.capacity, layout.widths) == (state.layout.capacity, state.layout.widths):
            return state
        return embed(state, hosted_or_compiled(empty, static_argnums=2)(state.seed, layout, of_state(state).own_cycles))

    def believed(state: TemporalState, indices: Array, side: Side) -> Array:
        keys = _keys(of_state(state), indices)
        return predictive.parts(of_state(state), state, keys, _covariates(of_state(state), keys, side), side)[0]

    def errors(state: TemporalState, indices: Array, side: Side) -> Errors:
        keys = _keys(of_state(state), indices)
        return predictive.errors(of_state(state), state, keys, _covariates(of_state(state), keys, side), side)

    def decompose(state: TemporalState, side: Side) -> Decomposition:
        if is_traced(state):
            raise InputError("The factors of `temporal_siita` cannot be traced: their size depends on its series.")
        chosen, shape = of_state(state), np.asarray(state.layout.shape).tolist()
        parts = factoring.shared_part(chosen, state, np.arange(shape[time_mode]), side)
        return factoring.tucker(*parts, chosen.ids(shape), chosen.time_mode)

    return assemble(
        init=lambda key, layout, side: empty(seeds_of(key), layout),
        update=lambda state, window, side: _update(of_state(state), state, window, side, memory, forgetting),
        predict=lambda state, indices, side: believed(state, indices, side)[0],
        predict_std=lambda state, indices, side: believed(state, indices, side)[1],
        errors=errors,
        grow=grow,
        decompose=decompose,
        rewind=lambda state: empty(state.seed, state.layout, of_state(state).own_cycles),
        host_piece=predictive.HOST_PIECE,
        max_passes=1,
        advice=f"Rescale the values to below 1e17. With more than {_MOST_SERIES:,} series, use `Model`.",
    )
