"""One step: a few sweeps over the modes, each a truncated Newton step on all of that mode's rows.

A row keeps only the diagonal of its covariance, so the cost is linear in the rank.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from siita_jax import limits
from siita_jax.algebra.hashing import random_uniform
from siita_jax.algebra.regression import expected_rows, regress
from siita_jax.algebra.side import Features, Side
from siita_jax.backend.arrays import add_rows, is_traced, take
from siita_jax.backend.entries import Entries, Window, wide_chunk
from siita_jax.backend.loops import repeat
from siita_jax.learners.base import Info, keep_if_finite
from siita_jax.learners.bayesian.products import product
from siita_jax.learners.events.state import EventState, Rows, Settings, hyperprior

_SWEEPS = 3  # Per pass; the first one only separates new rows.
_SOLVER_STEPS = 2  # The next sweep goes on from where these end.
_NUDGE = 0.3  # New rows start this many deviations from their prior, so that they part ways.
_LONGEST_MOVE = 1.0  # Newton's step overshoots on a logistic curve.
_CONTEXT_FIRMNESS = 100  # A context such as the time has a prior worth this many of its average rows.
_ROW_CERTAINTY = 1e3  # Implicit factors have no error bars, so the regression takes them as known.


def score(means: Sequence[Array], variances: Sequence[Array]) -> tuple[Array, Array]:
    """The mean and the variance of Σᵣ Πₙ uₙᵣ."""
    terms, squares = product(means), product([mean**2 + variance for mean, variance in zip(means, variances)])
    return terms.sum(1), jnp.maximum(squares - terms**2, 0).sum(1)


def chance(mean: Array, variance: Array) -> tuple[Array, Array]:
    """E[σ(f)] by MacKay's approximation, and its slope in the mean."""
    softening = lax.rsqrt(1 + jnp.pi / 8 * variance)
    probability = jax.nn.sigmoid(softening * mean)
    return probability, softening * probability * (1 - probability)


def confidence(strength: Array) -> Array:
    return jnp.where(strength > 0, 1 + jnp.log2(1 + jnp.maximum(strength, 0)), 0) / 2


def prior_means(rows: Rows, features: Features | None) -> Array:
    return expected_rows(rows.line, features, None) + jnp.zeros_like(rows.mean)


def _terms(settings: Settings, modes: Sequence[Rows], mode: int, chunk: Entries) -> tuple[Array, ...]:
    """Per entry: the log likelihood's slope and curvature, and the other rows' product with its variance."""
    means = [take(rows.mean, index) for rows, index in zip(modes, chunk.indices.T)]
    others, weights = product(means[:mode] + means[mode + 1 :]), chunk.weights[:, None]
    if settings.implicit:
        weights = weights * confidence(chunk.values)[:, None]
        return weights * (1 - (others * means[mode]).sum(1, keepdims=True)), weights, others, jnp.zeros(())
    variances = [take(rows.variance, index) for rows, index in zip(modes, chunk.indices.T)]
    probability, slope = chance(*score(means, variances))
    squares = product([m**2 + v for n, (m, v) in enumerate(zip(means, variances)) if n != mode])
    return weights * (chunk.values - probability)[:, None], weights * slope[:, None], others, squares - others**2


def _row_sums(window: Window, mode: int, like: Array, count: int, terms: Callable[[Entries], Any]) -> list[Array]:
    def add(sums: list[Array], chunk: Entries) -> list[Array]:
        return [add_rows(table, chunk.indices[:, mode], term) for table, term in zip(sums, terms(chunk))]

    return window.across_devices(window.fold(add, [jnp.zeros_like(like)] * count))


def _absences(state: EventState, mode: int) -> Array:
    """All cells, as weak zeros, give every row this precision: a product of the other modes' Gram matrices."""

    def gram(rows: Rows) -> Array:
        return rows.mean.T @ rows.mean / jnp.where(rows.leads, 1, jnp.maximum(rows.seen.sum(), 1))

    own = state.rows[mode]
    others = product([gram(rows) for n, rows in enumerate(state.rows) if n != mode])
    return state.absence * others / jnp.where(own.leads, 1, jnp.maximum(own.seen.sum(), 1))


def _solved(apply: Callable[[Array], Array], residual: Array, diagonal: Array) -> Array:
    """A few steps of conjugate gradients for each row."""

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum(1, keepdims=True)

    def improve(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, size_before = carry
        size = dot(residual, residual / diagonal)
        direction = residual / diagonal + size / (size_before + 1e-20) * direction
        applied = apply(direction)
        length = size / (dot(direction, applied) + 1e-20)
        return solution + length * direction, residual - length * applied, direction, size

    zeros = jnp.zeros_like(residual)
    return lax.fori_loop(0, _SOLVER_STEPS, improve, (zeros, residual, zeros, 1 + zeros[:, :1]))[0]


def _turn(
    settings: Settings, state: EventState, mode: int, window: Window, features: Features | None, touched: Array
) -> tuple[Rows, Rows]:
    """The mode's rows after a Newton step: with the past evidence as it was, and with this step's added."""
    own, terms = state.rows[mode], functools.partial(_terms, settings, state.rows, mode)

    def first_sums(chunk: Entries) -> list[Array]:
        slope, curvature, others, spread = terms(chunk)
        return [slope * others, curvature * others**2, curvature * spread][: 3 - settings.implicit]

    gradient, sharpness, *spread = _row_sums(window, mode, own.mean, 3 - settings.implicit, first_sums)
    held, centre, firmness = sum(spread, own.precision), prior_means(own, features), 1 / own.line.variance
    absences = _absences(state, mode) if settings.implicit else None
    if absences is not None:
        typical = (held + sharpness).sum(0) / jnp.maximum(own.seen.sum(), 1) + jnp.diagonal(absences)
        centre, firmness = ~own.leads, state.penalty + ~own.leads * _CONTEXT_FIRMNESS * typical

    def from_absences(table: Array) -> Any:
        return 0 if absences is None else table @ absences

    def apply(direction: Array) -> Array:
        def term(chunk: Entries) -> list[Array]:
            _, curvature, others, _ = terms(chunk)
            return [curvature * (others * take(direction, chunk.indices[:, mode])).sum(1, keepdims=True) * others]

        return _row_sums(window, mode, direction, 1, term)[0] + (held + firmness) * direction + from_absences(direction)

    gradient += own.information - held * own.mean - firmness * (own.mean - centre) - from_absences(own.mean)
    diagonal = held + sharpness + firmness + (0 if absences is None else jnp.diagonal(absences))
    move = _solved(apply, gradient * touched[:, None], diagonal)
    if not settings.implicit:
        move /= jnp.maximum(jnp.abs(move).max(1, keepdims=True) / _LONGEST_MOVE, 1)
        own = own._replace(variance=jnp.where(touched[:, None], state.caution / diagonal, own.variance))
    own, precision = own._replace(mean=own.mean + move), held + sharpness
    information = precision * own.mean + firmness * (own.mean - centre) + from_absences(own.mean)
    return own, own._replace(precision=precision, information=jnp.where(touched[:, None], information, own.information))


def _line(settings: Settings, mode: int, rows: Rows, features: Features | None) -> Any:
    """The prior, by empirical Bayes. For implicit feedback it serves only the rows that have no entries."""
    hyper, unit = hyperprior(settings, mode, rows.leads), jnp.ones_like(rows.line.variance)
    weight, vote = rows.precision, rows.information
    if settings.implicit:
        unit = jnp.sqrt((rows.mean**2).sum(0) / jnp.maximum(rows.seen.sum(), 1)) + 1e-6
        weight = rows.seen[:, None] * _ROW_CERTAINTY / unit**2
        hyper, vote = hyper._replace(mean_precision=1e-6 + 0 * unit, variance=1 + 0 * unit), weight * rows.mean
    return regress(rows.line, weight, vote, rows.seen, features, hyper, unit, coupled=not settings.implicit)[0]


def _opened(settings: Settings, state: EventState, mode: int, features: Features | None, touched: Array) -> Rows:
    """New rows, and the new components of old ones, start at random around their prior, so that they part ways."""
    rows = state.rows[mode]
    noise = random_uniform(state.seed[0] + mode * state.seed[1], jnp.arange(len(touched)), settings.size)
    std = rows.leads / settings.rank**0.5 if settings.implicit else jnp.sqrt(rows.line.variance)
    new = touched[:, None] & (rows.mean == 0)
    start = prior_means(rows, features) + _NUDGE * std * noise
    return rows._replace(mean=jnp.where(new, start, rows.mean), seen=rows.seen | touched)


def update(settings: Settings, before: EventState, window: Window, side: Side) -> tuple[EventState, Info]:
    window = dataclasses.replace(window, chunk=min(window.chunk, wide_chunk()))
    modes, is_first = range(settings.order), before.entries == 0
    sweeps = jnp.ceil(_SWEEPS * settings.effort).astype(int)
    most = math.ceil(_SWEEPS * (limits.MAX_EFFORT if is_traced(settings.effort) else settings.effort))
    counts = [
        _row_sums(
            window,
            n,
            before.rows[n].mean[:, 0],
            1,
            lambda chunk: [chunk.weights * ((chunk.values > 0) | (not settings.implicit))],
        )[0]
        for n in modes
    ]
    touched = [count > 0 for count in counts]
    state = before._replace(rows=tuple(_opened(settings, before, n, side[n], touched[n]) for n in modes))

    def sweep(number: Array, state: EventState) -> EventState:
        is_last = number == sweeps - 1
        for mode in modes:
            rows, committed = _turn(settings, state, mode, window, side[mode], touched[mode])
            refit = functools.partial(_line, settings, mode, committed, side[mode])
            line = lax.cond(is_first & (is_last | (not settings.implicit)), refit, lambda r=rows: r.line)
            learns = settings.implicit | (state.caution == 1) | (np.arange(settings.size) < settings.offsets)
            line = line._replace(variance=jnp.where(learns, line.variance, rows.line.variance))
            evidence = {
                name: jnp.where(is_last, getattr(committed, name), getattr(rows, name))
                for name in ("precision", "information")
            }
            state = state._replace(
                rows=(*state.rows[:mode], rows._replace(line=line, **evidence), *state.rows[mode + 1 :])
            )
        return state

    state = repeat(sweeps, most, sweep, state)._replace(entries=before.entries + counts[0].sum())
    loss = window.sum(lambda chunk: (_terms(settings, state.rows, 0, chunk)[0] ** 2).sum())
    return keep_if_finite(state, before, loss)
