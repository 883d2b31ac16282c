"""The kind of a table's values: how they become a learner's numbers, and its answers values again."""

import dataclasses
from statistics import NormalDist

import numpy as np
import scipy

from siita_jax.learners.scales import Scales

_WIDEST_LOG = 2.5  # A larger standard deviation would put the mean beyond nearly every value.
_BINS, _LEAST_BIN = 40, 100  # Each bin's share is then known to 0.05.
_LEAST_CHANCE = 1e-3  # Nothing is certain: one miss would make the log loss infinite.
_SURE_OF_THE_CURVE = (30, 10, 5)  # The precision of the prior that the log odds need no correction.


@dataclasses.dataclass(frozen=True)
class Kind:
    """A value less `offset` is divided by `unit`, and then goes through `transform`: none, root or log.

    The log is asinh, which also takes zeros and negative values. For yes-or-no values, `knots` maps the
    learner's means to probabilities. The values so far lie well within `reach` of `centre`, if that is not 0.
    The table's weights are divided by `weight_unit`, and `discount` says what they are then worth. With `scales`,
    each id of one mode has its numbers standardised last, and `reach` and `centre` are in those units.
    """

    name: str = "real"
    transform: str = "none"
    unit: float = 1.0
    knots: tuple[tuple[float, ...], ...] = ()
    reach: float = 0.0
    weight_unit: float = 1.0
    offset: float = 0.0
    centre: float = 0.0
    discount: tuple[float, float] = (1.0, 0.0)
    scales: Scales = Scales()  # noqa: RUF009

    def __post_init__(self) -> None:
        object.__setattr__(self, "scales", Scales(*self.scales))  # A file holds it as a plain tuple.

    @property
    def is_chance(self) -> bool:
        return self.name in ("binary", "implicit")

    @property
    def numbers_name(self) -> str | None:
        """What a filter adds its offsets up in, if not in the values themselves."""
        return "log odds" if self.is_chance else {"root": "square roots", "log": "logs"}.get(self.transform)

    def worth(self, weights: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Of rows whose cells have these total weights, as a number of independent observations."""
        return weights / np.maximum(self.discount[0] + self.discount[1] * totals, 1e-300)

    def numbers(self, values: np.ndarray) -> np.ndarray:
        values = (values - self.offset) / self.unit
        if self.transform == "none":
            return values
        return np.arcsinh(values) if self.transform == "log" else np.sign(values) * np.sqrt(np.abs(values))

    def decoded(self, numbers: np.ndarray) -> np.ndarray:
        if self.transform == "none":
            return self.unit * numbers
        return self.unit * (np.sinh(numbers.clip(-90, 90)) if self.transform == "log" else numbers * np.abs(numbers))

    def moments(self, mean: np.ndarray, std: np.ndarray, non_negative: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of a value, from those of its number."""
        if self.is_chance:
            chance = np.interp(mean, self.knots[0], self.knots[1]) if self.knots else mean.clip(0, 1)
            return chance if self.name == "binary" else mean, np.sqrt(chance * (1 - chance))
        if self.transform == "none":
            return self.unit * mean, self.unit * std
        mean = np.maximum(mean, 0) if non_negative else mean
        if self.transform == "root":
            return self.unit * np.copysign(mean**2 + std**2, mean), self.unit * std * np.sqrt(4 * mean**2 + 2 * std**2)
        mean, growth = mean.clip(-90, 90), np.exp(np.minimum(std, _WIDEST_LOG) ** 2)
        variance = (growth - 1) * (growth * np.cosh(2 * mean) + 1) / 2
        return self.unit * np.sinh(mean) * np.sqrt(growth), self.unit * np.sqrt(variance)

    def surprise(self, numbers: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """How many standard deviations each number lies above what was expected."""
        mean, std = self.moments(mean, std, True) if self.is_chance else (mean, std)
        return (numbers - mean) / np.maximum(std, 1e-30)

    def edges(self, mean: np.ndarray, std: np.ndarray, interval: float) -> list[np.ndarray]:
        """The ends of a central interval of a value."""
        if self.is_chance:
            chance = self.moments(mean, std, True)[0]
            return [(chance > (1 + side * interval) / 2).astype(float) for side in (1, -1)]
        reach = NormalDist().inv_cdf((1 + interval) / 2) * std
        return [self.decoded(mean - reach), self.decoded(mean + reach)]

    def __str__(self) -> str:
        return self.name + {"none": "", "root": ", learned as square roots", "log": ", learned as logs"}[self.transform]


def calibrated(kind: Kind, means: np.ndarray, outcomes: np.ndarray, weights: np.ndarray) -> Kind:
    """With a rising map from means, each made without its own reading, to the share of ones."""
    count = int(np.clip(min(weights.sum() / _LEAST_BIN, len(means)), 1, _BINS))
    bins = np.array_split(np.argsort(means), count)
    sizes, *totals = (np.array([(weights * own)[rows].sum() for rows in bins]) for own in (1, means, outcomes))
    centres, shares = np.divide(totals, sizes)
    least = min(_LEAST_CHANCE, 1 / sizes.mean())
    shares = scipy.optimize.isotonic_regression(shares, weights=sizes).x.clip(least, 1 - least)
    ends = [min(centres[0], 0) - 0.25, *centres, max(centres[-1], 1) + 0.25]
    knots = ends, [least / 2, *shares, 1 - least / 2]
    return dataclasses.replace(kind, knots=tuple(tuple(map(float, part)) for part in knots))


def sharpened(kind: Kind, chances: np.ndarray, outcomes: np.ndarray, weights: np.ndarray) -> Kind:
    """With the correction to the log odds that best predicts these held-out outcomes: a line, and a bend at 0."""

    expit, logit = scipy.special.expit, scipy.special.logit

    def basis(odds: np.ndarray) -> np.ndarray:
        return np.stack([odds, np.ones(len(odds)), np.tanh(odds)], 1)

    chances = chances.clip(1e-7, 1 - 1e-7)
    # A heavy cell's observations share the error of its chance, and so say less about the curve than they number.
    excess = weights * (outcomes - chances) ** 2 / (chances * (1 - chances)) - 1
    beyond_one = np.maximum(weights - 1, 0)
    weights = weights / (1 + beyond_one * max(excess[beyond_one > 0].sum() / (beyond_one.sum() + 1e-300), 0))
    odds, change = logit(chances), np.zeros(3)
    for _ in range(10):
        fitted = expit(odds + basis(odds) @ change)
        curvature = (basis(odds).T * weights * fitted * (1 - fitted)) @ basis(odds) + np.diag(_SURE_OF_THE_CURVE)
        slope = basis(odds).T @ (weights * (outcomes - fitted)) - change * _SURE_OF_THE_CURVE
        change += np.linalg.solve(curvature, slope).clip(-0.25, 0.25)
    odds = np.linspace(-16, 16, 129)
    rises = np.maximum(np.diff(odds + basis(odds) @ change), 0.02).cumsum()
    corrected = np.append(0, rises) - rises[63] + change[1]
    # As a part of every answer, the usual rate keeps each from being certain.
    usual = (outcomes @ weights + 1) / (weights.sum() + 2)
    return dataclasses.replace(
        kind, knots=(tuple(expit(odds)), tuple(expit(corrected) * (1 - _LEAST_CHANCE) + usual * _LEAST_CHANCE))
    )
