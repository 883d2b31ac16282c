"""What the filter believes of any cell."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from siita_jax.algebra.draws import Errors, Term, square_root, through
from siita_jax.algebra.moments import Moments
from siita_jax.backend.arrays import root, take, xp
from siita_jax.learners.dynamic import algorithm, settings
from siita_jax.learners.dynamic.algorithm import Forecast, OffsetPrior, moved
from siita_jax.learners.dynamic.settings import Form
from siita_jax.learners.dynamic.state import COUNT, TIME, Filters, Table

_SETTLING = 5  # After so many entries an id is half as new.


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


def unit_of(values: Moments) -> Array:
    """Of the filter's numbers. Constant values have none, and any will do."""
    return jnp.where(values.variance > 0, root(values.variance), 1)


def scaled_features(state: Filters, cells: Cells) -> Array:
    """To a mean squared length of 1 in each mode."""
    sizes = state.feature_sizes / jnp.maximum(state.slopes.marks[0, COUNT], 1)
    return cells.features * lax.rsqrt(jnp.where(sizes > 0, sizes, 1))[:, None]


def terms_of(state: Filters, offsets: Table, factors: Table, cells: Cells) -> Array:
    """x, as `Form.own_terms` lists it. Newness has a slope because a newcomer is seldom an average id."""
    offset, own = jax.vmap(algorithm.with_features, (0, None, 0))(
        factors.beliefs[:, :, 0, :, 0], state.effects[0, 0], scaled_features(state, cells)
    )
    ones, newness = jnp.ones_like(offset), 1 / (1 + offsets.marks[..., COUNT] / _SETTLING)
    return jnp.column_stack([ones, ones, own.prod(1).sum(1), offset, newness, cells.covariates])


def kept(elapsed: Array, is_seen: Array, rates: Array) -> Array:
    """A new id has its prior, and a late entry counts as one of its row's latest time."""
    return is_seen[..., None] * jnp.exp(-jnp.maximum(elapsed, 0)[..., None] * rates)


def _at_their_times(
    form: Form, state: Filters, chosen: Array, offsets: Table, slopes: Table, times: Array, terms: Array
) -> tuple[OffsetPrior, Array, Array]:
    """In one lane, whose settings are those `chosen`: the prior, and each cell's offsets and slopes."""
    prior, rates, slope_rates = settings.prior(form, chosen, terms.shape[1])

    def now(table: Table, time: Array, own_prior: Array, own_rates: Array) -> Array:
        elapsed = (time - table.marks[..., TIME]) / state.span
        return moved(table.beliefs, own_prior, kept(elapsed, table.marks[..., COUNT] > 0, own_rates))

    def of_cell(own: Table, time: Array) -> tuple[Array, Array]:
        return now(own, time, prior.offsets, rates), now(slopes, time, prior.slopes, slope_rates)

    return prior, *jax.vmap(of_cell)(offsets, times)


def forecast(
    form: Form, state: Filters, chosen: Array, offsets: Table, slopes: Table, times: Array, terms: Array
) -> Forecast:
    beliefs = _at_their_times(form, state, chosen, offsets, slopes, times, terms)
    return jax.vmap(algorithm.score, (None, 0, 0, 0))(*beliefs, terms)


def _first_lane(state: Filters, cells: Cells, offsets: Table, factors: Table) -> tuple[Any, ...]:
    """The last five arguments of `forecast`."""
    offsets = offsets._replace(beliefs=offsets.beliefs[:, :, 0])
    slopes = Table(state.slopes.beliefs[0, 0], state.slopes.marks[0])
    return state.tuning.settings, offsets, slopes, cells.times, terms_of(state, offsets, factors, cells)


def read(form: Form, state: Filters, rows: Array) -> tuple[Table, Table]:
    """The offsets and the factors of these cells."""
    return _read(state.offsets, form.groups, rows), _read(state.factors, form.alone, rows)


def predict(form: Form, state: Filters, cells: Cells, offsets: Table, factors: Table) -> Array:
    """The means and the standard deviations of the values, (2, n). The mean of a yes-or-no value is a probability."""
    found = forecast(form, state, *_first_lane(state, cells, offsets, factors))
    if form.is_binary:
        return jnp.stack([p := algorithm.chance(found), jnp.sqrt(p * (1 - p))])
    std = jnp.sqrt(found.variance + settings.noise(state.tuning.settings))
    return jnp.stack([state.values.mean + root(state.values.variance) * found.mean, unit_of(state.values) * std])


def errors(form: Form, state: Filters, cells: Cells) -> Errors:
    """In the filter's numbers. An id's cells share its offset, and all cells the slopes."""
    *lane, terms = _first_lane(state, cells, *read(form, state, cells.rows))
    prior, offsets, slopes = _at_their_times(form, state, lane[0], lane[1], lane[2], cells.times, terms)
    stds = root(algorithm.projected(offsets, prior.roles)[0].variance)
    found = [Term.of(rows, own[:, None]) for rows, own in zip(cells.rows.T, stds.T)]
    found.append(Term.of(0 * cells.rows, through(terms, square_root(slopes[..., 1:]))))
    return Errors(found, None if form.is_binary else jnp.full(len(terms), settings.noise(state.tuning.settings)))
