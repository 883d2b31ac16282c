"""The answers that take one line to write, and that a model has to beat. Each is made from a table's rows."""

import functools
from collections.abc import Callable, Collection, Sequence

import numpy as np
import scipy

from siita_jax.backend.arrays import hosted
from siita_jax.backend.keys import in_order, search, starts_series
from siita_jax.learners.estimator import Observations

MEAN, OFFSETS = "the mean", "an offset for each id"
LINES, NEIGHBOURS, SERIES_MEAN = "straight lines", "the neighbouring periods", "each series' mean"
USUAL = "the mean of nearby periods"
LATELY, OWN_FAVOURITES = "what is popular lately", "each user's most frequent"
LAST_PERIOD, PAIRS = "the last period", "counts of pairs"
AHEAD = {LINES: "the last value", NEIGHBOURS: LAST_PERIOD}  # What they come to beyond a series' end.
_LATELY = 0.02  # A half-life, as a share of all events.
_ROUNDS = 4  # Of backfitting.
_PERIODS_TRIED = 6  # On each side of a cell.
_FEWEST_RISES, _FEWEST_READINGS = 5, 20  # With fewer, a series might never fall by chance.
_PIECE = 2**16  # Cells at once.
_STEPS = 2**34  # More than any two steps are apart.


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
        for _ in range(_ROUNDS):
            for index, count, offset in zip(indices.T, counts, self.offsets):
                noise = left**2 @ weights / max(weights.sum() - sum(map(np.count_nonzero, self.offsets)) / 2, 1)
                totals = np.bincount(index, left * weights) + count * offset
                between = (totals**2 / np.maximum(count, 1e-300)).sum() - noise * np.count_nonzero(count)
                variance = max(between, 0) / max(count.sum(), 1e-300)
                change = variance * totals / (variance * count + noise + 1e-300) - offset
                offset[:], left = offset + change, left - change[index]

    def predict(self, name: str, indices: np.ndarray) -> np.ndarray:
        offsets = sum(map(_at, self.offsets, indices.T)) if name == OFFSETS else 0
        return np.full(len(indices), self.mean) + offsets

    def predictions(self, names: Collection[str], indices: np.ndarray) -> dict[str, np.ndarray]:
        return {name: self.predict(name, indices) for name in names}


class Neighbours:
    """The readings of series, whose keys are ids and then a step. A series without any gets the mean of all.

    `values` may have a row for each of several forms, such as logs. The answers then do too, and share their searches.
    """

    def __init__(self, keys: np.ndarray, values: np.ndarray, periods: Sequence[float] = ()) -> None:
        order = in_order(keys)
        keys, self.values = keys.take(order, 0), values.take(order, -1)
        firsts = np.flatnonzero(starts_series(keys))
        counts = np.diff(firsts, append=len(keys))
        self._ids, self._origin = keys[firsts, :-1], int(keys[0, -1]) - _STEPS // 2
        self.series, self.steps = np.arange(len(firsts)).repeat(counts), keys[:, -1]
        self._places = self.series * _STEPS + (keys[:, -1].astype(np.int64) - self._origin)
        means = np.add.reduceat(self.values, firsts, -1, float) / counts
        self._means = np.append(means, self.values.mean(-1, keepdims=True), -1)
        self.latest, self.lag = int(keys[:, -1].max()), round(min(periods, default=0))
        self.names = (LINES, *[NEIGHBOURS, USUAL] * bool(periods), SERIES_MEAN)

    @functools.cached_property
    def rises(self) -> np.ndarray:
        """Whether each series never falls; and then False, for a series that it does not have."""
        changes = np.diff(np.atleast_2d(self.values)[0], prepend=0) * (np.diff(self.series, prepend=-1) == 0)
        counts = np.bincount(self.series)
        falls, rises = (np.add.reduceat(terms, counts.cumsum() - counts) for terms in (changes < 0, changes > 0))
        return np.append((falls == 0) & (rises >= _FEWEST_RISES) & (counts > _FEWEST_READINGS), False)

    def series_of(self, keys: np.ndarray) -> np.ndarray:
        """The number of each cell's series, or −1."""
        found = hosted(search)(self._ids, len(self._ids), keys[:, :-1]) - 1
        return np.where((self._ids[found] == keys[:, :-1]).all(1), found, -1).astype(np.int64)

    def _place(self, keys: np.ndarray) -> np.ndarray:
        return self.series_of(keys) * _STEPS + (keys[:, -1].astype(np.int64) - self._origin)

    def around(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The steps to the nearest reading at or before each cell and after it, (2, n), or inf; and their values."""
        place = self._place(keys)
        found = np.searchsorted(self._places, place, "right") - np.array([[1], [0]])
        nearest = self._places.take(found, mode="clip")
        exists = (found >= 0) & (found < len(self._places)) & (nearest // _STEPS == place // _STEPS)
        return np.where(exists, np.abs(nearest - place), np.inf), self.values.take(found, -1, mode="clip")

    def _periods_away(self, keys: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `around`, for each of the nearest few places that are whole periods away: (2, tried, n)."""
        place, sides = self._place(keys), np.array([-1, 1])[:, None, None]
        first = np.maximum(np.ceil(np.nan_to_num(distances, posinf=0) / self.lag), 1).astype(np.int64)
        turns = first[:, None] + np.arange(_PERIODS_TRIED)[:, None]
        wanted = place + sides * turns * self.lag
        found = np.searchsorted(self._places, wanted).clip(max=len(self._places) - 1)
        return np.where(self._places.take(found) == wanted, turns, np.inf), self.values.take(found, -1)

    def predictions(self, names: Collection[str], keys: np.ndarray) -> dict[str, np.ndarray]:
        """Each answer falls back on a simpler one, so they share their work."""
        if len(keys) > _PIECE:
            pieces = [self.predictions(names, part) for part in np.array_split(keys, len(keys) // _PIECE + 1)]
            return {name: np.concatenate([piece[name] for piece in pieces], -1) for name in names}
        found = {SERIES_MEAN: self._means.take(self.series_of(keys), -1)}
        distances, values = self.around(keys)
        lines = found[LINES] = _between(distances, values, found[SERIES_MEAN])
        if not found.keys() >= set(names):
            distances, values = self._periods_away(keys, distances)
            usual = values.reshape(*lines.shape[:-1], 2 * _PERIODS_TRIED, len(keys))
            found[USUAL] = _between(np.concatenate(np.sqrt(distances)), usual, lines)
            nearest = distances.argmin(1)[:, None] == np.arange(_PERIODS_TRIED)[:, None]
            distances, values = distances.min(1), values.sum(-2, where=nearest)
            found[NEIGHBOURS] = _between(distances, values, lines)
            found[LAST_PERIOD] = _between(distances[:1], values[..., :1, :], lines)
        return {name: found[name] for name in names}

    def predict(self, name: str, keys: np.ndarray) -> np.ndarray:
        return self.predictions([name], keys)[name]


def _between(distances: np.ndarray, values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    nearness = 1 / np.maximum(distances, 1e-9)
    total = nearness.sum(0)
    return np.where(total > 0, (nearness * values).sum(-2) / np.maximum(total, 1e-300), otherwise)


class Pairs:
    """How often each two ids have occurred together, multiplied over the pairs in a cell. An unseen pair counts as
    its ids' popularity suggests. Scores are powers of that product, on a scale from 0 to about 1."""

    names = (PAIRS,)

    def __init__(self, rows: Observations, shape: Sequence[int], modes: Sequence[int]) -> None:
        indices, self._modes = rows.indices[rows.values > 0], modes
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

    def predict(self, name: str, indices: np.ndarray) -> np.ndarray:
        return self._squashed(self._logs(indices)) if len(indices) else np.zeros(0)

    def scorer(self, name: str, rows: Sequence[np.ndarray], along: int) -> Callable[[slice, slice], np.ndarray]:
        def scores(queries: slice, block: slice) -> np.ndarray:
            own = [index[block if n == along else queries] for n, index in enumerate(rows)]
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
        self._pair, happened = list(pair), rows.values > 0
        users, items = rows.indices[happened][:, self._pair].T
        _, time, counts = np.unique(periods[happened], return_inverse=True, return_counts=True)
        ages = (len(time) - np.cumsum(counts))[time]
        lately = np.bincount(items, 0.5 ** (ages / max(_LATELY * len(time), 1)) + 1e-6, shape[pair[1]])
        self._popular = np.sqrt(lately / (lately.max() + 1e-300))
        self._own = scipy.sparse.csr_array((np.ones(len(time)), (users, items)), [shape[n] for n in pair]).log1p()
        self._own /= self._own.max() + 1e-300

    def predict(self, name: str, indices: np.ndarray) -> np.ndarray:
        users, items = indices[:, self._pair].T
        if name == LATELY or not len(indices):
            return self._popular[items]
        return 0.99 * self._own[users, items] + 0.01 * self._popular[items]

    def scorer(self, name: str, rows: Sequence[np.ndarray], along: int) -> Callable[[slice, slice], np.ndarray]:
        def scores(queries: slice, block: slice) -> np.ndarray:
            own = [index[block if n == along else queries] for n, index in enumerate(rows)]
            users, items = (own[n] for n in self._pair)
            if along != self._pair[1]:
                cells = np.broadcast_arrays(*(index if n == along else index[:, None] for n, index in enumerate(own)))
                return self.predict(name, np.stack(cells, -1).reshape(-1, len(own))).reshape(cells[0].shape)
            popular = np.tile(self._popular[items], (len(users), 1))
            return popular if name == LATELY else 0.99 * self._own[users][:, items].toarray() + 0.01 * popular

        return scores
