"""A cheap search for a start, by point estimates; and the posterior that begins there.

The usual start takes two modes for a matrix, and the others for corrections to it. That finds nothing in a thin tensor
whose modes all matter alike.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from siita_jax.algebra import alternating
from siita_jax.algebra.alternating import Factors, Unfolding
from siita_jax.algebra.gaussian import triangle
from siita_jax.backend.arrays import hosted
from siita_jax.backend.threads import in_parallel
from siita_jax.learners.bayesian.hyperprior import initial_prior
from siita_jax.learners.bayesian.state import BayesianState
from siita_jax.learners.observations import Observations

_SPREAD = 2.5  # The values are scaled to this, so that factors of about 1 fit them.
_PENALTY, _DECAY = 0.15, 0.97  # Times the held-out error and the root of the entries per row; and its fall per sweep.
_MOST_SWEEPS, _MOST_ROUNDS = 30, 16
_PLATEAU = 12  # Sweeps that may pass without progress in a round. Only a tiny table waits longer for the first.
_GAIN = 0.03  # A smaller share of the held-out error is no progress.
# The best of many sweeps seems to gain up to this over the root of the held-out rows. But so large a gain is real.
_BY_CHANCE, _SURE_GAIN = 4.0, 0.6
_WORK = 2e5  # Entries × sweeps that may pass without progress. So a small table gets many tries.
_WEAK = 0.3  # A component with a smaller share of the strongest one's size is started again.
_CLEAR = 1.5  # Times the most negative eigenvalue, which shows what noise can give.
_START_PRECISION = 1e4  # It holds a row at its start until its entries are learned.


class Start(NamedTuple):
    """A value is about mean + unit · the CP product. `error` is the held-out one, as a share of the mean's."""

    factors: Factors
    error: float
    mean: float = 0.0
    unit: float = 1.0


class _Search:
    """The longest mode is solved first, so it needs no start."""

    def __init__(self, rows: Observations, held: Observations, shape: Sequence[int], seed: Any) -> None:
        self.indices, self.values, self.held = np.asfortranarray(rows.indices), rows.values.astype(np.float32), held
        self.shape, self.random, self.modes = shape, np.random.default_rng(seed), np.argsort(shape)[::-1].tolist()
        self.blocks = list(
            in_parallel(lambda mode: alternating.blocks_of(self.indices, self.values, shape, mode), range(len(shape)))
        )
        self.unfoldings = list(in_parallel(lambda mode: Unfolding.of(self.indices, shape[mode], mode), self.modes[1:]))

    def _normal(self, *shape: int) -> np.ndarray:
        return self.random.standard_normal(shape, np.float32)

    def scored(self, factors: Factors) -> Start:
        errors = alternating.values_at(factors, self.held.indices) - self.held.values
        return Start(factors, float(errors**2 @ self.held.weights / (self.held.values**2 @ self.held.weights + 1e-30)))

    def _left(self, factors: Factors) -> np.ndarray:
        return self.values - alternating.values_at(factors, self.indices) if factors[0].any() else self.values

    def has_missed(self, factors: Factors) -> bool:
        """Whether what these factors leave has an eigenvalue that stands clear of the noise."""
        unfolding = self.unfoldings[-1]
        values, _ = unfolding.spectrum(self._left(factors), self._normal(unfolding.size, 4))
        return bool(values[-1] > -_CLEAR * values[0])

    def reseeded(self, factors: Factors) -> Factors:
        """With the weak components started again, as random mixtures of the eigenvectors of what the others leave."""
        stride, rank = len(self.values) // 2**14 + 1, factors[0].shape[1]
        terms = alternating.terms(factors, self.indices[::stride])
        squares = (terms**2).mean(0)
        # Components that cancel each other are large, but do not follow the values.
        is_kept = (squares > _WEAK**2 * squares.max()) & (self.values[::stride] @ terms / len(terms) > squares / 2)
        kept, fresh = [factor[:, is_kept] for factor in factors], [0 * factor[:, ~is_kept] for factor in factors]
        left, jobs = self._left(kept), [(own, self._normal(own.size, rank)) for own in self.unfoldings]
        for mode, (values, vectors) in zip(
            self.modes[1:], in_parallel(lambda job: job[0].spectrum(left, job[1]), jobs)
        ):
            weights = np.sqrt(np.maximum(values[-rank:] + values[0] / 2, 1e-3 * np.abs(values).max() + 1e-30))
            mixtures = vectors[:, -rank:] * weights @ self._normal(len(weights), fresh[mode].shape[1])
            fresh[mode] = mixtures * len(mixtures) ** 0.5 / np.linalg.norm(mixtures, axis=0)
        return list(map(np.hstack, zip(kept, fresh)))

    def annealed(self, factors: Factors, error: float, patience: float, plateau: float) -> Start:
        """The best of the sweeps from these factors, which stop when `patience` of them have made no progress.

        Until one is better than the mean, it takes `plateau` of them.
        """
        best, idle, factors = Start(factors, np.inf), 0, list(factors)
        scale = _PENALTY * _SPREAD**2 * np.sqrt(len(self.values) / sum(self.shape))
        for sweep in range(_MOST_SWEEPS):
            for mode in self.modes:
                penalty = scale * np.clip(error, 1e-4, 1) * _DECAY**sweep
                factors[mode] = alternating.solved(self.blocks[mode], factors, mode, penalty)
            error = (now := self.scored(list(factors))).error
            idle = 0 if error < (1 - _GAIN) * best.error else idle + 1
            best = now if error < best.error else best
            if idle >= (patience if best.error < 1 - _GAIN else plateau):
                break
        return best


def best_start(
    rows: Observations,
    held: Observations,
    shape: Sequence[int],
    rank: int,
    effort: float,
    seed: Any,
    simple_loss: float,
) -> Start | None:
    """Rounds of alternating least squares, each from what the last one left, while the error on `held` falls."""
    rows = rows if rows.weights.all() else rows.only(rows.weights > 0)
    mean, unit = rows.values.mean(), rows.values.std() / _SPREAD
    if not (unit > 0 and held.weights.any()):
        return None
    rows, held = (part._replace(values=(part.values - mean) / unit) for part in (rows, held))
    search = _Search(rows, held, shape, seed)
    enough = 1 - np.clip(_BY_CHANCE / np.sqrt(held.size), _GAIN, _SURE_GAIN)
    best = now = nothing = search.scored([np.zeros((size, rank), np.float32) for size in shape])
    patience, idle = effort * _WORK / rows.size, 0
    # Where offsets explain something, the usual start has a foothold, and a large table need not wait for one here.
    is_patient = patience > _PLATEAU or simple_loss > (1 - _GAIN) * unit**2 * held.values.var()
    plateau = max(_PLATEAU * min(effort, 1), patience) if is_patient else 1
    for _ in range(_MOST_ROUNDS):
        now = search.annealed(search.reseeded(now.factors), now.error, np.clip(patience, 1, _PLATEAU), plateau)
        idle = 0 if now.error < (1 - _GAIN) * best.error else idle + _MOST_SWEEPS
        best = now if now.error < best.error else best
        now = now if now.error < enough else nothing  # What it has kept may be mere noise.
        if idle > patience or (patience < _MOST_SWEEPS and not search.has_missed(now.factors)):
            break
    if best.error > enough or not best.factors[0].any():
        return None
    tidy = search.annealed(alternating.condensed(best.factors), best.error, 0, 0)
    return (tidy if tidy.error < (1 + _GAIN) * best.error else best)._replace(mean=mean, unit=unit)


def started_from(blank: BayesianState, start: Start) -> BayesianState:
    """A state that has learned nothing, with its rows moved to this start."""
    scale, rank = _SPREAD * start.unit, start.factors[0].shape[1]
    noise = start.error + 1e-4
    figures: Any = {"origin": start.mean, "entries": 1, "scale": scale, "noise": 2 * noise, "scatter": noise}
    values = blank.values._replace(**figures)
    sizes = np.array([np.sqrt((factor**2).mean(0)) + 1e-6 for factor in start.factors])
    strength = sizes.prod(0) / _SPREAD
    order, even = np.argsort(-strength), strength ** (1 / len(sizes))
    rows, priors = [], []
    for mode, (old, before, factor, size) in enumerate(zip(blank.rows, blank.priors, start.factors, sizes)):
        units = np.asarray(hosted(BayesianState.units)(blank._replace(values=values), mode))
        mean = np.pad((factor / size * even)[:, order], [(0, len(old.mean) - len(factor)), (1, 0)]) * units
        precision = _START_PRECISION * np.equal(*triangle(rank + 1)) / np.outer(units, units)[triangle(rank + 1)]
        is_seen = mean.any(1, keepdims=True)
        rows.append(
            old._replace(
                precision=is_seen * precision,
                mean=mean,
                prior_mean=mean,
                prior_std=is_seen * units,
                noise=is_seen[:, 0] * noise * scale**2,
            )
        )
        fresh = hosted(initial_prior)(np.array(True), rank, rank + 1, len(before.slopes))
        priors.append(fresh._replace(variance=np.append(0.01, np.maximum(even[order] ** 2, 1e-3))))
    moved = blank._replace(rows=tuple(rows), priors=tuple(priors), values=values)
    return jax.tree.map(lambda new, old: np.asarray(new, old.dtype), moved, blank)
