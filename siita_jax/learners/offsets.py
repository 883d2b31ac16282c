"""The simple answers for cells: the mean, and the mean plus an offset for each id."""

import copy
from collections.abc import Collection

import numpy as np

from siita_jax.learners.observations import Observations

MEAN, OFFSETS = "the mean", "an offset for each id"
_ROUNDS = 4  # Of backfitting.


def _at(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Zero for the rows that it lacks."""
    return np.append(table, 0).take(rows, mode="clip")


class Offsets:
    """The mean, plus an offset for each id that is shrunk as far as chance explains its mode's differences."""

    names = (OFFSETS, MEAN)

    def __init__(self, rows: Observations) -> None:
        indices, values, weights = np.asfortranarray(rows.indices, np.intp), rows.values, rows.weights
        self.mean = float(values @ weights / max(weights.sum(), 1e-300))
        counts, left = [np.bincount(index, weights) for index in indices.T], values - self.mean
        self.counts = counts
        self.offsets = [np.zeros(len(count)) for count in counts]
        self._indices, self._weights, self._shrinkage = indices, weights, [0 * count for count in counts]
        self._ratios = np.zeros(len(counts))  # Per mode, the offsets' variance over the noise's.
        cases = min(weights.sum(), np.count_nonzero(weights))  # A heavy row is a mean, and has less noise.
        for _ in range(_ROUNDS):
            for mode, (index, count, offset, shrinkage) in enumerate(
                zip(indices.T, counts, self.offsets, self._shrinkage)
            ):
                weighted = left * weights
                noise = left @ weighted / max(cases - sum(map(np.count_nonzero, self.offsets)) / 2, 1)
                totals = np.bincount(index, weighted) + count * offset
                between = (totals**2 / np.maximum(count, 1e-300)).sum() - noise * np.count_nonzero(count)
                variance = max(between, 0) / max(count.sum(), 1e-300)
                shrinkage[:] = variance / (variance * count + noise + 1e-300)
                self._ratios[mode] = variance / (noise + 1e-12 * variance + 1e-300)
                change = shrinkage * totals - offset
                offset += change
                left -= change.take(index, mode="clip")

    def then(self, rows: Observations) -> "Offsets":
        """With later rows too, at their own cost: the offsets so far are their prior."""
        if not rows.size:
            return self
        later, left = copy.copy(self), rows.values - self.predictions([OFFSETS], rows.indices)[OFFSETS]
        added = [np.bincount(index, rows.weights, len(count)) for index, count in zip(rows.indices.T, self.counts)]
        later.counts = [new + _at(old, np.arange(len(new))) for old, new in zip(self.counts, added)]
        moves = [0 * count for count in added]
        for _ in range(_ROUNDS):
            for index, new, count, move, ratio in zip(rows.indices.T, added, later.counts, moves, self._ratios):
                totals = np.bincount(index, left * rows.weights, len(new)) + new * move
                change = ratio * totals / (ratio * count + 1) - move
                move[:], left = move + change, left - change[index]
        later.offsets = [move + _at(old, np.arange(len(move))) for old, move in zip(self.offsets, moves)]
        return later

    def left_of(self, column: np.ndarray) -> np.ndarray:
        """What offsets that are shrunk in the same way leave of another column of the same rows."""
        left, offsets = column - np.average(column, weights=self._weights), [0 * count for count in self.counts]
        for _ in range(_ROUNDS):
            for index, count, offset, shrinkage in zip(self._indices.T, self.counts, offsets, self._shrinkage):
                change = shrinkage * (np.bincount(index, left * self._weights) + count * offset) - offset
                offset[:], left = offset + change, left - change[index]
        return left

    def predictions(self, names: Collection[str], indices: np.ndarray) -> dict[str, np.ndarray]:
        mean = np.full(len(indices), self.mean)
        return {name: mean + sum(map(_at, self.offsets, indices.T)) if name == OFFSETS else mean for name in names}
