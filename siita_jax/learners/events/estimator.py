"""The learners of events on a table: their passes, and the growth of their rank."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from siita_jax import limits
from siita_jax.algebra import similarity
from siita_jax.backend.arrays import float_type
from siita_jax.backend.compilation import finely
from siita_jax.backend.routes import hosted_or_compiled
from siita_jax.learners.base import Learner, embed
from siita_jax.learners.estimator import Estimator, Observations, Training
from siita_jax.learners.events.learner import CAUTIONS, NUMBERS_PER_COORDINATE, factors, rewound
from siita_jax.learners.events.members import MEMBERS
from siita_jax.learners.layout import checked_side
from siita_jax.learners.search import Trial, settled

_LAST_PASSES = 2
_IN_USE = 0.01  # A component's mean square, in log odds.
_HIGHEST_RANK = 128  # Each doubling costs as much as all before it.
SETTLED = 0.005  # A share of the loss.
MOST_PASSES = 12

_rewound = hosted_or_compiled(rewound)


class Events(Estimator):
    members = MEMBERS
    gains_from_refits, learns_in_one_pass = True, False

    @classmethod
    def default_options(cls, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"rank": super().default_options(method, given)["rank"]}

    @property
    def learner(self) -> Learner:
        return self._learner_for(1)

    def _learner_for(self, share: float, **more: Any) -> Learner:
        """With a share of the usual sweeps."""
        return self.learner_with(passes=1, effort=share * self.effort, **more)

    def restarted(self) -> Self:
        """Spare rows cost these learners work."""
        return self.blank({"capacity": [finely(rows) for rows in self.axes.shape]})

    def factors(self) -> list[np.ndarray]:
        """Without the core, which is diagonal and may be too large to write out."""
        tables = factors(self.state, checked_side(self.axes.side, self.state.layout))
        return [np.asarray(table)[:rows] for table, rows in zip(tables, self.axes.shape)]

    def components(self, mode: int) -> np.ndarray:
        return self.factors()[mode][:, -int(np.max(self.options["rank"])) :]

    def profiles(self, mode: int) -> similarity.Profiles:
        components = list(map(self.components, range(len(self.axes.shape))))
        return similarity.of_components(components, mode, has_offsets=self.kind.name == "binary")

    def passed(
        self, rows: Observations, training: Training, passes: int = 1, share: float = 1, **settings: float
    ) -> Self:
        """More passes over the same rows."""
        state = self.state._replace(**{name: float_type().type(value) for name, value in settings.items()})
        for _ in range(passes):
            state = training.run(self._learner_for(share), _rewound(state), [rows.entries], self.axes.side)
        return self.replace(state=state)

    def refit(self, rows: Observations, training: Training) -> Self:
        return self.passed(rows, training, _LAST_PASSES)

    def finish(self, rows: Observations, unlearned: np.ndarray, training: Training) -> Self:
        return self.refit(rows, training)

    def may_grow(self) -> bool:
        if not self.choices.get("rank_grows") or self.options["rank"] >= _HIGHEST_RANK:
            return False
        numbers = sum(self.state.layout.capacity) * 2 * self.options["rank"] * NUMBERS_PER_COORDINATE
        return 4 * numbers < limits.usable_memory() / 2

    def doubled(self) -> Self:
        larger = self.with_rank(2 * self.options["rank"]).restarted()
        return larger.replace(state=embed(self.state, larger.state))


class Logistic(Events):
    kinds = ("binary",)

    def _annealed(self, rows: Observations, training: Training) -> Self:
        return functools.reduce(lambda now, caution: now.passed(rows, training, caution=caution), CAUTIONS, self)

    def _needs_more_components(self, rows: Observations) -> bool:
        sizes = np.prod([(factor**2).mean(0) for factor in self.factors()], 0)[len(self.axes.shape) :]
        return sizes.min() >= _IN_USE and rows.size >= 4 * len(sizes) * sum(self.axes.shape) and self.may_grow()

    def fit(self, rows: Observations, training: Training) -> Self:
        fitted, judge = self.restarted()._annealed(rows, training), training.judge
        if judge is None:
            return fitted.refit(rows, training)
        best = Trial.of(fitted, judge)
        while best.estimator._needs_more_components(rows):
            if not (larger := Trial.of(best.estimator.doubled()._annealed(rows, training), judge)).beats(best, 0):
                break
            training.note(f"All components are in use, so the rank grows to {larger.estimator.options['rank']}.")
            best = larger
        return settled(
            best, lambda now: now.passed(rows, training), judge, MOST_PASSES * self.effort, SETTLED
        ).estimator
