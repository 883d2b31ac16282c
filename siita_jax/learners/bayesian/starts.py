"""A cheap search for a start, by point estimates.

The usual start takes two modes for a matrix, and the others for corrections to it. That finds nothing in a thin tensor
whose modes all matter alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from siita_jax.algebra import alternating
from siita_jax.algebra.alternating import Factors, Unfolding
from siita_jax.backend.threads import in_parallel
from siita_jax.learners.observations import Observations

_SPREAD = 2.5  # The values are scaled to this, so that factors of about 1 fit them.
_PENALTY, _DECAY = 0.15, 0.97  # Times the held-out error and the root of the entries per row; and its fall per sweep.
_MOST_SWEEPS, _MOST_ROUNDS = 30, 16
_PLATEAU = 12  # Sweeps that may pass without progress in a round. Only a tiny table waits longer for the first.
_TO_CATCH_UP = 4  # Sweeps. Planted tensors with offsets pass the simple answer within so many.
_GAIN = 0.03  # A smaller share of the held-out error is no progress.
# The best of many sweeps seems to gain up to this over the root of the held-out rows. But so large a gain is real.
_BY_CHANCE, _SURE_GAIN = 4.0, 0.6
_WORK = 2e5  # Entries × sweeps that may pass without progress. So a small table gets many tries.
_WEAK = 0.3  # A component with a smaller share of the strongest one's size is started again.
_CLEAR = 1.5  # Times the most negative eigenvalue, which shows what noise can give.
_CONVERGED = 0.005  # The start that is kept goes on until a sweep gains less.
_SAMPLE = 2**14  # So many entries give a mean square to about 1%.


class Start(NamedTuple):
    """The last arguments of `start_at`."""

    factors: Factors
    level: float
    noise: float


class _Fit(NamedTuple):
    factors: Factors
    error: float  # On the held-out rows, as a share of the mean's.


class _Search:
    """The longest mode is solved first, so it needs no start. Sweeps stop unless the error soon passes the `bar`."""

    def __init__(self, rows: Observations, held: Observations, shape: Sequence[int], seed: int, bar: float) -> None:
        self.bar = bar
        self.indices, self.values, self.held = np.asfortranarray(rows.indices), rows.values.astype(np.float32), held
        self.shape, self.random, self.modes = shape, np.random.default_rng(seed), np.argsort(shape)[::-1].tolist()
        self.blocks = list(
            in_parallel(lambda mode: alternating.blocks_of(self.indices, self.values, shape, mode), range(len(shape)))
        )
        self.unfoldings = list(in_parallel(lambda mode: Unfolding.of(self.indices, shape[mode], mode), self.modes[1:]))

    def _normal(self, *shape: int) -> np.ndarray:
        return self.random.standard_normal(shape, np.float32)

    def scored(self, factors: Factors) -> _Fit:
        errors = alternating.values_at(factors, self.held.indices) - self.held.values
        return _Fit(factors, float(errors**2 @ self.held.weights / (self.held.values**2 @ self.held.weights + 1e-30)))

    def _left(self, factors: Factors) -> np.ndarray:
        return self.values - alternating.values_at(factors, self.indices) if factors[0].any() else self.values

    def has_missed(self, factors: Factors) -> bool:
        """Whether what these factors leave has an eigenvalue that stands clear of the noise."""
        unfolding = self.unfoldings[-1]
        values, _ = unfolding.spectrum(self._left(factors), self._normal(unfolding.size, 4))
        return bool(values[-1] > -_CLEAR * values[0])

    def reseeded(self, factors: Factors) -> Factors:
        """With the weak components started again, as random mixtures of the eigenvectors of what the others leave."""
        stride, rank = len(self.values) // _SAMPLE + 1, factors[0].shape[1]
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

    def annealed(self, start: _Fit, patience: float, plateau: float, gain: float = _GAIN) -> _Fit | None:
        """The best of the sweeps from `start`, which stop when `patience` of them have made no progress.

        Until one is better than the mean, it takes `plateau` of them. Sweeps that fall behind the bar give no fit.
        """
        best, idle, factors, error = start._replace(error=np.inf), 0, list(start.factors), start.error
        scale = _PENALTY * _SPREAD**2 * np.sqrt(len(self.values) / sum(self.shape))
        for sweep in range(_MOST_SWEEPS):
            for mode in self.modes:
                penalty = scale * np.clip(error, 1e-4, 1) * _DECAY**sweep
                factors[mode] = alternating.solved(self.blocks[mode], factors, mode, penalty)
            error = (now := self.scored(list(factors))).error
            idle = 0 if error < (1 - gain) * best.error else idle + 1
            best = now if error < best.error else best
            if sweep + 1 >= _TO_CATCH_UP and best.error > self.bar:
                return None
            if idle >= (patience if best.error < 1 - _GAIN else plateau):
                break
        return best

    def best_of_rounds(self, rank: int, patience: float, plateau: float) -> _Fit | None:
        """Each round starts from what the last one left. None, unless one gains more than chance would give."""
        enough, idle = 1 - np.clip(_BY_CHANCE / np.sqrt(self.held.size), _GAIN, _SURE_GAIN), 0
        best = now = nothing = self.scored([np.zeros((size, rank), np.float32) for size in self.shape])
        for _ in range(_MOST_ROUNDS):
            start = now._replace(factors=self.reseeded(now.factors))
            if not (found := self.annealed(start, np.clip(patience, 1, _PLATEAU), plateau)):
                break
            idle = 0 if found.error < (1 - _GAIN) * best.error else idle + _MOST_SWEEPS
            best = found if found.error < best.error else best
            now = found if found.error < enough else nothing  # What it has kept may be mere noise.
            if idle > patience or (patience < _MOST_SWEEPS and not self.has_missed(now.factors)):
                break
        if best.error > min(enough, self.bar) or not best.factors[0].any():
            return None
        tidy = self.annealed(best._replace(factors=alternating.condensed(best.factors)), 1, 1, _CONVERGED)
        return tidy if tidy and tidy.error < (1 + _GAIN) * best.error else best


def best_start(
    rows: Observations,
    held: Observations,
    shape: Sequence[int],
    rank: int,
    effort: float,
    seed: int,
    simple_loss: float,
) -> Start | None:
    """Rounds of alternating least squares, each from what the last one left, while the error on `held` falls."""
    rows = rows if rows.weights.all() else rows.only(rows.weights > 0)
    mean, unit = rows.values.mean(), rows.values.std() / _SPREAD
    if not (unit > 0 and held.weights.any()):
        return None
    rows, held = (part._replace(values=(part.values - mean) / unit) for part in (rows, held))
    patience, simple_error = effort * _WORK / rows.size, simple_loss / (unit**2 * held.values.var() + 1e-300)
    # Where offsets explain something, the usual start has a foothold, and a large table need not wait for one here.
    is_patient = patience > _PLATEAU or simple_error > 1 - _GAIN
    plateau, bar = (max(_PLATEAU * min(effort, 1), patience), np.inf) if is_patient else (1, simple_error)
    search = _Search(rows, held, shape, seed, bar)
    if not (best := search.best_of_rounds(rank, patience, plateau)):
        return None
    return Start(
        [best.factors[0] * np.float32(unit), *best.factors[1:]], mean, best.error * np.mean(held.values**2) * unit**2
    )
