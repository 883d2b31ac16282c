"""The posterior about a point estimate: each row's precision is ΦᵀΦ/σ², with the other rows taken as known."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from siita_jax.algebra import alternating
from siita_jax.algebra.gaussian import outer
from siita_jax.backend.arrays import hosted, pad_rows
from siita_jax.backend.entries import Entries
from siita_jax.backend.routes import hosted_or_compiled
from siita_jax.errors import InputError
from siita_jax.learners.bayesian import beliefs
from siita_jax.learners.bayesian.hyperprior import initial_prior
from siita_jax.learners.bayesian.state import BayesianState, Rows
from siita_jax.learners.bayesian.values import LEAST_NOISE
from siita_jax.learners.layout import checked_entries

_OFFSET_VARIANCE, _LEAST_VARIANCE = 0.01, 1e-3  # The components stand in for the offsets, and the unused ones are 0.


@hosted_or_compiled
def _stds(rows: Rows) -> Array:
    return beliefs.solved(beliefs.past_of(rows), rows.prior_mean, rows.prior_std, len(rows.mean))[1]


def _checked(state: BayesianState, factors: Sequence[ArrayLike]) -> list[np.ndarray]:
    if not isinstance(state, BayesianState) or state.values.entries > 0:
        raise InputError("`start_at` takes a state of `bayesian_siita` that has learned nothing.")
    arrays, rank = [np.asarray(factor, np.float32) for factor in factors], state.rows[0].mean.shape[1] - 1
    wanted = [(rows, rank) for rows in np.asarray(state.layout.shape).tolist()]
    if (shapes := [array.shape for array in arrays]) != wanted or not all(np.isfinite(own).all() for own in arrays):
        raise InputError(f"`factors` must be finite matrices of the shapes {wanted}; got {shapes}.")
    return arrays


def start_at(
    state: BayesianState, entries: Entries, factors: Sequence[ArrayLike], level: float = 0.0, noise: float | None = None
) -> BayesianState:
    """Start `bayesian_siita` from CP factors of your own, in place of random ones. It cannot be traced.

    Args:
      state: from `init`.
      entries: those that the factors were fitted to.
      factors: a rows × rank matrix for each mode. A value is about level + Σᵣ Πₙ factors[n][iₙ, r].
      level: the constant in that sum.
      noise: the variance of the noise. By default it is the factors' mean squared error on the entries.

    Returns:
      A state that has learned the entries. To refine it on the same ones, call `rewind` and then `step`.

    Example:
      >>> import jax
      >>> from siita_jax import Entries, bayesian_siita
      >>> learner = bayesian_siita(rank=1)
      >>> entries = Entries([[0, 0], [0, 1], [1, 0]], [1.0, 3.0, 2.0])
      >>> state = start_at(learner.init(jax.random.key(0), (2, 2)), entries, [[[1.0], [2.0]], [[1.0], [3.0]]])
      >>> learner.predict(state, [[1, 1]]).round().tolist()
      [6.0]
    """
    arrays, blank = _checked(state, factors), state
    indices, values, weights = jax.tree.map(np.asarray, checked_entries(entries, state.layout))
    weights = np.ones_like(values) if weights is None else weights
    indices, values, weights = indices[weights > 0], values[weights > 0], weights[weights > 0]
    if not (len(values) and (scale := float(values.std())) > 0):
        raise InputError("`start_at` needs entries whose values differ.")
    noise = np.mean((level + alternating.values_at(arrays, indices) - values) ** 2) if noise is None else noise
    noise, rank = noise / scale**2 + LEAST_NOISE, arrays[0].shape[1]
    figures = {"origin": level, "entries": weights.sum(), "scale": scale, "noise": noise, "scatter": noise}
    state = state._replace(values=state.values._replace(**figures))
    arrays = alternating.balanced([arrays[0] / scale, *arrays[1:]])
    designs, modes, priors = [np.pad(own, [(0, 0), (1, 0)], constant_values=1) for own in arrays], [], []
    for mode, (rows, prior, factor) in enumerate(zip(blank.rows, blank.priors, arrays)):
        blocks = alternating.blocks_of(indices, values, list(map(len, arrays)), mode)
        gram = pad_rows(weights.mean() * alternating.grams(blocks, designs, mode), len(rows.mean))
        mean, is_seen = pad_rows(np.pad(factor, [(0, 0), (1, 0)]), len(rows.mean)), gram[:, 0] > 0
        units = np.asarray(hosted(BayesianState.units)(state, mode))
        # The prior's variance is the rows' mean square, since a few rows may be alike by chance.
        variance = np.append(_OFFSET_VARIANCE, np.maximum(np.square(mean[is_seen, 1:]).mean(0), _LEAST_VARIANCE))
        prior = hosted(initial_prior)(np.array(True), rank, rank + 1, len(prior.slopes))._replace(
            intercept=mean[is_seen].mean(0) * units,
            variance=variance,
            last=np.flatnonzero(is_seen)[-1],
            observed=is_seen.sum(),
        )
        rows = rows._replace(
            precision=gram / (noise * hosted(outer)(units[None])),
            mean=mean * units,
            prior_mean=is_seen[:, None] * prior.intercept,
            prior_std=np.tile(np.sqrt(variance) * units, (len(mean), 1)),  # type: ignore[arg-type]
            noise=is_seen * noise * scale**2,
        )
        modes.append(rows)
        priors.append(prior)
    state = state._replace(rows=tuple(modes), priors=tuple(priors))
    state = jax.tree.map(lambda new, old: np.array(new, old.dtype, order="C"), state, blank)
    return state._replace(rows=tuple(rows._replace(std=_stds(rows)) for rows in state.rows))
