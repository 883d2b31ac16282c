"""The scout: `filter.py` run beside the posterior, which takes over its rows whenever they predict clearly better.

Both predict each step before they learn it. On noisy data the posterior's shrinkage wins, and nothing changes.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from siita_jax.algebra.gaussian import outer, product_with
from siita_jax.algebra.hashing import random_uniform
from siita_jax.algebra.regression import expected_rows
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import root, take, xp
from siita_jax.backend.compilation import fused_if_hot, tuning
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.kernels import Segments, by_rows
from siita_jax.backend.loops import all_finite, branch, repeat, select
from siita_jax.backend.touched import Touched
from siita_jax.learners.bayesian import evidence, filter, products
from siita_jax.learners.bayesian.beliefs import Sums
from siita_jax.learners.bayesian.filter import Gaussian
from siita_jax.learners.bayesian.priors import Settings
from siita_jax.learners.bayesian.state import BayesianState, Race

_ENTRIES_PER_ROW, _MOST_PARTS = 2, 64  # All modes move at once, so a thicker step is cut, or they would overshoot.
_ERROR_SPAN, _RACE_SPAN = 2000, 8000  # Entries over which the error, and the scout's lead, are averaged.
_CLEAR_LEAD = 3  # In standard errors.
_ROWS_PER_ENTRY = 8  # Taking over rewrites every row, so a large model waits for an entry per so many rows.
_LARGEST, _LEAST_ERROR = 8, 1e-4  # A value counts as at most so many deviations; a smaller error is lost in float32.

_updated = fused_if_hot(filter.updated)


def _free(settings: Settings, mode: int) -> np.ndarray:
    return np.arange(settings.size) <= settings.ranks[mode]


def _start(settings: Settings, state: BayesianState, mode: int, rows: Array) -> Array:
    """The state holds a row's distance from this, so that zeros are a row that has learned nothing."""
    noise = random_uniform(state.seed[1] + mode * state.seed[0], rows, settings.size)
    return filter.start(noise, _free(settings, mode)).astype(state.values.scale.dtype)


def _terms(means: Sequence[Array], variances: Sequence[Array], error: Array, chunk: Entries) -> Any:
    means, variances = list(map(take, means, chunk.indices)), list(map(take, variances, chunk.indices[1:]))
    squares = chunk.weights * (chunk.values - products.mean(means)) ** 2
    return filter.evidence(means, variances, chunk.values, chunk.weights, error), chunk.weights, squares


def _filtered(
    settings: Settings, touched: list[Touched], part: Window, rows: list[Gaussian], error: Array
) -> tuple[list[Gaussian], Array]:
    """The touched rows and the recent error after some entries, whose indices are a column of slots per mode."""
    priors = [filter.prior_variance(_free(settings, n)).astype(error.dtype) for n in range(len(rows))]
    means, variances, after = [own.mean for own in rows], list(map(filter.rough_variance, rows, priors)), []
    for mode, (own, prior) in enumerate(zip(touched, priors)):
        order = [mode, *(n for n in range(len(rows)) if n != mode)]
        segments = Segments.of(part.with_indices(tuple(part.entries.indices[n] for n in order)), len(own.rows))
        tables = [means[n] for n in order], [variances[n] for n in order[1:]]
        sums, entries, squares = segments.sum(functools.partial(_terms, *tables, error))
        update = functools.partial(_updated, xp.asarray(prior**0.5))
        after.append(by_rows(update, own.count, tuning().row_chunk, filter.faded(rows[mode], entries, error), *sums))
    gain = xp.minimum(entries.sum() / _ERROR_SPAN, 1)
    return after, xp.clip(error + gain * (squares.sum() / (entries.sum() + 1e-9) - error), _LEAST_ERROR, 2)


def _lead(
    race: Race, window: Window, scouts: Sequence[Array], posteriors: Sequence[Array], known: list[Array], shift: Array
) -> Race:
    """With the scout's gain in squared error on a sample of entries that neither has learned.

    Only those of `known` rows count. A new row's entries all err alike, so a lucky guess would pass for a clear lead.
    """
    (slots, values, weights), _ = evidence.noise_sample(window)
    weights = weights * products.product(list(map(take, known, slots)))
    scout, posterior = (products.mean(list(map(take, means, slots))) for means in (scouts, posteriors))
    gains = (weights > 0) * ((values + shift - posterior) ** 2 - (values - scout) ** 2)
    count, lead, squares = window.across_devices(xp.stack([weights > 0, gains, gains**2]).sum(1))
    kept = xp.exp(-count / _RACE_SPAN)
    return race._replace(lead=kept * race.lead + lead, lead_variance=kept**2 * race.lead_variance + squares)


def _adopted(settings: Settings, state: BayesianState) -> BayesianState:
    """With the scout's rows and its wide prior as the posterior's. What was frozen belongs to other factors.

    So the scout's evidence stands in for the entries that have left a memory, or the next refit would lose them.
    """
    assert state.race is not None
    values, modes, priors = state.values, [], []
    share_retired: Any = None if state.retired is None else xp.minimum(state.retired / values.entries, 1)[None]
    for mode, (rows, prior, shard) in enumerate(
        zip(state.rows, state.priors, map(state.shard, range(len(state.rows))))
    ):
        units, index = state.units(mode), xp.arange(shard.rows) + (0 if shard.is_whole else shard.first)
        variance = filter.prior_variance(_free(settings, mode)).astype(units.dtype)
        mean = (rows.scout.mean + _start(settings, state, mode, index)) * units
        mean = mean + (mode == 0) * values.level * ~products.is_factor(mean)
        precision, observed = rows.scout.precision / outer(units[None]), (rows.noise > 0)[:, None]
        frozen = rows.frozen and Sums(precision, product_with(precision, mean)).times(share_retired)
        centre = shard.sum((mean * observed).sum(0)) / xp.maximum(shard.sum(observed.sum(dtype=units.dtype)), 1)
        modes.append(
            rows._replace(
                precision=precision,
                mean=mean,
                std=root(filter.rough_variance(rows.scout, variance)) * units,
                # Only Λ then holds a row there. It is a copy, since the host writes to its own arrays in place.
                prior_mean=mean.copy(),
                prior_std=0 * mean + root(xp.asarray(variance)) * units,
                noise=(rows.noise > 0) * state.race.error * values.scale**2,
                written=0 * rows.written + state.layout.steps,
                frozen=frozen,
            )
        )
        priors.append(prior._replace(intercept=centre, slopes=0 * prior.slopes, variance=xp.asarray(variance)))
    race = state.race._replace(lead=0 * state.race.lead, lead_variance=0 * state.race.lead)
    values = values._replace(noise=race.error, scatter=race.error)
    return state._replace(rows=tuple(modes), priors=tuple(priors), values=values, race=race)


def scouted(
    settings: Settings, state: BayesianState, touched: list[Touched], window: Window, side: Side
) -> BayesianState:
    """Race on a step that is `alone`, and let the scout learn it. The posterior has still to learn it."""
    assert state.race is not None
    values, race, modes = state.values, state.race, range(len(touched))
    scores = xp.clip((window.entries.values - values.origin - values.level) / values.scale, -_LARGEST, _LARGEST)
    window = dataclasses.replace(
        window, entries=Entries(tuple(t.slots for t in touched), scores, window.entries.weights)
    )
    starts, rows, posteriors, known = [_start(settings, state, n, touched[n].rows) for n in modes], [], [], []
    for n in modes:
        own, mean, noise = state.shard(n).read(
            (state.rows[n].scout, state.rows[n].mean, state.rows[n].noise), touched[n].rows
        )
        rows.append(own._replace(mean=own.mean + starts[n]))
        expected = expected_rows(state.priors[n], side[n], touched[n].rows)
        posteriors.append(xp.where(noise[:, None] > 0, mean, expected) / state.units(n))
        known.append((noise > 0) | ~state.priors[n].leads)  # In time, every step may be a new row.
    race = _lead(race, window, [own.mean for own in rows], posteriors, known, values.level / values.scale)
    state = state._replace(race=race)
    length = window.across_devices(window.length)
    is_due = state.layout.steps % (state.layout.shape.sum() // (_ROWS_PER_ENTRY * xp.maximum(length, 1)) + 1) == 0
    is_ahead = race.lead > _CLEAR_LEAD * root(race.lead_variance)
    state = branch(is_due & is_ahead, lambda: _adopted(settings, state), state)

    devices, most_rows = window.across_devices(1), xp.stack([own.count for own in touched]).max()
    parts = xp.clip(-(-length // (_ENTRIES_PER_ROW * xp.maximum(most_rows, 1))), 1, _MOST_PARTS)
    size = -(-length // (parts * devices))

    def learn_part(number: Array, now: tuple[list[Gaussian], Array]) -> tuple[list[Gaussian], Array]:
        start, stop = (xp.minimum(window.start + n * size, window.stop) for n in (number, number + 1))
        return _filtered(settings, touched, dataclasses.replace(window, start=start, stop=stop), *now)

    learned = repeat(parts, _MOST_PARTS, learn_part, (rows, race.error))
    rows, error = select(all_finite(learned), learned, (rows, race.error))
    tables = [
        jax.tree.map(lambda old, new, n=n: state.shard(n).write(old, touched[n].rows, new), state.rows[n].scout, own)
        for n, own in enumerate(r._replace(mean=r.mean - start) for r, start in zip(rows, starts))
    ]
    return state._replace(
        rows=tuple(old._replace(scout=new) for old, new in zip(state.rows, tables)),
        race=state.race._replace(error=error),  # type: ignore[union-attr]
    )
