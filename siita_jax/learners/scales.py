"""A centre, a spread and a noise for each id of one mode, such as the measures in a table of samples × measures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

_FEWEST = 5  # Values of an id, to count as evidence.
_ENOUGH_ROWS = 2**18
_WORTH_SCALING = 0.3  # The least gain of log likelihood per value. The factors themselves follow smaller differences.
_OFFSETS_REACH = 10  # In spreads. Centres that lie further apart are too far for a learner's offsets.
_CLIP = 6  # Times the distance from the median that holds three quarters of an id's values.


class Scales(NamedTuple):
    """An id with a spread of 0, or beyond the last, has had no value, and is like any of the others.

    With a `mode` but no spreads, the values stay as they are, and only their errors are judged in each id's own unit.
    """

    mode: int | None = None
    centres: tuple[float, ...] = ()
    spreads: tuple[float, ...] = ()

    def at(self, indices: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        if self.mode is None or not self.spreads:
            return 0.0, 1.0
        table = np.array([(*self.centres, 0), (*self.spreads, 0)])
        centres, spreads = table[:, is_known := table[1] > 0]
        table[:, ~is_known] = [[centres.mean()], [np.sqrt(centres.var() + np.mean(spreads**2))]]
        centre, spread = table.take(indices[:, self.mode], 1, mode="clip")
        return centre, spread

    def extended(self, indices: np.ndarray, numbers: np.ndarray) -> "Scales":
        """With those of the ids that have had no value. An id whose values are all alike is as precise as its peers."""
        known = np.array([self.centres, self.spreads]).reshape(2, -1)
        is_new = np.append(known[1], 0).take(ids := indices[:, self.mode], mode="clip") == 0
        if not is_new.any():
            return self
        ids, counts, centres, spreads = _summary(ids[is_new], numbers[is_new])
        table = np.pad(known, [(0, 0), (0, max(ids.max() + 1 - known.shape[1], 0))])
        table[:, ids] = centres, _shrunk(counts, spreads)
        peers = table[:, table[1] > 0]
        relative = np.median(peers[1] / np.maximum(np.abs(peers[0]), peers[1])) if peers.size else 1
        table[1, ids] = np.where(spreads > 0, table[1, ids], relative * np.where(centres, np.abs(centres), 1))
        return Scales(self.mode, *(tuple(row.tolist()) for row in table))

    def without(self, row: int) -> "Scales":
        return Scales(self.mode, *((*own[:row], *own[row + 1 :]) for own in self[1:]))


def _summary(ids: np.ndarray, numbers: np.ndarray) -> list[np.ndarray]:
    """The distinct ids, and each one's count, mean and standard deviation. Far values are clipped first."""
    number = pl.col("number")
    distance = (number - number.median()).abs()
    reach = _CLIP * distance.filter(distance > 0).quantile(0.75, "lower").fill_null(0)
    clipped = number.clip(number.median() - reach, number.median() + reach)
    found = pl.DataFrame({"id": ids, "number": numbers.astype(float)}).group_by("id")
    found = found.agg(pl.len(), centre=clipped.mean(), spread=clipped.std().fill_null(0) * (reach > 0))  # type: ignore[assignment]
    return [column.to_numpy() for column in found.sort("id")]  # type: ignore[attr-defined]


def _shrunk(counts: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Toward their geometric mean, as far as chance explains their differences. Those that are 0 stay so."""
    if (varies := spreads > 0).sum() < 2:
        return spreads
    logs, by_chance, found = np.log(spreads[varies]), 0.5 / (counts[varies] - 1), spreads.copy()
    between = max(logs.var() - by_chance.mean(), 0)
    found[varies] = np.exp(logs.mean() + (logs - logs.mean()) * between / (between + by_chance))
    return found


def _gain(ids: np.ndarray, numbers: np.ndarray) -> float:
    """Of log likelihood per value, from a spread for each id in place of one for all."""
    _, counts, centres, spreads = _summary(ids, numbers)
    if (is_used := (counts >= _FEWEST) & (spreads > 0)).sum() < 2:
        return 0.0
    counts, centres, spreads = counts[is_used], centres[is_used], _shrunk(counts[is_used], spreads[is_used])
    common = np.average(spreads**2, weights=counts) + centres.var() / _OFFSETS_REACH**2
    return float(counts @ np.log(np.sqrt(common) / spreads) / len(ids))


def mode_of_units(indices: np.ndarray, numbers: np.ndarray, modes: Sequence[int]) -> int | None:
    """The one among these whose ids differ most in their spreads, if that is worth scaling."""
    some = np.random.default_rng(0).integers(len(numbers), size=_ENOUGH_ROWS) if len(numbers) > _ENOUGH_ROWS else ...
    gains = {mode: _gain(indices[:, mode][some], numbers[some]) for mode in modes}
    return max(gains, key=gains.__getitem__) if max(gains.values(), default=0) > _WORTH_SCALING else None


class Noise(NamedTuple):
    """The variance of each id's noise, over the usual one. Later ids have that."""

    mode: int = 0
    variances: tuple[float, ...] = ()

    @classmethod
    def of(cls, mode: int, indices: np.ndarray, squares: np.ndarray) -> "Noise":
        """From expected squared errors. Each id's mean is shrunk as far as chance explains the differences."""
        counts = np.bincount(ids := indices[:, mode])
        means = np.bincount(ids, squares) / np.maximum(counts, 1) / (squares.mean() + 1e-300) + 1e-30
        by_chance = np.var(squares / (squares.mean() + 1e-300) / means[ids]) / np.maximum(counts - 1, 1e-9)
        between = np.average((means - 1) ** 2 - np.minimum(by_chance, 1e3), weights=counts * (counts > 1) + 1e-300)
        if between <= 0:
            return cls()
        variances = 1 + (means - 1) * between / (between + by_chance)
        return cls(mode, tuple((variances * np.mean(1 / variances[ids])).round(4).tolist()))

    def at(self, indices: np.ndarray) -> np.ndarray | float:
        return np.array((*self.variances, 1)).take(indices[:, self.mode], mode="clip") if self.variances else 1.0

    def without(self, row: int) -> "Noise":
        return Noise(self.mode, (*self.variances[:row], *self.variances[row + 1 :]))
