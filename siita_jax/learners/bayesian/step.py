"""One step: list the touched rows, sweep over the modes, and refit the noise and the priors."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from siita_jax.algebra.compilation import tuning
from siita_jax.algebra.entries import Entries, Window
from siita_jax.algebra.loops import repeat, select, when
from siita_jax.algebra.regression import Line, regress
from siita_jax.algebra.side import Side
from siita_jax.learners.base import Info
from siita_jax.learners.bayesian import cells, queue, sweep
from siita_jax.learners.bayesian.hyperprior import hyperprior, initial_prior, leading_modes
from siita_jax.learners.bayesian.state import BayesianState, Prior, Rows
from siita_jax.learners.bayesian.values import Arrival, Values, arrive, with_noise
from siita_jax.learners.layout import Layout

_SWEEPS = 2
_EXTRA_SWEEPS = 14  # For a step that holds all entries so far; fewer as its share falls.
# Fitting a prior reads all of its mode's rows, so a long mode's is fitted once per this many rows per entry.
_ROWS_PER_ENTRY = 16
_SHORT_MODE = 4096
_MOST_PERSISTENCE = 0.97
_ENTRIES_PER_ROW, _LEAST_SUPPORT = 10, 0.1


class Settings(NamedTuple):
    ranks: tuple[int, ...]
    forgetting: Any
    time_mode: int | None

    @property
    def size(self) -> int:
        return max(self.ranks) + 1


def initial_priors(settings: Settings, layout: Layout) -> tuple[Prior, ...]:
    leads = leading_modes(layout.shape, settings.time_mode)
    modes = zip(leads, settings.ranks, layout.widths)
    return tuple(initial_prior(lead, rank, settings.size, width) for lead, rank, width in modes)


def _priors_on_arrival(
    settings: Settings, state: BayesianState, values: Values, arrival: Arrival, window: Window
) -> list[Prior]:
    old = select(arrival.first, values._replace(scale=jnp.ones_like(values.scale)), state.values)
    # The shape may have grown since `init`, so the leading modes are chosen at the first step.
    first, *rest = select(arrival.first, initial_priors(settings, state.layout), state.priors)
    shift = jnp.where(arrival.gain == 1, values.level - old.level, 0)
    intercept = jnp.where(
        cells.is_factor(first.intercept), first.intercept / old.scale * values.scale, first.intercept + shift
    )
    lasts = window.max(lambda chunk: chunk.indices, jnp.stack([prior.last for prior in [first, *rest]]))
    return [
        prior._replace(last=last, credit=prior.credit + arrival.weight)
        for prior, last in zip([first._replace(intercept=intercept), *rest], lasts)
    ]


def _misfit(state: BayesianState, chunk: Entries) -> tuple[Array, Array]:
    """The chunk's expected squared errors relative to the scale, for `with_noise`, and its plain loss."""
    beliefs, values = list(map(cells.stored, state.rows, chunk.indices.T)), state.values
    residual = chunk.values - values.origin - cells.mean([belief.mean for belief in beliefs])
    expected = residual**2 + jnp.stack([cells.variance(beliefs, exact=True), cells.variance(beliefs)])
    # The wider cap lets the noise, and with it the threshold, rise where large errors are common.
    capped = jnp.minimum(expected, (jnp.array([[4], [1]]) * values.outlier) ** 2)
    return (capped / values.scale**2) @ chunk.weights, 0.5 * jnp.sum(chunk.weights * residual**2)


def _persistence(departures: Array) -> Array:
    """The lag-one correlation of the rows' departures from the prior, less what chance would give."""
    pairs = departures[1:] * departures[:-1]
    excess = pairs.sum(0) - jnp.sqrt((pairs**2).sum(0) + 1e-30)
    return jnp.clip(excess / ((departures**2).sum(0) + 1e-12), 0, _MOST_PERSISTENCE)


def _refitted_priors(settings: Settings, state: BayesianState, side: Side, allowed: Array) -> tuple[Prior, ...]:
    def refit(mode: int, prior: Prior) -> Prior:
        rows, hyper = state.rows[mode], hyperprior(prior.leads, settings.ranks[mode], settings.size)
        unit, trust = state.values.units(mode, settings.size), state.values.trust(rows.noise)
        weight, vote, observed = trust[:, None] * rows.weight, trust[:, None] * rows.vote, rows.noise > 0
        line = Line(prior.intercept, prior.slopes, prior.variance, prior.slope_variance)
        line, departures = regress(line, weight, vote, observed, side[mode], hyper, unit)
        return prior._replace(
            **line._asdict(),
            persistence=_persistence(departures) if mode == settings.time_mode else prior.persistence,
            observed=jnp.sum(observed, dtype=jnp.int32),
            credit=jnp.zeros_like(prior.credit),
        )

    def refit_if_due(mode: int, prior: Prior) -> Prior:
        due = allowed & (prior.credit * _ROWS_PER_ENTRY + _SHORT_MODE >= state.layout.capacity[mode])
        # Not `when`: XLA would hoist the pass over all rows out of that loop, and run it at every sweep.
        return lax.cond(due, functools.partial(refit, mode), lambda prior: prior, prior)

    return tuple(refit_if_due(mode, prior) for mode, prior in enumerate(state.priors))


def _learn(
    settings: Settings, state: BayesianState, arrival: Arrival, window: Window, side: Side
) -> tuple[BayesianState, Array]:
    """`state` already has the step's values and priors."""
    step, before = state.layout.steps + 1, state.values

    queued, touched = zip(*queue.list_touched(state.rows, window, step))

    # With few entries to a row, factors could only fit noise, so their prior is narrowed.
    most_rows = jnp.stack([p.leads * jnp.maximum(p.observed, rows) for p, rows in zip(state.priors, touched)]).max()
    support = jnp.clip(before.entries / most_rows / _ENTRIES_PER_ROW, _LEAST_SUPPORT, 1)

    def turn(state: BayesianState, mode: int) -> sweep.Turn:
        prior = state.priors[mode]
        variance = prior.variance * jnp.where(prior.leads & cells.is_factor(prior.variance), support, 1)
        std = jnp.sqrt(variance) * state.values.units(mode, settings.size)
        return sweep.Turn(prior, side[mode], std, state.values, touched[mode])

    opened = [
        sweep.open_rows(
            rows, turn(state, mode), window, state.seed[0] + mode * state.seed[1], step, settings.forgetting
        )
        for mode, rows in enumerate(queued)
    ]
    sweeps = _SWEEPS + jnp.floor(_EXTRA_SWEEPS * arrival.share + 0.01).astype(jnp.int32)

    def one_sweep(number: Array, carry: tuple[BayesianState, Array]) -> tuple[BayesianState, Array]:
        state, loss = carry
        modes, final = list(state.rows), number == sweeps - 1
        for mode in range(len(modes)):
            own = turn(state, mode)
            modes[mode] = sweep.solve(sweep.collect(modes, mode, own, window), own, window, final)
        state = state._replace(rows=tuple(modes))

        def measure_noise(_: tuple[Values, Array]) -> tuple[Values, Array]:
            expected, loss = window.sum(functools.partial(_misfit, state))
            return with_noise(before, expected / arrival.weight, arrival), loss

        # The last sweeps run under a settled prior. Constant values say nothing about the noise or the priors.
        review = arrival.varies & (final | ((number > 0) & (number < sweeps - _SWEEPS)))
        values, loss = when(review, measure_noise, (state.values, loss))
        due = tuple(
            p._replace(credit=jnp.maximum(p.credit, arrival.weight * ~final))
            for p in _refitted_priors(settings, state, side, review)
        )
        return state._replace(values=values, priors=due), loss

    start = state._replace(rows=tuple(opened)), jnp.zeros_like(before.noise)
    return repeat(sweeps, _SWEEPS + _EXTRA_SWEEPS, one_sweep, start)


def _unobserved(modes: tuple[Rows, ...]) -> tuple[Rows, ...]:
    return tuple(rows._replace(noise=jnp.zeros_like(rows.noise)) for rows in modes)


def update(settings: Settings, state: BayesianState, window: Window, side: Side) -> tuple[BayesianState, Info]:
    # Each entry brings several packed matrices, so fewer entries fill the cache.
    window = dataclasses.replace(window, chunk=min(window.chunk, tuning().entry_chunk // 4))
    values, arrival = arrive(state.values, window, settings.forgetting)

    def learn(carry: tuple[BayesianState, Array]) -> tuple[BayesianState, Array]:
        arrived = tuple(_priors_on_arrival(settings, carry[0], values, arrival, window))
        rows = when(arrival.first & (state.values.entries > 0), _unobserved, carry[0].rows)
        return _learn(settings, carry[0]._replace(rows=rows, values=values, priors=arrived), arrival, window, side)

    # Undoing a step would cost a copy of every row, so values that would overflow are refused beforehand.
    state, loss = when(arrival.usable, learn, (state, jnp.zeros_like(values.scale)))
    return state, Info(loss, ~arrival.usable | jnp.isnan(loss))
