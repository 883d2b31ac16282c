"""Checking a model of events: how well it ranks the held-out ones, by NDCG@10."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from siita_jax.algebra import ranking
from siita_jax.backend.keys import groups
from siita_jax.backend.threads import in_parallel
from siita_jax.evaluation import simple
from siita_jax.learners.estimator import Estimator, Observations
from siita_jax.model import answering
from siita_jax.model.check.blend import GAP, MODEL, Blend, Knot
from siita_jax.model.check.splits import TRAIN, Split
from siita_jax.model.check.values import Examined
from siita_jax.model.check.verdict import Score

_MOST_QUERIES, _MOST_CANDIDATES = 1024, 4096
_BLOCK = 128  # So many queries' scores stay in the cache.
_MANY_REPEATS = 0.05  # If this share of the held-out events are repeats, those are ranked too.
_LEANINGS = (0.1, 0.3, 0.6, 1.0)
_AS_GOOD = 0.99
_WORTH_LEANING = 1.02  # A smaller gain in NDCG is within the check's noise.


class _Queries(NamedTuple):
    """Some combinations of the other modes' ids, against the most popular rows of mode `along`."""

    along: int
    rows: list[np.ndarray]
    barred: np.ndarray
    hits: np.ndarray
    wanted: np.ndarray
    has_repeats: bool = False

    def ndcg(self, scores: np.ndarray) -> float:
        if not (asks := self.wanted > 0).any():
            return 0.0
        blocks = (slice(first, first + _BLOCK) for first in range(0, len(scores), _BLOCK))
        best = [ranking.top(np.where(self.barred[rows], -np.inf, scores[rows]), 10) for rows in blocks]
        hits = np.take_along_axis(self.hits, np.vstack(best), 1)
        return ranking.gains(hits[asks], self.wanted[asks])[1]


def _queries(estimator: Estimator, train: np.ndarray, held: np.ndarray, along: int) -> list[_Queries]:
    """For the events that are new, and for all if many are not."""
    axes, both = estimator.axes, np.vstack([held, train])
    given = [n for n in range(len(axes.shape)) if n not in (along, axes.time_mode)] or [1 - along]
    query = groups(both[:, given])
    shape = query.max() + 1, axes.shape[along]
    after, before = (
        scipy.sparse.csr_array((np.ones(len(rows), bool), (own, rows[:, along])), shape)
        for rows, own in zip((held, train), np.split(query, [len(held)]))
    )
    distinct, first = np.unique(query[: len(held)], return_index=True)
    known = np.all([np.isin(held[first, n], train[:, n]) for n in given], 0)
    chosen = np.random.default_rng(estimator.seed).permutation(np.flatnonzero(known) if known.any() else len(known))
    distinct, first = distinct[chosen[:_MOST_QUERIES]], first[chosen[:_MOST_QUERIES]]
    counts: Any = np.bincount(both[:, along], np.arange(len(both)) >= len(held), axes.shape[along])
    counts = counts + np.bincount(train[-len(held) :, along], minlength=len(counts)) * len(train) / len(held) * bool(
        axes.time
    )
    items = np.argsort(-counts, kind="stable")[:_MOST_CANDIDATES]
    after, before = after[distinct], before[distinct]
    rows = [items if n == along else held[first, n] for n in range(len(axes.shape))]
    had, hits = before[:, items].toarray(), after[:, items].toarray()
    new, repeats = (after > before).sum(1), after.multiply(before).sum()
    found = [_Queries(along, rows, had, hits & ~had, new)]
    return found + [_Queries(along, rows, np.zeros_like(had), hits, after.sum(1), True)] * bool(
        repeats > _MANY_REPEATS * after.sum()
    )


class Judge:
    """The loss is the reciprocal of the NDCG, or of the geometric mean of several."""

    def __init__(self, estimator: Estimator, rows: Observations, split: Split) -> None:
        happened = rows.values > 0
        train, self.held = (rows.only(happened & own) for own in (split.part == TRAIN, split.part != TRAIN))
        users, items = estimator.axes.users_and_items
        has_context = len(estimator.axes.shape) - bool(estimator.axes.time) > 2
        ways = ((items, users) if has_context else (items,)) if self.held.size and train.size else ()
        self.queries = [own for along in ways for own in _queries(estimator, train.indices, self.held.indices, along)]
        self.answers = answering.simple_answers(estimator, train)
        self.simple = {name: self._scores(functools.partial(self.answers.scorer, name)) for name in self.answers.names}
        self.simple_loss = 1 / max(map(self.ndcg, self.simple.values()))

    def _scores(self, scorer: Callable[..., Any]) -> list[np.ndarray]:
        rows = {own.along: own.rows for own in self.queries}
        found = {along: scorer(own, along)(slice(None), slice(None)) for along, own in rows.items()}
        return [found[own.along] for own in self.queries]

    def ndcg(self, scores: Sequence[np.ndarray]) -> float:
        logs = [np.log(own.ndcg(matrix) + 1e-6) for own, matrix in zip(self.queries, scores)]
        return float(np.exp(np.mean(logs))) if logs else 1e-6

    def without_repeats(self) -> "Judge":
        judge = copy.copy(self)
        judge.queries = [own for own in self.queries if not own.has_repeats]
        return judge if any(own.wanted.any() for own in judge.queries) else self

    def loss(self, estimator: Estimator) -> float:
        return 1 / self.ndcg(self._scores(estimator.scorer))

    def examined(self, estimator: Estimator, is_latest: bool) -> Examined:
        if not self.queries:
            return Examined(estimator.kind, Blend(), (), np.zeros(0))
        own, name = self._scores(estimator.scorer), max(self.simple, key=lambda name: self.ndcg(self.simple[name]))

        def leaning(share: float) -> list[np.ndarray]:
            return [(1 - share) * model + share * plain for model, plain in zip(own, self.simple[name])]

        found = dict(zip(_LEANINGS, in_parallel(lambda share: self.ndcg(leaning(share)), _LEANINGS))) | {
            0.0: _WORTH_LEANING * self.ndcg(own)
        }
        share = max(found, key=found.__getitem__)
        if is_latest:  # The model was tuned on this very slice, and the future will differ from it.
            good_enough = _AS_GOOD * max(found.values()) / _WORTH_LEANING ** (share == 0)
            share = max(other for other in (*_LEANINGS[:-1], share) if found[other] >= good_enough)
        weights = {part: weight for part, weight in ((MODEL, 1 - share), (name, share)) if weight}
        shown, task = self.queries[-1], "of the latest events" if is_latest else "held-out events"
        best = max(self.simple, key=lambda name: shown.ndcg(self.simple[name][-1]))
        figures = shown.ndcg(leaning(share)[-1]), shown.ndcg(self.simple[best][-1])
        is_popularity = best == simple.PAIRS and len(self.queries) == 1
        score = Score(task, self.held.size, "NDCG@10", *figures, "popularity" if is_popularity else best)
        return Examined(estimator.kind, Blend((Knot(GAP, 1.0, weights, 1.0),) * bool(share)), (score,), np.zeros(0))
