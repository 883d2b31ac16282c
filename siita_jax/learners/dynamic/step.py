"""A block of entries through both filters: read their rows, predict them, scan them, and write the rows back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from siita_jax.algebra.hashing import random_uniform
from siita_jax.algebra.moments import Moments, merge
from siita_jax.backend.arrays import overwrite_rows, root, take, xp
from siita_jax.backend.loops import when
from siita_jax.learners.dynamic import algorithm, settings
from siita_jax.learners.dynamic.algorithm import FactorEntry, Forecast, OffsetEntry, Outcome, moved
from siita_jax.learners.dynamic.settings import CHANGE, Form, Tuning
from siita_jax.learners.dynamic.state import COUNT, EPOCH, TIME, Drift, Filters, Table

BLOCK = 128  # Entries that are predicted together before they are learned.
_SETTLING = 5  # After so many entries an id is half as new.
_FACTOR_VARIANCE = 0.5
_START_SPREAD, _FIRST_COMPONENT = 0.1, 0.6  # Of a new factor. One component starts away from 0, as in positive data.
_RELINEARISING = 0.001  # Per entry, at an error of 1. Past entries were linearised about factors that have moved since.
_DRIFTS = -5, 6  # The range of the log of the factors' rate.
_ERROR_SPAN, _NOISE_SPAN, _DRIFT_SPAN = 500, 5000, 5000  # Entries over which each is averaged.
_EPOCHS = 512, 2**13  # The fewest and the most entries. Between them, an epoch is half of the stream so far.


class Cells(NamedTuple):
    rows: Any  # (n, modes)
    times: Any  # (n,)
    covariates: Any  # (n, covariates)
    features: Any  # (n, modes, features)


def _read(tables: Sequence[Table], groups: Sequence[Sequence[int]], rows: Array) -> Table:
    """With a leading axis for the cells, and one for the modes."""
    parts = (
        Table(*(take(column, rows[:, own[0] : own[-1] + 1]) for column in table)) for table, own in zip(tables, groups)
    )
    return jax.tree.map(lambda *columns: xp.concatenate(columns, 1), *parts)


def _alone(form: Form) -> list[list[int]]:
    return [[mode] for mode in range(form.modes)]


def _unit(values: Moments) -> Array:
    return jnp.where(values.variance > 0, root(values.variance), 1)


def _scaled_features(state: Filters, cells: Cells) -> Array:
    """To a mean squared length of 1 in each mode."""
    sizes = state.feature_sizes / jnp.maximum(state.slopes.marks[0, COUNT], 1)
    return cells.features * lax.rsqrt(jnp.where(sizes > 0, sizes, 1))[:, None]


def _terms(state: Filters, offsets: Table, factors: Table, cells: Cells) -> Array:
    offset, own = jax.vmap(algorithm.with_features, (0, None, 0))(
        factors.beliefs[:, :, 0, :, 0], state.effects[0, 0], _scaled_features(state, cells)
    )
    ones, newness = jnp.ones_like(offset), 1 / (1 + offsets.marks[..., COUNT] / _SETTLING)
    return jnp.column_stack([ones, ones, own.prod(1).sum(1), offset, newness, cells.covariates])


def _kept(elapsed: Array, is_seen: Array, rates: Array) -> Array:
    """A new id has its prior, and a late entry counts as one of its row's latest time."""
    return is_seen[..., None] * jnp.exp(-jnp.maximum(elapsed, 0)[..., None] * rates)


def _forecast(
    form: Form, state: Filters, chosen: Array, offsets: Table, slopes: Table, times: Array, terms: Array
) -> Forecast:
    """In one lane, whose settings are those `chosen`."""
    prior, rates, slope_rates = settings.prior(form, chosen, terms.shape[1])

    def now(table: Table, time: Array, own_prior: Array, own_rates: Array) -> Array:
        elapsed = (time - table.marks[..., TIME]) / state.span
        return moved(table.beliefs, own_prior, _kept(elapsed, table.marks[..., COUNT] > 0, own_rates))

    def of_cell(own: Table, time: Array, x: Array) -> Forecast:
        return algorithm.score(
            prior, now(own, time, prior.offsets, rates), now(slopes, time, prior.slopes, slope_rates), x
        )

    return jax.vmap(of_cell)(offsets, times, terms)


def read(form: Form, state: Filters, rows: Array) -> tuple[Table, Table]:
    """The offsets and the factors of these cells."""
    return _read(state.offsets, form.groups, rows), _read(state.factors, _alone(form), rows)


def predict(form: Form, state: Filters, cells: Cells, offsets: Table, factors: Table) -> Array:
    """The means and the standard deviations of the values, (2, n). The mean of a yes-or-no value is a probability."""
    offsets, slopes = (
        offsets._replace(beliefs=offsets.beliefs[:, :, 0]),
        Table(state.slopes.beliefs[0, 0], state.slopes.marks[0]),
    )
    chosen = state.tuning.settings
    found = _forecast(form, state, chosen, offsets, slopes, cells.times, _terms(state, offsets, factors, cells))
    if form.is_binary:
        return jnp.stack([p := algorithm.chance(found), jnp.sqrt(p * (1 - p))])
    std = jnp.sqrt(found.variance + settings.noise(chosen))
    return jnp.stack([state.values.mean + root(state.values.variance) * found.mean, _unit(state.values) * std])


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
    visits, features = _Visits.of(state, ids, factors.marks, cells.times, is_given), _scaled_features(state, cells)
    prior = algorithm.joined(0.0, _FACTOR_VARIANCE * jnp.eye(form.rank))
    draws = random_uniform(
        state.seed[0] + state.slopes.marks[0, COUNT].astype(np.uint32), jnp.arange(ids.size), form.rank
    )
    starts = _START_SPREAD * draws + _FIRST_COMPONENT * (np.arange(form.rank) == 0)
    starts = algorithm.joined(starts, jnp.broadcast_to(prior[:, 1:], (ids.size, form.rank, form.rank)))
    table = jnp.where(factors.marks[..., COUNT].reshape(-1, 1, 1, 1) > 0, _flat(factors.beliefs), starts[:, None])
    noise = None if form.is_binary else jnp.full(len(ids), drift.error)

    def lane(rate: Array, *beliefs: Array) -> Any:
        kept = jnp.exp(-drift.error * (_RELINEARISING + jnp.exp(rate) * jnp.maximum(visits.elapsed, 0)))
        entries = FactorEntry(visits.slot, kept, features, rest), outcome._replace(noise=noise)
        return lax.scan(lambda now, entry: algorithm.observe_factors(prior, now, *entry), beliefs, entries)

    rates = settings.lanes(drift.rate[None])[:, 0]
    (table, effects), means = jax.vmap(lane, (0, 1, 0), ((1, 0), 0))(rates, table, state.effects)
    means = algorithm.chance(Forecast(means, 0 * means)) if form.is_binary else means
    errors, changes = is_given * (outcome.value - means[0]), is_given * (means[1] - means[0]) / CHANGE
    information = drift.information * jnp.exp(-is_given.sum() / _DRIFT_SPAN) + changes @ changes / drift.error
    rate = drift.rate + jnp.clip(changes @ errors / drift.error / (1 + information), -1, 1)
    error = drift.error + (errors @ errors - is_given.sum() * drift.error) / _ERROR_SPAN
    rows = jnp.where(is_given[:, None], cells.rows, 2**30)
    return state._replace(
        factors=_written(state.factors, _alone(form), rows, Table(table[visits.slot], visits.marks)),
        effects=effects,
        drift=Drift(jnp.clip(rate, *_DRIFTS), information, jnp.maximum(error, 1e-4)),
    )


def _retuned(form: Form, state: Filters, forecasts: Forecast, outcome: Outcome, is_rehearsal: Array) -> Tuning:
    """The noise follows the errors at once, and the other settings at the end of the epoch."""
    (gradient, information, z), count = algorithm.scoring(forecasts, outcome), (outcome.weight > 0).sum()
    old, length = state.tuning, jnp.clip(state.slopes.marks[0, COUNT] / 2, *_EPOCHS)
    # An epoch's step would take several to follow a noise that falls a hundredfold, as it does when factors emerge.
    change = count / _NOISE_SPAN * jnp.log((z @ z + 1) / (count + 1)) * (not form.is_binary) * ~is_rehearsal
    new = Tuning(
        old.settings + change * form.with_noise,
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
    """Also returns half the sum of the squared errors from before, and the belief about each entry's offsets afterwards.

    Entries of weight 0 are padding. A rehearsal only gathers evidence on the settings, and leaves the factors out.
    """
    is_given, total = weights > 0, jnp.maximum(weights.sum(), 1e-30)
    mean = values @ weights / total
    moments = merge(state.values, Moments(total, mean, (values - mean) ** 2 @ weights / total, 0 * mean))
    scores = values if form.is_binary else is_given * (values - moments.mean) / _unit(moments)
    offsets, factors = read(form, state, cells.rows)
    terms, lanes = _terms(state, offsets, factors, cells), settings.lanes(state.tuning.settings)
    group_of = np.array([number for number, group in enumerate(form.groups) for _ in group])
    visits = _Visits.of(state, cells.rows * form.modes + group_of, offsets.marks, cells.times, is_given)
    shared = _Visits.of(state, 0 * cells.rows[:, :1], state.slopes.marks.repeat(len(values), 0), cells.times, is_given)

    def in_this_epoch(table: Table) -> Array:
        is_current = table.marks[..., EPOCH, None, None, None] == state.tuning.epoch
        return jnp.where(is_current, table.beliefs, table.beliefs[..., :1, :, :])

    def lane(chosen: Array, own: Array, slopes: Array) -> Any:
        prior, rates, slope_rates = settings.prior(form, chosen, terms.shape[1])
        slopes_kept = jnp.where(is_given[:, None], _kept(shared.elapsed, shared.is_seen, slope_rates)[:, 0], 1)
        entries = OffsetEntry(visits.slot, _kept(visits.elapsed, visits.is_seen, rates), terms, slopes_kept)
        outcome = Outcome(scores, weights, None if form.is_binary else jnp.full(len(values), settings.noise(chosen)))
        after, path = lax.scan(
            lambda now, entry: algorithm.observe_offsets(prior, now, *entry), (_flat(own), slopes), (entries, outcome)
        )
        tables = offsets._replace(beliefs=own), Table(slopes, state.slopes.marks[0])
        return after, _forecast(form, state, chosen, *tables, cells.times, terms), path

    (table, slopes), forecasts, path = jax.vmap(lane, (0, 2, 0), ((1, 0), 0, 0))(
        lanes, in_this_epoch(offsets), in_this_epoch(state.slopes)[0]
    )
    outcome = Outcome(scores, weights, None if form.is_binary else settings.noise(lanes)[:, None])
    rest = Forecast(forecasts.mean[0] - terms[:, 2:4] @ state.slopes.beliefs[0, 0, 2:4, 0], forecasts.variance[0])
    rows = jnp.where(is_given[:, None], cells.rows, 2**30)
    after = state._replace(
        offsets=_written(state.offsets, form.groups, rows, Table(table[visits.slot], visits.marks)),
        slopes=Table(slopes[None], jnp.where(is_given.any(), shared.marks[jnp.argmax(is_given)], state.slopes.marks)),
        feature_sizes=state.feature_sizes + (is_given[:, None, None] * cells.features**2).sum((0, 2)),
        values=moments,
    )
    after = when(~jnp.asarray(is_rehearsal), lambda now: _with_factors(form, now, cells, factors, rest, outcome), after)
    after = after._replace(tuning=_retuned(form, after, forecasts, outcome, jnp.asarray(is_rehearsal)))
    unit, before = 1 if form.is_binary else _unit(moments), jax.tree.map(lambda own: own[0], forecasts)
    errors = unit * (scores - (algorithm.chance(before) if form.is_binary else before.mean))
    return after, weights @ errors**2 / 2, path[0] * unit * algorithm.joined(1.0, jnp.full(path.shape[-2], unit))
