"""Each mode's prior: carried over to a new step, and fitted to the rows by empirical Bayes."""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from siita_jax.algebra.regression import Line, regress
from siita_jax.algebra.shards import Shard
from siita_jax.algebra.side import Features, Side
from siita_jax.backend.arrays import by_columns, xp
from siita_jax.backend.entries import Window
from siita_jax.backend.loops import branch, select
from siita_jax.learners.bayesian import products
from siita_jax.learners.bayesian.hyperprior import hyperprior, initial_prior
from siita_jax.learners.bayesian.state import BayesianState, Prior
from siita_jax.learners.bayesian.values import Arrival, Values
from siita_jax.learners.layout import Layout, leading_modes

# Fitting a prior reads all of its mode's rows, so a long mode's waits for one entry per this many rows if an eighth
# of all entries is new, and else for this many entries per row.
_ROWS_PER_ENTRY, _GROWTH, _ENTRIES_PER_ROW = 16, 8, 2
_ENOUGH_ROWS = 2**14  # Without features, a sample of so many gives the prior as well as all would.
_SHORT_MODE, _MIDDLING_MODE = 256, 4096  # Up to so many rows: at every step, and whenever an eighth is new.
_MOST_PERSISTENCE = 0.97  # So that the far future returns to the prior.


class Settings(NamedTuple):
    ranks: tuple[int, ...]
    forgetting: Any
    time_mode: int | None
    effort: Any

    @property
    def size(self) -> int:
        return max(self.ranks) + 1


def initial(settings: Settings, layout: Layout) -> tuple[Prior, ...]:
    leads = leading_modes(layout.shape, settings.time_mode)
    modes = zip(leads, settings.ranks, layout.widths)
    return tuple(initial_prior(lead, rank, settings.size, width) for lead, rank, width in modes)


def on_arrival(
    settings: Settings, state: BayesianState, values: Values, arrival: Arrival, window: Window
) -> tuple[Prior, ...]:
    old = select(arrival.first, values._replace(scale=xp.ones_like(values.scale)), state.values)
    # The shape may have grown since `init`, so the leading modes are chosen at the first step.
    first, *rest = select(arrival.first, initial(settings, state.layout), state.priors)
    shift = xp.where(arrival.gain == 1, values.level - old.level, 0)
    rescaled = first.intercept / old.scale * values.scale
    first = first._replace(intercept=xp.where(products.is_factor(rescaled), rescaled, first.intercept + shift))
    lasts = window.max(lambda chunk: chunk.indices, xp.stack([prior.last for prior in [first, *rest]]))
    return tuple(p._replace(last=last, credit=p.credit + arrival.weight) for p, last in zip([first, *rest], lasts))


def _persistence(departures: Array, shard: Shard) -> Array:
    """The lag-one correlation of the rows' departures from the prior, less what chance would give."""
    pairs = departures * shard.previous(departures)
    together, by_chance, apart = shard.sum((pairs.sum(0), (pairs**2).sum(0), (departures**2).sum(0)))
    return xp.clip((together - xp.sqrt(by_chance + 1e-30)) / (apart + 1e-12), 0, _MOST_PERSISTENCE)


def _refitted(settings: Settings, state: BayesianState, mode: int, features: Features | None) -> Prior:
    rows, prior, shard = state.rows[mode], state.priors[mode], state.shard(mode)
    observed_rows = shard.sum((rows.noise > 0).sum(dtype=prior.observed.dtype))
    if features is None and mode != settings.time_mode and shard.is_whole:
        rows = jax.tree.map(lambda table: table[:: len(table) // _ENOUGH_ROWS + 1], rows)
    observed = rows.noise > 0
    mean, prior_mean, *stds = map(by_columns, (rows.mean, rows.prior_mean, rows.std, rows.prior_std))
    # Per coordinate: the precision that a row's entries add to its prior's, and that times the value they point to.
    posterior_precision, prior_precision = (1 / xp.where(observed[:, None], std, 1) ** 2 for std in stds)
    trust = state.values.trust(rows.noise)[:, None]
    weight = trust * xp.maximum(posterior_precision - prior_precision, 0)
    information = trust * posterior_precision * (mean - prior_mean) + weight * prior_mean
    line = Line(prior.intercept, prior.slopes, prior.variance, prior.slope_variance)
    hyper, unit = hyperprior(prior.leads, settings.ranks[mode], settings.size), state.units(mode)
    features = shard.features(features)
    line, departures = regress(line, weight, information, observed, features, hyper, unit, shard.sum, coupled=True)
    return prior._replace(
        **line._asdict(),
        persistence=_persistence(departures, shard) if mode == settings.time_mode else prior.persistence,
        observed=observed_rows,
        credit=xp.zeros_like(prior.credit),
    )


def refitted(settings: Settings, state: BayesianState, side: Side) -> tuple[Prior, ...]:
    def if_due(mode: int, prior: Prior) -> Prior:
        if (rows := state.layout.capacity[mode]) <= _SHORT_MODE:
            return _refitted(settings, state, mode, side[mode])
        is_news = prior.credit * _GROWTH >= state.values.entries
        paid = prior.credit * xp.where(is_news, _ROWS_PER_ENTRY, 1 / _ENTRIES_PER_ROW)
        due = paid + xp.where(is_news, _MIDDLING_MODE, _SHORT_MODE) >= rows
        # Not `when`: XLA would hoist the pass over all rows out of that loop, and run it at every sweep.
        return branch(due, functools.partial(_refitted, settings, state, mode, side[mode]), prior)

    return tuple(if_due(mode, prior) for mode, prior in enumerate(state.priors))
