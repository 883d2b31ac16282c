"""Scores for items that are known only by their features: a ridge regression from features to who has had an item.

The factors hold a few dozen tastes, but a shop has hundreds of kinds of product. This regression has full rank.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from siita_jax.learners.observations import Observations

_MOST_FEATURES = 2**11  # The commonest. The cost grows with the cube.
_DENSE = 0.1  # With more non-zeros, as in embeddings, a dense product is the quicker.
_PIECE = 2**12  # Cells at once; each brings a number for every feature.


class Ridge(NamedTuple):
    """`pair` has the modes of the users and the items, and `penalty` is relative to an item's squared length.

    The line puts the regression on the scale of the model.
    """

    pair: Sequence[int]
    penalty: float
    slope: float = 1.0
    intercept: float = 0.0


def pairs_of(rows: Observations, shape: Sequence[int], pair: Sequence[int]) -> Any:
    """Users × items, with a 1 where something has happened."""
    places = rows.indices[rows.values > 0][:, pair]
    pairs = scipy.sparse.csr_array((np.ones(len(places), bool), tuple(places.T)), [shape[n] for n in pair])
    return pairs.astype(np.float32)


class Lookalikes:
    """`features` has a row for each column of `had`."""

    def __init__(self, ridge: Ridge, had: Any, features: Any) -> None:
        self._ridge, self._pair, self._had = ridge, list(ridge.pair), had
        self._has_rows = [np.append(had.sum(axis) > 0, False) for axis in (1, 0)]
        features = features.multiply(self._has_rows[1][:-1, None]).tocsr()
        counts = (features != 0).sum(0)
        self._columns = np.argsort(-counts, kind="stable")[: min(_MOST_FEATURES, np.count_nonzero(counts))]
        self.design = self._design(features)

    def _design(self, features: Any) -> Any:
        """With a constant, in the rows that have any feature."""
        kept = features[:, self._columns]
        return scipy.sparse.hstack([kept, (abs(kept).sum(1) > 0)[:, None]], "csr", np.float32)

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        if self.design.nnz > _DENSE * np.prod(self.design.shape):
            gram = (dense := self.design.toarray()).T @ dense
        else:
            gram = (self.design.T @ self.design).toarray()
        penalty = self._ridge.penalty * gram.diagonal()[:-1].sum() / gram[-1, -1]
        return scipy.linalg.inv(gram + penalty * np.eye(len(gram), dtype=gram.dtype))

    def slopes(self, sums: Any) -> np.ndarray:
        """From the products of some targets with the `design`, a row for each."""
        return sums @ self._inverse

    def fitted(self, slopes: np.ndarray, features: Any) -> np.ndarray:
        """Targets × items."""
        return self._ridge.intercept + self._ridge.slope * (self._design(features) @ slopes.T).T

    def matrix(self, users: np.ndarray, features: Any) -> np.ndarray:
        return self.fitted(self.slopes(self._had[users] @ self.design), features)

    def _applies(self, users: np.ndarray, items: np.ndarray, features: Any) -> tuple[np.ndarray, np.ndarray]:
        """Which users are known, and which items are new but have a known feature."""
        is_known, is_old = (has.take(rows, mode="clip") for has, rows in zip(self._has_rows, (users, items)))
        return is_known, ~is_old & (abs(features[:, self._columns]).sum(1) > 0)[items]

    def predict(self, scores: np.ndarray, indices: np.ndarray, side: Sequence[Any]) -> np.ndarray:
        """The model's `scores` of some cells, with those of new items replaced."""
        (users, items), features, scores = indices[:, self._pair].T, side[self._pair[1]], scores.copy()
        cells = np.flatnonzero(np.logical_and(*self._applies(users, items, features)))
        for start in range(0, len(cells), _PIECE):
            own = cells[start : start + _PIECE]
            askers, which = np.unique(users[own], return_inverse=True)
            solved = self._design(features[items[own]]) @ self._inverse
            found = (self._had[askers] @ self.design)[which].multiply(solved).sum(1)
            scores[own] = self._ridge.intercept + self._ridge.slope * found
        return scores

    def scorer(
        self, own: Callable[[slice, slice], np.ndarray], rows: Sequence[np.ndarray], along: int, side: Sequence[Any]
    ) -> Callable[[slice, slice], np.ndarray] | None:
        """The scorer `own`, with the scores of new items replaced; or None, if they are not along the items."""
        (users, items), features = (rows[n] for n in self._pair), side[self._pair[1]]
        is_known, is_new = self._applies(users, items, features)
        if not is_new.any():
            return own
        if along != self._pair[1]:
            return None

        def scores(queries: slice, block: slice) -> np.ndarray:
            found, asking, new = own(queries, block), is_known[queries], is_new[block]
            if asking.any() and new.any():
                found[np.ix_(asking, new)] = self.matrix(users[queries][asking], features[items[block][new]])
            return found

        return scores
