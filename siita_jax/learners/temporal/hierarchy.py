"""The prior of a series, from its ids and their features: an effect of each id, each centred on its features."""

import jax
import numpy as np
from jax import Array

from siita_jax.algebra.gaussian import diagonal, triangle, unpacking
from siita_jax.algebra.regression import Hyperprior, regress
from siita_jax.algebra.side import Side, rows_times
from siita_jax.backend.arrays import add_rows, root, take, xp
from siita_jax.learners.temporal.state import (
    NEVER,
    HierarchicalPrior,
    Series,
    SeriesParameters,
    SeriesPosterior,
    Settings,
)

_GUESS_WORTH = 1.0  # In series or ids.
_VARIANCE_GUESS = 0.01  # Ids are taken to differ little until the data says otherwise.
_ROUNDING = 1e-3  # Keeps the curvature positive for a loading that nothing informs.


def _effects(settings: Settings, prior: HierarchicalPrior, ids: Array, side: Side) -> list[Array]:
    effects = []
    for rows, line, departures, features in zip(ids.T, prior.lines, prior.departures, settings.ids(side)):
        effects.append(line.intercept + take(departures, rows))
        if features is not None:
            effects[-1] = effects[-1] + rows_times(features, rows, line.slopes)
    return effects


def expected(settings: Settings, prior: HierarchicalPrior, ids: Array, side: Side) -> Array:
    """The prior means of these series' loadings, centres and log scales."""
    return sum(_effects(settings, prior, ids, side), xp.zeros(()))


def loading_variance(settings: Settings, prior: HierarchicalPrior) -> Array:
    """A centre is only the mean of the readings so far, so the constant is left free to correct it."""
    return prior.variance[: settings.size] + (np.arange(settings.size) == 0)


def unseen_series(settings: Settings, prior: HierarchicalPrior, ids: Array, side: Side) -> Series:
    """Without their sums."""
    mean, variance = expected(settings, prior, ids, side), prior.variance * prior.unit**2
    variance = xp.broadcast_to(variance, mean.shape)
    if len(prior.lines) > 1:
        for rows, line, departures in zip(ids.T, prior.lines, prior.departures):
            variance = variance + (take(departures, rows) == 0) * line.variance * prior.unit**2
    scale, ones = xp.exp(mean[:, -1]), xp.ones(len(ids))
    variance = variance[:, :-2] + (variance[:, -2] / scale**2)[:, None] * (np.arange(settings.size) == 0)
    rows, columns = triangle(settings.size)
    ar_variance = prior.share * prior.unexplained[0]
    noise = (prior.unexplained.sum() - ar_variance) * ones + 1e-6
    return Series(
        SeriesParameters(mean[:, -2], scale, noise, ar_variance * ones, prior.share * ones, prior.rate * ones),
        SeriesPosterior(
            mean=mean[:, :-2],
            covariance=variance[:, rows] * (rows == columns),
            latest=xp.full(len(ids), NEVER),
            tip=xp.stack([0 * ones, ones], 1),
        ),
    )


def own_evidence(settings: Settings, series: SeriesPosterior, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Per loading, the precision and the information of a series' readings: its posterior, less the prior."""
    precision = 1 / xp.maximum(diagonal(series.covariance, settings.size), 1e-12)
    weight = xp.maximum(precision - 1 / variance, 0)
    return weight, (series.mean - mean) * precision + weight * mean


def damped(
    settings: Settings, old: HierarchicalPrior, new: HierarchicalPrior, series: SeriesPosterior, used: Array
) -> HierarchicalPrior:
    """Each loading's prior mean moves as if the others stood still, and so overshoots where components are alike.

    The step is shortened by the sum of that loading's correlations in the series' evidence.
    """
    std = root(loading_variance(settings, old))
    relative = (used @ series.covariance)[unpacking(settings.size)] / xp.outer(std, std)
    curvature = xp.abs(used.sum() * xp.eye(settings.size) - relative) + _ROUNDING * used.sum() * xp.eye(settings.size)
    roots = root(xp.diagonal(curvature))
    share = xp.append(xp.minimum(roots / (curvature @ (1 / roots)), 1), xp.ones(2))

    def toward(before: Array, after: Array) -> Array:
        return before + share * (after - before)

    lines = (
        b._replace(intercept=toward(a.intercept, b.intercept), slopes=toward(a.slopes, b.slopes))
        for a, b in zip(old.lines, new.lines)
    )
    return new._replace(lines=tuple(lines), departures=tuple(map(toward, old.departures, new.departures)))


def learned(
    settings: Settings, prior: HierarchicalPrior, ids: Array, weight: Array, information: Array, side: Side
) -> HierarchicalPrior:
    """One round of empirical Bayes for each mode in turn, and then for the series' own variance."""
    unit, ones = prior.unit, xp.ones_like(prior.unit)
    hyper = Hyperprior(0 * ones, 1e-6 * ones, _VARIANCE_GUESS * ones, _GUESS_WORTH * ones, np.ones(len(unit), bool))
    lines, departures = list(prior.lines), list(prior.departures)
    effects = _effects(settings, prior, ids, side)
    alone = len(lines) == 1  # Then an id's effect is the series' own.
    shrink = 1 if alone else 1 / (1 + prior.variance * unit**2 * weight)
    weight, information = weight * shrink, information * shrink
    for mode, (rows, features) in enumerate(zip(ids.T, settings.ids(side))):
        terms = weight, information - weight * (sum(effects) - effects[mode])
        by_id = jax.tree.map(lambda t, m=mode, r=rows: add_rows(xp.zeros_like(departures[m]), r, t), terms)
        lines[mode], apart = regress(lines[mode], by_id[0], by_id[1], by_id[0].any(1), features, hyper, unit)
        departures[mode] = apart * unit * (not alone)
        prior = prior._replace(lines=tuple(lines), departures=tuple(departures))
        effects = _effects(settings, prior, ids, side)
    if alone:
        return prior._replace(variance=lines[0].variance)
    apart = prior.variance * unit * (information - weight * sum(effects))
    determined = prior.variance * unit**2 * weight.sum(0)
    return prior._replace(variance=((apart**2).sum(0) + hyper.rows * hyper.variance) / (determined + hyper.rows))
