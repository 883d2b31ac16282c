"""What each answer says of the held-out values, and what the check makes of that."""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from siita_jax.learners.estimator import MODEL, Belief
from siita_jax.learners.kinds import Kind
from siita_jax.learners.offsets import OFFSETS
from siita_jax.tasks import blend, measures
from siita_jax.tasks.blend import Blend, Situation
from siita_jax.tasks.verdict import Verdict

if TYPE_CHECKING:
    from siita_jax.tasks.judging import ValueJudge

Means = dict[str, np.ndarray]


class Outcomes(NamedTuple):
    """For the held-out `rows`: each part's and each simple answer's numbers, and the simple answers' `values`."""

    rows: np.ndarray
    situation: Situation
    means: Means
    stds: Means
    values: Means


class HeldValues:
    """`rows` and `given` are the held-out rows, as numbers and as values."""

    def __init__(self, judge: "ValueJudge", outcomes: Outcomes) -> None:
        self.judge, self._outcomes, self._cases = judge, outcomes, judge.split.case[outcomes.rows]
        self.rows, self.given = judge.rows.only(outcomes.rows), judge.given.only(outcomes.rows)
        self._errors = {name: mean - self.rows.values for name, mean in outcomes.means.items() if judge.leaned_on(name)}
        self._noise = blend.noise_of(self.rows.weights, self._errors[MODEL], outcomes.stds[MODEL])

    def _error_scales(self) -> np.ndarray:
        """What the model expects of each series' errors in gaps and in forecasts, so that all count alike.

        The errors themselves would favour whichever answer was lucky in a series with few rows.
        """
        outcomes = self._outcomes
        group = 2 * self.judge.series[outcomes.rows] + (outcomes.situation.place == blend.AHEAD)
        variances = np.bincount(group, outcomes.stds[MODEL] ** 2) / np.maximum(np.bincount(group), 1)
        if not variances.any():
            return np.ones(len(group))
        return np.sqrt(variances[group] + 1e-24 * variances.max())

    def blend(self) -> Blend:
        judge, (held, situation, *_) = self.judge, self._outcomes
        scales = self._error_scales() * self._noise
        scales = scales / np.sqrt(judge.split.importance[held])
        believed = functools.partial(judge.believed, {name: own / self._noise for name, own in self._errors.items()})
        knots = blend.fitted(self._errors, scales, situation, self._cases, believed)
        return Blend(knots, judge.split.pattern)

    def widened(self, mixture: Blend) -> Blend:
        stds = {name: std * self._noise for name, std in self._outcomes.stds.items()}
        return blend.widened(mixture, self._errors, stds, self._outcomes.situation, self._cases)

    def blended(self, mixture: Blend) -> Belief:
        _, situation, means, stds, _ = self._outcomes
        weights = mixture.weights(situation)
        mean = sum((weight * means[name] for name, weight in weights.items()), np.zeros(self.rows.size))
        return Belief(mean, mixture.widths(situation) * blend.mixed_std(weights, stds))

    def verdict(self, mixture: Blend, kind: Kind) -> Verdict:
        judge, outcomes, held = self.judge, self._outcomes, self._outcomes.rows
        ours = judge.answered(kind, held, belief := self.blended(mixture))
        edges = belief.mean + np.outer([-blend.Z, blend.Z], belief.std * self._noise)
        spread, scores = judge.spreads(judge.given.values)[held], []
        in_many_units = np.quantile(spread, 0.98) > measures.DIFFERENT_UNITS * np.quantile(spread, 0.02)
        for name, own, called in judge.parts(outcomes.situation.place, judge.split.part[held]):
            if own.any():
                found = {called.get(answer, answer): values[own] for answer, values in outcomes.values.items()}
                found[MODEL], scales = ours[own], spread[own] if in_many_units else None
                scores.append(judge.score(name, held[own], found, edges[:, own], scales, self._cases[own]))
        # Squares follow the few largest errors, so the absolute ones get a say too.
        errors = [own(self.given.values, ours, scales=spread * self._noise) for own in (measures.RMSE, measures.MAE)]
        answers = belief.mean, outcomes.means.get(OFFSETS, belief.mean)
        blended, plain = (measures.RMSE(self.rows.values, means, self.rows.weights) for means in answers)
        relative_error = (blended / (plain + 1e-300)) ** 2
        return Verdict(judge.given.size, tuple(scores), mixture, relative_error=relative_error, error=math.prod(errors))
