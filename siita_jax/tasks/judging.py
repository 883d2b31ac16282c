"""Judging a model of numbers or of yes-or-no values, on each held-out part in turn."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from siita_jax.learners.estimator import MODEL, Belief, Estimator, Training
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.tasks import answering, blend, measures
from siita_jax.tasks.blend import Weights
from siita_jax.tasks.held_out import HeldValues, Means, Outcomes
from siita_jax.tasks.known import Known, Past
from siita_jax.tasks.nearby import NEARBY
from siita_jax.tasks.newcomers import survey
from siita_jax.tasks.newcomers.placing import AVERAGE, Placement
from siita_jax.tasks.splits import CELLS, TRAIN, Split
from siita_jax.tasks.task import Aids, Foreseeing, Task
from siita_jax.tasks.verdict import Foresight, Score

_MOST_JUDGED = 2**13  # Rows, each time that an estimator asks.
_MOST_ASKED = 2**15  # Rows of one part.


class ValueJudge(abc.ABC):
    """`series` numbers the groups of rows that share a scale. The loss is on the held-out cells, in their numbers."""

    def __init__(self, task: Task, rows: Observations, given: Observations, split: Split, series: np.ndarray) -> None:
        self.task, self.rows, self.given, self.split, self.series = task, rows, given, split, series
        self.measure = measures.LOG_LOSS if task.kind.is_chance else measures.RMSE
        held = np.flatnonzero(split.part == CELLS)
        held = held[:: len(held) // _MOST_JUDGED + 1]
        self.held, self.simple_loss = rows.only(held), np.inf
        self._weights = (rows.weights * split.importance)[held] / self.spreads(rows.values)[held] ** 2

    def spreads(self, values: np.ndarray) -> np.ndarray:
        """The standard deviation of each row's series; for a constant one, that of a typical series."""
        series, weights = self.series, self.rows.weights
        counts = np.maximum(np.bincount(series, weights), 1e-300)
        deviations = values - (np.bincount(series, weights * values) / counts)[series]
        found = np.sqrt(np.bincount(series, weights * deviations**2) / counts)
        varies = found > 1e-9 * found.max()
        return np.where(varies, found, np.median(found[varies]) if varies.any() else 1)[series]

    @abc.abstractmethod
    def simple_means(self, known: np.ndarray, places: np.ndarray) -> tuple[Any, Means, Means]:
        """The simple answers from the `known` rows; and what they say of some cells, as numbers and as values."""

    @abc.abstractmethod
    def parts(self, place: np.ndarray, part: np.ndarray) -> list[tuple[str, np.ndarray, Mapping[str, str]]]:
        """For each score: its name, a mask of its rows, and what it calls the simple answers if not by their names."""

    def believed(self, errors: Means, weights: Weights) -> Weights:
        """With as much weight on the model as these held-out errors can justify."""
        return weights

    def unmet(self, held: np.ndarray, ours: np.ndarray, simple: np.ndarray, cases: np.ndarray) -> float:
        """What cases that were not held out might add to the mean loss."""
        return 0.0

    def leaned_on(self, name: str) -> bool:
        """Whether this answer may get a weight."""
        return True

    def loss_of(self, means: np.ndarray) -> float:
        return float(self.measure.losses(self.held.values, means) @ self._weights / (self._weights.sum() + 1e-300))

    def loss(self, estimator: Estimator) -> float:
        return self.loss_of(estimator.predict(self.held, False)[MODEL].mean)

    def _known(self, is_known: np.ndarray) -> Known:
        if not (
            self.task.schema.covariates or self.task.axes.nearby or any(mode.side for mode in self.task.schema.modes)
        ):
            return Known(lambda: self.held)
        return Known(lambda: self.rows.only(is_known), answers=self.task.extras)

    def _values(self, held: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        kind, numbers = (
            self.task.kind,
            self.task.encoding.unscaled(self.rows.indices[held], Belief(numbers, numbers)).mean,
        )
        return numbers.clip(0, 1) if kind.is_chance else kind.decoded(numbers) + kind.offset

    def answered(self, kind: Kind, held: np.ndarray, belief: Belief) -> np.ndarray:
        """As `predict` would give it, within the bounds and the training rows' habits; but at the latest level."""
        task, indices, values = dataclasses.replace(self.task, kind=kind), self.rows.indices[held], self.given.values
        aids = Aids(habits=self.habits(self.split.part == TRAIN))
        found = answering.in_units(task, aids, indices, belief, (values.min(), values.max()))["prediction"]
        factor, offset = task.encoding.to_latest_level(indices)
        return factor * found + offset

    def habits(self, known: np.ndarray) -> Any:
        return None

    def of_new_ids(self, estimator: Estimator) -> list[tuple[Placement, Score]]:
        task, rows, part, found = self.task, self.rows, self.split.part, []
        known = self._known(part == TRAIN)

        def believe(cells: Observations, with_std: bool) -> Belief:
            return estimator.predict(cells, with_std)[MODEL]

        for mode in survey.described_modes(task.schema):
            held = np.flatnonzero((part == CELLS) & (rows.weights > 0))
            asked = rows.only(held)
            if own := survey.surveyed(task.schema, mode, asked, believe, known, task.kind.is_chance, task.effort):
                held, (mean, std) = held[own.places], own.belief
                answers = {name: self._values(held, numbers) for name, numbers in own.simple.items()}
                answers[MODEL] = self.answered(task.kind, held, own.belief)
                name = f'rows of held-out "{task.schema.modes[mode].name}" ids'
                score = self.score(name, held, answers, mean + np.outer([-blend.Z, blend.Z], std), None, own.ids)
                average = self.measure(
                    self.given.values[held], answers[AVERAGE], (rows.weights * self.split.importance)[held]
                )
                found.append((own.placement._replace(worth=1 - score.model / (average + 1e-300)), score))
        return found

    def held_out(self, estimator: Estimator, training: Training) -> HeldValues | None:
        rows, split, known, found = self.rows, self.split, self.split.part == TRAIN, []
        answers = self._known(known).answers  # Made once, since they do not follow the latest readings.
        for is_asked, is_new in split.in_turn():
            if is_new.any():
                estimator, known = estimator.update([rows.only(is_new)], training), known | is_new
            held = np.flatnonzero(is_asked & (rows.weights > 0))
            if len(held) > _MOST_ASKED:
                held = held[split.case[held] * 2654435761 % 1021 < 1021 * _MOST_ASKED / len(held)]
            cells = rows.only(held)
            beliefs = estimator.predict(cells, not self.task.kind.is_chance, estimator.parts)
            simple, means, values = self.simple_means(known, self.task.places(cells.indices))
            extras = {name: answer(cells) for name, answer in answers.items()}
            values |= {name: self._values(held, own.mean) for name, own in extras.items() if name != NEARBY}
            stds = {name: own.std for name, own in (beliefs | extras).items() if own.std is not None}
            means |= {name: own.mean for name, own in (beliefs | extras).items()}
            situation = self.task.situation(simple, cells.indices, split.pattern)
            found.append(Outcomes(held, situation, means, stds, values))
        outcomes = jax.tree.map(lambda *columns: np.concatenate(columns), *found)
        return HeldValues(self, outcomes) if len(outcomes.rows) else None

    def score(
        self, name: str, held: np.ndarray, found: Means, edges: np.ndarray, scales: np.ndarray | None, cases: np.ndarray
    ) -> Score:
        truth, weights = self.given.values[held], (self.rows.weights * self.split.importance)[held]
        plain, scaled = (
            {answer: self.measure(truth, values, weights, own) for answer, values in found.items()}
            for own in (1.0, 1.0 if scales is None else scales)
        )
        best = min((answer for answer in found if answer != MODEL), key=scaled.__getitem__)
        error, power = self.measure.standard_error(truth, found[MODEL], weights, cases), self.measure.power
        low, high = plain[MODEL] * np.exp([-2 * error, 2 * error])
        high = (high ** (1 / power) + self.unmet(held, found[MODEL], found[best], cases)) ** power
        return Score(
            *(name, len(held), self.measure.name, plain[MODEL], plain[best], best),
            None
            if self.task.kind.is_chance or not np.ptp(edges, axis=0).any()
            else measures.coverage(self.rows.values[held], edges[0], edges[1], weights),
            None if scales is None else (scaled[MODEL], scaled[best]),
            error,
            (float(low), float(high)),
        )


def foreseen(task: Task, model: Foreseeing, past: Past | None, new: Observations, belief: Belief) -> Foresight:
    """For values. A model without a memory has no simple answers, but for the mean of its own."""
    kind, simple = dataclasses.replace(task.kind, knots=()), task.simple_answers(past, new.indices) if past else {}
    answers, has_std = model.in_units(new.indices, belief), belief.std.any() or kind.is_chance
    ours, scale = answers["prediction"], np.maximum(answers["std"] if has_std else np.ptp(model.value_range) / 4, 1e-30)
    surprises = kind.surprise(task.encoding.encoded(new).values, *belief) if has_std else (new.values - ours) / scale

    simple = simple or {"the mean answer": np.full(new.size, ours.mean())}

    def loss(values: np.ndarray) -> float:
        """Every series counts alike, and no one row decides."""
        return float(np.log1p(((new.values - values) / scale) ** 2).mean())

    measure, losses = task.measure, {n: loss(v) for n, v in simple.items()}
    best = next(name for name in (*model.favourites, *simple) if name in simple)
    coverage = measures.coverage(surprises, -blend.Z, blend.Z) if has_std and not kind.is_chance else None
    errors = (measure(new.values, values, new.weights) for values in (ours, simple[best]))
    score = Score("new rows", new.size, measure.name, next(errors), next(errors), best, coverage)
    ratio = float(np.median(np.abs(new.values)) / (np.median(np.abs(ours)) + 1e-300))
    return Foresight(score, min(new.size, task.most_worth), loss(ours) - losses[best], surprises, ratio, losses)
