"""A Gaussian process with a linear trend and a length for each column, fitted by its evidence.

    cov(x, y) = variance·exp(−r^power) + Σⱼ trendsⱼ·xⱼ·yⱼ + (own + noise/weight)·[x is y],   r² = Σⱼ scalesⱼ·(xⱼ − yⱼ)²

A power of 1 is the rough exponential kernel, and 2 the smooth Gaussian one. The mean is left free.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

FREE_MEAN = 100.0  # The prior variance of the mean, for values with a variance of about 1.
# The priors of the settings' logs, as a mean and a standard deviation. The power's is on the logit of its half.
_VARIANCE, _POWER, _GIVEN, _OWN, _NOISE = (-1.0, 2.0), (1.0, 1.5), (-1.0, 2.0), (-2.0, 2.0), (-3.0, 2.0)
_SCALE, _TREND = (0.0, 2.0), (-1.0, 2.0)  # Of all the columns together.
_APART = 1.5  # How far one column's may be from those.
_JITTER = 1e-6  # Points may coincide.
_MOST_STEPS, _SETTLED = 60, 1e-4


class Process(NamedTuple):
    """`given` multiplies a table of similarities, and `relevance` says how much each column adds to differences."""

    variance: float = 0.0
    power: float = 1.0
    given: float = 0.0
    own: float = 1.0
    noise: float = 0.0
    scales: tuple[float, ...] = ()
    trends: tuple[float, ...] = ()
    relevance: tuple[float, ...] = ()

    def falling(self, squares: np.ndarray) -> np.ndarray:
        """The stationary part, at these values of r²."""
        return self.variance * np.exp(-(squares ** (self.power / 2)))


class Blocks(NamedTuple):
    """Sets of points that are taken to be independent of each other. A column may have several features.

    `grams` has the products of the points' features, and `scatter` the mean products of their centred values.
    """

    grams: Float[np.ndarray, "columns blocks n n"]
    scatter: Float[np.ndarray, "blocks n n"]
    weights: Float[np.ndarray, "blocks n"]
    given: Float[np.ndarray, "blocks n n"] | float = 0.0


def squares_of(grams: np.ndarray) -> np.ndarray:
    """Squared distances, from products."""
    own = np.diagonal(grams, axis1=-2, axis2=-1)
    return np.maximum(own[..., :, None] + own[..., None, :] - 2 * grams, 0)


class _Problem:
    """The settings are standard scores under their priors: five, the two common ones, and two for each column."""

    def __init__(self, blocks: Blocks, units: np.ndarray) -> None:
        self.blocks, self.units, count = blocks, units, len(units)
        self.squares, self.identity = squares_of(blocks.grams), np.eye(blocks.scatter.shape[-1])
        means, spreads = np.transpose([_VARIANCE, _POWER, _GIVEN, _OWN, _NOISE])
        self.centre = np.concatenate([means, _SCALE[0] - np.log(units), _TREND[0] - np.log(units)])
        common = np.kron(np.diag([_SCALE[1], _TREND[1]]), np.ones((count, 1)))
        self.design = scipy.linalg.block_diag(np.diag(spreads), np.hstack([common, _APART * np.eye(2 * count)]))

    def process(self, scores: np.ndarray) -> Process:
        found, count = np.exp((self.centre + self.design @ scores).clip(-300, 300)), len(self.units)
        variance, odds, given, own, noise = found[:5].tolist()
        scales, trends = found[5 : 5 + count], found[5 + count :]
        differences = self.squares.mean((1, 2, 3))
        relevance = differences * (trends + 2 * variance * scales / (1 + scales @ differences))
        lists = (tuple(column.tolist()) for column in (scales, trends, relevance))
        given *= bool(np.any(self.blocks.given))
        return Process(variance * bool(count), 2 * odds / (1 + odds), given, own + _JITTER, noise, *lists)

    def parts(self, p: Process) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """The covariance, its derivatives by the first five settings, and that by r²."""
        squares = np.tensordot(p.scales, self.squares, 1)
        is_apart, logs = squares > 1e-20, np.log(np.maximum(squares, 1e-20)) / 2
        powers = np.exp(p.power * logs) * is_apart
        near = p.variance * np.exp(-powers)
        by_power = -near * powers * logs * p.power * (1 - p.power / 2)
        noise = p.noise / self.blocks.weights[..., None] * self.identity
        slopes = [near, by_power, p.given * self.blocks.given + 0 * near, p.own * self.identity + 0 * near, noise]
        covariance = FREE_MEAN + near + sum(slopes[2:]) + np.tensordot(p.trends, self.blocks.grams, 1)
        return covariance, slopes, -near * powers * p.power / 2 / np.maximum(squares, 1e-20)

    def loss(self, draws: float) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """Minus the log posterior and its gradient, if the scatter is worth so many independent draws."""

        def of(scores: np.ndarray) -> tuple[float, np.ndarray]:
            covariance, slopes, by_square = self.parts(p := self.process(scores))
            whitened = (inverse := np.linalg.inv(covariance)) @ self.blocks.scatter
            misfit = np.linalg.slogdet(covariance)[1].sum() + np.trace(whitened, axis1=1, axis2=2).sum()
            pull = draws / 2 * (inverse - whitened @ inverse)
            by_scale = np.tensordot(self.squares, pull * by_square, 3) * p.scales
            by_trend = np.tensordot(self.blocks.grams, pull, 3) * p.trends
            gradient = np.concatenate([[np.vdot(pull, slope) for slope in slopes], by_scale, by_trend])
            return float(draws * misfit + scores @ scores) / 2, gradient @ self.design + scores

        return of

    def best(self, scores: np.ndarray, draws: float) -> tuple[np.ndarray, float]:
        options = {"maxfun": _MOST_STEPS, "ftol": _SETTLED}
        bounds = [(-6, 6)] * len(scores)
        found = scipy.optimize.minimize(self.loss(draws), scores, (), "L-BFGS-B", True, bounds=bounds, options=options)
        return found.x, float(found.fun)

    def draws(self, covariance: np.ndarray, most: int) -> float:
        """How many independent draws would leave the whitened scatter as uneven as it is (Satterthwaite)."""
        whitened = np.linalg.solve(covariance, self.blocks.scatter)
        unevenness = (whitened * whitened.swapaxes(1, 2)).sum((1, 2)) / (np.trace(whitened, 0, 1, 2) ** 2 + 1e-300)
        return float(np.clip(1 / max(unevenness.mean() - 1 / len(self.identity), 1e-9), 1, most))

    def occam(self, scores: np.ndarray, draws: float) -> float:
        """The log of how much the data has narrowed the settings, each by its own Fisher information."""
        covariance, slopes, by_square = self.parts(p := self.process(scores))
        by_scale = self.squares * by_square * np.reshape(p.scales, (-1, 1, 1, 1))
        by_trend = self.blocks.grams * np.reshape(p.trends, (-1, 1, 1, 1))
        each = np.linalg.inv(covariance) @ np.stack([*slopes, by_scale.sum(0), by_trend.sum(0), *by_scale, *by_trend])
        information = draws / 2 * np.einsum("sbij,sbji->s", each, each) * self.design.max(0, initial=0) ** 2
        return float(np.log1p(information.clip(0)).sum() / 2)


def fitted(blocks: Blocks, units: np.ndarray, patterns: int = 1) -> tuple[Process, Process, float]:
    """The likeliest process, the likeliest one that ignores the points, and the log odds of the first.

    Args:
      units: for each column, the squared distance at which it would be expected to matter if it were alone.
      patterns: how many sets of values the scatter is the mean of. They may be alike, and then count as fewer.
    """
    problem = _Problem(blocks, len(units) * np.maximum(units, 1e-100))
    blind = _Problem(blocks._replace(grams=blocks.grams[:0], given=0.0), units[:0])
    draws = problem.draws(problem.identity, patterns)
    scores, loss = problem.best(np.zeros(problem.design.shape[1]), draws)
    if patterns > 1:
        draws = problem.draws(problem.parts(problem.process(scores))[0], patterns)
        scores, loss = problem.best(scores, draws)
    others, their_loss = blind.best(np.zeros(blind.design.shape[1]), draws)
    odds = their_loss + blind.occam(others, draws) - loss - problem.occam(scores, draws)
    return problem.process(scores), blind.process(others), odds
