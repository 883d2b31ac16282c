"""How far a model leans toward each of its parts and the simple answers, and how wide its intervals are.

Both depend on a cell's situation: whether it lies in a gap or ahead of its series, and how far it is from the nearest
reading.
"""

from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import scipy

from siita_jax.learners.estimator import MODEL
from siita_jax.tasks.extras import SMOOTH
from siita_jax.tasks.measures import INTERVAL
from siita_jax.tasks.nearby import NEARBY
from siita_jax.tasks.series.neighbours import LINES

GAP, AHEAD, RISING_GAP = range(3)  # The last is in a series that never falls.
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


class Blend(NamedTuple):
    """Between the knots, weights are interpolated in the log of the distance. Without any, the model stands alone."""

    knots: tuple[Knot, ...] = ()
    is_ragged: bool = False

    @property
    def names(self) -> set[str]:
        return {name for knot in self.knots for name in knot.weights}

    def alone(self) -> "Blend":
        """The same widths, with the simple answers' weight on the model. Kriging needs only the rows nearby."""

        def kept(weights: Mapping[str, float]) -> Weights:
            return {NEARBY: own, MODEL: 1 - own} if (own := weights.get(NEARBY)) else {MODEL: 1.0}

        return self._replace(knots=tuple(knot._replace(weights=kept(knot.weights)) for knot in self.knots))

    def at(self, situation: Situation) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each part's weights, and the widths."""
        count = len(situation.distance)
        weights, width = {name: np.zeros(count) for name in self.names | {MODEL}}, np.ones(count)
        weights[MODEL][:] = 1
        for place in (GAP, AHEAD, RISING_GAP):
            knots = [knot for knot in self.knots if knot.place == place]
            own = (situation.place == place) & np.isfinite(situation.distance)
            if not knots and place == RISING_GAP:
                knots = [Knot(place, 1.0, {LINES: 1.0}, 1.0)]
                weights.setdefault(LINES, np.zeros(count))
            if knots and own.any():
                places = np.log(np.maximum(situation.distance[own], 1)), np.log([knot.distance for knot in knots])
                width[own] = np.interp(*places, [knot.width for knot in knots])
                for name, column in weights.items():
                    column[own] = np.interp(*places, [knot.weights.get(name, 0) for knot in knots])
        return {name: column for name, column in weights.items() if column.any()}, width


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


def _simplex_weights(
    errors: np.ndarray, is_robust: np.ndarray, cases: float, prior: np.ndarray, trust: float
) -> np.ndarray:
    """The weights, from 0 and adding up to 1, with the least loss; moved toward `prior` if the cases are few.

    Even a few refute a prior whose errors are many times another answer's, so the move shrinks by that ratio.
    """
    weights = prior
    for _ in range(2):
        sizes = np.abs(errors @ weights)
        rows = errors / np.sqrt(np.maximum(is_robust * sizes / (_LARGEST_ERROR * sizes.mean() + 1e-300), 1))[:, None]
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
    return _named(list(errors), _simplex_weights(table, np.ones(len(table), bool), cases, prior, _TRUST_IN_THE_MODEL))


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


def fitted(
    errors: Mapping[str, np.ndarray],
    stds: Mapping[str, np.ndarray],
    scales: np.ndarray,
    situation: Situation,
    case: np.ndarray,
    is_robust: np.ndarray,
    believed: Callable[[Weights], Weights],
) -> tuple[Knot, ...]:
    """From held-out rows: each part's errors, and the standard deviations of those parts that have any.

    Where a row `is_robust`, a large error may be an outlier. The widths are for the weights that are `believed`.
    """
    names, knots = list(errors), []
    table = np.column_stack(list(errors.values()))
    for place in (GAP, AHEAD, RISING_GAP):
        own = np.flatnonzero((situation.place == place) & np.isfinite(situation.distance))
        if not len(own):
            continue
        trusted = LINES if place == RISING_GAP else MODEL
        scaled, alone = table / scales[:, None], np.equal(names, trusted).astype(float)
        pooled = _simplex_weights(scaled[own], is_robust[own], len(np.unique(case[own])), alone, _TRUST_IN_THE_MODEL)
        if SMOOTH in names:
            pooled = _hedged(pooled, scaled[own], np.isin(names, (MODEL, SMOOTH)))
        if (nearest := float(situation.distance[own].min())) > _KNOT_RATIO**2:  # What holds far off may not hold near.
            knots.append(Knot(place, nearest / _KNOT_RATIO, {trusted: 1.0}, 1.0))
        for rows in (own[band] for band in _bands(np.maximum(situation.distance[own], 1))):
            cases, is_all = len(np.unique(case[rows])), len(rows) == len(own)
            shares = (
                pooled if is_all else _simplex_weights(scaled[rows], is_robust[rows], cases, pooled, _TRUST_IN_THE_POOL)
            )
            weights = believed(_named(names, shares))
            shares = np.array([weights.get(name, 0) for name in names])
            std = mixed_std(weights, {name: std[rows] for name, std in stds.items()})
            width = width_for(np.abs(table[rows] @ shares) / np.maximum(std, 1e-30), cases) if std.any() else 1.0
            distance = float(np.exp(np.log(np.maximum(situation.distance[rows], 1)).mean()))
            knots.append(Knot(place, distance, weights, width))
    return tuple(knots)
