"""A history on the host: the weights that best foretell a table's latest events, and its scores a matrix at a time."""

from collections.abc import Callable

import numpy as np
import scipy

from siita_jax.backend.arrays import hosted
from siita_jax.learners.events import history
from siita_jax.learners.events.history import History, Weights
from siita_jax.learners.search import eased

_MOST_USERS, _MOST_ITEMS = 1024, 4096
_SEEN, _UNSEEN = 96, 160  # The cells of each kind that stand for a user's others.
_RIDGE, _MOST_ROUNDS = 1.0, 50


def _sample(train: np.ndarray, held: np.ndarray, pair: list[int], seed: int, most: int) -> tuple[np.ndarray, ...]:
    """Cells in runs by user: their indices, their user's number, their share of its events, and their chance."""
    (user, item), random = pair, np.random.default_rng(seed)
    counts = np.bincount(train[:, item], minlength=held[:, item].max() + 1)
    items = np.argsort(-counts, kind="stable")[: min(_MOST_ITEMS, np.count_nonzero(counts))]
    held = held[np.isin(held[:, item], items)]
    users, first = np.unique(held[:, user], return_index=True)
    chosen = random.permutation(len(users))[:most]
    shape = max(train[:, user].max(), users.max(initial=0)) + 1, len(counts)
    seen, wanted = (
        scipy.sparse.csr_array((np.ones(len(rows), bool), tuple(rows[:, pair].T)), shape)[users[chosen]][
            :, items
        ].toarray()
        for rows in (train, held)
    )
    usual = _UNSEEN * counts[items] ** 0.75 / (counts[items] ** 0.75).sum()
    chance = np.where(wanted, 1, np.where(seen, _SEEN / np.maximum(seen.sum(1, keepdims=True), 1), usual)).clip(max=1)
    query, place = np.nonzero(random.random(chance.shape) < chance)
    cells = held[first[chosen][query]]
    cells[:, item] = items[place]
    return cells, query, wanted[query, place] / wanted.sum(1)[query], chance[query, place]


def fitted(
    signals_at: Callable[[np.ndarray], np.ndarray],
    train: np.ndarray,
    held: np.ndarray,
    pair: list[int],
    seed: int,
    effort: float,
) -> Weights | None:
    """A softmax regression of each user's held-out items, scaled so that scores lie between about 0 and 1."""
    cells, query, target, chance = _sample(train, held, pair, seed, eased(_MOST_USERS, effort))
    if not len(cells):
        return None
    signals, firsts = signals_at(cells), np.flatnonzero(np.diff(query, prepend=-1))
    offsets, spreads, counts = -np.log(chance, dtype=np.float32), signals.std(0) + 1e-3, np.bincount(query)
    signals = np.asfortranarray(signals / spreads, np.float32)
    wanted = target @ signals

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits = signals @ weights.astype(np.float32) + offsets
        peaks = np.maximum.reduceat(logits, firsts)
        odds = np.exp(logits - peaks.repeat(counts))
        totals = np.add.reduceat(odds, firsts)
        slope = odds / totals.repeat(counts) @ signals - wanted + 2 * _RIDGE * weights
        return (np.log(totals) + peaks).sum(dtype=float) + (_RIDGE * weights - wanted) @ weights, slope

    options = {"maxiter": _MOST_ROUNDS, "ftol": 1e-6}
    weights = scipy.optimize.minimize(loss, np.zeros(len(spreads)), jac=True, method="L-BFGS-B", options=options).x
    low, high = np.quantile(signals @ weights, [0.1, 0.99])
    weights = weights / spreads
    weights[0] -= low
    return history.weights_of((weights / (high - low + 1e-9)).astype(np.float32))


def scorer(
    past: History,
    tastes: Callable[[slice, slice], np.ndarray],
    users: np.ndarray,
    items: np.ndarray,
    factor: np.ndarray,
) -> Callable[[slice, slice], np.ndarray]:
    """`history.score` for some of `users` against some of `items`: a vector, a low-rank product and a sparse matrix."""
    weights, popular = Weights(*map(np.asarray, past.weights)), hosted(history.popularity)(past)
    of_items = (popular @ weights.popular + weights.constant)[items]
    if past.pairs is None or past.recent is None:
        return lambda some, block: weights.taste * tastes(some, block) + of_items[block]
    leanings = np.einsum("ulr,l->ur", hosted(history.directions)(np.asarray(past.recent)[users]), weights.near)
    directions, keys = (
        hosted(history.known_directions)(past, items, factor[items]),
        np.asarray(past.pairs.keys)[: past.pairs.count],
    )
    counts = np.asarray(past.pairs.rows)[: len(keys)]
    bonus = (
        hosted(history.repeats)(counts) @ weights.again + (popular @ weights.popular_if_seen + weights.seen)[keys[:, 1]]
    )
    seen = scipy.sparse.csr_array((bonus, tuple(keys.T)), (len(past.recent), len(popular)))

    def scores(some: slice, block: slice) -> np.ndarray:
        taste, own = tastes(some, block), seen[users[some]][:, items[block]].tocoo()
        found = leanings[some] @ directions[block].T + of_items[block]
        found[own.coords] += own.data + weights.taste_if_seen * taste[own.coords]
        return found + weights.taste * taste

    return scores
