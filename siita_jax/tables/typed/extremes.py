"""What a table's values are like: the kinds that they fit, and those far from all the others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from siita_jax.tables.cells.columns import Column

_MISFITS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "real": (lambda values: np.zeros(len(values), bool), ""),
    "binary": (
        lambda values: ~np.isin(values, (0, 0.5, 1)),
        "is neither 0 nor 1, nor 0.5 for a draw, nor a weighted rate",
    ),
    "count": (lambda values: (values < 0) | (values != np.round(values)), "is not a whole number from 0"),
    "positive": (lambda values: values < 0, "is negative"),
    "implicit": (lambda values: values < 0, "is negative"),
}
KINDS = tuple(_MISFITS)
_EXTREMES = 8  # Kept at each end, so that warnings can name their rows without flooding the screen.
_FEWEST = 10  # Fewer values cannot say what is usual.
_GAUSSIAN_RATIO = 2.44  # Of the 90% and the 50% quantile of the distances from the mean.
DEVIATIONS, _REACH = 40, 10  # With Gaussian values, the second makes a reach of so many standard deviations.


class Extreme(NamedTuple):
    value: float
    place: str


def _are_rates(values: np.ndarray, weights: np.ndarray, is_given: bool) -> np.ndarray:
    """Unless the user says so, a rate is a whole number of yeses over a whole number of trials, to three decimals."""
    yeses = values * weights
    is_whole = (weights % 1 == 0) & (np.abs(yeses - yeses.round()) <= 5e-4 * weights)
    return (values >= 0) & (values <= 1) & (is_whole | is_given)


def kinds_that_fit(
    values: np.ndarray, column: Column | None, given: str | None, weights: np.ndarray | None = None
) -> set[str]:
    misfits = {kind: test(values) for kind, (test, _) in _MISFITS.items()}
    if weights is not None:
        misfits["binary"] &= ~_are_rates(values, weights, given == "binary")
    if column is not None and given is not None and misfits[given].any():
        column.fail(misfits[given], f"{_MISFITS[given][1]}, so it does not fit the kind {given}.")
    return {kind for kind, own in misfits.items() if not own.any()}


def extremes(before: list[Extreme], values: np.ndarray, column: Column) -> list[Extreme]:
    """The few lowest and highest values so far, so that a stray one can be reported with its line."""
    rows = np.arange(len(values))
    if len(rows) > 2 * _EXTREMES:
        rows = np.argpartition(values, [_EXTREMES, -_EXTREMES])[np.r_[:_EXTREMES, -_EXTREMES:0]]
    found = sorted([*before, *(Extreme(float(values[n]), f"{column.place} {column.lines[n]}") for n in rows)])
    return found if len(found) <= 2 * _EXTREMES else found[:_EXTREMES] + found[-_EXTREMES:]


def usual_reach(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each value, its group's median, and a distance from that which even a long tail would hardly reach.

    It extrapolates from the 50% and the 90% quantile of the distances other than 0, so a tenth may be strays. Where
    most distances are 0, the others say little about their tail, and the reach is so much the longer.
    """
    value, size = pl.col("value"), pl.col("value").len()
    distance = (value - value.median()).abs()
    moved = distance.filter(distance > 0)
    middle, high = moved.quantile(0.5, "lower"), moved.quantile(0.9, "lower")
    tail = high * (high / middle).clip(_GAUSSIAN_RATIO) * size / moved.len()
    reach = pl.when(moved.len() > 2).then(tail).otherwise(value.median().abs())
    found = pl.DataFrame({"value": values.astype(float), "group": groups}).select(
        centre=value.median().over("group"),
        reach=pl.when((size >= _FEWEST) & (reach > 0)).then(_REACH * reach).otherwise(np.inf).over("group"),
    )
    return found["centre"].to_numpy(), found["reach"].to_numpy()
