"""One step: a few sweeps over the modes, each a truncated Newton step on all of that mode's rows.

A row keeps only the diagonal of its covariance, so the cost is linear in the rank.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from siita_jax import limits
from siita_jax.algebra.hashing import random_uniform
from siita_jax.algebra.regression import Line, expected_rows, regress
from siita_jax.algebra.side import Features, Side
from siita_jax.backend.arrays import add_rows, is_traced, root, rsqrt, xp
from siita_jax.backend.entries import Window
from siita_jax.backend.loops import branch, iterate, repeat, select
from siita_jax.backend.tensors import Pattern
from siita_jax.learners.base import Info, keep_if_finite
from siita_jax.learners.bayesian.products import product
from siita_jax.learners.events.state import EventState, Rows, Settings, hyperprior

_SWEEPS = 3  # Per pass; the first one only separates new rows.
_SOLVER_STEPS = 2  # The next sweep goes on from where these end.
_NUDGE = 0.3  # New rows start this many deviations from their prior, so that they part ways.
_LONGEST_MOVE = 1.0  # Newton's step overshoots on a logistic curve.
_CONTEXT_WORTH = 100  # A context such as the device has a prior worth this many of its average rows.
_BOLDNESS = 6.0  # Rankings gain from less shrinkage of the features' effects than squared errors do.
_ROW_CERTAINTY = 1e3  # Implicit factors have no error bars, so the regression takes them as known.


def score(means: Sequence[Float[Array, "n size"]], variances: Sequence[Float[Array, "n size"]]) -> tuple[Array, Array]:
    """The mean and the variance of Σᵣ Πₙ uₙᵣ."""
    terms, squares = product(means), product([mean**2 + variance for mean, variance in zip(means, variances)])
    return terms.sum(1), xp.maximum(squares - terms**2, 0).sum(1)


def chance(mean: Array, variance: Array) -> tuple[Array, Array]:
    """E[σ(f)] by MacKay's approximation, and its slope in the mean."""
    softening = rsqrt(1 + np.pi / 8 * variance)
    probability = 1 / (1 + xp.exp(-xp.clip(softening * mean, -40, 40)))
    return probability, softening * probability * (1 - probability)


def confidence(strength: Array) -> Array:
    return xp.where(strength > 0, 1 + xp.log2(1 + xp.maximum(strength, 0)), 0) / 2


def prior_means(rows: Rows, features: Features | None) -> Float[Array, "rows size"]:
    return expected_rows(rows.line, features, None) + xp.zeros_like(rows.mean)


def _squares(rows: Rows) -> Float[Array, "rows twice_size"]:
    """E[u]² beside E[u²]."""
    return xp.concatenate([rows.mean**2, rows.mean**2 + rows.variance], 1)


def _slope_and_curvature(settings: Settings, modes: Sequence[Rows], cells: Pattern) -> tuple[Array, Array]:
    """Of each entry's log likelihood, in its score."""
    (_, values, weights), scores = cells.entries, cells.values([rows.mean for rows in modes])
    if settings.implicit:
        return (curvature := weights * confidence(values)) * (1 - scores), curvature
    first, *rest = map(_squares, modes)
    variances = cells.values([first * xp.repeat(xp.array([-1.0, 1.0]), settings.size), *rest])
    probability, slope = chance(scores, xp.maximum(variances, 0))
    return weights * (values - probability), weights * slope


def _absences(state: EventState, mode: int) -> Float[Array, "size size"]:
    """All cells, as weak zeros, give every row this precision: a product of the other modes' Gram matrices."""

    def averaged(rows: Rows) -> Array:
        return xp.where(rows.leads, 1.0, xp.maximum(rows.seen.sum(), 1))

    grams = [rows.mean.T @ rows.mean / averaged(rows) for n, rows in enumerate(state.rows) if n != mode]
    return state.absence * product(grams) / averaged(state.rows[mode])


def _solved(apply: Callable[[Array], Array], residual: Array, diagonal: Array) -> Array:
    """A few steps of conjugate gradients for each row."""

    def dot(a: Array, b: Array) -> Array:
        return xp.einsum("nr,nr->n", a, b)[:, None]

    def improve(_: int, carry: Any) -> Any:
        solution, residual, direction, size_before = carry
        scaled = residual / diagonal
        size = dot(residual, scaled)
        direction = scaled + size / (size_before + 1e-18) * direction
        applied = apply(direction)
        length = size / (dot(direction, applied) + 1e-18)
        return solution + length * direction, residual - length * applied, direction, size

    zeros = xp.zeros_like(residual)
    return iterate(_SOLVER_STEPS, improve, (zeros, residual, zeros, 1 + zeros[:, :1]))[0]


def _turn(
    settings: Settings,
    state: EventState,
    mode: int,
    cells: Pattern,
    features: Features | None,
    touched: Bool[Array, "rows 1"],
) -> tuple[Rows, Rows]:
    """The mode's rows after a Newton step: with the past evidence as it was, and with this step's added."""
    own, means = state.rows[mode], [rows.mean for rows in state.rows]
    slope, curvature = _slope_and_curvature(settings, state.rows, cells)
    if settings.implicit:
        absences, held = _absences(state, mode), own.precision
        new_precision = cells.sums(curvature, [mean**2 for mean in means], mode)
        typical = (held + new_precision).sum(0) / xp.maximum(own.seen.sum(), 1) + xp.diagonal(absences)
        centre, prior_precision = (
            ~own.leads,
            xp.where(own.leads, state.penalty, state.penalty + _CONTEXT_WORTH * typical),
        )
        diagonal = held + new_precision + (prior_precision + xp.diagonal(absences))
    else:
        both = cells.sums(curvature, list(map(_squares, state.rows)), mode)
        new_precision = both[:, : settings.size]
        held = own.precision + xp.maximum(both[:, settings.size :] - new_precision, 0)
        centre, prior_precision = prior_means(own, features), 1 / own.line.variance
        diagonal = held + new_precision + prior_precision

    def from_absences(table: Array) -> Any:
        return table @ absences if settings.implicit else 0

    def apply(direction: Array) -> Array:
        change = cells.values([*means[:mode], direction, *means[mode + 1 :]])
        return (
            cells.sums(curvature * change, means, mode)
            + (held + prior_precision) * direction
            + from_absences(direction)
        )

    def restraint(mean: Array) -> Array:
        return prior_precision * (mean - centre) + from_absences(mean)

    gradient = cells.sums(slope, means, mode) + own.information - held * own.mean - restraint(own.mean)
    move = _solved(apply, gradient * touched, diagonal)
    if not settings.implicit:
        move = move / xp.maximum(xp.abs(move).max(1, keepdims=True) / _LONGEST_MOVE, 1)
        own = own._replace(variance=xp.where(touched, state.shrinkage / diagonal, own.variance))
    own, precision = own._replace(mean=own.mean + move), held + new_precision
    information = xp.where(touched, precision * own.mean + restraint(own.mean), own.information)
    return own, own._replace(precision=precision, information=information)


def _line(settings: Settings, state: EventState, mode: int, rows: Rows, features: Features | None) -> Line:
    """The prior, by empirical Bayes. For implicit feedback it serves only the rows that have no entries."""
    hyper, unit = hyperprior(settings, mode, rows.leads), xp.ones_like(rows.line.variance)
    if settings.implicit:
        unit = root(xp.where(rows.seen[:, None], rows.mean**2, 0).sum(0) / xp.maximum(rows.seen.sum(), 1)) + 1e-6
        weight = rows.seen[:, None] * (_ROW_CERTAINTY / unit**2)
        hyper = hyper._replace(mean_precision=1e-6 + 0 * unit, variance=1 + 0 * unit)
        # Without features nothing would refit that variance, and it would grow with every pass.
        line = rows.line._replace(slope_variance=(1 if features is None else _BOLDNESS) * rows.line.slope_variance)
        return regress(line, weight, weight * rows.mean, rows.seen, features, hyper, unit)[0]
    line = regress(rows.line, rows.precision, rows.information, rows.seen, features, hyper, unit, coupled=True)[0]
    learns = (state.shrinkage == 1) | (np.arange(settings.size) < settings.offsets)
    return line._replace(variance=xp.where(learns, line.variance, rows.line.variance))


def _at_rest(state: EventState, mode: int) -> Rows:
    """With the information that holds each row of implicit feedback where it is, against today's absences.

    The absences follow the other modes' rows, and the past entries' sums do not. Left unbalanced, the modes' scales
    would swing further at every step.
    """
    rows = state.rows[mode]
    information = (rows.precision + state.penalty) * rows.mean + rows.mean @ _absences(state, mode)
    return rows._replace(information=xp.where(rows.leads & (rows.precision > 0), information, rows.information))


def _opened(settings: Settings, state: EventState, mode: int, features: Features | None, touched: Array) -> Rows:
    """New rows, and the new components of old ones, start at random around their prior, so that they part ways."""
    rows = state.rows[mode]
    is_new = touched & (rows.mean == 0)

    def started() -> Array:
        noise = random_uniform(state.seed[0] + mode * state.seed[1], xp.arange(len(touched)), settings.size)
        # With more leading modes, a product of small factors would vanish.
        width = _NUDGE / settings.rank**0.5 if settings.leading <= 2 else settings.rank ** (-0.5 / settings.leading)
        std = xp.where(rows.leads, width, 0) if settings.implicit else _NUDGE * root(rows.line.variance)
        return xp.where(is_new, prior_means(rows, features) + std * noise, rows.mean)

    return rows._replace(mean=branch(is_new.any(), started, rows.mean), seen=rows.seen | touched[:, 0])


def with_frozen(state: EventState) -> EventState:
    """With tables for what `retire` freezes. Most states never need them."""
    return state._replace(rows=tuple(r._replace(frozen=r.frozen or (0 * r.mean, 0 * r.mean)) for r in state.rows))


def retire(settings: Settings, state: EventState, window: Window) -> EventState:
    """Freeze these entries' slope and diagonal curvature at each row's mean, so that they outlast a rewind."""
    state, cells, modes = with_frozen(state), Pattern.of(window, state.layout.capacity), []
    (slope, curvature), means = _slope_and_curvature(settings, state.rows, cells), [rows.mean for rows in state.rows]
    for mode, rows in enumerate(state.rows):
        both = cells.sums(curvature, list(map(_squares, state.rows)), mode)
        of_means, precision = both[:, : settings.size], both[:, settings.size :]
        information = of_means * rows.mean + cells.sums(slope, means, mode)
        modes.append(rows._replace(frozen=(rows.frozen[0] + precision, rows.frozen[1] + information)))
    return state._replace(rows=tuple(modes))


def update(
    settings: Settings, before: EventState, cells: Pattern, window: Window, side: Side
) -> tuple[EventState, Info]:
    modes, is_first = range(settings.order), before.entries == 0
    sweeps = xp.ceil(_SWEEPS * settings.effort).astype(np.int32)
    most = math.ceil(_SWEEPS * (limits.MAX_EFFORT if is_traced(settings.effort) else settings.effort))
    indices, values, weights = cells.entries
    weights = weights * (values > 0) if settings.implicit else weights
    counts = [
        window.across_devices(add_rows(xp.zeros(n), index, weights)) for n, index in zip(cells.capacity, indices.T)
    ]
    touched = [count[:, None] > 0 for count in counts]
    state = before
    if settings.implicit:
        state = branch(~is_first, lambda: before._replace(rows=tuple(_at_rest(before, n) for n in modes)), before)
    state = state._replace(rows=tuple(_opened(settings, state, n, side[n], touched[n]) for n in modes))

    def sweep(number: Array, state: EventState) -> EventState:
        is_last = number == sweeps - 1
        for mode in modes:
            own, turn = (
                state.rows[mode],
                functools.partial(_turn, settings, state, mode, cells, side[mode], touched[mode]),
            )
            # A lone context has nothing to differ from.
            rows, committed = (
                branch(own.leads | (own.seen.sum() > 1), turn, (own, own)) if settings.implicit else turn()
            )
            refit = functools.partial(_line, settings, state, mode, committed, side[mode])
            line = branch(is_first & (is_last | (not settings.implicit)), refit, rows.line)
            rows = select(is_last, committed, rows)._replace(line=line)
            state = state._replace(rows=(*state.rows[:mode], rows, *state.rows[mode + 1 :]))
        return state

    state = repeat(sweeps, most, sweep, state)._replace(entries=before.entries + counts[0].sum())
    loss = window.across_devices((_slope_and_curvature(settings, state.rows, cells)[0] ** 2).sum())
    return keep_if_finite(state, before, loss)
