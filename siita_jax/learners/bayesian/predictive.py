"""What the Bayesian learner believes of any row or cell."""

import functools

import jax
from jax import Array

from siita_jax.algebra.draws import Errors, Term, square_root, through
from siita_jax.algebra.gaussian import unpacking
from siita_jax.algebra.regression import expected_rows
from siita_jax.algebra.side import Features, Side
from siita_jax.backend.arrays import is_certain, take, xp
from siita_jax.backend.keys import once_per_row
from siita_jax.backend.touched import Touched, touched
from siita_jax.learners.bayesian import beliefs, products
from siita_jax.learners.bayesian.beliefs import RowMoments
from siita_jax.learners.bayesian.state import BayesianState


def row_means(state: BayesianState, mode: int, features: Features | None, index: Array) -> Array:
    """The posterior means of observed rows, and the prior means of the others.

    A time beyond the last observed one, such as next week, leans towards that one as far as neighbouring
    times have been alike.
    """
    rows, prior = state.rows[mode], state.priors[mode]
    if is_certain((take(rows.noise, index) > 0).all()):
        return take(rows.mean, index)
    last = xp.maximum(prior.last, 0)[None]
    departure = (take(rows.mean, last) - expected_rows(prior, features, last)) * (prior.last >= 0)
    gap = xp.maximum(index - prior.last, 0).astype(departure.dtype)[:, None]
    carried = (gap > 0) * xp.exp(gap * xp.log(xp.maximum(prior.persistence, 1e-30)))
    guess = expected_rows(prior, features, index) + carried * departure
    return xp.where(take(rows.noise, index)[:, None] > 0, take(rows.mean, index), guess)


def believed_rows(state: BayesianState, mode: int, features: Features | None, own: Touched) -> RowMoments:
    rows = jax.tree.map(lambda table: take(table, own.rows), state.rows[mode]._replace(frozen=None))
    observed, prior_std = rows.noise > 0, xp.sqrt(state.priors[mode].variance) * state.units(mode)
    prior_mean = xp.where(observed[:, None], rows.prior_mean, row_means(state, mode, features, own.rows))
    prior_std = xp.where(observed[:, None], rows.prior_std, prior_std)
    return beliefs.solved(beliefs.past_of(rows).times(observed), prior_mean, prior_std, own.count)[0]


def _touched(state: BayesianState, indices: Array) -> list[Touched]:
    return [touched(index, xp.ones(len(index), bool), rows) for index, rows in zip(indices.T, state.layout.capacity)]


def mean(state: BayesianState, indices: Array, side: Side) -> Array:
    means = [
        once_per_row(functools.partial(row_means, state, mode, features), index, rows)
        for mode, (features, index, rows) in enumerate(zip(side, indices.T, state.layout.capacity))
    ]
    return state.values.origin + products.mean(means)


def std(state: BayesianState, indices: Array, side: Side) -> Array:
    modes = _touched(state, indices)
    believed = [believed_rows(state, mode, side[mode], own) for mode, own in enumerate(modes)]
    _, variance, _ = products.moments(believed, [own.slots for own in modes], len(indices))
    return xp.sqrt(variance + state.values.scatter * state.values.scale**2)


def errors(state: BayesianState, indices: Array, side: Side) -> Errors:
    """A row's error counts in each of its cells, times the product of the other rows' factors."""
    modes, terms = _touched(state, indices), []
    believed = [believed_rows(state, mode, side[mode], own) for mode, own in enumerate(modes)]
    means = [take(belief.mean, own.slots) for belief, own in zip(believed, modes)]
    is_factor = products.is_factor(means[0])
    for mode, (belief, own) in enumerate(zip(believed, modes)):
        of_factors = belief.spread[:, unpacking(len(is_factor))]
        covariance = xp.where(
            is_factor[:, None], xp.where(is_factor, of_factors, belief.cross[:, :, None]), belief.cross[:, None]
        )
        covariance = xp.where((xp.arange(len(covariance)) < own.count)[:, None, None], covariance, 0)
        others = xp.where(is_factor, products.product(means[:mode] + means[mode + 1 :]), 1)
        terms.append(Term.of(indices[:, mode], through(others, take(square_root(covariance), own.slots))))
    return Errors(terms, xp.full(len(indices), state.values.scatter * state.values.scale**2))
