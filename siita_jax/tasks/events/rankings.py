"""Judging a model of events: how well it ranks the held-out ones, by NDCG@10."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from siita_jax.backend.threads import in_parallel
from siita_jax.learners.estimator import MODEL, Estimator, Training
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Axes, Observations
from siita_jax.learners.search import eased
from siita_jax.tasks.blend import GAP, Blend, Knot
from siita_jax.tasks.events.popularity import PAIRS
from siita_jax.tasks.events.queries import Queries, queries_of
from siita_jax.tasks.verdict import Score, Verdict

_MOST_QUERIES, _MOST_CANDIDATES = 1024, 4096
_MANY_REPEATS = 0.05  # If this share of the held-out events are repeats, those are ranked too.
_LEANINGS = (0.0, 0.1, 0.3, 0.6, 1.0)


def _queries(axes: Axes, train: np.ndarray, held: np.ndarray, along: int, seed: int, most: int) -> Sequence[Queries]:
    """For the events that are new, and for all if many are not. The candidates are the most popular rows."""
    counts: Any = np.bincount(train[:, along], minlength=axes.shape[along])
    if axes.time:
        counts = counts + np.bincount(train[-len(held) :, along], minlength=len(counts)) * len(train) / len(held)
    candidates = np.argsort(-counts, kind="stable")[:_MOST_CANDIDATES]
    given = [n for n in range(len(axes.shape)) if n not in (along, axes.time_mode)] or [1 - along]
    new, every = queries_of(train, held, given, along, candidates, most, seed)
    return (new, every) if new.wanted.sum() < (1 - _MANY_REPEATS) * every.wanted.sum() else (new,)


class EventJudge:
    """The loss is the reciprocal of the NDCG, or of the geometric mean of several."""

    def __init__(
        self, axes: Axes, train: Observations, held: Observations, simple: Any, seed: int, effort: float = 1.0
    ) -> None:
        self.rows, self.held, (users, items), self._is_timed = train, held, axes.roles, axes.time is not None
        has_context = len(axes.shape) - self._is_timed > 2
        ways = ((items, users) if has_context else (items,)) if held.size and train.size else ()
        asking = functools.partial(
            _queries, axes, train.indices, held.indices, seed=seed, most=eased(_MOST_QUERIES, effort)
        )
        self._queries = [own for along in ways for own in asking(along)]
        self._simple = {name: self._scores(functools.partial(simple.scorer, name)) for name in simple.names}
        self.simple_loss = 1 / max(map(self._ndcg, self._simple.values()))

    def _scores(self, scorer: Callable[..., Any]) -> list[np.ndarray]:
        rows = {own.along: own.rows for own in self._queries}
        found = {along: scorer(own, along)(slice(None), slice(None)) for along, own in rows.items()}
        return [found[own.along] for own in self._queries]

    def _ndcg(self, scores: Sequence[np.ndarray]) -> float:
        logs = [np.log(own.gains(matrix.__getitem__)[1] + 1e-6) for own, matrix in zip(self._queries, scores)]
        return float(np.exp(np.mean(logs))) if logs else 1e-6

    def loss(self, estimator: Estimator) -> float:
        return 1 / self._ndcg(self._scores(estimator.scorer))

    def held_out(self, estimator: Estimator, training: Training) -> "HeldEvents | None":
        return HeldEvents(self, self._scores(estimator.scorer)) if self._queries else None

    def _score(self, scores: Sequence[np.ndarray], chosen: str | None = None) -> Score:
        """Beside the `chosen` simple answer, or else the best."""
        answers = self._simple | {MODEL: scores}
        figures = {name: self._queries[-1].gains(own[-1].__getitem__)[1] for name, own in answers.items()}
        best = chosen or max(self._simple, key=figures.__getitem__)
        task = "of the latest events" if self._is_timed else "held-out events"
        called = "popularity" if best == PAIRS and len(self._queries) == 1 else best
        return Score(task, self.held.size, "NDCG@10", figures[MODEL], figures[best], called)

    def score(self, scorer: Callable[..., Any], favourites: Sequence[str]) -> Score | None:
        """None, if nothing can be asked."""
        chosen = next(name for name in (*favourites, *self._simple) if name in self._simple)
        return self._score(self._scores(scorer), chosen) if self._queries else None


class HeldEvents:
    """The model's scores for the judge's queries, which may be blended with those of the best simple answer."""

    def __init__(self, judge: EventJudge, scores: Sequence[np.ndarray]) -> None:
        self._judge, self._scores = judge, scores
        self._name = max(judge._simple, key=lambda name: judge._ndcg(judge._simple[name]))

    def _blended(self, share: float) -> list[np.ndarray]:
        return [(1 - share) * own + share * plain for own, plain in zip(self._scores, self._judge._simple[self._name])]

    def blend(self) -> Blend:
        found = dict(zip(_LEANINGS, in_parallel(lambda share: self._judge._ndcg(self._blended(share)), _LEANINGS)))
        share = max(found, key=found.__getitem__)
        weights = {part: weight for part, weight in ((MODEL, 1 - share), (self._name, share)) if weight}
        return Blend((Knot(GAP, 1.0, weights, 1.0),) if share else ())

    def verdict(self, mixture: Blend, kind: Kind) -> Verdict:
        share = mixture.knots[0].weights[self._name] if mixture.knots else 0.0
        return Verdict(self._judge.rows.size, (self._judge._score(self._blended(share)),), mixture)
