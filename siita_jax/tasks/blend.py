"""How far a model leans toward each of its parts and the simple answers, and how wide its intervals are.

Both depend on a cell's situation: whether it lies in a gap or ahead of its series, and how far it is from the nearest
reading.
"""

from collections.abc import Callable, Iterator, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import scipy

from siita_jax.learners.estimator import MODEL
from siita_jax.tasks.extras import SMOOTH
from siita_jax.tasks.measures import INTERVAL
from siita_jax.tasks.nearby import NEARBY
from siita_jax.tasks.series.neighbours import LINES
from siita_jax.tasks.splits import Pattern

# A rising gap is in a series that never falls. In a blackout, a cell's related series have no reading either.
GAP, AHEAD, RISING_GAP, BLACKOUT = _PLACES = range(4)
Z = NormalDist().inv_cdf((1 + INTERVAL) / 2)
_HIGHEST_LEVEL = 0.95  # So that a few cases cannot demand the very worst error.
_TRUST_IN_THE_MODEL, _TRUST_IN_THE_POOL = 8.0, 24.0  # In cases. Knots lean toward the weights for all distances.
_TRUST_IN_THE_WIDTH, _TRUST_IN_THE_MEAN = 20, 300  # In rows.
_ALIKE = 0.4  # The correlation that is assumed of two unlike models' errors.
_LEAST_WEIGHT = 0.03  # A part with less is not worth computing.
_KNOT_RATIO, _FEWEST_PER_KNOT = 3.0, 8
_LARGEST_ERROR = 4.0  # In mean absolute errors; a larger one counts as its size, and not as its square.
_DOUBTFUL_TO_SURE = 1.5, 3.5  # Standard errors of a gain.
Weights = dict[str, float]


class Situation(NamedTuple):
    place: np.ndarray
    distance: np.ndarray  # In steps, or inf in a series without readings.

    @classmethod
    def plain(cls, count: int) -> "Situation":
        return cls(np.full(count, GAP), np.ones(count))


class Knot(NamedTuple):
    place: int
    distance: float
    weights: Mapping[str, float]
    width: float  # What the standard deviation is multiplied by.


_STRAIGHT = Knot(RISING_GAP, 1.0, {LINES: 1.0}, 1.0)


class Blend(NamedTuple):
    """Between the knots, weights are interpolated in the log of the distance. Without any, the model stands alone."""

    knots: tuple[Knot, ...] = ()
    pattern: Pattern = Pattern()

    @property
    def names(self) -> set[str]:
        return {name for knot in self.knots for name in knot.weights}

    def without_baselines(self) -> "Blend":
        """The same widths, with the simple answers' weight on the model. Kriging needs only the rows nearby."""

        def kept(weights: Mapping[str, float]) -> Weights:
            return {NEARBY: own, MODEL: 1 - own} if (own := weights.get(NEARBY)) else {MODEL: 1.0}

        return self._replace(knots=tuple(knot._replace(weights=kept(knot.weights)) for knot in self.knots))

    def _knots_in(self, place: int) -> list[Knot]:
        if knots := [knot for knot in self.knots if knot.place == place]:
            return knots
        return self._knots_in(GAP) if place == BLACKOUT else [_STRAIGHT] * (place == RISING_GAP)

    def _interpolated(self, situation: Situation, field: Callable[[Knot], float], otherwise: float) -> np.ndarray:
        found = np.full(len(situation.distance), otherwise, float)
        for place in _PLACES:
            knots = self._knots_in(place)
            if knots and (own := (situation.place == place) & np.isfinite(situation.distance)).any():
                places = np.log(np.maximum(situation.distance[own], 1)), np.log([knot.distance for knot in knots])
                found[own] = np.interp(*places, list(map(field, knots)))
        return found

    def weights(self, situation: Situation) -> dict[str, np.ndarray]:
        """Of each answer that has any."""

        def of(name: str) -> np.ndarray:
            return self._interpolated(situation, lambda knot: knot.weights.get(name, 0), name == MODEL)

        return {name: column for name in sorted(self.names | {MODEL, LINES}) if (column := of(name)).any()}

    def widths(self, situation: Situation) -> np.ndarray:
        return self._interpolated(situation, lambda knot: knot.width, 1)


def mixed_std(weights: Mapping[str, Any], stds: Mapping[str, np.ndarray]) -> np.ndarray:
    """The simple answers have none, and borrow that of the model's parts."""
    shares = {name: weights.get(name, 0) + 1e-9 * (name == MODEL) for name in stds}
    return np.sqrt(sum(shares[name] * std**2 for name, std in stds.items()) / sum(shares.values()))


def least(gram: np.ndarray) -> np.ndarray:
    """The weights, from 0 and adding up to 1, with the least wᵀ·gram·w."""
    sizes, directions = np.linalg.eigh(gram)
    roots = np.sqrt(np.maximum(sizes, 1e-15 * sizes[-1]))  # Two answers may be the same.
    weights = scipy.optimize.nnls((directions * roots).T, directions.sum(0) / roots)[0]
    return weights / weights.sum()


def _simplex_weights(errors: np.ndarray, cases: float, prior: np.ndarray, trust: float) -> np.ndarray:
    """The weights, from 0 and adding up to 1, with the least loss; moved toward `prior` if the cases are few.

    Even a few refute a prior whose errors are many times another answer's, so the move shrinks by that ratio.
    """
    weights = prior
    for _ in range(2):
        sizes = np.abs(errors @ weights)
        rows = errors / np.sqrt(np.maximum(sizes / (_LARGEST_ERROR * sizes.mean() + 1e-300), 1))[:, None]
        gram = rows.T @ rows.astype(float) / len(rows)
        weights = least(gram / (prior @ gram @ prior + 1e-8 * gram.trace() + 1e-300) + 1e-4 * np.eye(len(prior)))
    cases *= max(1 - len(prior) / len(errors), 0)  # So few rows could be fitted exactly.
    ratio = min(np.sqrt(gram.diagonal().min() / (prior @ gram @ prior + 1e-300)), 1)
    return weights + (prior - weights) * ratio * trust / (cases + trust)


def _hedged(weights: np.ndarray, errors: np.ndarray, is_model: np.ndarray) -> np.ndarray:
    """Two unlike models nearly always gain from a mean, and a few rows flatter the one whose fit they have steered."""
    sizes, shares = np.sqrt((errors[:, is_model] ** 2).mean(0)) + 1e-150, np.zeros(len(weights))
    covariance = np.outer(sizes, sizes) * np.where(np.eye(len(sizes)), 1, _ALIKE)
    shares[is_model] = least(covariance / covariance.max())
    return weights + (shares - weights) * _TRUST_IN_THE_MEAN / (_TRUST_IN_THE_MEAN + len(errors))


def _named(names: list[str], shares: np.ndarray) -> dict[str, float]:
    """Without the small ones."""
    shares = (kept := shares * (shares >= _LEAST_WEIGHT)) / kept.sum()
    weights = {name: round(float(share), 4) for name, share in zip(names, shares) if share}
    weights[names[int(shares.argmax())]] += 1 - sum(weights.values())
    return weights


def weights_of(errors: Mapping[str, np.ndarray], cases: int, trusted: str) -> dict[str, float]:
    """For answers with these held-out errors. With few cases, the weight stays near the `trusted` one."""
    table, prior = np.column_stack(list(errors.values())), np.equal(list(errors), trusted).astype(float)
    return _named(list(errors), _simplex_weights(table, cases, prior, _TRUST_IN_THE_MODEL))


def if_proven(weights: Mapping[str, float], plain: Mapping[str, float], errors: Mapping[str, np.ndarray]) -> Weights:
    """Between the `plain` weights and these, by how many standard errors these gain in squared error."""
    own, other = (sum(share * errors[name] for name, share in some.items()) for some in (weights, plain))
    # With d = other − own, a row gains d² + 2·d·own, and only the second term is luck.
    gain, luck = np.sum(np.square(other) - np.square(own)), np.linalg.norm(2 * np.subtract(other, own) * own)
    belief = np.interp(gain / (luck + 1e-300), _DOUBTFUL_TO_SURE, (0, 1))
    shares = [belief * weights.get(name, 0) + (1 - belief) * plain.get(name, 0) for name in errors]
    return _named(list(errors), np.array(shares))


def noise_of(weights: np.ndarray, errors: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """The size of each row's error, over that of a row of weight 1. Only the noise falls with the weight.

    Its share of the variance is the likeliest for these held-out errors.
    """
    if not np.ptp(weights):
        return np.ones(len(weights))
    squares = np.minimum((errors / np.maximum(stds, 1e-30)) ** 2 if stds.any() else errors**2, 1e30) + 1e-30
    variances = 1 + scipy.special.expit(np.linspace(-6, 6, 25))[:, None] * (1 / weights - 1)
    losses = np.log((squares / variances).mean(1)) + np.log(variances).mean(1)
    return np.sqrt(variances[losses.argmin()])


def width_for(scores: np.ndarray, cases: int) -> float:
    """As in conformal prediction, n cases need the level (n + 1)/n."""
    level = min(INTERVAL * (cases + 1) / cases, _HIGHEST_LEVEL)
    found = np.clip(np.quantile(scores, level) / Z, 0.03, 30)
    return float(found ** (len(scores) / (len(scores) + _TRUST_IN_THE_WIDTH)))


def _bands(distance: np.ndarray) -> list[np.ndarray]:
    """Rows at like distances. A band with too few joins the next."""
    band, bands = np.floor(np.log(distance / distance.min()) / np.log(_KNOT_RATIO) + 0.4), []
    waiting = np.zeros(len(distance), bool)
    for number in np.unique(band):
        waiting = waiting | (band == number)
        if min(waiting.sum(), (band > number).sum()) >= _FEWEST_PER_KNOT or number == band.max():
            bands.append(np.flatnonzero(waiting))
            waiting = np.zeros(len(distance), bool)
    return bands


def _distance_of(distances: np.ndarray) -> float:
    return float(np.exp(np.log(np.maximum(distances, 1)).mean()))


def _places(situation: Situation) -> Iterator[tuple[int, np.ndarray, list[np.ndarray]]]:
    """Each place that has rows, those rows, and their bands."""
    for place in _PLACES:
        if len(own := np.flatnonzero((situation.place == place) & np.isfinite(situation.distance))):
            yield place, own, [own[band] for band in _bands(np.maximum(situation.distance[own], 1))]


def fitted(
    errors: Mapping[str, np.ndarray],
    scales: np.ndarray,
    situation: Situation,
    case: np.ndarray,
    believed: Callable[[Weights], Weights],
) -> tuple[Knot, ...]:
    """A knot for each band, from each answer's held-out errors."""
    names, knots, scaled = list(errors), [], np.column_stack(list(errors.values())) / scales[:, None]

    def shares_on(rows: np.ndarray, prior: np.ndarray, trust: float) -> np.ndarray:
        return _simplex_weights(scaled[rows], len(np.unique(case[rows])), prior, trust)

    for place, own, bands in _places(situation):
        trusted = LINES if place == RISING_GAP else MODEL
        pooled = shares_on(own, np.equal(names, trusted).astype(float), _TRUST_IN_THE_MODEL)
        if SMOOTH in names:
            pooled = _hedged(pooled, scaled[own], np.isin(names, (MODEL, SMOOTH)))
        if (nearest := float(situation.distance[own].min())) > _KNOT_RATIO**2:  # What holds far off may not hold near.
            knots.append(Knot(place, nearest / _KNOT_RATIO, {trusted: 1.0}, 1.0))
        for rows in bands:
            shares = pooled if len(bands) == 1 else shares_on(rows, pooled, _TRUST_IN_THE_POOL)
            knots.append(Knot(place, _distance_of(situation.distance[rows]), believed(_named(names, shares)), 1.0))
    return tuple(knots)


def widened(
    blend: Blend,
    errors: Mapping[str, np.ndarray],
    stds: Mapping[str, np.ndarray],
    situation: Situation,
    case: np.ndarray,
) -> Blend:
    """With the width in each band that would have held enough of these held-out errors."""
    knots = {(knot.place, knot.distance): knot for knot in blend.knots}
    for place, _, bands in _places(situation):
        for rows in bands:
            key = place, _distance_of(situation.distance[rows])
            weights = knots[key].weights if key in knots else {MODEL: 1.0}
            error = sum(weight * errors[name][rows] for name, weight in weights.items())
            std = mixed_std(weights, {name: std[rows] for name, std in stds.items()})
            width = width_for(np.abs(error) / np.maximum(std, 1e-30), len(np.unique(case[rows]))) if std.any() else 1.0
            knots[key] = Knot(*key, weights, width)
    return blend._replace(knots=tuple(knots.values()))
