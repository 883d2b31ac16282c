"""A Gaussian process with a linear trend and a length for each column, fitted by its evidence.

    cov(x, y) = variance·exp(−r^power) + Σⱼ trendsⱼ·xⱼ·yⱼ + (own + noise/weight)·[x is y],   r² = Σⱼ scalesⱼ·(xⱼ − yⱼ)²

A power of 1 is the rough exponential kernel, and 2 the smooth Gaussian one. The mean is left free.
"""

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
_MOST_STEPS, _HALVINGS, _LONGEST_STEP = 30, 5, 2.0  # The last is in the settings' logs.
_SETTLED = 0.2  # A smaller gain of log posterior ends the search.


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
        self.blocks, self.count, count = blocks, len(units), len(units)
        self.squares, self.identity = squares_of(blocks.grams), np.eye(blocks.scatter.shape[-1])
        self.differences = self.squares.mean((1, 2, 3))
        means, spreads = np.transpose([_VARIANCE, _POWER, _GIVEN, _OWN, _NOISE])
        self.centre = np.concatenate([means, _SCALE[0] - np.log(units), _TREND[0] - np.log(units)])
        common = np.kron(np.diag([_SCALE[1], _TREND[1]]), np.ones((count, 1)))
        self.design = scipy.linalg.block_diag(np.diag(spreads), np.hstack([common, _APART * np.eye(2 * count)]))

    def process(self, scores: np.ndarray) -> Process:
        found, count = np.exp(self.centre + self.design @ scores), self.count
        variance, odds, given, own, noise = found[:5].tolist()
        scales, trends = found[5 : 5 + count], found[5 + count :]
        relevance = self.differences * (trends + 2 * variance * scales / (1 + scales @ self.differences))
        lists = (tuple(column.tolist()) for column in (scales, trends, relevance))
        given *= bool(np.any(self.blocks.given))
        return Process(variance * bool(count), 2 * odds / (1 + odds), given, own + _JITTER, noise, *lists)

    def covariance(self, p: Process) -> np.ndarray:
        own = (p.own + p.noise / self.blocks.weights[..., None]) * self.identity + p.given * self.blocks.given
        near = p.falling(np.tensordot(p.scales, self.squares, 1))
        return FREE_MEAN + own + near + np.tensordot(p.trends, self.blocks.grams, 1)

    def derivatives(self, p: Process) -> Float[np.ndarray, "settings blocks n n"]:
        """Of the covariance, by the settings' logs."""
        near = p.falling(squares := np.tensordot(p.scales, self.squares, 1))
        by_log = -near * squares ** (p.power / 2) * p.power / 2  # By that of r².
        by_power = by_log * np.log(squares + 1e-300) * (1 - p.power / 2)
        noise = p.noise / self.blocks.weights[..., None] * self.identity
        first = np.broadcast_arrays(near, by_power, p.given * self.blocks.given, p.own * self.identity, noise)
        by_scale = self.squares * np.reshape(p.scales, (-1, 1, 1, 1)) * (by_log / (squares + 1e-300))
        return np.concatenate([first, by_scale, self.blocks.grams * np.reshape(p.trends, (-1, 1, 1, 1))])

    def loss(self, scores: np.ndarray, draws: float) -> tuple[float, np.ndarray]:
        """Minus the log posterior, if the scatter is worth so many independent draws; and the covariance's inverse."""
        inverse = np.linalg.inv(covariance := self.covariance(self.process(scores)))
        misfit = np.linalg.slogdet(covariance)[1].sum() + np.vdot(inverse, self.blocks.scatter)
        return float(draws * misfit + scores @ scores) / 2, inverse

    def best(self, scores: np.ndarray, draws: float) -> tuple[np.ndarray, float]:
        """By Fisher scoring. Also returns the log evidence, by Laplace's approximation."""
        loss, inverse = self.loss(scores, draws)
        for _ in range(_MOST_STEPS):
            each = inverse @ self.derivatives(self.process(scores))
            flat, turned = (own.reshape(len(each), -1) for own in (each, each.swapaxes(2, 3)))
            slope = draws / 2 * flat @ (self.identity - self.blocks.scatter @ inverse).ravel() @ self.design + scores
            curvature = draws / 2 * self.design.T @ (flat @ turned.T) @ self.design + np.eye(len(scores))
            step = np.linalg.solve(curvature, -slope)
            step, before = step / max(np.abs(self.design @ step).max() / _LONGEST_STEP, 1), loss
            for tried in scores + 0.5 ** np.arange(_HALVINGS)[:, None] * step:
                if (found := self.loss(tried, draws))[0] < loss:
                    scores, (loss, inverse) = tried, found
                    break
            if before - loss < _SETTLED:
                break
        return scores, -loss - np.linalg.slogdet(curvature)[1] / 2

    def draws(self, covariance: np.ndarray, most: int) -> float:
        """How many independent draws would leave the whitened scatter as uneven as it is (Satterthwaite)."""
        whitened = np.linalg.solve(covariance, self.blocks.scatter)
        unevenness = (whitened * whitened.swapaxes(1, 2)).sum((1, 2)) / (np.trace(whitened, 0, 1, 2) ** 2 + 1e-300)
        return float(np.clip(1 / max(unevenness.mean() - 1 / len(self.identity), 1e-9), 1, most))


def fitted(blocks: Blocks, units: np.ndarray, patterns: int = 1) -> tuple[Process, Process, float]:
    """The likeliest process, the likeliest one that ignores the points, and the log odds of the first.

    Args:
      units: for each column, the squared distance at which it would be expected to matter if it were alone.
      patterns: how many sets of values the scatter is the mean of. They may be alike, and then count as fewer.
    """
    problem = _Problem(blocks, len(units) * np.maximum(units, 1e-100))
    blind = _Problem(blocks._replace(grams=blocks.grams[:0], given=0.0), units[:0])
    draws = problem.draws(problem.identity, patterns)
    scores, evidence = problem.best(np.zeros(problem.design.shape[1]), draws)
    if patterns > 1:
        draws = problem.draws(problem.covariance(problem.process(scores)), patterns)
        scores, evidence = problem.best(scores, draws)
    others, theirs = blind.best(np.zeros(blind.design.shape[1]), draws)
    return problem.process(scores), blind.process(others), evidence - theirs
