"""The task of cells: each held-out value is predicted by itself."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from siita_jax.learners import kinds
from siita_jax.learners.base import Decomposition
from siita_jax.learners.estimator import MODEL, Belief, Estimator
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.learners.offsets import MEAN, OFFSETS, Offsets
from siita_jax.learners.scales import Scales, mode_of_units
from siita_jax.tables.entries.ledger import mixed
from siita_jax.tables.modes import pairs
from siita_jax.tables.typed.extremes import usual_reach
from siita_jax.tasks import extras, judging, nearby, splits, transforms
from siita_jax.tasks.blend import GAP, Blend, Knot, Situation, Weights, if_proven
from siita_jax.tasks.cells.following import Following, mirrored
from siita_jax.tasks.judging import Means, ValueJudge
from siita_jax.tasks.known import Answer, Past
from siita_jax.tasks.nearby import NEARBY
from siita_jax.tasks.newcomers.placing import Believe
from siita_jax.tasks.splits import CELLS, TRAIN, Split
from siita_jax.tasks.stacking import FILTER, Contenders
from siita_jax.tasks.task import Aids, Foreseeing, Task
from siita_jax.tasks.verdict import Examined, Foresight, Verdict

_SKEWED = 1.0  # Logs are tried above this skew.
_SAMPLE, _MOST_SAMPLED = 2**16, 0.25  # Rows, and their share of the table. A larger share would save little.
_SIMPLE_CHANCES = 1e-3, 1 - 1e-3  # A sum of offsets may leave the range of a probability.
_ENOUGH_TO_TRUST = 300  # Held-out observations.
_NARROWEST = 0.5  # The least factor on the model's own standard deviations.


class CellJudge(ValueJudge):
    def __init__(self, task: Task, rows: Observations, given: Observations, split: Split) -> None:
        mode = task.kind.scales.mode
        super().__init__(task, rows, given, split, np.zeros(rows.size, int) if mode is None else rows.indices[:, mode])
        self._simple = Offsets(rows.only(split.part == TRAIN))
        self.simple_loss = min(map(self.loss_of, self._simple.predictions(Offsets.names, self.held.indices).values()))

    def simple_means(self, known: np.ndarray, places: np.ndarray) -> tuple[Any, Means, Means]:
        kind, means = self.task.kind, self._simple.predictions(Offsets.names, places)
        if kind.transform == "none" or kind.scales.spreads:
            return self._simple, means, {name: self.task.decoded(places, mean) for name, mean in means.items()}
        return self._simple, means, Offsets(self.given.only(known)).predictions(Offsets.names, places)

    def parts(self, part: np.ndarray) -> list[tuple[str, np.ndarray, Mapping[str, str]]]:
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

    def calibrated(self, means: np.ndarray, held: np.ndarray) -> Kind:
        kind = self.task.kind
        return (
            kinds.sharpened(kind, means, self.given.values[held], self.rows.weights[held]) if kind.is_chance else kind
        )


class CellTask(Task):
    is_followed, most_worth = True, 200

    @property
    def unchecked(self) -> Blend:
        weights = {NEARBY: 1.0} if self.axes.nearby else {MODEL: 0.5, OFFSETS: 0.5}
        return Blend((Knot(GAP, 1.0, weights, 1.0),))

    def _mode_of_units(self, kind: Kind, given: Observations) -> int | None:
        """Features could not place a new id's scale, and a pair's two modes would need the same."""
        if not self.is_scale_free or self.kind.is_chance or self.kind.offset:
            return None
        modes = {n for n, mode in enumerate(self.schema.modes) if mode.is_plain and not mode.side}
        return mode_of_units(given.indices, kind.numbers(given.values), sorted(modes - set(self.schema.pair)))

    def _scaled(self, kind: Kind, mode: int | None, given: Observations) -> "CellTask":
        scales = Scales() if mode is None else Scales(mode).extended(given.indices, kind.numbers(given.values))
        return replace(self, kind=replace(kind, scales=scales))

    def encodings(self, given: Observations) -> list[Kind]:
        """Spreads may differ because factors multiply, so the values as they are compete with the scaled ones."""
        plain = replace(self.kind, transform="none", unit=1.0, knots=(), scales=Scales())
        are_amounts = self.is_scale_free and not plain.offset and plain.name in ("count", "positive")
        is_skewed = are_amounts and transforms.skew(values := transforms.some(given.values)) > _SKEWED
        kinds = [transforms.as_logs(plain, values), plain] if is_skewed else [plain]
        if (mode := self._mode_of_units(kinds[0], given)) is None:
            return kinds
        *logs, scaled = (self._scaled(own, mode, given) for own in kinds)
        is_skewed = (
            transforms.skew(transforms.some(scaled.encoded(given).values)) > _SKEWED
        )  # And not only by its units.
        return [*(own.kind for own in logs if is_skewed), scaled.kind, replace(kinds[0], scales=Scales(mode))]

    def sample(self, given: Observations) -> Observations | None:
        """Some ids of the longest mode, with all their rows. Random rows would leave every mode thinner."""
        if (share := _SAMPLE / given.size) > _MOST_SAMPLED:
            return None
        return given.only(splits.chances([given.indices[:, np.argmax(self.axes.shape)]], self.seed) < share)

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

    def reaches(self, estimator: Any, given: Observations) -> tuple[np.ndarray, np.ndarray]:
        if not estimator:
            self = self._scaled(Kind(), self._mode_of_units(Kind(), given), given)
            self = replace(self, kind=self.with_reach(given, is_whole=True))
        centre, reach = np.full(given.size, self.kind.centre), np.full(given.size, self.kind.reach or np.inf)
        if not (self.kind.scales.spreads and self.kind.reach):
            return centre, reach
        usual, end = (self.decoded(given.indices, numbers) for numbers in (centre, centre + reach))
        return usual, end - usual

    def with_reach(self, given: Observations, is_whole: bool) -> Kind:
        """Later rows widen the reach, so that it keeps ahead of values that grow."""
        if not self.is_scale_free:
            return self.kind
        values = self.encoded(given).values if self.kind.scales.spreads else given.values
        if self.kind.reach and not is_whole:
            return replace(self.kind, reach=max(self.kind.reach, 2 * np.abs(values - self.kind.centre).max()))
        centre, reach = usual_reach(some := transforms.some(values), np.zeros(len(some), int))
        return replace(self.kind, centre=float(centre[0]), reach=float(np.nan_to_num(reach[0], posinf=0)))

    def split(self, rows: Observations) -> Split | None:
        return splits.of_cells(pairs.unordered(self.schema, rows.indices), self.seed)

    def judge(self, rows: Observations, given: Observations, split: Split) -> CellJudge:
        return CellJudge(self, rows, given, split)

    def verdict(self, estimator: Any, found: Examined, given: Observations) -> Verdict:
        """A model whose bands were far too wide had not settled. It goes on learning, and so narrows them itself."""
        knots = (k._replace(width=max(k.width, _NARROWEST * (list(k.weights) == [MODEL]))) for k in found.blend.knots)
        return super().verdict(estimator, found._replace(blend=found.blend._replace(knots=tuple(knots))), given)

    def _offsets(self, past: Past, are_encoded: bool) -> Offsets:
        def prepared(given: Observations) -> Observations:
            return self.encoded(past.weighed(given)) if are_encoded else past.weighed(given)

        settled, key = (
            past.rows.size - past.pending,
            are_encoded and (self.kind.transform, self.kind.offset, self.kind.scales.spreads) != ("none", 0, ()),
        )
        if key not in past.made:
            past.made[key] = Offsets(prepared(past.rows.only(slice(settled))))
        return past.made[key].then(prepared(past.rows.only(slice(settled, None))))

    def aids(self, estimator: Any, verdict: Verdict | None, past: Past) -> Aids:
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

    def situation(self, simple: Any, indices: np.ndarray, is_ragged: bool) -> Situation:
        """The offsets know nothing of a new id's features, so there the model stands alone."""
        modes = zip(simple.counts, indices.T, self.axes.features) if simple and not self.axes.nearby else ()
        is_new = [np.append(counts, 0).take(index, mode="clip") == 0 for counts, index, width in modes if width > 1]
        return Situation(np.full(len(indices), GAP), np.where(np.any(is_new, 0), np.inf, np.ones(len(indices))))

    def tucker(self, estimator: Estimator, blend: Blend, aids: Callable[[], Aids]) -> Decomposition:
        """Scales add a column to each factor: the centres, or a constant."""
        core, factors = self._leaning(estimator, blend, aids)
        if (scales := self.kind.scales).mode is None or not scales.spreads:
            return core, factors
        centres, spreads = scales.at(np.arange(len(factors[scales.mode]))[:, None].repeat(core.ndim, 1))
        core, wider = np.pad(core, (0, 1)), [np.c_[factor, np.ones(len(factor))] for factor in factors]
        core[(-1,) * core.ndim], wider[scales.mode] = 1, np.c_[factors[scales.mode] * np.c_[spreads], centres]
        return core, wider

    def _leaning(self, estimator: Estimator, blend: Blend, aids: Callable[[], Aids]) -> Decomposition:
        """Leaning toward the simple answer adds two columns to each factor: a constant, and the offsets."""
        core, factors = estimator.tucker()
        if self.kind.is_chance or (plain := aids().simple) is None:
            return core, factors
        weights, order = blend.knots[0].weights, core.ndim
        own = 1 - sum(weights.get(name, 0) for name in Offsets.names)
        core = np.pad(own * core, (0, 2))
        core[(-2,) * order] = (1 - own) * (plain.mean + self.kind.offset)
        core[tuple(np.eye(order, dtype=int) - 2)] = weights.get(OFFSETS, 0)
        columns = zip(factors, plain.offsets)
        return core, [np.column_stack([f, np.ones(len(f)), np.pad(o, (0, len(f) - len(o)))]) for f, o in columns]

    @property
    def reads_recent_rows(self) -> bool:
        return bool(self.schema.covariates) or any(self.axes.features)

    def simple_answers(self, past: Past, indices: np.ndarray) -> Means:
        found = self._offsets(past, are_encoded=False).predictions(Offsets.names, indices)
        return {name: own.clip(*_SIMPLE_CHANCES) for name, own in found.items()} if self.kind.is_chance else found

    def foreseen(self, model: Foreseeing, past: Past | None, new: Observations, belief: Any) -> Foresight:
        return judging.foreseen(self, model, past, new, belief())
