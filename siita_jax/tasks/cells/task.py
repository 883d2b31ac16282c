"""The task of cells: each held-out value is predicted by itself."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from siita_jax.learners.estimator import MODEL, Belief, Estimator
from siita_jax.learners.observations import Observations
from siita_jax.learners.offsets import MEAN, OFFSETS, Offsets
from siita_jax.tables.entries.ledger import mixed
from siita_jax.tables.modes import pairs
from siita_jax.tasks import extras, judging, nearby, splits
from siita_jax.tasks.blend import GAP, Blend, Knot, Situation, Weights, if_proven
from siita_jax.tasks.cells.following import Following, mirrored
from siita_jax.tasks.held_out import Means
from siita_jax.tasks.judging import ValueJudge
from siita_jax.tasks.known import Answer, Past
from siita_jax.tasks.nearby import NEARBY
from siita_jax.tasks.newcomers.placing import Believe
from siita_jax.tasks.splits import CELLS, TRAIN, Pattern, Split
from siita_jax.tasks.stacking import FILTER, Contenders
from siita_jax.tasks.task import Aids, Foreseeing, Task
from siita_jax.tasks.verdict import Foresight, Verdict

_SIMPLE_CHANCES = 1e-3, 1 - 1e-3  # A sum of offsets may leave the range of a probability.
_ENOUGH_TO_TRUST = 300  # Held-out observations.


class CellJudge(ValueJudge):
    def __init__(self, task: Task, rows: Observations, given: Observations, split: Split) -> None:
        mode = task.kind.scales.mode
        super().__init__(task, rows, given, split, np.zeros(rows.size, int) if mode is None else rows.indices[:, mode])
        self._simple = Offsets(rows.only(split.part == TRAIN))
        self.simple_loss = min(map(self.loss_of, self._simple.predictions(Offsets.names, self.held.indices).values()))

    def simple_means(self, known: np.ndarray, places: np.ndarray) -> tuple[Any, Means, Means]:
        kind, means = self.task.kind, self._simple.predictions(Offsets.names, places)
        if kind.transform == "none" or kind.scales.spreads:
            return self._simple, means, {name: self.task.encoding.decoded(places, mean) for name, mean in means.items()}
        return self._simple, means, Offsets(self.given.only(known)).predictions(Offsets.names, places)

    def parts(self, place: np.ndarray, part: np.ndarray) -> list[tuple[str, np.ndarray, Mapping[str, str]]]:
        return [("held-out rows", part == CELLS, {})]

    def believed(self, errors: Means, weights: Weights) -> Weights:
        """A few rows flatter the fit that they have chosen among many, so a gain on them must be clear."""
        if nearby.is_lone(self.task.schema):  # Its estimator is only the mean.
            return {NEARBY: 1.0}
        if len(errors[MODEL]) >= _ENOUGH_TO_TRUST:
            return weights
        if self.held.weights.sum() >= _ENOUGH_TO_TRUST:  # Few cells of many observations each: enough for the model.
            return if_proven(weights, {MODEL: 1}, errors)
        offsets, mean = (extras.LINE_AND_OFFSETS, extras.LINE) if self.task.schema.covariates else Offsets.names
        return if_proven(weights, if_proven({offsets: 1}, {mean: 1}, errors), errors)

    def leaned_on(self, name: str) -> bool:
        """Offsets can stand in for a covariate's effect, but only for ids that they have seen."""
        return not (self.task.schema.covariates and name in Offsets.names)


class CellTask(Task):
    is_followed, most_worth = True, 200

    @property
    def unchecked(self) -> Blend:
        weights = {NEARBY: 1.0} if self.axes.nearby else {MODEL: 0.5, OFFSETS: 0.5}
        return Blend((Knot(GAP, 1.0, weights, 1.0),))

    def _with_swapped(self, rows: Observations) -> Observations:
        values = mirrored(rows.values, self.axes.symmetry, self.kind.is_chance)
        return rows.then(rows._replace(indices=pairs.swapped(self.schema, rows.indices), values=values))

    def merged(self, given: Observations) -> Observations:
        """A symmetric table says as much of the swapped cells. Those that it gives itself keep their own rows."""
        rows = super().merged(given)
        if not self.axes.symmetry:
            return rows
        both = self._with_swapped(rows)
        cells = mixed(list(both.indices.T))
        return both.only(np.append(np.ones(rows.size, bool), ~np.isin(cells[rows.size :], cells[: rows.size])))

    def split(self, rows: Observations) -> Split | None:
        return splits.of_cells(pairs.unordered(self.schema, rows.indices), self.seed)

    def judge(self, rows: Observations, given: Observations, split: Split) -> CellJudge:
        return CellJudge(self, rows, given, split)

    def _offsets(self, past: Past, are_encoded: bool) -> Offsets:
        def prepared(given: Observations) -> Observations:
            return self.encoding.encoded(past.weighed(given)) if are_encoded else past.weighed(given)

        settled, key = (
            past.rows.size - past.pending,
            are_encoded and (self.kind.transform, self.kind.offset, self.kind.scales.spreads) != ("none", 0, ()),
        )
        if key not in past.made:
            past.made[key] = Offsets(prepared(past.rows.only(slice(settled))))
        return past.made[key].then(prepared(past.rows.only(slice(settled, None))))

    def aids(self, estimator: Estimator, verdict: Verdict | None, past: Past) -> Aids:
        if verdict is None or verdict.blend.names.isdisjoint(Offsets.names):
            return Aids()
        return Aids(self._offsets(past, are_encoded=True))

    def extras(self, rows: Observations) -> dict[str, Answer]:
        is_smooth = any(self.axes.features) and not (self.kind.is_chance or self.axes.nearby)
        return super().extras(rows) | (extras.of_side_tables(self.schema, rows) if is_smooth else {})

    def contenders(
        self, believe: Believe, aids: Aids, following: Following | None, cells: Observations, with_std: bool
    ) -> Contenders:
        """Under a symmetry, each answer is the mean of those for both orders."""
        asked = self._with_swapped(cells) if self.axes.symmetry else cells
        answers, band = {MODEL: believe(asked, with_std)}, np.full(asked.size, -1)
        if following:
            answers[FILTER], band = following.believed(self.schema, asked)
            answers[MEAN] = Belief(np.full(asked.size, following.mean), None)  # type: ignore[arg-type]
        if not self.axes.symmetry:
            return Contenders(answers, band)

        def of_both(mean: np.ndarray, std: Any) -> Belief:
            swapped = mirrored(mean[cells.size :], self.axes.symmetry, self.kind.is_chance)
            return Belief((mean[: cells.size] + swapped) / 2, None if std is None else std.reshape(2, -1).mean(0))  # type: ignore[arg-type]

        return Contenders({name: of_both(*own) for name, own in answers.items()}, band[: cells.size])

    def situation(self, simple: Any, indices: np.ndarray, pattern: Pattern) -> Situation:
        """The offsets know nothing of a new id's features, so there the model stands alone."""
        modes = zip(simple.counts, indices.T, self.axes.features) if simple and not self.axes.nearby else ()
        is_new = [np.append(counts, 0).take(index, mode="clip") == 0 for counts, index, width in modes if width > 1]
        return Situation(np.full(len(indices), GAP), np.where(np.any(is_new, 0), np.inf, np.ones(len(indices))))

    @property
    def reads_recent_rows(self) -> bool:
        return bool(self.schema.covariates) or any(self.axes.features)

    def simple_answers(self, past: Past, indices: np.ndarray) -> Means:
        found = self._offsets(past, are_encoded=False).predictions(Offsets.names, indices)
        return {name: own.clip(*_SIMPLE_CHANCES) for name, own in found.items()} if self.kind.is_chance else found

    def foreseen(
        self, model: Foreseeing, past: Past | None, new: Observations, belief: Callable[[], Belief]
    ) -> Foresight:
        return judging.foreseen(self, model, past, new, belief())
