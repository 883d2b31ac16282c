"""The posterior about a point estimate: each row's precision is ΦᵀΦ/σ², with the other rows taken as known."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from siita_jax.algebra.alternating import Factors
from siita_jax.algebra.gaussian import outer
from siita_jax.backend.arrays import hosted, pad_rows
from siita_jax.backend.routes import hosted_or_compiled
from siita_jax.learners.bayesian import beliefs
from siita_jax.learners.bayesian.hyperprior import initial_prior
from siita_jax.learners.bayesian.state import BayesianState, Rows
from siita_jax.learners.bayesian.values import LEAST_NOISE

_OFFSET_VARIANCE, _LEAST_VARIANCE = 0.01, 1e-3  # The components stand in for the offsets, and the unused ones are 0.


class Start(NamedTuple):
    """A value is about mean + scale · the CP product. In `grams`, Φ has a first column of ones for the offset."""

    mean: float
    scale: float
    factors: Factors
    grams: list[np.ndarray]
    noise: float  # σ² ÷ scale²
    entries: float
    is_settled: bool  # It does not overfit, and its entries weigh alike. So a posterior's sweeps would gain nothing.


@hosted_or_compiled
def _stds(rows: Rows) -> Array:
    return beliefs.solved(beliefs.past_of(rows), rows.prior_mean, rows.prior_std, len(rows.mean))[1]


def started_from(blank: BayesianState, start: Start) -> BayesianState:
    """A state that has learned the start's entries.

    Each prior is centred on its mode's rows. Its variance is their mean square, as a few rows may be alike by chance.
    """
    noise, rank = start.noise + LEAST_NOISE, start.factors[0].shape[1]
    figures: Any = {"origin": start.mean, "entries": start.entries, "scale": start.scale}
    state = blank._replace(values=blank.values._replace(**figures | {"noise": noise, "scatter": noise}))
    modes, priors = [], []
    for mode, (rows, prior, factor, gram) in enumerate(zip(blank.rows, blank.priors, start.factors, start.grams)):
        units = np.asarray(hosted(BayesianState.units)(state, mode))
        gram, mean = pad_rows(gram, len(rows.mean)), pad_rows(np.pad(factor, [(0, 0), (1, 0)]), len(rows.mean))
        is_seen = gram[:, 0] > 0
        variance = np.append(_OFFSET_VARIANCE, np.maximum(np.square(mean[is_seen, 1:]).mean(0), _LEAST_VARIANCE))
        prior = hosted(initial_prior)(np.array(True), rank, rank + 1, len(prior.slopes))._replace(
            intercept=mean[is_seen].mean(0) * units,
            variance=variance,
            last=np.flatnonzero(is_seen)[-1],
            observed=is_seen.sum(),
        )
        prior_std: Any = np.tile(np.sqrt(variance) * units, (len(mean), 1))
        rows = rows._replace(
            precision=gram / (noise * hosted(outer)(units[None])),
            mean=mean * units,
            prior_mean=is_seen[:, None] * prior.intercept,
            prior_std=prior_std,
            noise=is_seen * noise * start.scale**2,
        )
        modes.append(rows)
        priors.append(prior)
    state = state._replace(rows=tuple(modes), priors=tuple(priors))
    state = jax.tree.map(lambda new, old: np.array(new, old.dtype, order="C"), state, blank)
    return state._replace(rows=tuple(rows._replace(std=_stds(rows)) for rows in state.rows))
