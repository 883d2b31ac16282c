"""The learners of events on a table: their passes, the growth of their rank, and the settings of implicit feedback."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from siita_jax import limits
from siita_jax.algebra import similarity
from siita_jax.backend.arrays import float_type
from siita_jax.backend.compilation import finely
from siita_jax.learners.base import Learner, embed
from siita_jax.learners.estimator import Estimator, Observations, Training
from siita_jax.learners.events.learner import CAUTIONS, FIRST_PENALTY, NUMBERS_PER_COORDINATE, factors, rewound
from siita_jax.learners.events.members import MEMBERS
from siita_jax.learners.layout import checked_side
from siita_jax.learners.search import Judge, Trial, climbed, settled

_LAST_PASSES = 2
_IN_USE = 0.01  # A component's mean square, in log odds.
_HIGHEST_RANK = 128  # Each doubling costs as much as all before it.
_ABSENCE_STEP, _PENALTY_STEP, _MOST_STEPS = 2.5, 1.4, 8  # The strides of the search.
_WORTH_A_CHANGE, _SETTLED = 0.02, 0.005  # Shares of the loss. A smaller gain in NDCG is within the check's noise.
_MOST_PASSES = 12
_FEWEST_TO_TUNE = 100  # Held-out events; with fewer, the first settings stay.
_ZEROS_PER_EVENT = 5  # The first weight of all absent cells, where every mode has factors.


class _Events(Estimator):
    members = MEMBERS
    gains_from_refits, learns_in_one_pass = True, False

    @classmethod
    def default_options(cls, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"rank": super().default_options(method, given)["rank"]}

    @property
    def learner(self) -> Learner:
        return self.learner_with(passes=1)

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

    def passed(self, rows: Observations, training: Training, passes: int = 1, **settings: float) -> Self:
        """More passes over the same rows."""
        state = self.state._replace(**{name: float_type().type(value) for name, value in settings.items()})
        for _ in range(passes):
            state = training.run(self.learner, rewound(state), [rows.entries], self.axes.side)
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


class Logistic(_Events):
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
            best, lambda now: now.passed(rows, training), judge, _MOST_PASSES * self.effort, _SETTLED
        ).estimator


class Implicit(_Events):
    kinds = ("implicit",)

    @property
    def learner(self) -> Learner:
        return self.learner_with(passes=1, leading=self._leading)

    @property
    def _leading(self) -> int:
        return self.options.get("leading", self.choices.get("leading", 2))

    def _started(self, rows: Observations, training: Training) -> Self:
        """A component survives only if its singular value passes the penalty, and those of a tiny table are small."""
        penalty = min(FIRST_PENALTY, 0.3 * max(np.bincount(column).max() for column in rows.indices.T) ** 0.5)
        settings = {"penalty": penalty}
        if self._leading > 2:  # Every combination is now a zero, and three factors share each component's size.
            cells = math.prod(sorted(self.axes.shape)[-self._leading :])
            settings = {"penalty": penalty / 5, "absence": min(_ZEROS_PER_EVENT * rows.size / cells, 0.2)}
        settings = {name: self.options.get(name, value) for name, value in settings.items()}
        return self.restarted().passed(rows, training, self._leading, **settings)

    def _tuned(self, rows: Observations, training: Training, judge: Judge) -> Trial:
        """The settings that rank held-out events best. Each trial is one pass that starts from its neighbour."""

        def changed(start: Trial, name: str, factor: float) -> Trial:
            def move(now: Self) -> Self:
                return now.passed(rows, training, 1, **{name: factor * getattr(now.state, name)})

            return climbed(start, move, judge, _MOST_STEPS * (name not in self.options), _WORTH_A_CHANGE)

        best = Trial.of(self._started(rows, training), judge)
        if self._leading > 2:
            best = settled(best, lambda now: now.refit(rows, training), judge, _MOST_PASSES * self.effort, _SETTLED)
        for name, step in (("absence", _ABSENCE_STEP), ("penalty", _PENALTY_STEP)):
            lower = changed(best, name, 1 / step)
            best = changed(best, name, step) if lower is best else lower
        while best.estimator.may_grow() and rows.size > best.estimator.options["rank"] * sum(self.axes.shape):
            larger = changed(Trial.of(best.estimator.doubled().refit(rows, training), judge), "penalty", _PENALTY_STEP)
            if not larger.beats(best, _WORTH_A_CHANGE):
                break
            best = larger
        return best

    def fit(self, rows: Observations, training: Training) -> Self:
        """Modes beyond users and items may be mere contexts, or may have factors of their own."""
        judge, order = training.judge, len(self.axes.shape) - bool(self.axes.time)
        if judge is None or judge.held.size < _FEWEST_TO_TUNE:
            return self.choosing(leading=2)._started(rows, training).refit(rows, training)
        counts = {2} if "leading" in self.options else {2, max(order, 2)}
        trials = [self.choosing(leading=count)._tuned(rows, training, judge) for count in sorted(counts)]
        fitted = min(trials, key=lambda trial: trial.loss).estimator
        rank, absence, penalty = fitted.options["rank"], fitted.state.absence, fitted.state.penalty
        training.note(f"Rank {rank}; an absent cell weighs {absence:.2g}, and the penalty is {penalty:.2g}.")
        return fitted

    def scorer(self, rows: Sequence[np.ndarray], along: int) -> Callable[[slice, slice], np.ndarray]:
        tables = [factor[index] for factor, index in zip(self.factors(), rows)]
        items = tables.pop(along)
        return lambda queries, block: np.prod([f[queries] for f in tables], 0) @ items[block].T
