"""How well scores rank each user's held-out items, among those that the user has not had."""

from typing import NamedTuple

import numpy as np
import scipy

_MOST_USERS, _MOST_ITEMS = 1024, 2048


def gains(hits: np.ndarray, wanted: np.ndarray) -> tuple[float, float]:
    """Mean recall and NDCG, from whether each user's top k are hits, and how many items each could have hit."""
    discounts = 1 / np.log2(np.arange(hits.shape[1]) + 2)
    ideal = discounts.cumsum()[np.minimum(wanted, hits.shape[1]) - 1]
    return float((hits.sum(1) / wanted).mean()), float((hits @ discounts / ideal).mean())


def top(scores: np.ndarray, k: int) -> np.ndarray:
    """The columns of each row's highest scores, in order; of equals, the earlier."""
    k = min(k, scores.shape[1])
    rows, columns = np.nonzero(scores >= np.partition(scores, -k, 1)[:, [-k]])
    order = np.lexsort((-scores[rows, columns], rows))
    return columns[order][np.searchsorted(rows, np.arange(len(scores)))[:, None] + np.arange(k)]


class Ranking(NamedTuple):
    """A quick estimate of NDCG@10, from some users and the most popular items."""

    users: np.ndarray
    items: np.ndarray
    had: np.ndarray
    held: np.ndarray
    wanted: np.ndarray

    @classmethod
    def sampled(cls, had: np.ndarray, held: np.ndarray, seed: int) -> "Ranking":
        """Both are (user, item) pairs."""
        shape = tuple(np.vstack([had, held]).max(0) + 1)
        before, after = (scipy.sparse.csr_array((np.ones(len(p), bool), tuple(p.T)), shape) for p in (had, held))
        users = np.random.default_rng(seed).permutation(np.unique(held[:, 0]))[:_MOST_USERS]
        items = np.argsort(-np.bincount(had[:, 1]), kind="stable")[:_MOST_ITEMS]
        had, held = (matrix[users][:, items].toarray() for matrix in (before, after))
        return cls(users, items, had, held, after[users].sum(1))

    def ndcg(self, scores: np.ndarray) -> float:
        best = top(np.where(self.had, -np.inf, scores), 10)
        return gains(np.take_along_axis(self.held, best, 1), self.wanted)[1] if len(best) else 0.0
