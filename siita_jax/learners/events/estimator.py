"""The learners of events on a table: their passes, and the growth of their rank."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
import scipy

from siita_jax import limits
from siita_jax.algebra import similarity
from siita_jax.algebra.draws import Errors
from siita_jax.backend.arrays import float_type
from siita_jax.backend.compilation import finely
from siita_jax.backend.routes import hosted_or_compiled
from siita_jax.learners.base import Learner, embed
from siita_jax.learners.effects import Effects, logistic_slopes, on_log_odds
from siita_jax.learners.estimator import (
    MODEL,
    Belief,
    Choices,
    Components,
    Estimator,
    Training,
    with_rank,
)
from siita_jax.learners.events.learner import FIRST_RANK, NUMBERS_PER_COORDINATE, SHRINKAGES, errors, factors, rewound
from siita_jax.learners.events.members import MEMBERS
from siita_jax.learners.events.step import with_frozen
from siita_jax.learners.layout import checked_side
from siita_jax.learners.observations import Observations
from siita_jax.learners.search import Trial, settled

_LAST_PASSES = 2
_IN_USE = 0.01  # A component's mean square, in log odds.
_SPENT = 0.1  # A share of the mean absolute error.
_REVIVAL = 1.5  # The growth of the stream from one to the next.
_HIGHEST_RANK = 128  # Each doubling costs as much as all before it.
SETTLED = 0.005  # A share of the loss.
MOST_PASSES = 12
_SURE_OF_BOTH = 2.0  # The prior precision of the weights of the factors and of the covariates.

_rewound = hosted_or_compiled(rewound)


class EventEstimator(Estimator):
    members = MEMBERS
    has_std, gains_from_refits, learns_in_one_pass = True, True, False  # A chance implies its own spread.

    def capacity_for(self, rows: int) -> int:
        """Spare rows cost these learners work."""
        return finely(rows)

    def _learner(self, **more: Any) -> Learner:
        return super()._learner(passes=1, **more)

    def started(self, rows: int) -> Self:
        return with_rank(self, self.options.get("rank", FIRST_RANK)).blank()

    def factors(self) -> list[np.ndarray]:
        """Without the core, which is diagonal and may be too large to write out."""
        tables = factors(self.state, checked_side(self.axes.side, self.state.layout))
        return [np.asarray(table)[:rows] for table, rows in zip(tables, self.axes.shape)]

    def seen(self, mode: int) -> np.ndarray:
        return np.asarray(self.state.rows[mode].seen) > 0

    def components(self, mode: int) -> Components:
        factors = [factor[:, -int(np.max(self.options["rank"])) :] for factor in self.factors()]
        return Components(factors[mode], similarity.of_components(factors, mode, self.kind.name == "binary"))

    def passed(self, rows: Observations, training: Training, passes: int = 1, **settings: float) -> Self:
        """More passes over the same rows."""
        state = self.state._replace(**{name: float_type().type(value) for name, value in settings.items()})
        for _ in range(passes):
            state = training.run(self._learner(effort=training.effort), _rewound(state), [rows.entries], self.axes.side)
        return replace(self, state=state)

    def refit(self, rows: Observations, training: Training) -> Self:
        return self.passed(rows, training, _LAST_PASSES)

    @property
    def sizes(self) -> dict[str, Any]:
        return super().sizes | {"frozen": self.state.rows[0].frozen is not None}

    def blank(self, sizes: Mapping[str, Any] | None = None) -> Self:
        bare = super().blank(sizes)
        return replace(bare, state=with_frozen(bare.state)) if sizes and sizes.get("frozen") else bare

    def may_grow(self) -> bool:
        if not self.choices.rank_grows or self.options["rank"] >= _HIGHEST_RANK:
            return False
        numbers = sum(self.state.layout.capacity) * 2 * self.options["rank"] * NUMBERS_PER_COORDINATE
        return 4 * numbers < limits.MOST_GROWN_BYTES

    def doubled(self) -> Self:
        larger = with_rank(self, 2 * self.options["rank"]).blank()
        return replace(larger, state=embed(self.state, larger.state))


@dataclasses.dataclass(frozen=True)
class LogisticChoices(Choices):
    """With covariates, the log odds are their `effects` plus `share` times the learner's."""

    effects: Effects = Effects()  # noqa: RUF009
    share: float = 1.0
    retired: int = 0  # The entries that have left the memory,
    retired_at_revival: int = 0  # and those that had when the unused components were last started again.

    def __post_init__(self) -> None:
        object.__setattr__(self, "effects", Effects(*self.effects))  # A file holds it as a plain tuple.


class Logistic(EventEstimator):
    choices: LogisticChoices
    choices_type, kinds, takes_covariates = LogisticChoices, ("binary",), True

    def _log_odds(self, cells: Observations) -> np.ndarray:
        return scipy.special.logit(super().predict(cells, False)[MODEL].mean.clip(1e-7, 1 - 1e-7))

    def predict(self, cells: Observations, with_std: bool = True, parts: Collection[str] = ()) -> dict[str, Belief]:
        if not self.choices.effects.slopes:
            return super().predict(cells, with_std)
        chance = scipy.special.expit(
            self.choices.share * self._log_odds(cells) + self.choices.effects.of(cells.covariates)
        )
        return {MODEL: Belief(chance, np.sqrt(chance * (1 - chance)))}

    def errors(self, cells: Observations) -> Errors:
        return self._errors_by(errors, cells)

    def _with_effects(self, rows: Observations, held: Observations) -> Self:
        """The factors and the covariates may explain the same thing, so held-out rows weigh the two."""
        effects = on_log_odds(rows, self.axes.categorical)
        design = np.column_stack([self._log_odds(held), effects.of(held.covariates), np.ones(held.size)])
        share, scale, intercept = logistic_slopes(design, held, np.array([1.0, 1.0, 0.0]), np.full(3, _SURE_OF_BOTH))
        effects = effects._replace(
            slopes=tuple((scale * np.array(effects.slopes)).tolist()), intercept=float(intercept)
        )
        return replace(self, choices=replace(self.choices, effects=effects, share=float(share)))

    def _annealed(self, rows: Observations, training: Training) -> Self:
        return functools.reduce(
            lambda now, shrinkage: now.passed(rows, training, shrinkage=shrinkage), SHRINKAGES, self
        )

    def _unused(self) -> np.ndarray:
        """Of the factors' columns. The first are the offsets."""
        sizes = np.prod([(factor**2).mean(0) for factor in self.factors()], 0)
        return (sizes < _IN_USE) & (np.arange(len(sizes)) >= len(self.axes.shape))

    def _needs_more_components(self, rows: Observations) -> bool:
        has_enough = rows.size >= 4 * np.max(self.options["rank"]) * sum(self.axes.shape)
        return not self._unused().any() and has_enough and self.may_grow()

    def is_spent(self, rows: Observations) -> np.ndarray:
        """Where most answers are plain, as in a table of facts, the few others then fill the memory."""
        surprises = np.abs(rows.values - self.predict(rows, False)[MODEL].mean)
        return surprises < _SPENT * surprises.mean()

    def retired(self, rows: Observations) -> Self:
        choices = replace(self.choices, retired=self.choices.retired + rows.size)
        return replace(super().retired(rows), choices=choices)

    def _revived(self) -> Self:
        """With the unused components as in a state that has learned nothing."""
        is_unused, modes = self._unused(), []
        for rows, fresh in zip(self.state.rows, self.blank(self.sizes).state.rows):
            mean, frozen, line = jax.tree.map(
                lambda old, new: np.where(is_unused, new, old),
                *((own.mean, own.frozen, own.line) for own in (rows, fresh)),
            )
            modes.append(rows._replace(mean=mean, frozen=frozen, line=line))
        choices = replace(self.choices, retired_at_revival=self.choices.retired)
        return replace(self, state=self.state._replace(rows=tuple(modes)), choices=choices)

    def refit(self, rows: Observations, training: Training) -> Self:
        """Past the memory no fit starts afresh, so components that had too few entries get another chance here."""
        now, then = (rows.size + count for count in (self.choices.retired, self.choices.retired_at_revival))
        if now > _REVIVAL * then and self._unused().any():
            self = self._revived()._annealed(rows, training)
        return super().refit(rows, training)

    def fit(self, rows: Observations, training: Training) -> Self:
        fitted = replace(
            self, choices=replace(self.choices, effects=Effects(), retired=0, retired_at_revival=0)
        )._factored(rows, training)
        return (
            fitted._with_effects(rows, training.judge.held if training.judge else rows)
            if self.axes.categorical
            else fitted
        )

    def _factored(self, rows: Observations, training: Training) -> Self:
        fitted, judge = self.blank()._annealed(rows, training), training.judge
        if judge is None:
            return fitted.refit(rows, training)
        best = Trial.of(fitted, judge)
        while best.estimator._needs_more_components(rows):
            if not (larger := Trial.of(best.estimator.doubled()._annealed(rows, training), judge)).beats(best, 0):
                break
            training.note(
                f"The data needed every component, so the rank was raised to {larger.estimator.options['rank']}."
            )
            best = larger
        return settled(
            best, lambda now: now.passed(rows, training), judge, MOST_PASSES * training.effort, SETTLED
        ).estimator
