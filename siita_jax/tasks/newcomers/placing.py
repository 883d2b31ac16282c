"""The answer for a new id: a weighted sum of what the known ids have in the same cell.

That is their value where they have one, and else the model's. So it serves every learner, and has no limit of rank.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from siita_jax.algebra.process import Process
from siita_jax.backend.keys import groups
from siita_jax.learners.estimator import MODEL, Belief
from siita_jax.learners.observations import Observations
from siita_jax.tables.entries.ledger import mixed
from siita_jax.tables.modes.schema import Schema
from siita_jax.tasks.known import Known
from siita_jax.tasks.measures import DIFFERENT_UNITS
from siita_jax.tasks.newcomers.geometry import Geometry

Believe = Callable[[Observations, bool], Belief]  # The second argument asks for the standard deviations too.
Mixture = Sequence[tuple[Process, float]]
KRIGING, AVERAGE, NEIGHBOURS = "kriging", "the average id", "the neighbours' weighted mean"
_CELLS_AT_ONCE = 2**20
_DENSE_WASTE = 16  # One matrix product is the quicker even if it gives so many times the wanted cells.
_MOST_SHRINKAGE = 0.6  # The share is itself estimated from a few patterns.
_FEWEST_CONTEXTS = 8


class Placement(NamedTuple):
    """What the check chose for one mode. The known ids' values count as the model's plus `trust` times the rest."""

    mode: int
    anchors: int
    priors: Mixture
    trust: float
    weights: Mapping[str, float]
    width: float  # What the standard deviation is multiplied by.
    shrinkage: tuple[float, float] = (0.0, 0.0)  # By what share the average id moves toward what level.
    worth: float = 0.0  # The share of the average id's error that it saved.


class Panel:
    """What the anchors have in some cells, as a table of contexts × anchors. A context is a cell without this id."""

    def __init__(self, geometry: Geometry, mode: int, cells: Observations, believe: Believe, known: Known) -> None:
        self.geometry, self._mode, self._believe, self._known = geometry, mode, believe, known
        self.ids, self._id = np.unique(cells.indices[:, mode], return_inverse=True)
        _, first, self._context = np.unique(contexts_of(cells, mode), return_index=True, return_inverse=True)
        self._cells, self._contexts = cells, cells.only(first)
        self._worth = known.worth(mode, geometry.anchors)

    def _with_ids(self, cells: Observations, ids: np.ndarray) -> Observations:
        """Each cell once for each id in its row of `ids`."""
        crossed = cells.only(np.arange(cells.size).repeat(ids.shape[-1]))
        crossed.indices[:, self._mode] = np.broadcast_to(ids, (cells.size, ids.shape[-1])).ravel()
        return crossed

    def _means(self, cells: Observations) -> np.ndarray:
        return self._believe(cells, False).mean

    def _had(self, cells: Observations, ids: np.ndarray) -> np.ndarray:
        """The model's means, and the residuals."""
        means = self._means(crossed := self._with_ids(cells, ids))
        return np.reshape([means, self._known.residuals(crossed, means, self._means)], (2, cells.size, -1))

    @functools.cached_property
    def _table(self) -> np.ndarray:
        return self._had(self._contexts, self.geometry.anchors)

    @functools.cached_property
    def _by_cell(self) -> np.ndarray:
        return self._table.take(self._context, 1)

    def kriged(self, priors: Mixture) -> tuple[np.ndarray, np.ndarray]:
        """The weighted means and the weighted residuals, (2, cells); and the share of the variance that is left."""
        each = zip(*(self.geometry.weights(prior, self.ids, self._worth) for prior, _ in priors))
        weights, left = (np.tensordot([share for _, share in priors], found, 1) for found in each)
        if len(self.ids) * self._contexts.size <= _DENSE_WASTE * self._cells.size:
            return (self._table @ weights.T)[:, self._context, self._id], left[self._id]
        return np.einsum("kca,ca->kc", self._by_cell, weights[self._id]), left[self._id]

    @functools.cached_property
    def average(self) -> np.ndarray:
        return self.kriged([(Process(), 1.0)])[0]

    @functools.cached_property
    def neighbours(self) -> np.ndarray:
        ids, weights = (table[self._id] for table in self.geometry.neighbours(self.ids))
        if not ids.size:
            return self.average
        if len(self.geometry.anchors) == len(self.geometry.known):
            had = self._table[:, self._context[:, None], np.searchsorted(self.geometry.anchors, ids)]
        else:
            had = self._had(self._cells, ids)
        return np.where(weights.any(1), (had * weights).sum(2), self.average)

    @functools.cached_property
    def _spreads(self) -> np.ndarray:
        """The size of errors in each context. It is 1, unless the known ids differ far more in some."""
        spreads = self._table.sum(0).std(1)
        low, high = np.quantile(spreads[spreads > 0], [0.1, 0.9]) if spreads.any() else (1, 1)
        return np.maximum(spreads, low) if high > DIFFERENT_UNITS * low else np.ones(len(spreads))

    @property
    def spread(self) -> np.ndarray:
        return self._spreads[self._context]

    def shrinkage(self) -> tuple[float, float]:
        """James and Stein's: the average of a few ids differs between contexts partly by chance."""
        table = self._table.sum(0)
        by_chance, means = (table - table.mean(0)).var(1, ddof=1).mean() / table.shape[1], table.mean(1)
        if len(means) < _FEWEST_CONTEXTS or (self.spread != 1).any():
            return 0.0, 0.0
        return float(min(by_chance / (means.var(ddof=1) + 1e-300), _MOST_SHRINKAGE)), float(means.mean())

    def priors(self) -> Mixture:
        """By the evidence of what the anchors have."""
        return self.geometry.fitted(self._table.sum(0) / self._spreads[:, None], self._worth)

    def std(self, left: np.ndarray) -> np.ndarray:
        """A typical known id's, and the share `left` of how much the known ids differ."""
        some = self.geometry.anchors[:: len(self.geometry.anchors) // 3 + 1]
        own = np.median(self._believe(self._with_ids(self._contexts, some), True).std.reshape(-1, len(some)), 1)
        return np.sqrt(own[self._context] ** 2 + left * self._table[0].var(1)[self._context])

    def within_the_known(self, means: np.ndarray) -> np.ndarray:
        return means.clip(self._table[0].min(1)[self._context], self._table[0].max(1)[self._context])


def contexts_of(cells: Observations, mode: int) -> np.ndarray:
    """A number from 0 for each distinct cell, this mode's id aside."""
    others = np.delete(cells.indices, mode, 1)
    if not cells.covariates.size:
        return groups(others)
    covariates = np.ascontiguousarray(cells.covariates.T + 0.0, float).view(np.uint64)
    return np.unique(mixed([*others.T, *covariates]), return_inverse=True)[1]


def answer(panel: Panel, placement: Placement, own: Belief, with_std: bool, is_chance: bool) -> Belief:
    """`own` is the model's, from its prior."""
    weights, trust = placement.weights, placement.trust
    if weights.keys() == {MODEL}:
        return Belief(own.mean, placement.width * own.std)
    kriged, left = panel.kriged(placement.priors)
    answers = {
        MODEL: lambda: own.mean,
        KRIGING: lambda: [1, trust] @ kriged,
        AVERAGE: lambda: [1, trust] @ panel.average,
        NEIGHBOURS: lambda: [1, trust] @ panel.neighbours,
    }
    mean = sum((weight * answers[name]() for name, weight in weights.items()), np.zeros(len(left)))
    if share := placement.shrinkage[0]:
        mean -= share * ([1, trust] @ panel.average - placement.shrinkage[1])
    std = placement.width * panel.std(left) if with_std else own.std
    return Belief(panel.within_the_known(mean) if is_chance else mean, std)


def placed(believe: Believe, schema: Schema, known: Known, placements: Sequence[Placement], is_chance: bool) -> Believe:
    """`believe`, with other answers for new ids. In a cell with several, each mode's rest on those before."""

    def with_mode(inner: Believe, placement: Placement) -> Believe:
        mode = schema.modes[placement.mode]
        geometry = functools.cache(
            lambda: Geometry(mode, known.counts(placement.mode, len(mode.ids)), placement.anchors)
        )

        def believed(cells: Observations, with_std: bool) -> Belief:
            mean, std = map(np.array, inner(cells, with_std))
            if len(new := np.flatnonzero(known.is_new(placement.mode, cells.indices[:, placement.mode]))):
                piece = contexts_of(cells.only(new), placement.mode) * len(geometry().anchors) // _CELLS_AT_ONCE
                for some in (new[piece == number] for number in range(piece.max() + 1)):
                    panel = Panel(geometry(), placement.mode, cells.only(some), inner, known)
                    mean[some], std[some] = answer(panel, placement, Belief(mean[some], std[some]), with_std, is_chance)
            return Belief(mean, std)

        return believed

    return functools.reduce(with_mode, placements, believe)
