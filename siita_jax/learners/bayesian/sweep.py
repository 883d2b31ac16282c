"""The mean-field update of one mode's rows, given the other modes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from siita_jax.algebra import gaussian
from siita_jax.algebra.entries import Entries, Window, add_rows, set_rows, take
from siita_jax.algebra.hashing import random_uniform
from siita_jax.algebra.loops import after
from siita_jax.algebra.side import Features
from siita_jax.learners.bayesian import beliefs, cells
from siita_jax.learners.bayesian.queue import visit
from siita_jax.learners.bayesian.state import Belief, Prior, Rows
from siita_jax.learners.bayesian.values import Values

_LONG_STEP = 2**16
_NUDGE = 0.35
_FAR_OUT = 10
# The other rows' uncertainty shrinks a row towards zero. Kept whole in Λ, it would hold the row there long after
# they have become certain; so only this share is kept as precision, and the rest as a fixed pull.
KEPT_UNCERTAINTY = 0.35


class Turn(NamedTuple):
    """One mode's turn. The queue's first `touched` rows have new entries."""

    prior: Prior
    features: Features | None
    std: Array
    values: Values
    touched: Array


def _written(rows: Rows, index: Array, belief: Belief) -> Rows:
    return rows._replace(belief=jax.tree.map(lambda table, new: set_rows(table, index, new), rows.belief, belief))


def open_rows(rows: Rows, turn: Turn, window: Window, seed: Array, step: Array, forgetting: Any) -> Rows:
    """Age the touched rows' evidence. New rows start at their prior, nudged at random so that they part ways."""

    def age_and_start(rows: Rows, index: Array) -> Rows:
        noise = take(rows.noise, index)
        kept = (turn.values.trust(noise) * forgetting ** (step - take(rows.written, index)))[:, None]
        mean = cells.prior_mean(turn.prior, turn.features, index)
        mean += _NUDGE * turn.std * cells.is_factor(mean) * random_uniform(seed, index, len(turn.std))
        new = jnp.where(noise > 0, len(rows.queue), index)
        return _written(rows, new, beliefs.independent(mean, turn.std**2))._replace(
            precision=set_rows(rows.precision, index, kept * take(rows.precision, index)),
            pull=set_rows(rows.pull, index, kept * take(rows.pull, index)),
        )

    def stamp(rows: Rows, index: Array) -> Rows:
        noise = set_rows(rows.noise, index, turn.values.noise_variance)
        return rows._replace(noise=noise, written=set_rows(rows.written, index, step))

    rows = visit(rows, turn.touched, window, age_and_start)
    return visit(rows, after(rows.pull, turn.touched), window, stamp)


def _add_per_row(tables: Sequence[Array], index: Array, terms: Sequence[Array], long: bool) -> list[Array]:
    if long:  # Adding a million terms to a float32 one by one loses percents, so repeats are summed per chunk.
        places, slots = jnp.arange(len(index), dtype=jnp.int32), 4 * len(index)
        leader = take(jnp.zeros(slots, jnp.int32).at[index % slots].max(places), index % slots)
        leader = jnp.where(take(index, leader) == index, leader, places)
        terms = [add_rows(jnp.zeros_like(term), leader, term) for term in terms]
    return [add_rows(table, index, term) for table, term in zip(tables, terms)]


def _robust_weights(residual: Array, weights: Array, values: Values) -> tuple[Array, Array]:
    """An entry's precision as evidence on all of θ, and what more it has on the offset alone.

    Huber's weights bound an outlier's pull. But factors multiply, and could still run off to fit one wild
    value, so their share fades far out. A row whose values are all far out still moves, by its offset.
    """
    excess = jnp.abs(residual) / values.outlier
    huber = weights / values.noise_variance / jnp.maximum(excess, 1)
    full = huber / jnp.maximum(excess / _FAR_OUT, 1) ** 2
    return full, huber - full


def collect(modes: Sequence[Rows], mode: int, turn: Turn, window: Window) -> Rows:
    """The mode's rows, with the sums of `cells.design` in place of their beliefs' last three tables.

    Nothing reads those tables during their own mode's turn, so a step needs no scratch space.
    """

    def clear(rows: Rows, index: Array) -> Rows:
        mean, *tables = rows.belief
        return rows._replace(belief=Belief(mean, *(set_rows(table, index, 0) for table in tables)))

    own = visit(modes[mode], after(modes[mode - 1].belief.mean, turn.touched), window, clear)
    mean, *tables = own.belief

    def add_chunk(sums: list[Array], chunk: Entries) -> list[Array]:
        index, value = chunk.indices[:, mode], chunk.values - turn.values.origin
        others = [cells.stored(rows, chunk.indices[:, n]) for n, rows in enumerate(modes) if n != mode]
        own_mean = take(mean, index)
        residual = (value - cells.mean([own_mean, *(other.mean for other in others)]))[:, None]
        full, offset_only = _robust_weights(residual, chunk.weights[:, None], turn.values)
        outer, spread, pull = (full * term for term in cells.design(others, value))
        outer += offset_only * ~cells.is_factor(outer)
        pull += offset_only * (residual + own_mean[:, :1]) * ~cells.is_factor(pull)
        terms = [outer, spread, pull]
        return _add_per_row(sums, index, terms, window.longest >= _LONG_STEP)

    return own._replace(belief=Belief(mean, *window.fold(add_chunk, tables)))


def solve(rows: Rows, turn: Turn, window: Window, commit: Array) -> Rows:
    """Turn the collected sums and the past evidence into posteriors; with `commit`, keep the sums for good."""

    def solve_chunk(rows: Rows, index: Array) -> Rows:
        outer, spread, pull = window.across_devices(cells.stored(rows, index)[1:])
        precision, pull = take(rows.precision, index) + outer, take(rows.pull, index) + pull
        centre = cells.prior_mean(turn.prior, turn.features, index)
        mean, covariance = gaussian.posterior(precision + spread, pull, centre, turn.std)

        marginal = jnp.maximum(jnp.diagonal(covariance), 1e-10 * turn.std**2)
        weight = jnp.maximum(1 / marginal - 1 / turn.std**2, 0)
        saved = jnp.where(commit, index, len(rows.queue))
        pull -= (1 - KEPT_UNCERTAINTY) * gaussian.product_with(spread, mean)
        return _written(rows, index, beliefs.belief(mean, covariance))._replace(
            precision=set_rows(rows.precision, saved, precision + KEPT_UNCERTAINTY * spread),
            pull=set_rows(rows.pull, saved, pull),
            weight=set_rows(rows.weight, index, weight),
            vote=set_rows(rows.vote, index, (mean - centre) / marginal + weight * centre),
        )

    return visit(rows, turn.touched, window, solve_chunk)
