"""The task of events: each user's held-out items should come first in a ranking."""

import functools
from collections.abc import Sequence

import numpy as np

from siita_jax.learners.estimator import MODEL, Estimator
from siita_jax.learners.observations import Axes, Observations
from siita_jax.tables.reading import log
from siita_jax.tasks.blend import Blend
from siita_jax.tasks.events import splits
from siita_jax.tasks.events.lookalikes import Lookalikes, pairs_of
from siita_jax.tasks.events.popularity import Lately, Pairs
from siita_jax.tasks.events.rankings import EventJudge
from siita_jax.tasks.events.roles import roles_of
from siita_jax.tasks.known import Past
from siita_jax.tasks.splits import TRAIN, Split, of_cells
from siita_jax.tasks.task import Aids, Foreseeing, Scorer, Task
from siita_jax.tasks.verdict import Foresight, Verdict

_LATEST_KNOWN = 2**16  # Events that an update's simple answers are made from, beside its own users'.
_EVENTS_PER_CASE, _MOST_WORTH = 20, 100  # Few events are hits, so it takes many to tell two rankings apart.
_FAINT = 0.02  # A ratio of smaller NDCGs is chance.


def _happened(rows: Observations, split: Split) -> list[Observations]:
    """The training events, and the held-out ones."""
    return [rows.only((rows.values > 0) & own) for own in (split.part == TRAIN, split.part != TRAIN)]


class EventTask(Task):
    rows_add_up = True

    def _in_words(self, roles: Sequence[int]) -> str:
        return 'the users are "{}", and the items "{}"'.format(*(self.schema.modes[n].name for n in roles))

    def surveyed(self, rows: Observations, periods: Sequence[float] | None = None) -> Axes:
        roles = roles_of(self.schema, self.axes, rows)
        if roles != self.axes.roles and None in self.schema.roles:
            log.info("Guessed that %s. If that is wrong, pass --users and --items.", self._in_words(roles))
        return self.axes._replace(roles=roles)

    def described(self, estimator: Estimator) -> list[str]:
        return [f"roles: {self._in_words(self.axes.roles)}"] if self.axes.roles else []

    def split(self, rows: Observations) -> Split | None:
        if self.axes.time is None or len(self.axes.shape) == 2:
            return of_cells(rows.indices, self.seed)
        keys, users = self.axes.keys(rows.indices), rows.indices[:, self.axes.roles[0]]
        return splits.of_latest(users, keys[:, -1], self.seed) or of_cells(keys[:, :-1], self.seed)

    def _simple(self, rows: Observations) -> Lately | Pairs:
        axes = self.axes
        if axes.time and len(axes.shape) == 3:
            return Lately(rows, axes.shape, axes.roles, axes.keys(rows.indices)[:, -1])
        return Pairs(
            rows, axes.shape, [n for n in range(len(axes.shape)) if n != axes.time_mode or len(axes.shape) == 2]
        )

    def judge(self, rows: Observations, given: Observations, split: Split) -> EventJudge:
        train, held = _happened(rows, split)
        return EventJudge(self.axes, train, held, self._simple(train), self.seed, self.effort)

    def aids(self, estimator: Estimator, verdict: Verdict | None, past: Past) -> Aids:
        simple = self._simple(past.rows) if verdict and verdict.blend.knots else None
        if not (verdict and (ridge := verdict.ridge)):
            return Aids(simple)
        had = pairs_of(past.rows, self.axes.shape, list(ridge.pair))
        return Aids(simple, lookalikes=Lookalikes(ridge, had, self.axes.side[ridge.pair[1]]))

    def scorer(
        self, estimator: Estimator, blend: Blend, aids: Aids, rows: Sequence[np.ndarray], along: int
    ) -> Scorer | None:
        if (own := estimator.scorer(rows, along)) is None:
            return None
        weights = blend.knots[0].weights if aids.simple else {MODEL: 1.0}
        parts = [(w, own if name == MODEL else aids.simple.scorer(name, rows, along)) for name, w in weights.items()]

        def leaning(queries: slice, block: slice) -> np.ndarray:
            return functools.reduce(np.add, (weight * part(queries, block) for weight, part in parts))

        return aids.lookalikes.scorer(leaning, rows, along, self.axes.side) if aids.lookalikes else leaning

    def foreseen(self, model: Foreseeing, past: Past | None, new: Observations, belief: object) -> Foresight | None:
        if past is None or not self.axes.roles:
            return None
        users, known, new = self.axes.roles[0], past.rows, new.only(new.values > 0)
        is_used = np.isin(known.indices[:, users], new.indices[:, users]) | (
            np.arange(known.size, 0, -1) <= _LATEST_KNOWN
        )
        known = known.only(is_used & (known.values > 0))
        if (
            score := EventJudge(self.axes, known, new, self._simple(known), self.seed).score(
                model.scorer, model.favourites
            )
        ) is None:
            return None
        shortfall = np.log((score.simple + _FAINT) / (score.model + _FAINT))
        return Foresight(
            score._replace(task="new events"), min(new.size / _EVENTS_PER_CASE, _MOST_WORTH), float(shortfall)
        )
