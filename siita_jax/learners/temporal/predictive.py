"""What the model believes about any cell: of a series seen or unseen, at a step past or to come."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from siita_jax.algebra.draws import Errors, Term, square_root, through
from siita_jax.algebra.gaussian import diagonal, outer, packed_size, trace_of_product, unpacking
from siita_jax.algebra.kalman import bridge
from siita_jax.algebra.keyed import Keyed, find, up_to
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import root, take, xp
from siita_jax.backend.entries import wide_chunk
from siita_jax.backend.kernels import by_rows
from siita_jax.backend.keys import once_each
from siita_jax.learners.temporal import hierarchy, loadings, own, shared
from siita_jax.learners.temporal.cycles import effect
from siita_jax.learners.temporal.panel import with_constant
from siita_jax.learners.temporal.state import NEVER, Latent, Readings, Series, SeriesPosterior, Settings, TemporalState

HOST_PIECE = 2**14  # Cells at once; each brings two matrices.
PARTS = ("model", "shared", "own")
_FAR = 2.0**31  # Steps to a reading that does not exist.


class Terms(NamedTuple):
    """`mean` and `fit_variance` are of all but the AR(1) component r and the noise, in units of the series' scale."""

    series: Series
    mean: Array
    fit_variance: Array
    residual: tuple[Array, Array]


def _fit_variance(rank: int, mean: Array, covariance: Array, phi: Array, of_x: Array) -> Array:
    seconds = (outer(mean) + covariance)[:, -packed_size(rank) :]
    return trace_of_product(covariance, outer(phi), phi.shape[1]) + trace_of_product(seconds, of_x, rank)


def fit_variance_of(settings: Settings, series: SeriesPosterior, phi: Array, latent: Latent) -> Array:
    """The variance of w·φ, for independent w and x."""
    tables = series.mean, series.covariance, phi, latent.covariance
    return by_rows(functools.partial(_fit_variance, settings.rank), len(phi), wide_chunk(), *tables)


def profiles_at(
    settings: Settings, state: TemporalState, rows: Array, steps: Array, found: Any = True
) -> tuple[Array, Array]:
    """The means and the variances, (cycles, cells), of the series' own effects at these steps' phases."""
    known = state.series.rows.sums.known
    phases = xp.array([cycle.first + cycle.phase(steps) for cycle in settings.profiles], np.int32).reshape(
        -1, len(rows)
    )
    precision, information = (
        found * loadings.at_phase(t, rows, phases) for t in (known.phase_precision, known.phase_information)
    )
    return effect(precision, information, state.parameters.hierarchy.profile_variance[:, None])


def residual_at(residuals: Keyed, keys: Array, rate: Array, latest: Array, tip: Array) -> tuple[Array, Array]:
    """The mean and the variance of r/√ar_variance, from the series' nearest reading on each side."""
    steps, after = keys[:, -1], up_to(residuals, keys)

    def neighbour(position: Array) -> tuple[Array, Array]:
        found = take(residuals.keys, position)
        exists = (position >= 0) & (position < residuals.count) & (found[:, :-1] == keys[:, :-1]).all(1)
        return xp.where(exists, xp.abs(found[:, -1] - steps), _FAR), take(residuals.rows.moments, position).T

    (to_left, left), (to_right, right) = neighbour(after - 1), neighbour(after)
    beyond = (steps >= latest) & (latest > NEVER)
    to_left, left = xp.where(beyond, steps - latest, to_left), xp.where(beyond, tip.T, left)
    from_left, from_right, fresh = bridge(xp.exp(-rate * to_left), xp.exp(-rate * to_right))
    mean = from_left * left[0] + from_right * right[0]
    return mean, from_left**2 * left[1] + from_right**2 * right[1] + fresh


def without_sums(series: Keyed) -> Keyed:
    return series._replace(rows=series.rows._replace(sums=None, own=None))


def series_at(settings: Settings, state: TemporalState, ids: Array, side: Side) -> tuple[Series, Array, Array]:
    """The series without their sums, their rows in the table, and whether they have one."""
    rows, found = find(state.series, ids)
    unseen = hierarchy.unseen_series(settings, state.parameters.hierarchy, ids, side)
    stored = without_sums(state.series).at(rows)
    return jax.tree.map(lambda a, b: xp.where(found, a.T, b.T).T, stored, unseen), rows, found


def terms_at(settings: Settings, state: TemporalState, keys: Array, covariates: Array, side: Side) -> Terms:
    series, rows, found = once_each(lambda ids: series_at(settings, state, ids, side), keys[:, :-1])
    latent = once_each(
        lambda steps: shared.latents_at(settings, state.parameters.dynamics, state.latents, steps[:, 0]), keys[:, -1:]
    )
    phi = with_constant(covariates, latent.mean)
    profiles = profiles_at(settings, state, rows, keys[:, -1], found)
    mean = (series.posterior.mean * phi).sum(1) + profiles[0].sum(0)
    fit_variance = fit_variance_of(settings, series.posterior, phi, latent) + profiles[1].sum(0)
    residual = residual_at(state.residuals, keys, series.parameters.rate, series.posterior.latest, series.posterior.tip)
    return Terms(series, mean, fit_variance, residual)


class Shared(NamedTuple):
    """In the values' units. `effect` is the covariates' share of the mean."""

    mean: Array
    std: Array
    effect: Array


def shared_part(settings: Settings, state: TemporalState, keys: Array, covariates: Array, side: Side) -> Shared:
    series, mean, fit_variance, residual = terms_at(settings, state, keys, covariates, side)
    centre, scale, noise, ar_variance, *_ = series.parameters
    return Shared(
        centre + scale * (mean + root(ar_variance) * residual[0]),
        scale * root(fit_variance + noise + ar_variance * residual[1]),
        scale * (series.posterior.mean[:, 1 : settings.given] * covariates).sum(1),
    )


def errors(settings: Settings, state: TemporalState, keys: Array, covariates: Array, side: Side) -> Errors:
    """Of the shared part. A series' cells share its loadings, its profiles and its r, and all cells share x."""
    ids, steps, dynamics = keys[:, :-1], keys[:, -1], state.parameters.dynamics
    series, rows, found = once_each(lambda own: series_at(settings, state, own, side), ids)
    latent = once_each(lambda own: shared.latents_at(settings, dynamics, state.latents, own[:, 0]), keys[:, -1:])
    posterior, phi, own = series.posterior, with_constant(covariates, latent.mean), series.parameters
    of_w = through(phi, square_root(posterior.covariance[:, unpacking(phi.shape[1])]))
    of_x = through(posterior.mean[:, settings.given :], square_root(latent.covariance[:, unpacking(settings.rank)]))
    x_unknown = diagonal(latent.covariance, settings.rank) / (dynamics.power + 1e-30)
    r_unknown = residual_at(state.residuals, keys, own.rate, posterior.latest, posterior.tip)[1][:, None]
    time, profiles = (
        steps.astype(phi.dtype),
        zip(settings.profiles, profiles_at(settings, state, rows, steps, found)[1]),
    )
    terms = [
        Term.of(ids, of_w),
        Term(0 * keys[:, :1], of_x, time, xp.broadcast_to(dynamics.rate, of_x.shape), x_unknown),
        Term(ids, root(own.ar_variance[:, None] * r_unknown), time, own.rate[:, None], r_unknown),
        *(Term.of(xp.column_stack([ids, cycle.phase(steps)]), root(v)[:, None]) for cycle, v in profiles),
    ]
    return Errors([t._replace(loadings=t.loadings * own.scale[:, None]) for t in terms], own.noise * own.scale**2)


def surer(first: Float[Array, "2 cells"], second: Float[Array, "2 cells"]) -> Float[Array, "2 cells"]:
    """Two parts' means and standard deviations, mixed in inverse proportion to their variances."""
    return first + (second - first) / (1 + xp.minimum(second[1] / (first[1] + 1e-30), 1e3) ** 2)


def with_own_part(
    settings: Settings, state: TemporalState, keys: Array, found: Shared, in_gaps: bool
) -> Float[Array, "parts 2 cells"]:
    """The mean and the standard deviation of a new reading, by each of `PARTS`.

    The model is the shared part within a series, and ahead of the panel leans on whichever part is the surer.
    Where the own part has no answer, or unless `in_gaps` has none yet, the shared one stands in for it.
    """
    rows, is_known = find(state.series, keys[:, :-1])
    filters, of_shared = state.series.rows.own, xp.stack([found.mean, found.std])
    mean, std, holds = own.predicted(settings, filters, state.residuals, xp.maximum(rows, 0), keys, in_gaps)
    of_own = xp.where(holds & is_known, xp.stack([mean + found.effect, std]), of_shared)
    is_ahead = keys[:, -1] > take(state.latents.keys[:, 0], state.latents.count - 1)
    return xp.stack([xp.where(is_ahead, surer(of_shared, of_own), of_shared), of_shared, of_own])


def parts(
    settings: Settings, state: TemporalState, keys: Array, covariates: Array, side: Side, in_gaps: bool = False
) -> Float[Array, "parts 2 cells"]:
    return with_own_part(settings, state, keys, shared_part(settings, state, keys, covariates, side), in_gaps)


def without_itself(settings: Settings, state: TemporalState, keys: Array, readings: Readings, side: Side) -> Array:
    """The shared part's mean and standard deviation at readings that it has learned, each with its own share out."""
    series, mean, fit_variance, _ = terms_at(settings, state, keys, readings.covariates, side)
    centre, scale, noise, ar_variance, *_ = series.parameters
    precision, moments, _ = state.residuals.at(find(state.residuals, keys)[0])
    precision = precision * (readings.weights > 0)
    error = (readings.values - centre) / scale - mean - root(ar_variance) * moments[:, 0]
    ar_variance = ar_variance * moments[:, 1]
    others = xp.maximum(1 - precision * ar_variance, 1e-3)  # 1 less the reading's leverage on r.
    further = xp.maximum(1 - precision * others * fit_variance, 0.05)  # 1 less its leverage on everything else.
    variance = noise + ar_variance / others + fit_variance / further
    return xp.stack([readings.values - scale * error / (others * further), scale * root(variance)])
