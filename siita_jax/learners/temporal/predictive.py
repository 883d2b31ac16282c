"""What the model believes about any cell: of a series seen or unseen, at a step past or to come."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from siita_jax.algebra.gaussian import outer, packed_size, trace_of_product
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
from siita_jax.learners.temporal.state import NEVER, Latent, Series, Settings, TemporalState

HOST_PIECE = 2**14  # Cells at once; each brings two matrices.
PARTS = ("model", "shared", "echo", "own", "surer")
_LOUD_ECHO = 3  # The gain of the part "echo", which the check mixes with "shared".
_SHARPNESS = 2  # The two parts' weights follow their standard deviations to this power.
_FAR = 2.0**31  # Steps to a reading that does not exist.
_ECHOES = (1.0, 0.4, 0.4)  # The weights of one, two and three of the shortest periods away. A longer period has 1.


class Cells(NamedTuple):
    """`mean` and `fit_variance` are of all but the AR(1) component r and the noise, in units of the series' scale."""

    series: Series
    mean: Array
    fit_variance: Array
    residual: tuple[Array, Array]
    distance: Array


def _fit_variance(rank: int, mean: Array, covariance: Array, phi: Array, of_x: Array) -> Array:
    seconds = (outer(mean) + covariance)[:, -packed_size(rank) :]
    return trace_of_product(covariance, outer(phi), phi.shape[1]) + trace_of_product(seconds, of_x, rank)


def fit_variance_of(settings: Settings, series: Series, phi: Array, latent: Latent) -> Array:
    """The variance of w·φ, for independent w and x."""
    tables = series.mean, series.covariance, phi, latent.covariance
    return by_rows(functools.partial(_fit_variance, settings.rank), len(phi), wide_chunk(), *tables)


def profiles_at(
    settings: Settings, state: TemporalState, rows: Array, steps: Array, found: Any = True
) -> tuple[Array, Array]:
    """The means and the variances, (cycles, cells), of the series' own effects at these steps' phases."""
    known = state.series.rows.known
    phases = xp.array([cycle.first + cycle.phase(steps) for cycle in settings.profiles], np.int32).reshape(
        -1, len(rows)
    )
    precision, information = (
        found * loadings.at_phase(t, rows, phases) for t in (known.phase_precision, known.phase_information)
    )
    return effect(precision, information, state.hierarchy.profile_variance[:, None])


def residual_at(state: TemporalState, keys: Array, series: Series) -> tuple[tuple[Array, Array], Array]:
    """r/√ar_variance from the series' nearest reading on each side, and the steps to the nearer."""
    memory, steps = state.memory, keys[:, -1]
    after = up_to(memory, keys)

    def neighbour(position: Array) -> tuple[Array, Array]:
        found = take(memory.keys, position)
        exists = (position >= 0) & (position < memory.count) & (found[:, :-1] == keys[:, :-1]).all(1)
        return xp.where(exists, xp.abs(found[:, -1] - steps), _FAR), take(memory.rows.residual, position).T

    (to_left, left), (to_right, right) = neighbour(after - 1), neighbour(after)
    beyond = (steps >= series.latest) & (series.latest > NEVER)
    to_left, left = xp.where(beyond, steps - series.latest, to_left), xp.where(beyond, series.tip.T, left)
    from_left, from_right, fresh = bridge(xp.exp(-series.rate * to_left), xp.exp(-series.rate * to_right))
    mean = from_left * left[0] + from_right * right[0]
    return (mean, from_left**2 * left[1] + from_right**2 * right[1] + fresh), xp.minimum(to_left, to_right)


def echo_at(settings: Settings, residuals: Keyed, keys: Array) -> Array:
    """The shrunken mean of a series' residuals whole periods away. They outlast r, and so reach into a long gap."""
    if not settings.cycles:
        return xp.zeros(len(keys))
    shortest, *longer = (cycle.period for cycle in settings.cycles)
    lags = np.round([shortest * (n + 1) for n in range(len(_ECHOES))] + longer).astype(np.int32)
    weights = xp.array(np.tile([*_ECHOES] + [1] * len(longer), 2))[:, None]
    shifts = np.outer(np.append(lags, -lags), np.arange(keys.shape[1]) == keys.shape[1] - 1)
    positions, found = find(residuals, (keys + shifts[:, None].astype(np.int32)).reshape(-1, keys.shape[1]))
    weights = weights * found.reshape(len(shifts), -1)
    return (weights * residuals.at(positions).reshape(len(shifts), -1)).sum(0) / (1 + weights.sum(0))


def without_sums(series: Keyed) -> Keyed:
    return series._replace(rows=series.rows._replace(known=None, retired=None, own=None))


def series_at(settings: Settings, state: TemporalState, ids: Array, side: Side) -> tuple[Series, Array, Array]:
    """The series without their sums, their rows in the table, and whether they have one."""
    rows, found = find(state.series, ids)
    unseen = hierarchy.unseen_series(settings, state.hierarchy, ids, side)
    stored = without_sums(state.series).at(rows)
    return jax.tree.map(lambda a, b: xp.where(found, a.T, b.T).T, stored, unseen), rows, found


def cells_at(settings: Settings, state: TemporalState, keys: Array, covariates: Array, side: Side) -> Cells:
    series, rows, found = once_each(lambda ids: series_at(settings, state, ids, side), keys[:, :-1])
    latent = once_each(
        lambda steps: shared.latents_at(settings, state.dynamics, state.latents, steps[:, 0]), keys[:, -1:]
    )
    phi = with_constant(covariates, latent.mean)
    profiles = profiles_at(settings, state, rows, keys[:, -1], found)
    mean = (series.mean * phi).sum(1) + profiles[0].sum(0)
    fit_variance = fit_variance_of(settings, series, phi, latent) + profiles[1].sum(0)
    return Cells(series, mean, fit_variance, *residual_at(state, keys, series))


class Shared(NamedTuple):
    """In the values' units. The `echo` is what a gain of 1 would add, and `effect` the covariates' share."""

    mean: Array
    std: Array
    echo: Array
    effect: Array


def shared_part(settings: Settings, state: TemporalState, keys: Array, covariates: Array, side: Side) -> Shared:
    series, mean, fit_variance, residual, distance = cells_at(settings, state, keys, covariates, side)
    (near, far), factors = xp.log(state.calibration.distances), state.calibration.factors
    along = xp.clip((xp.log(xp.maximum(distance, 1)) - near) / (far - near), 0, 1)
    own_variance = (series.noise + series.ar_variance * residual[1]) * (factors[0] + along * (factors[1] - factors[0]))
    echo = echo_at(settings, state.memory._replace(rows=state.memory.rows.residual[:, 0]), keys)
    echo = series.scale * root(series.ar_variance) * residual[1] * echo
    mean = (
        series.centre + series.scale * (mean + root(series.ar_variance) * residual[0]) + state.calibration.echo * echo
    )
    effect = series.scale * (series.mean[:, 1 : settings.given] * covariates).sum(1)
    return Shared(mean, series.scale * root(fit_variance + own_variance), echo, effect)


def parts(
    settings: Settings, state: TemporalState, keys: Array, covariates: Array, side: Side, in_gaps: bool
) -> Float[Array, "parts 2 cells"]:
    """The mean and the standard deviation of a new reading, by each of `PARTS`.

    The model is the shared part within a series, and ahead of the panel leans on whichever part is the surer.
    Where the own part has no answer, or unless `in_gaps` has none yet, the shared one stands in for it.
    """
    found = shared_part(settings, state, keys, covariates, side)
    of_own = surer = mixed = of_shared = xp.stack([found.mean, found.std])
    if settings.has_own:
        rows, is_known = find(state.series, keys[:, :-1])
        mean, std, holds = own.predicted(
            settings, state.series.rows.own, state.memory, xp.maximum(rows, 0), keys, in_gaps
        )
        of_own = xp.where(holds & is_known, xp.stack([mean + found.effect, std]), of_shared)
        is_ahead = keys[:, -1] > take(state.latents.keys[:, 0], state.latents.count - 1)
        share = 1 / (1 + xp.minimum(of_own[1] / (found.std + 1e-30), 1e3) ** _SHARPNESS)
        surer = of_shared + share * (of_own - of_shared)
        mixed = xp.where(is_ahead, surer, of_shared)
    return xp.stack([mixed, of_shared, xp.stack([found.mean + _LOUD_ECHO * found.echo, found.std]), of_own, surer])


def predicted(settings: Settings, state: TemporalState, keys: Array, covariates: Array, side: Side) -> Array:
    return parts(settings, state, keys, covariates, side, in_gaps=False)[0]


def without_itself(settings: Settings, state: TemporalState, positions: Array, side: Side) -> Array:
    """As `predicted`, for remembered readings, each with its own share in the fit taken out."""
    readings, keys = state.memory.at(positions), take(state.memory.keys, positions)
    series, mean, fit_variance, _, _ = cells_at(settings, state, keys, readings.covariates, side)
    error = (readings.values - series.centre) / series.scale - mean - root(series.ar_variance) * readings.residual[:, 0]
    ar_variance = series.ar_variance * readings.residual[:, 1]
    others = xp.maximum(1 - readings.precision * ar_variance, 1e-3)  # 1 less the reading's leverage on r,
    further = xp.maximum(1 - readings.precision * others * fit_variance, 0.05)  # and on everything else.
    variance = (series.noise + ar_variance / others) * state.calibration.factors[0] + fit_variance / further
    return xp.stack([readings.values - series.scale * error / (others * further), series.scale * root(variance)])
