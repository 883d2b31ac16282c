"""A block of entries through both filters: read their rows, predict them, scan them, and write the rows back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from siita_jax.algebra.hashing import random_uniform
from siita_jax.algebra.moments import Moments, merge
from siita_jax.backend.arrays import overwrite_rows
from siita_jax.backend.loops import when
from siita_jax.learners.dynamic import algorithm, predictive, settings
from siita_jax.learners.dynamic.algorithm import FactorEntry, Forecast, OffsetEntry, Outcome
from siita_jax.learners.dynamic.predictive import Cells, kept, scaled_features, unit_of
from siita_jax.learners.dynamic.settings import CHANGE, Form, Tuning
from siita_jax.learners.dynamic.state import COUNT, EPOCH, TIME, Drift, Filters, Table

BLOCK = 128  # Entries that are predicted together before they are learned.
_FACTOR_VARIANCE = 0.5
# Of a new factor. One component starts away from 0, as in positive data; but in a pair of modes it would then take over
# the offsets, which the two roles share.
_START_SPREAD, _FIRST_COMPONENT = 0.1, 0.6
_RELINEARISING = 0.001  # Per entry, at an error of 1. Past entries were linearised about factors that have moved since.
_DRIFTS = -5, 6  # The range of the log of the factors' rate.
_ERROR_SPAN, _NOISE_SPAN, _DRIFT_SPAN = 500, 5000, 5000  # Entries over which each is averaged.
_NOWHERE = 2**30  # A row past the end of any table, to which padding is written.
_FURTHEST = 10  # That a setting gets from its start, or a run of constant values would leave no way back.
_EPOCHS = 512, 2**13  # The fewest and the most entries. Between them, an epoch is half of the stream so far.


class _Visits(NamedTuple):
    """For each entry and mode of a block. Its id has the `slot` of its first visit in the block's own small table."""

    slot: Array
    elapsed: Array  # Since the id's latest entry.
    is_seen: Array
    marks: Array  # After the block.

    @classmethod
    def of(cls, state: Filters, ids: Array, marks: Array, times: Array, is_given: Array) -> "_Visits":
        shape, place = ids.shape, np.arange(ids.size)
        marks, times = marks.reshape(-1, 3), times.repeat(shape[1])
        ids = jnp.where(is_given[:, None], ids, -1).ravel()
        same = ids[:, None] == ids
        earlier = jnp.where(same & (place < place[:, None]), times, -jnp.inf).max(1)
        latest = jnp.maximum(jnp.where(marks[:, COUNT] > 0, marks[:, TIME], -jnp.inf), earlier)
        slot, is_seen = jnp.where(same, place, len(place)).min(1), latest > -jnp.inf
        last, counts = jnp.maximum(latest, times).at[slot].max(times), marks[:, COUNT].at[slot].add(1)
        after = jnp.stack([last, counts, 0 * last + state.tuning.epoch], 1)[slot]
        elapsed = jnp.where(is_seen, times - latest, 0) / state.span
        return cls(*(own.reshape(*shape, *own.shape[1:]) for own in (slot, elapsed, is_seen, after)))


def _written(tables: Sequence[Table], groups: Sequence[Sequence[int]], rows: Array, new: Table) -> tuple[Table, ...]:
    def write(table: Table, own: slice) -> Table:
        return Table(*(overwrite_rows(old, rows[:, own], column[:, own]) for old, column in zip(table, new)))

    return tuple(write(table, slice(group[0], group[-1] + 1)) for table, group in zip(tables, groups))


def _flat(beliefs: Array) -> Array:
    return beliefs.reshape(-1, *beliefs.shape[2:])


def _with_factors(
    form: Form, state: Filters, cells: Cells, factors: Table, rest: Forecast, outcome: Outcome
) -> Filters:
    """The two lanes differ in the factors' rate of drift, which takes a step of Fisher scoring after each block."""
    is_given, ids, drift = outcome.weight > 0, cells.rows * form.modes + np.arange(form.modes), state.drift
    visits, features = _Visits.of(state, ids, factors.marks, cells.times, is_given), scaled_features(state, cells)
    prior = algorithm.joined(0.0, _FACTOR_VARIANCE * jnp.eye(form.rank))
    draws = random_uniform(
        state.seed[0] + state.slopes.marks[0, COUNT].astype(np.uint32), jnp.arange(ids.size), form.rank
    )
    starts = _START_SPREAD * draws + _FIRST_COMPONENT * (np.arange(form.rank) == 0) * (not form.is_paired)
    starts = algorithm.joined(starts, jnp.broadcast_to(prior[:, 1:], (ids.size, form.rank, form.rank)))
    table = jnp.where(factors.marks[..., COUNT].reshape(-1, 1, 1, 1) > 0, _flat(factors.beliefs), starts[:, None])
    noise = None if form.is_binary else jnp.full(len(ids), drift.error)

    def lane(rate: Array, *beliefs: Array) -> Any:
        left = jnp.exp(-drift.error * (_RELINEARISING + jnp.exp(rate) * jnp.maximum(visits.elapsed, 0)))
        entries = FactorEntry(visits.slot, left, features, rest), outcome._replace(noise=noise)
        return lax.scan(lambda now, entry: algorithm.observe_factors(prior, now, *entry), beliefs, entries)

    rates = settings.lanes(drift.rate[None])[:, 0]
    (table, effects), means = jax.vmap(lane, (0, 1, 0), ((1, 0), 0))(rates, table, state.effects)
    means = algorithm.chance(Forecast(means, 0 * means)) if form.is_binary else means
    errors, changes = is_given * (outcome.value - means[0]), is_given * (means[1] - means[0]) / CHANGE
    information = drift.information * jnp.exp(-is_given.sum() / _DRIFT_SPAN) + changes @ changes / drift.error
    rate = drift.rate + jnp.clip(changes @ errors / drift.error / (1 + information), -1, 1)
    error = drift.error + (errors @ errors - is_given.sum() * drift.error) / _ERROR_SPAN
    rows = jnp.where(is_given[:, None], cells.rows, _NOWHERE)
    return state._replace(
        factors=_written(state.factors, form.alone, rows, Table(table[visits.slot], visits.marks)),
        effects=effects,
        drift=Drift(jnp.clip(rate, *_DRIFTS), information, jnp.maximum(error, settings.LEAST_NOISE)),
    )


def _retuned(form: Form, state: Filters, forecasts: Forecast, outcome: Outcome, is_rehearsal: Array) -> Tuning:
    """The noise follows the errors at once, and the other settings at the end of the epoch."""
    (gradient, information, z), count = algorithm.scoring(forecasts, outcome), (outcome.weight > 0).sum()
    old, length = state.tuning, jnp.clip(state.slopes.marks[0, COUNT] / 2, *_EPOCHS)
    # An epoch's step would take several to follow a noise that falls a hundredfold, as it does when factors emerge.
    misfit = jnp.log1p((z @ z - count) / (BLOCK + 1))
    change = BLOCK / _NOISE_SPAN * misfit * (not form.is_binary) * ~is_rehearsal
    new = Tuning(
        jnp.clip(old.settings + change * form.with_noise, form.start - _FURTHEST, form.start + _FURTHEST),
        old.gradient + gradient / CHANGE,
        old.information + information / CHANGE**2,
        old.entries + count,
        old.epoch,
    )
    is_due = ~is_rehearsal & (new.entries >= length)
    return jax.tree.map(lambda a, b: jnp.where(is_due, a, b), settings.after_epoch(new), new)


def learn(
    form: Form, state: Filters, cells: Cells, values: Array, weights: Array, is_rehearsal: Any = False
) -> tuple[Filters, Array, Array]:
    """Also returns half the squared error from before, and the belief about each entry's offsets just after it.

    Entries of weight 0 are padding. A rehearsal only gathers evidence on the settings, and leaves the factors out.
    """
    is_given, total = weights > 0, jnp.maximum(weights.sum(), 1e-30)
    mean = values @ weights / total
    moments = merge(state.values, Moments(total, mean, (values - mean) ** 2 @ weights / total, 0 * mean))
    scores = values if form.is_binary else is_given * (values - moments.mean) / unit_of(moments)
    offsets, factors = predictive.read(form, state, cells.rows)
    terms, lanes = predictive.terms_of(state, offsets, factors, cells), settings.lanes(state.tuning.settings)
    visits = _Visits.of(state, cells.rows * form.modes + form.group_of, offsets.marks, cells.times, is_given)
    shared = _Visits.of(state, 0 * cells.rows[:, :1], state.slopes.marks.repeat(len(values), 0), cells.times, is_given)

    def in_this_epoch(table: Table) -> Array:
        """The lanes of a row that was last written in an earlier epoch start alike."""
        is_current = table.marks[..., EPOCH, None, None, None] == state.tuning.epoch
        return jnp.where(is_current, table.beliefs, table.beliefs[..., :1, :, :])

    def lane(chosen: Array, own: Array, slopes: Array) -> Any:
        prior, rates, slope_rates = settings.prior(form, chosen, terms.shape[1])
        slopes_kept = jnp.where(is_given[:, None], kept(shared.elapsed, shared.is_seen, slope_rates)[:, 0], 1)
        entries = OffsetEntry(visits.slot, kept(visits.elapsed, visits.is_seen, rates), terms, slopes_kept)
        outcome = Outcome(scores, weights, None if form.is_binary else jnp.full(len(values), settings.noise(chosen)))
        after, path = lax.scan(
            lambda now, entry: algorithm.observe_offsets(prior, now, *entry), (_flat(own), slopes), (entries, outcome)
        )
        tables = offsets._replace(beliefs=own), Table(slopes, state.slopes.marks[0])
        return after, predictive.forecast(form, state, chosen, *tables, cells.times, terms), path

    (table, slopes), forecasts, path = jax.vmap(lane, (0, 2, 0), ((1, 0), 0, 0))(
        lanes, in_this_epoch(offsets), in_this_epoch(state.slopes)[0]
    )
    outcome = Outcome(scores, weights, None if form.is_binary else settings.noise(lanes)[:, None])
    # The factors explain all that the product and the features' offset stand for.
    rest = Forecast(forecasts.mean[0] - terms[:, 2:4] @ state.slopes.beliefs[0, 0, 2:4, 0], forecasts.variance[0])
    rows = jnp.where(is_given[:, None], cells.rows, _NOWHERE)
    after = state._replace(
        offsets=_written(state.offsets, form.groups, rows, Table(table[visits.slot], visits.marks)),
        slopes=Table(slopes[None], jnp.where(is_given.any(), shared.marks[jnp.argmax(is_given)], state.slopes.marks)),
        feature_sizes=state.feature_sizes + (is_given[:, None, None] * cells.features**2).sum((0, 2)),
        values=moments,
    )
    after = when(~jnp.asarray(is_rehearsal), lambda now: _with_factors(form, now, cells, factors, rest, outcome), after)
    after = after._replace(tuning=_retuned(form, after, forecasts, outcome, jnp.asarray(is_rehearsal)))
    unit, before = 1 if form.is_binary else unit_of(moments), jax.tree.map(lambda own: own[0], forecasts)
    errors = unit * (scores - (algorithm.chance(before) if form.is_binary else before.mean))
    return after, weights @ errors**2 / 2, path[0] * unit * algorithm.joined(1.0, jnp.full(path.shape[-2], unit))
