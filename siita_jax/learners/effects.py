"""The effects of covariates that hold for all cells alike: a curve for each number, and a level for each category."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy

from siita_jax.learners import bends as bending
from siita_jax.learners.observations import Observations
from siita_jax.learners.offsets import Offsets

_MOST_LEVELS = 48  # Of a category. The rarer ones have no effect.
_ENOUGH_ROWS, _ENOUGH_FOR_BENDS = 2**17, 2**14
_SLIP = 100  # In standard deviations, the very largest aside. A number so far out, such as 999999, counts as blank.
_RIDGE = 1.0  # In rows.


class Effects(NamedTuple):
    """A covariate with `levels` is a category. Each column of the design has one of the other fields."""

    levels: tuple[tuple[float, ...], ...] = ()
    centres: tuple[float, ...] = ()
    reaches: tuple[float, ...] = ()
    slopes: tuple[float, ...] = ()
    intercept: float = 0.0
    bends: tuple[bending.Bend, ...] = ()

    @classmethod
    def unfitted(cls, rows: Observations, categorical: Sequence[bool], bends: tuple[bending.Bend, ...] = ()) -> Self:
        found = (
            np.unique(column[: None if is_category else 0], return_counts=True)
            for column, is_category in zip(rows.covariates.T, categorical)
        )
        bare = cls(
            tuple(tuple(codes[np.argsort(-counts)][:_MOST_LEVELS].tolist()) for codes, counts in found), bends=bends
        )
        centres, reaches = zip(*map(_centre_and_reach, bare._columns(_some(rows).covariates).T.astype(float)))
        return bare._replace(centres=centres, reaches=reaches)

    def _columns(self, covariates: np.ndarray) -> np.ndarray:
        straight = (x[:, None] == own if own else x for x, own in zip(covariates.T, self.levels))
        return np.column_stack([*straight, *bending.columns(self.bends, covariates)])

    def design(self, covariates: np.ndarray) -> np.ndarray:
        """A blank counts as the mean."""
        columns = self._columns(covariates) - np.array(self.centres)
        return np.where(np.abs(columns) <= self.reaches, columns, 0)

    def of(self, covariates: np.ndarray) -> np.ndarray | float:
        return self.intercept + self.design(covariates) @ self.slopes if self.slopes else 0.0

    def taken_from(self, rows: Observations) -> Observations:
        return rows._replace(values=rows.values - self.of(rows.covariates)) if self.slopes else rows


def _centre_and_reach(column: np.ndarray) -> tuple[float, float]:
    if len(column := column[~np.isnan(column)]) < 2:
        return 0.0, 0.0
    deviations = np.abs(column - np.median(column))
    usual = np.sort(deviations)[: -max(len(column) // 1000, 1)]
    reach = _SLIP * float(np.sqrt((usual**2).mean()) or deviations.max())
    return float(column[deviations <= reach].mean()), reach


def _some(rows: Observations) -> Observations:
    return rows.only(slice(None, None, rows.size // _ENOUGH_ROWS + 1))


def bends_of(rows: Observations, categorical: Sequence[bool]) -> tuple[bending.Bend, ...]:
    """Beside an offset for each id."""
    rows = rows.only(slice(None, None, rows.size // _ENOUGH_FOR_BENDS + 1))
    offsets = Offsets(rows := rows._replace(weights=rows.weights + 1e-300))

    def precision(columns: np.ndarray) -> np.ndarray:
        return np.column_stack(list(map(offsets.left_of, columns.T))) * rows.weights[:, None]

    design = Effects.unfitted(rows, categorical).design(rows.covariates)
    return bending.found(rows.covariates, categorical, design, rows.values, rows.size, precision)


def _solved(design: np.ndarray, instruments: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Shrunk toward 0 by a row's worth of what the fit leaves, so that an exact covariate keeps its slope."""
    weighted, sizes = instruments.T * weights, np.abs(design * (instruments + 1e-3 * design)).mean(0) + 1e-300
    gram, target, ridge = weighted @ design, weighted @ values, _RIDGE
    for _ in range(2):
        slopes = np.linalg.solve(gram / sizes[:, None] + ridge * np.eye(len(sizes)), target / sizes)
        ridge = max(_RIDGE * (values - design @ slopes).var() / (values.var() + 1e-300), 1e-6)
    return slopes


def pooled(rows: Observations, categorical: Sequence[bool], bends: tuple[bending.Bend, ...] = ()) -> Effects:
    """By least squares, with an intercept."""
    effects, rows = Effects.unfitted(rows, categorical, bends), _some(rows)
    design, mean = effects.design(rows.covariates), np.average(rows.values, weights=rows.weights + 1e-300)
    slopes = _solved(design, design, rows.values - mean, rows.weights)
    return effects._replace(slopes=tuple(slopes.tolist()), intercept=float(mean))


def beside_offsets(rows: Observations, categorical: Sequence[bool]) -> Effects:
    """By generalised least squares, with a random offset for each id.

    So the slope of a price is not misled by dear products that happen to sell well.
    """
    effects, rows = pooled(rows, categorical, bends_of(rows, categorical)), _some(rows)
    design, values = effects.design(rows.covariates), rows.values - effects.intercept
    left = rows = rows._replace(weights=rows.weights + 1e-300)
    for _ in range(2):  # The first offsets are of the values: after the pooled slopes they might look needless.
        instruments = np.column_stack(list(map(Offsets(left).left_of, design.T)))
        effects = effects._replace(slopes=tuple(_solved(design, instruments, values, rows.weights).tolist()))
        left = effects.taken_from(rows)
    return effects._replace(intercept=0.0)


def logistic_slopes(design: np.ndarray, rows: Observations, start: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The mode of a logistic regression, under a Gaussian prior around `start`."""
    slopes = start
    for _ in range(12):
        chances = scipy.special.expit(design @ slopes)
        curvature = (design.T * rows.weights * chances * (1 - chances)) @ design + np.diag(precision)
        step = np.linalg.solve(
            curvature, design.T @ (rows.weights * (rows.values - chances)) - precision * (slopes - start)
        )
        slopes = slopes + step / max(np.sqrt(np.mean((design @ step) ** 2)), 1)
    return slopes


def on_log_odds(rows: Observations, categorical: Sequence[bool]) -> Effects:
    """Without their intercept."""
    effects, rows = Effects.unfitted(rows, categorical, bends_of(rows, categorical)), _some(rows)
    design = np.column_stack([np.ones(rows.size), effects.design(rows.covariates)])
    slopes = logistic_slopes(design, rows, np.zeros(design.shape[1]), _RIDGE * (design**2).mean(0) + 1e-300)
    return effects._replace(slopes=tuple(slopes[1:].tolist()))
