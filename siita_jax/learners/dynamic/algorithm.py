"""The equations of `dynamic_siita`: Kalman filters for rows that move in time, an entry at a time.

    score = w·x + Σₙ (slowₙ[iₙ] + fastₙ[iₙ])          value ~ N(score, noise), or Bernoulli(sigmoid(score))
    product = Σᵣ Πₙ (eₙ[iₙ] + Aₙ[iₙ]·Uₙ)ᵣ

One filter follows each id's slow and fast offset, and the slopes w of the terms x that all cells share. A second
follows the factors e and the effects U of the features A, and explains what the offsets leave. Its product is one of
the terms x, so it counts only as far as it has predicted well. Numbers are in standard deviations of the values.

A belief is a Gaussian in one array, [m | P]: the mean, and then the covariance. An entry has a row in each of M modes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

Belief = Float[Array, "*rows D 1+D"]
_HUBER = 4.0  # Standard deviations. A larger error pulls no harder.
_ROUNDING = 1e-6  # Each update takes this share off the correlations, or float32 would let P become indefinite.
_LEAST_CHANCE = 2e-4  # Nothing is certain.


class Forecast(NamedTuple):
    """The belief about a score."""

    mean: Float[Array, "*cells"]
    variance: Float[Array, "*cells"]


class Outcome(NamedTuple):
    """An entry of weight 0 teaches nothing. `noise` is None for a yes-or-no value."""

    value: Float[Array, "*cells"]
    weight: Float[Array, "*cells"]
    noise: Float[Array, "*cells"] | None


def _outer(a: Float[Array, "*n I"], b: Float[Array, "*n J"]) -> Float[Array, "*n I J"]:
    return a[..., :, None] * b[..., None, :]


def joined(first: Array | float, rest: Float[Array, "*n D"]) -> Float[Array, "*n 1+D"]:
    return jnp.concatenate([jnp.broadcast_to(first, rest.shape[:-1])[..., None], rest], -1)


def moved(belief: Belief, prior: Belief, kept: Float[Array, "*rows D"]) -> Belief:
    """Ornstein-Uhlenbeck over a time t, with k = exp(−t / life): m ← k·m, and P ← kkᵀ∘P + (1 − kkᵀ)∘Π."""
    both = _outer(kept, joined(1.0, kept))
    return both * belief + (1 - both) * prior


def projected(belief: Belief, loadings: Float[Array, "*rows D"]) -> tuple[Forecast, Float[Array, "*rows D"]]:
    """The belief about g·θ, which is N(g·m, gᵀPg); and the gains Pg."""
    gains = (belief[..., 1:] * loadings[..., None, :]).sum(-1)
    return Forecast((belief[..., 0] * loadings).sum(-1), (gains * loadings).sum(-1)), gains


def chance(score: Forecast) -> Float[Array, "*cells"]:
    """E[sigmoid(score)], by the probit approximation."""
    odds = score.mean * lax.rsqrt(1 + jnp.pi / 8 * score.variance)
    return _LEAST_CHANCE + (1 - 2 * _LEAST_CHANCE) * jax.nn.sigmoid(odds)


def innovation(score: Forecast, outcome: Outcome) -> tuple[Array, Array]:
    """residual / S and 1 / S, where S = variance + noise / weight.

    A yes or no counts as a number with the noise 1 / p(1 − p), as in a step of Newton's method.
    """
    if outcome.noise is None:
        noise = 1 / ((p := chance(score)) * (1 - p))
        residual = noise * (outcome.value - p)
    else:
        noise, reach = outcome.noise, _HUBER * jnp.sqrt(outcome.noise + score.variance)
        residual = jnp.clip(outcome.value - score.mean, -reach, reach)
    precision = outcome.weight / (noise + outcome.weight * score.variance)
    return precision * residual, precision


def conditioned(belief: Belief, gains: Float[Array, "*rows D"], pull: Array, precision: Array) -> Belief:
    """Kalman's update: m ← m + Pg·residual / S, and P ← P − Pg(Pg)ᵀ / S."""
    loosening = joined(1.0, 1 - _ROUNDING * (1 - jnp.eye(gains.shape[-1])))
    return loosening * (belief + joined(pull * gains, -precision * _outer(gains, gains)))


class OffsetEntry(NamedTuple):
    rows: Int[Array, "*cells M"]
    kept: Float[Array, "*cells M D"]
    terms: Float[Array, "*cells K"]
    slopes_kept: Float[Array, "*cells K"]


class OffsetPrior(NamedTuple):
    """Where two modes have the same ids, an id's belief covers both roles, and `roles` picks the entry's own."""

    offsets: Float[Array, "M D 1+D"]
    slopes: Float[Array, "K 1+K"]
    roles: Float[Array, "M D"]


def score(prior: OffsetPrior, offsets: Belief, slopes: Belief, terms: Float[Array, " K"]) -> Forecast:
    own, shared = projected(offsets, prior.roles)[0], projected(slopes, terms)[0]
    return Forecast(own.mean.sum() + shared.mean, own.variance.sum() + shared.variance)


def observe_offsets(
    prior: OffsetPrior, beliefs: tuple[Belief, Belief], entry: OffsetEntry, outcome: Outcome
) -> tuple[tuple[Belief, Belief], Belief]:
    """The table of offsets and the slopes after one entry; and that entry's own rows."""
    rows = beliefs[0].at[entry.rows]
    offsets = moved(rows.get(mode="promise_in_bounds"), prior.offsets, entry.kept)
    slopes = moved(beliefs[1], prior.slopes, entry.slopes_kept)
    found = innovation(score(prior, offsets, slopes, entry.terms), outcome)
    offsets = conditioned(offsets, projected(offsets, prior.roles)[1], *found)
    slopes = conditioned(slopes, projected(slopes, entry.terms)[1], *found)
    return (rows.set(offsets, mode="promise_in_bounds"), slopes), offsets


class FactorEntry(NamedTuple):
    rows: Int[Array, "*cells M"]
    kept: Float[Array, "*cells M"]
    features: Float[Array, "*cells M F"]
    rest: Forecast  # The score without the product and the features' offset.


def with_features(
    factors: Float[Array, "M R"], effects: Float[Array, "M F 1+R"], features: Float[Array, "M F"]
) -> tuple[Float[Array, ""], Float[Array, "M R"]]:
    """The features' offset, and each mode's factor e + A·U."""
    added = (features[..., None] * effects).sum(1)
    return added[:, 0].sum(), factors + added[:, 1:]


def observe_factors(
    prior: Float[Array, "R 1+R"], beliefs: tuple[Belief, Array], entry: FactorEntry, outcome: Outcome
) -> tuple[tuple[Belief, Array], Array]:
    """An extended Kalman filter, whose loadings are g = ∂product/∂e. Also returns the score from before.

    Factors grow uncertain with time, but do not return to 0, where the product would have no slope. The effects U are
    taken to be independent, so they are held as their means and their variances, (2, M, F, 1 + R).
    """
    rows, (effects, variances) = beliefs[0].at[entry.rows], beliefs[1]
    own = rows.get(mode="promise_in_bounds")
    kept = jnp.where(jnp.arange(own.shape[-1]) == 0, 1, entry.kept[:, None, None])
    own = kept * own + (1 - kept) * prior
    offset, factors = with_features(own[..., 0], effects, entry.features)
    loadings = jnp.where(jnp.eye(len(factors), dtype=bool)[..., None], 1, factors).prod(1)
    (_, spread), gains = projected(own, loadings)
    effect_gains = variances * (design := _outer(entry.features, joined(1.0, loadings)))
    mean = entry.rest.mean + offset + (factors[0] * loadings[0]).sum()
    variance = entry.rest.variance + spread.sum() + (effect_gains * design).sum()
    pull, precision = innovation(Forecast(mean, variance), outcome)
    table = rows.set(conditioned(own, gains, pull, precision), mode="promise_in_bounds")
    return (table, jnp.stack([effects + pull * effect_gains, variances - precision * effect_gains**2])), mean


def scoring(forecasts: Forecast, outcome: Outcome) -> tuple[Float[Array, " H"], Float[Array, "H H"], Array]:
    """The gradient of the log likelihood of predictions, its Fisher information, and their standardised errors.

    The forecasts, and the noise, have a row for the settings as they are, and then one for each of H changes to them.
    """
    counts = outcome.weight > 0
    if outcome.noise is None:
        p = chance(forecasts)
        spread = jnp.sqrt(p[0] * (1 - p[0]))
        z = errors = counts * (outcome.value - p[0]) / spread
        design = counts * (p[1:] - p[0]) / spread
    else:
        means, variances = forecasts.mean, forecasts.variance + outcome.noise / jnp.where(counts, outcome.weight, 1)
        spread = jnp.sqrt(variances[0])
        z = counts * jnp.clip((outcome.value - means[0]) / spread, -_HUBER, _HUBER)
        design = jnp.hstack(
            [counts * (means[1:] - means[0]) / spread, counts * jnp.log(variances[1:] / variances[0]) / 2**0.5]
        )
        errors = jnp.concatenate([z, (z**2 - 1) / 2**0.5])
    return design @ errors, design @ design.T, z
