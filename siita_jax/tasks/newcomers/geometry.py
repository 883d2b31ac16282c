"""The Gaussian process over a mode's ids, and the weights with which known ids then speak for another."""

import functools

import numpy as np
import scipy

from siita_jax.algebra import process, smoothness
from siita_jax.algebra.process import FREE_MEAN, Blocks, Process
from siita_jax.algebra.ranking import top
from siita_jax.algebra.smoothness import COLUMNS, GAUSSIAN, Basis, Kernel, products, scaled, squared_distances
from siita_jax.tables.modes import places
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.relations import LINKS
from siita_jax.tables.modes.schema import Mode

FEW_ANCHORS, MANY_ANCHORS = 128, 512
_NEIGHBOURS = 16
_CELLS_AT_ONCE = 2**22  # Of a matrix of distances.
_BLOCK = 128  # The ids that a process is fitted to.
_USUAL_WIDTH = 0.5  # In typical distances.


class Geometry:
    """Of a mode whose rows have had `counts` entries. The best observed are the `anchors`, which bounds the cost."""

    def __init__(self, mode: Mode, counts: np.ndarray, anchors: int = FEW_ANCHORS) -> None:
        assert mode.attributes is not None
        self.side, self._columns = mode.attributes, 1 + positions(mode.attributes.ids, mode.ids)
        self.has_features = self._columns > 0
        self._rows = self.side.for_rows(mode.ids, len(self.side.features), False)
        counts = np.pad(counts, (0, len(mode.ids) - len(counts)))
        self.known = np.flatnonzero(counts)
        order = np.lexsort((self.known * 2654435761 % 2**32, -counts[self.known], ~self.has_features[self.known]))
        self.anchors, self._best = np.sort(self.known[order[:anchors]]), self.known[order[:anchors]]
        self._is_square = self.side.relation not in (None, LINKS)
        # Later ids' similarities must not move the known ones.
        self.points = self._rows[:, self._columns[self.anchors]] if self._is_square else self._rows
        self._owners = np.zeros(len(self.anchors), int) if self._is_square else self.side.owners

    def _kernel(self, prior: Process) -> Kernel:
        return Kernel(
            prior.variance, prior.power, *(np.take(own, self._owners) for own in (prior.scales, prior.trends))
        )

    @functools.cached_property
    def _similarities(self) -> tuple[np.ndarray, float]:
        """Among the anchors; and what their diagonal needs to make them a covariance."""
        among = ((square := self.points[self.anchors].toarray()) + square.T) / 2
        return among, max(-float(np.linalg.eigvalsh(among)[0]), 0)

    def fitted(self, table: np.ndarray, weights: np.ndarray) -> list[tuple[Process, float]]:
        """The process and the one without features, each with its probability, for a table of contexts × anchors."""
        best = self._best[self.has_features[self._best]]
        if (size := min(len(best), _BLOCK)) < 2:
            return [(Process(), 1.0)]
        # A few contexts say little about each id, so more ids are taken.
        ids = best[: size * max(min(len(best) // size, MANY_ANCHORS // _BLOCK // len(table)), 1)].reshape(-1, size)
        at = np.searchsorted(self.anchors, ids)
        values = (values := table[:, at].swapaxes(0, 1)) - values.mean(2, keepdims=True)
        if not values.any():
            return [(Process(), 1.0)]
        grams = np.stack([self._grams(self.points[own]) for own in ids], 1)
        scatter = values.swapaxes(1, 2) @ values / (len(table) * np.mean(values**2))
        blocks = Blocks(grams, scatter, weights[at] * np.mean(1 / weights))
        if self._is_square:
            given, lift = self._similarities
            blocks = blocks._replace(given=given[at[:, :, None], at[:, None]] + lift * np.eye(size))
        units = places.in_one_unit(self.side.encoders, process.squares_of(grams).mean((1, 2, 3)))
        found, blind, odds = process.fitted(blocks, np.where(units > 1e-200, units, 1), len(table))
        return [(found, share := float(scipy.special.expit(odds))), (blind, 1 - share)]

    def _grams(self, points: scipy.sparse.csr_array) -> np.ndarray:
        """For each column of the side table, the products of its centred features."""
        used = np.unique(points.indices)
        features = (features := points[:, used].toarray()) - features.mean(0)
        columns = (features[:, self._owners[used] == n] for n in range(self.side.groups))
        return np.stack([own @ own.T for own in columns])

    def _covariances(self, prior: Process, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of these rows with the anchors, and with themselves. An id without features is like no other."""
        if not prior.scales:
            return np.zeros((len(rows), len(self.anchors))), np.zeros(len(rows))
        points, anchors, kernel = self.points[rows], self.points[self.anchors], self._kernel(prior)
        found = kernel._replace(trends=0.0)(points, anchors)
        # The trend is about the anchors' centre.
        points, anchors = (scaled(own, np.sqrt(kernel.trends)) for own in (points, anchors))
        centre = anchors.mean(0)
        along, their = points @ centre - centre @ centre / 2, anchors @ centre - centre @ centre / 2
        found += products(points, anchors) - along[:, None] - their
        own = prior.variance + (points * points).sum(1) - 2 * along
        if prior.given:
            found, own = (
                found + prior.given * self.points[rows].toarray(),
                own + prior.given * (1 + self._similarities[1]),
            )
        usual = prior.variance + prior.given + (anchors * anchors).sum(1).mean() - centre @ centre
        is_described = self.has_features[rows]
        return found * np.outer(is_described, self.has_features[self.anchors]), np.where(is_described, own, usual)

    def weights(self, prior: Process, rows: np.ndarray, worth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Kriging: for each row the anchors' weights, and the share of the ids' variance that is left.

        `worth` is the weight of each anchor's values. A row that is an anchor is left out of its own answer.
        """
        among, own = self._covariances(prior, self.anchors)
        noise = prior.noise / (worth * np.mean(1 / worth))
        np.fill_diagonal(among := (among + among.T) / 2, own + prior.own + noise)
        inverse = np.linalg.inv(among + FREE_MEAN)
        place = np.searchsorted(self.anchors, rows).clip(max=len(self.anchors) - 1)
        weights, left = -inverse[place] / inverse[place, place, None], 1 / inverse[place, place] - noise[place]
        weights[np.arange(len(rows)), place] = 0
        if (is_other := self.anchors[place] != rows).any():
            cross, own = self._covariances(prior, rows[is_other])
            weights[is_other] = (cross + FREE_MEAN) @ inverse
            left[is_other] = own + prior.own + FREE_MEAN - (weights[is_other] * (cross + FREE_MEAN)).sum(1)
        weights += (1 - weights.sum(1, keepdims=True)) / len(self.anchors)
        return weights, np.maximum(left, prior.own) + noise.min()

    def _nearness(self, rows: np.ndarray, known: np.ndarray) -> np.ndarray:
        if self.side.relation:
            given = self._rows[rows][:, self._columns[known]].toarray().clip(0)
            return given ** (1 if self.side.relation == LINKS else 4)
        return 1 / (squared_distances(self.points[rows], self.points[known]) + 1e-5)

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

    def basis(self, prior: Process | None) -> Basis | None:
        """What gives a learner this prior. Where none could be fitted, only nearness gets a kernel.

        Links and many sparse features go as they are, since a few columns would lose most of what they say.
        """
        landmarks = smoothness.spread_over(self.known[self.has_features[self.known]])
        if not len(landmarks):
            return None
        if self._is_square:
            return smoothness.given_basis(self._rows[landmarks], self._columns[landmarks])
        if prior is None or not prior.scales:
            return (
                smoothness.kernel_basis(self._rows[landmarks], GAUSSIAN, _USUAL_WIDTH) if self.side.is_smooth else None
            )
        is_sparse = self._rows.shape[1] > COLUMNS and 2 * self._rows.nnz < np.prod(self._rows.shape)
        return None if self.side.relation or is_sparse else Basis.of(self._kernel(prior), self._rows[landmarks])
