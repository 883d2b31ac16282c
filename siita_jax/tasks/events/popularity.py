"""The simple answers for events: what is popular, and what has occurred together.

Their tables have a spare last row in each mode, which stands for every id that is newer than they are.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import scipy

from siita_jax.learners.observations import Observations

LATELY, OWN_FAVOURITES, PAIRS = "what is popular lately", "each user's most frequent", "counts of pairs"
_LATELY = 0.02  # A half-life, as a share of all events.


class Pairs:
    """How often each two ids have occurred together, multiplied over the pairs in a cell. An unseen pair counts as
    its ids' popularity suggests. Scores are powers of that product, on a scale from 0 to about 1."""

    names = (PAIRS,)

    def __init__(self, rows: Observations, shape: Sequence[int], modes: Sequence[int]) -> None:
        indices, self._spare = rows.indices[rows.values > 0], shape
        shape = [size + 1 for size in shape]
        # In single precision, since the check ranks millions of cells at once.
        counts = {n: np.bincount(indices[:, n], minlength=shape[n]).astype(np.float32) for n in modes}
        self._shares = {n: (own + 0.1) / (len(indices) + 1) for n, own in counts.items()}
        self._counts = {
            (a, b): scipy.sparse.csr_array(
                (np.ones(len(indices), np.float32), (indices[:, a], indices[:, b])), (shape[a], shape[b])
            )
            for a in modes
            for b in modes
            if a != b
        }
        self._typical = float(np.median(self._logs(indices[:: len(indices) // 2**10 + 1]))) if len(indices) else 0.0

    def _log(self, counts: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.log(counts + np.sqrt(first * second))

    def _logs(self, indices: np.ndarray) -> np.ndarray:
        pairs = [(a, b, counts) for (a, b), counts in self._counts.items() if a < b]
        shares = {n: share[indices[:, n]] for n, share in self._shares.items()}
        logs = [self._log(counts[indices[:, a], indices[:, b]], shares[a], shares[b]) for a, b, counts in pairs]
        return sum(logs, np.zeros(len(indices))) / max(len(pairs), 1)

    def _squashed(self, logs: np.ndarray) -> np.ndarray:
        return scipy.special.expit(logs - self._typical)

    def predictions(self, names: Collection[str], indices: np.ndarray) -> dict[str, np.ndarray]:
        return {PAIRS: self._squashed(self._logs(np.minimum(indices, self._spare))) if len(indices) else np.zeros(0)}

    def scorer(self, name: str, rows: Sequence[np.ndarray], along: int) -> Callable[[slice, slice], np.ndarray]:
        def scores(queries: slice, block: slice) -> np.ndarray:
            own = [np.minimum(index[block if n == along else queries], self._spare[n]) for n, index in enumerate(rows)]
            total = np.zeros((len(own[along - 1]), len(own[along])), np.float32)
            for (a, b), counts in self._counts.items():
                first, second = self._shares[a][own[a]], self._shares[b][own[b]]
                if b == along:
                    total += self._log(counts[own[a]][:, own[b]].toarray(), first[:, None], second)
                elif a < b and a != along:
                    total += self._log(counts[own[a], own[b]], first, second)[:, None]
            return self._squashed(total / max(len(self._counts) // 2, 1))

        return scores


class Lately:
    """For events in time. `pair` has the modes of the users and the items; scores lie between 0 and 1."""

    names = (LATELY, OWN_FAVOURITES)

    def __init__(self, rows: Observations, shape: Sequence[int], pair: Sequence[int], periods: np.ndarray) -> None:
        self._pair, happened, self._spare = list(pair), rows.values > 0, shape
        shape = [size + 1 for size in shape]
        users, items = rows.indices[happened][:, self._pair].T
        _, time, counts = np.unique(periods[happened], return_inverse=True, return_counts=True)
        ages = (len(time) - np.cumsum(counts))[time]
        lately = np.bincount(items, 0.5 ** (ages / max(_LATELY * len(time), 1)) + 1e-6, shape[pair[1]])
        self._popular = np.sqrt(lately / (lately.max() + 1e-300))
        self._own = scipy.sparse.csr_array((np.ones(len(time)), (users, items)), [shape[n] for n in pair]).log1p()
        self._own /= self._own.max() + 1e-300

    def predictions(self, names: Collection[str], indices: np.ndarray) -> dict[str, np.ndarray]:
        return {name: self._predict(name, indices) for name in names}

    def _predict(self, name: str, indices: np.ndarray) -> np.ndarray:
        users, items = np.minimum(indices, self._spare)[:, self._pair].T
        if name == LATELY or not len(indices):
            return self._popular[items]
        return 0.99 * self._own[users, items] + 0.01 * self._popular[items]

    def scorer(self, name: str, rows: Sequence[np.ndarray], along: int) -> Callable[[slice, slice], np.ndarray]:
        def scores(queries: slice, block: slice) -> np.ndarray:
            own = [np.minimum(index[block if n == along else queries], self._spare[n]) for n, index in enumerate(rows)]
            users, items = (own[n] for n in self._pair)
            if along != self._pair[1]:
                cells = np.broadcast_arrays(*(index if n == along else index[:, None] for n, index in enumerate(own)))
                return self._predict(name, np.stack(cells, -1).reshape(-1, len(own))).reshape(cells[0].shape)
            popular = np.tile(self._popular[items], (len(users), 1))
            return popular if name == LATELY else 0.99 * self._own[users][:, items].toarray() + 0.01 * popular

        return scores
