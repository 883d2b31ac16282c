"""The rows that a model has learned, as the answers that are made from them look them up. Each part is made on use."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from siita_jax.learners.estimator import Belief
from siita_jax.learners.observations import Observations
from siita_jax.tables.entries.ledger import mixed

Answer = Callable[[Observations], Belief]


class Past(NamedTuple):
    """The remembered rows, with their values as given. The last `pending` have come since the latest refit.

    What is made from the others may be kept in `made`, which lasts as long as they do. `weighed` gives rows
    the weights that the model's trust leaves them.
    """

    rows: Observations
    pending: int
    made: dict[Any, Any]
    weighed: Callable[[Observations], Observations] = lambda rows: rows


class Known:
    """`rows` gives them as the learner's numbers, and `seen` marks a mode's ids that have ever had an entry."""

    def __init__(
        self,
        rows: Callable[[], Observations],
        seen: Callable[[int], np.ndarray] | None = None,
        answers: Callable[[Observations], dict[str, Answer]] = lambda rows: {},
    ) -> None:
        self._rows, self._seen, self._answers = rows, seen, answers

    @functools.cached_property
    def rows(self) -> Observations:
        return (rows := self._rows()).only(rows.weights > 0)

    @functools.cached_property
    def answers(self) -> dict[str, Answer]:
        """The simple answers that use covariates or side tables."""
        return self._answers(self.rows)

    def counts(self, mode: int, size: int) -> np.ndarray:
        """Of each id's entries. One whose entries have left the memory counts a half."""
        counts = np.bincount(self.rows.indices[:, mode], minlength=size)[:size].astype(float)
        return np.maximum(counts, 0.5 * ~self.is_new(mode, np.arange(size))) if self._seen else counts

    def is_new(self, mode: int, ids: np.ndarray) -> np.ndarray:
        seen = self._seen(mode) if self._seen else np.bincount(self.rows.indices[:, mode]) > 0
        return ~np.append(seen, False).take(ids, mode="clip")

    @functools.cached_property
    def _cells(self) -> tuple[np.ndarray, Observations]:
        """The cells' sorted hashes, and a row for each: the mean of its repeats, or with covariates the first."""
        rows = self.rows
        hashes, first, cell = np.unique(mixed(list(rows.indices.T)), return_index=True, return_inverse=True)
        if rows.covariates.size:
            return hashes, rows.only(first)
        weights = np.bincount(cell, rows.weights)
        return hashes, rows.only(first)._replace(
            values=np.bincount(cell, rows.weights * rows.values) / weights, weights=weights
        )

    def worth(self, mode: int, ids: np.ndarray) -> np.ndarray:
        """The harmonic mean of the weights of each id's cells, which sets the noise of its values."""
        index, weights = self._cells[1].indices[:, mode], self._cells[1].weights
        counts, noise = (np.bincount(index, terms, ids.max() + 1)[ids] for terms in (None, 1 / weights))
        return np.where(counts > 0, counts, 1) / np.where(counts > 0, noise, 1)

    def residuals(
        self, cells: Observations, means: np.ndarray, answer: Callable[[Observations], np.ndarray]
    ) -> np.ndarray:
        """How far each cell's known value lies from the `answer`, which gave these `means`; 0 if it has none."""
        (hashes, rows), wanted = self._cells, mixed(list(cells.indices.T))
        place = np.searchsorted(hashes, wanted).clip(max=len(hashes) - 1)
        own, residuals = np.flatnonzero(hashes[place] == wanted), np.zeros(cells.size)
        if len(own):
            found = rows.only(place[own])
            residuals[own] = found.values - (answer(found) if found.covariates.size else means[own])
        return residuals
