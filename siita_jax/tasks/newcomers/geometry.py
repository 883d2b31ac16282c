"""How alike a mode's ids are under each prior, and the weights with which known ids then speak for another."""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from siita_jax.algebra import smoothness
from siita_jax.algebra.ranking import top
from siita_jax.algebra.smoothness import EXPONENTIAL, GAUSSIAN, LINEAR, Basis, squared_distances
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.relations import LINKS
from siita_jax.tables.modes.schema import Mode

NONE, GIVEN = "none", "given"
FEW_ANCHORS, MANY_ANCHORS = 128, 512
_NEIGHBOURS = 16
_FREE_MEAN = 100.0  # The prior variance of the ids' common level, beside a kernel of about 1.
_CELLS_AT_ONCE = 2**22  # Of a matrix of distances.


class Prior(NamedTuple):
    """An id's values are a Gaussian process over the ids, plus a part of its own with `own` times that variance."""

    form: str = NONE
    width: float = 1.0
    own: float = 0.3

    def __str__(self) -> str:
        names = {NONE: "no prior", LINEAR: "a linear prior", GIVEN: "the given similarities"}
        return names.get(
            self.form, f"{'an' if self.form == EXPONENTIAL else 'a'} {self.form} kernel of width {self.width:g}"
        )


_KERNELS = (*(Prior(EXPONENTIAL, w) for w in (0.3, 1, 3)), *(Prior(GAUSSIAN, w) for w in (0.2, 0.5, 1.2)))


class Geometry:
    """Of a mode whose rows have had `counts` entries. The best observed are the `anchors`, which bounds the cost."""

    def __init__(self, mode: Mode, counts: np.ndarray, anchors: int = FEW_ANCHORS) -> None:
        assert mode.side is not None
        self.side, self._columns = mode.side, 1 + positions(mode.side.ids, mode.ids)
        self.has_features = self._columns > 0
        self._rows = mode.side.for_rows(mode.ids, len(mode.side.features), False)
        counts = np.pad(counts, (0, len(mode.ids) - len(counts)))
        self.known = np.flatnonzero(counts)
        order = np.lexsort((self.known * 2654435761 % 2**32, -counts[self.known], ~self.has_features[self.known]))
        self.anchors = np.sort(self.known[order[:anchors]])
        self._points, self._last_asked = self._rows, (np.zeros(0), np.zeros((0, len(self.anchors))))
        if self.side.relation not in (None, LINKS):  # Later ids' columns must not move the known ones.
            self._points = self._rows[:, self._columns[self.anchors]]

    @property
    def priors(self) -> list[Prior]:
        return [Prior(LINEAR), *[Prior(GIVEN)] * bool(self.side.relation not in (None, LINKS)), *_KERNELS]

    @functools.cached_property
    def _squares(self) -> np.ndarray:
        return squared_distances(self._points[self.anchors], self._points[self.anchors])

    @functools.cached_property
    def _typical(self) -> float:
        return smoothness.typical_distance(self._squares)

    def _squares_from(self, rows: np.ndarray) -> np.ndarray:
        """A search asks about the same rows for each prior."""
        if not np.array_equal((last := self._last_asked)[0], rows):
            last = self._last_asked = rows, squared_distances(self._points[rows], self._points[self.anchors])
        return last[1]

    def kernel(self, prior: Prior, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of these rows with the anchors, and with themselves. An id without features is like no other."""
        squares = self._squares if rows is self.anchors else self._squares_from(rows)
        if prior.form == LINEAR:  # Products about the anchors' centre, from the distances.
            spread, means = self._squares.mean() / 2 + 1e-300, squares.mean(1)
            found = (means[:, None] + self._squares.mean(0) - squares - 2 * spread) / (2 * spread)
            own = means / spread - 1
        elif prior.form == GIVEN:
            found, own = self._points[rows].toarray(), np.ones(len(rows))
        else:
            found, own = smoothness.falling(prior.form, squares, prior.width * self._typical), np.ones(len(rows))
        is_described = self.has_features[rows] & (prior.form != NONE)
        return found * np.outer(is_described, self.has_features[self.anchors]), np.where(is_described, own, 1)

    def _covariance(self, prior: Prior) -> np.ndarray:
        among, own = self.kernel(prior, self.anchors)
        np.fill_diagonal(among := (among + among.T) / 2, own + prior.own)
        return among + _FREE_MEAN

    def log_evidence(self, prior: Prior, patterns: np.ndarray) -> float:
        """Of some independent `patterns` over the anchors, each with a level and a variance of its own."""
        covariance = self._covariance(prior)
        squares = (patterns * np.linalg.solve(covariance, patterns)).sum(0)
        sign, log_determinant = np.linalg.slogdet(covariance)
        if sign <= 0 or (squares <= 0).any():
            return -np.inf
        return float(-((len(patterns) - 1) * np.log(squares) + log_determinant).sum() / 2)

    def weights(self, prior: Prior, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Kriging: for each row the anchors' weights, and the share of an id's variance that is left.

        A row that is an anchor is left out of its own answer.
        """
        inverse = np.linalg.inv(self._covariance(prior))
        place = np.searchsorted(self.anchors, rows).clip(max=len(self.anchors) - 1)
        weights, left = -inverse[place] / inverse[place, place, None], 1 / inverse[place, place]
        weights[np.arange(len(rows)), place] = 0
        if (is_other := self.anchors[place] != rows).any():
            cross, own = self.kernel(prior, rows[is_other])
            weights[is_other] = (cross + _FREE_MEAN) @ inverse
            left[is_other] = own + prior.own + _FREE_MEAN - (weights[is_other] * (cross + _FREE_MEAN)).sum(1)
        weights += (1 - weights.sum(1, keepdims=True)) / len(self.anchors)
        return weights, np.maximum(left, prior.own) / (1 + prior.own)

    def _nearness(self, rows: np.ndarray, known: np.ndarray) -> np.ndarray:
        if self.side.relation:
            given = self._rows[rows][:, self._columns[known]].toarray().clip(0)
            return given ** (1 if self.side.relation == LINKS else 4)
        return 1 / (squared_distances(self._points[rows], self._points[known]) + 1e-6 * self._typical**2)

    def neighbours(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's nearest other known ids, and their weights: the link's, the similarity⁴, or 1/distance².

        The weights add up to 1, or to 0 for an id without neighbours.
        """
        known, found = self.known[self.has_features[self.known]], []
        for some in np.array_split(rows, min(len(rows) * len(known) // _CELLS_AT_ONCE + 1, len(rows))):
            nearness = self._nearness(some, known) * (some[:, None] != known) * self.has_features[some, None]
            best = top(nearness, _NEIGHBOURS)
            found.append((known[best], np.take_along_axis(nearness, best, 1)))
        ids, nearness = map(np.concatenate, zip(*found))
        return ids, nearness / np.maximum(nearness.sum(1, keepdims=True), 1e-300)

    def basis(self, prior: Prior) -> Basis | None:
        """What gives a learner this prior. A linear one takes the features as they are, and so do links."""
        landmarks = smoothness.spread_over(self.known[self.has_features[self.known]])
        if prior.form == NONE or not len(landmarks):
            return Basis(LINEAR, 1.0, scipy.sparse.csr_array((0, 1)), np.zeros((0, 0)))
        if prior.form == GIVEN:
            return smoothness.given_basis(self._rows[landmarks], self._columns[landmarks])
        if self.side.relation == LINKS or (prior.form == LINEAR and not self.side.relation):
            return None
        return smoothness.kernel_basis(self._rows[landmarks], prior.form, prior.width)
