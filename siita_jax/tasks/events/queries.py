"""Held-out events as queries, each of which wants some rows of one mode near the top of its list."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from siita_jax.algebra import ranking
from siita_jax.backend.keys import groups

_CELLS_AT_ONCE = 2**19  # So many scores stay in the cache.


class Queries(NamedTuple):
    """`rows` has the candidates in mode `along`, and each query's id in the others.

    `hits` and `barred` are sparse, queries × candidates. `wanted` also counts the hits that are no candidates.
    """

    along: int
    rows: list[np.ndarray]
    hits: Any
    wanted: np.ndarray
    barred: Any = None

    def gains(self, scores: Callable[[slice], np.ndarray], k: int = 10) -> tuple[float, float]:
        """Recall and NDCG at k, from a function that scores some of the queries against all the candidates."""
        if not (asks := self.wanted > 0).any():
            return 0.0, 0.0
        at_once, hits = _CELLS_AT_ONCE // self.hits.shape[1] + 1, []
        for own in (slice(first, first + at_once) for first in range(0, len(asks), at_once)):
            found = scores(own) if self.barred is None else np.where(self.barred[own].toarray(), -np.inf, scores(own))
            hits.append(np.take_along_axis(self.hits[own].toarray(), ranking.top(found, k), 1))
        return ranking.gains(np.vstack(hits)[asks], self.wanted[asks], k)


def queries_of(
    train: np.ndarray, held: np.ndarray, given: Sequence[int], along: int, candidates: np.ndarray, most: int, seed: int
) -> tuple[Queries, Queries]:
    """For the held-out events that are new, and for all of them.

    A query is a combination of the `given` modes' ids. Those that the training rows know are preferred.
    """
    query = groups(np.vstack([held, train])[:, given])
    shape = query.max() + 1, max(held[:, along].max(), train[:, along].max(), candidates.max()) + 1
    distinct, first = np.unique(query[: len(held)], return_index=True)
    known = np.all([np.isin(held[first, n], train[:, n]) for n in given], 0)
    chosen = np.random.default_rng(seed).permutation(np.flatnonzero(known) if known.any() else len(known))[:most]
    after, before = (
        scipy.sparse.csr_array((np.ones(len(rows), bool), (own, rows[:, along])), shape)[distinct[chosen]]
        for rows, own in zip((held, train), np.split(query, [len(held)]))
    )
    rows, new = [candidates if n == along else index for n, index in enumerate(held[first[chosen]].T)], after > before
    return (
        Queries(along, rows, new[:, candidates], new.sum(1), before[:, candidates]),
        Queries(along, rows, after[:, candidates], after.sum(1)),
    )
