"""Parts that temporal models of formats 2 and 3 had. Such a model answers with them until its choices are made anew."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from siita_jax.algebra.keyed import Keyed, find, up_to
from siita_jax.backend.arrays import root, take, xp
from siita_jax.learners.estimator import Belief
from siita_jax.learners.observations import Observations
from siita_jax.learners.temporal import predictive, running, shared
from siita_jax.learners.temporal.state import NEVER, Settings, TemporalState

_USUAL = "the mean of nearby periods"
DROPPED_PARTS = ("echo", "surer", _USUAL)


def _recent_level(settings: Settings, state: TemporalState, steps: Array) -> Array:
    """The mean of x over its last 8 steps, as far as a life of 32 typical gaps outlasts the chain."""
    latents, dynamics = state.latents, state.parameters.dynamics
    recent = xp.maximum(latents.count - 1 - xp.arange(8), 0)
    past = take(latents.keys[:, 0], recent)
    level = (take(latents.rows.mean, recent) - shared.season_at(settings, dynamics, past)).mean(0)
    ahead, gap = xp.maximum(steps - past[0], 0)[:, None], xp.maximum((past[0] - past[-1]) / 7, 1)
    return level * xp.maximum(xp.exp(-ahead / (32 * gap)) - xp.exp(-dynamics.rate * ahead), 0)


def _echo(settings: Settings, residuals: Keyed, keys: Array) -> Array:
    """The shrunken mean of a series' residuals one to three of the shortest periods away, and one of each longer."""
    total, weights = xp.zeros(len(keys)), xp.ones(len(keys))
    periods = [cycle.period for cycle in settings.cycles]
    multiples = [(n * period, w) for period in periods[:1] for n, w in ((1, 1.0), (2, 0.4), (3, 0.4))]
    for lag, weight in [*multiples, *((period, 1.0) for period in periods[1:])]:
        for shift in (round(lag), -round(lag)):
            positions, found = find(residuals, xp.concatenate([keys[:, :-1], keys[:, -1:] + shift], 1))
            total, weights = total + weight * found * residuals.at(positions).moments[:, 0], weights + weight * found
    return total / weights


def _distance(residuals: Keyed, keys: Array, latest: Array) -> Array:
    """The steps to the nearest reading of each cell's series."""
    positions = up_to(residuals, keys) - xp.array([[1], [0]])
    found = take(residuals.keys, positions)
    exists = (positions >= 0) & (positions < residuals.count) & (found[..., :-1] == keys[:, :-1]).all(-1)
    within = xp.where(exists, xp.abs(found[..., -1] - keys[:, -1]), 2.0**31).min(0)
    return xp.where((keys[:, -1] >= latest) & (latest > NEVER), keys[:, -1] - latest, within)


def _parts(
    settings: Settings, state: TemporalState, keys: Array, covariates: Array, side: Any, in_gaps: bool, old: "Leftovers"
) -> Array:
    """Today's parts, and then the echo and the surer part."""
    found = predictive.shared_part(settings, state, keys, covariates, side)
    (series, posterior, *_), _, _, (_, variance) = predictive.terms_at(settings, state, keys, covariates, side)
    level = series.scale * (posterior.mean[:, settings.given :] * _recent_level(settings, state, keys[:, -1])).sum(1)
    echo = series.scale * root(series.ar_variance) * variance * _echo(settings, state.residuals, keys)
    distance = xp.maximum(_distance(state.residuals, keys, posterior.latest), 1)
    factor = xp.interp(xp.log(distance), np.log(old.distances), np.array(old.factors))
    wider = (factor - 1) * (series.noise + series.ar_variance * variance) / (found.std / series.scale) ** 2
    found = found._replace(mean=found.mean + old.drift * level + old.echo * echo, std=found.std * root(1 + wider))
    parts = predictive.with_own_part(settings, state, keys, found, in_gaps)
    return xp.stack([*parts, xp.stack([found.mean + 3 * echo, found.std]), predictive.surer(parts[1], parts[2])])


class Leftovers(NamedTuple):
    """The gains of the recent level and of the echo; and the factors of a series' own variance at two distances."""

    drift: float
    echo: float
    distances: tuple[float, ...]
    factors: tuple[float, ...]

    def predict(
        self, estimator: Any, simple: Any, cells: Observations, with_std: bool, parts: Collection[str]
    ) -> dict[str, Belief]:
        keys, _, _, covariates = estimator._encoded(cells)
        predict = running.predictor(_parts, estimator._settings, "own" in parts or "surer" in parts, self)
        found = np.array(predict(estimator.state, (keys, covariates), estimator._side), np.float64)
        beliefs = {name: Belief(*found[:, n].T) for n, name in enumerate((*estimator.parts, "echo", "surer"))}
        if _USUAL in parts and simple is not None:
            distances, positions = simple.around(keys := estimator.axes.keys(cells.indices))
            lines = simple.predictions(simple.names[:1], keys)[simple.names[0]]
            turns, positions = map(np.concatenate, simple.periods_away(keys, distances))
            beliefs[_USUAL] = Belief(simple.between(np.sqrt(turns), positions, lines), None)  # type: ignore[arg-type]
        return beliefs
