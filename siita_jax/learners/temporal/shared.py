"""The components x that all series share: seasons, plus a Gaussian chain over the steps that have readings."""

import functools

import numpy as np
from jax import Array

from siita_jax.algebra.gaussian import diagonal, outer, packed_size, product_with, triangle, unpacking
from siita_jax.algebra.hashing import random_uniform
from siita_jax.algebra.kalman import Links, bridge, smooth_vectors
from siita_jax.algebra.keyed import Keyed, up_to
from siita_jax.backend.arrays import (
    add_rows,
    columns_of,
    decayed,
    replaced,
    rsqrt,
    take,
    xp,
)
from siita_jax.backend.kernels import at_once
from siita_jax.backend.keys import pooled
from siita_jax.backend.loops import iterate
from siita_jax.learners.temporal.cycles import bridged, effect
from siita_jax.learners.temporal.panel import Panel, typical
from siita_jax.learners.temporal.state import Dynamics, Latent, SeriesPosterior, Settings

_POWER_STEPS = 8  # Only a start: the sweeps refine it.
_RATES = (1e-3, 10.0)  # The slowest and the fastest, per typical gap.
_SURE = 2  # Standard errors by which a season must stand out.
_HALVINGS = 6  # They find a rate to within a sixth.
_LEAST_POWER = 1e-5  # Keeps the chain of an unused component solvable.


def season_at(settings: Settings, dynamics: Dynamics, steps: Array) -> Array:
    terms = (take(dynamics.seasons, cycle.first + cycle.phase(steps)) for cycle in settings.cycles)
    return sum(terms, xp.zeros((len(steps), settings.rank)))


def latents_at(settings: Settings, dynamics: Dynamics, latents: Keyed, steps: Array) -> Latent:
    """x at any steps, from the nearest stored step on each side."""
    after = up_to(latents, steps[:, None])

    def neighbour(position: Array, exists: Array) -> tuple[Array, Array, Array]:
        step, (mean, covariance) = take(latents.keys[:, 0], position), latents.at(position)
        kept = xp.where(exists[:, None], xp.exp(-dynamics.rate * xp.abs(steps - step)[:, None]), 0)
        return kept, mean - season_at(settings, dynamics, step), covariance

    left, right = neighbour(after - 1, after > 0), neighbour(after, after < latents.count)
    from_left, from_right, fresh = bridge(left[0], right[0])
    on_diagonal = np.equal(*triangle(settings.rank))
    fresh = columns_of(fresh * dynamics.power, triangle(settings.rank)[0]) * on_diagonal
    mean = season_at(settings, dynamics, steps) + from_left * left[1] + from_right * right[1]
    return Latent(mean, outer(from_left) * left[2] + outer(from_right) * right[2] + fresh)


def leading_components(settings: Settings, panel: Panel, target: Array, weight: Array, seed: Array) -> Array:
    """A start for x: the leading singular vectors of the table with zeros in its holes, by subspace iteration.

    The components beyond half the number of series or steps start at 0, and so stay there.
    """
    used = xp.arange(panel.per_latent.rows) <= xp.where(weight > 0, panel.latent, 0).max()
    series = (panel.by_series(weight)[0] > 0).sum()
    active = xp.arange(settings.rank) < xp.minimum((series + 1) // 2, used.sum() // 2)

    def orthonormal(k: int, x: Array) -> Array:
        row, later = x[k] * rsqrt(x[k] @ x[k] + 1e-12), xp.arange(settings.rank) - k
        return replaced(x - ((x @ row) * (later > 0))[:, None] * row, k, row)

    table = (weight * target)[None]

    def power_step(_: int, x: Array) -> Array:
        loadings = panel.per_series.times(table, x[:, None])
        return iterate(settings.rank, orthonormal, panel.per_latent.times(table, loadings)[:, 0].T).T

    x = (random_uniform(seed, xp.arange(len(used)), settings.rank) * active).astype(target.dtype)
    return iterate(_POWER_STEPS, power_step, x) * xp.sqrt(used.sum())


def evidence(
    settings: Settings, panel: Panel, series: SeriesPosterior, target: Array, weight: Array
) -> tuple[Array, Array]:
    """Λ and h of x at each step: the sums of E[w·wᵀ] and of E[w·(target − the part on known numbers)]."""
    given, packed = settings.given, packed_size(settings.rank)
    seconds = outer(series.mean) + series.covariance
    crossed = columns_of(seconds, unpacking(settings.size)[:given, given:].ravel()).reshape(len(seconds), given, -1)
    design = xp.concatenate([-crossed, series.mean[:, None, given:]], 1)
    information = panel.per_latent.times(panel.times_given(weight, weight * target), design).sum(1)
    return panel.per_latent.times(weight[None], seconds[:, None, -packed:])[:, 0], information


def with_seasons(settings: Settings, dynamics: Dynamics, latents: Keyed) -> Dynamics:
    """Each cycle's effects on x, with the chain counted as noise. Their variance is what chance cannot explain."""
    steps, seasons = latents.keys[:, 0], dynamics.seasons
    rest = (latents.rows.mean - season_at(settings, dynamics, steps)) * latents.used[:, None]
    used = latents.used[:, None].astype(rest.dtype)
    for cycle in settings.cycles:
        phase, zeros = cycle.phase(steps), xp.zeros((cycle.phases, 1 + settings.rank))
        rest = rest + take(seasons[cycle.span], phase) * used
        sums = add_rows(zeros, phase, xp.concatenate([used, rest], 1))
        counts, totals = sums[:, :1], sums[:, 1:]
        phases, between = (counts > 0).sum() + 1e-9, (totals**2 / xp.maximum(counts, 1)).sum(0)
        within = ((rest**2).sum(0) - between + dynamics.power) / (latents.count - phases + 1)
        noise = xp.maximum(within, dynamics.power)
        by_chance = noise * (phases + _SURE * xp.sqrt(2 * phases))
        variance = xp.maximum(between - by_chance, 0) / xp.maximum(latents.count, 1)
        season = effect(counts / noise, totals / noise, variance)[0]
        rest = rest - take(season, phase) * used
        seasons = replaced(seasons, cycle.span, bridged(season.T, xp.broadcast_to(counts.T > 0, season.T.shape)).T)
    return dynamics._replace(seasons=seasons)


def smoothed(
    settings: Settings, dynamics: Dynamics, latents: Keyed, prior: Latent, anchored: Array, sums: tuple[Array, Array]
) -> tuple[Latent, Array]:
    """x given the evidence, and each step's E[z·z before]. An `anchored` step starts from `prior`, not the chain."""
    steps, (precision, information) = latents.keys[:, 0], sums
    season = season_at(settings, dynamics, steps)
    exponent = -dynamics.rate * replaced(xp.maximum(steps - xp.roll(steps, 1), 1), 0, 2**31 - 1)[:, None]
    links = Links(
        xp.where(anchored[:, None], 0, xp.exp(exponent)),
        xp.where(anchored[:, None], prior.mean - season, 0),
        xp.where(
            anchored[:, None],
            diagonal(prior.covariance, settings.rank) + 1e-3 * _LEAST_POWER,
            dynamics.power * decayed(-2 * exponent),
        ),
    )
    changes = latents.used & (~anchored | (precision != 0).any(1))
    first = xp.maximum(xp.argmax(changes).astype(np.int32) - 1, 0)
    smoother = functools.partial(smooth_vectors, first, latents.count)
    results = at_once(smoother, links, precision, information - product_with(precision, season))
    mean, covariance, lag = (result[: latents.capacity] for result in results)
    after = Latent(mean + season, covariance)
    return Latent(*(xp.where(changes[:, None], new, old) for new, old in zip(after, prior))), lag


def with_chain(settings: Settings, dynamics: Dynamics, latents: Keyed, lag: Array, anchored: Array) -> Dynamics:
    """The chain's variance, and the rate at which its expected likelihood is level, by bisection."""
    steps, linked = latents.keys[:, 0], replaced(latents.used & ~anchored, 0, False)
    z = latents.rows.mean - season_at(settings, dynamics, steps)
    squares = xp.where(latents.used[:, None], z**2 + diagonal(latents.rows.covariance, settings.rank), 0)
    power = xp.maximum(squares.sum(0) / xp.maximum(latents.count, 1), _LEAST_POWER)
    steps_apart = xp.where(linked, steps - xp.roll(steps, 1), 0).astype(z.dtype)
    lag = xp.where(linked[:, None], lag, 0)
    jumps = squares + xp.roll(squares, 1, 0) - 2 * lag
    gaps, count, lag, jumps = pooled(steps_apart, xp.ones_like(z[:, :1]), lag, jumps)

    def halve(n: int, log_rate: Array) -> Array:
        lost = decayed(xp.exp(log_rate) * xp.maximum(gaps[:, None], 1))
        kept, fresh = 1 - lost, lost * (2 - lost)
        slope = gaps @ (kept * (kept * fresh * power * count + lost**2 * lag - kept * jumps) / fresh**2)
        return log_rate + xp.where(slope > 0, -1, 1) * np.ptp(np.log(_RATES)) / 2.0 ** (n + 2)

    middle = xp.full_like(power, np.mean(np.log(_RATES))) - xp.log(typical(steps_apart))
    return dynamics._replace(rate=xp.exp(iterate(_HALVINGS, halve, middle)), power=power)
