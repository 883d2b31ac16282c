"""Implicit feedback on a table: the search for its settings, and its history."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from siita_jax.algebra.keyed import only, resized
from siita_jax.backend.arrays import float_type, hosted
from siita_jax.backend.entries import Entries
from siita_jax.backend.keys import groups
from siita_jax.learners.base import Learner
from siita_jax.learners.estimator import Belief, Choices, Estimator, Scorer, Training, with_rank
from siita_jax.learners.events import learner, weighing
from siita_jax.learners.events.estimator import MOST_PASSES, SETTLED, EventEstimator
from siita_jax.learners.events.learner import FIRST_PENALTY
from siita_jax.learners.events.state import Settings
from siita_jax.learners.layout import checked_side
from siita_jax.learners.observations import Observations
from siita_jax.learners.replay import Schedule
from siita_jax.learners.search import HASTY, Judge, Trial, climbed, settled

_ABSENCE_STEP, _PENALTY_STEP, _MOST_STEPS = 2.5, 1.4, 8  # The strides of the search.
_WORTH_A_CHANGE = 0.02  # A share of the loss. A smaller gain in NDCG is within the check's noise.
_FEWEST_TO_TUNE = 100  # Held-out events; with fewer, the first settings stay.
_ZEROS_PER_EVENT = 5  # The first weight of all absent cells, where every mode has factors.
_RANK_PER_EVENT = (1, 16)  # Per event of a typical id; products of three factors need more components.
_CHEAP = 2**20  # Events × rank. Below this, they start with as many as they may have.
_POWERS = {"absence": 2, "penalty": 0.5}  # Of the number of events, which the tuned settings about follow.
_PIECE = 2**14  # Cells whose signals are found at once.


@dataclasses.dataclass(frozen=True)
class ImplicitChoices(Choices):
    leading: int = 2  # How many modes have factors of their own.
    has_history: bool = False  # The tastes then ignore the time.
    frozen: float = 0.0  # The weight of the events that have left the memory, as a share of it.


class Implicit(EventEstimator):
    choices: ImplicitChoices
    choices_type, task, kinds = ImplicitChoices, "events", ("implicit",)
    schedule = Schedule(growth=32)  # A refit is cheap beside the search for its settings, and an update is rough.

    def _learner(self, **more: Any) -> Learner:
        return super()._learner(leading=self._leading, pair=self._pair, memory=0, **more)

    def _choosing(self, **choices: Any) -> Self:
        return replace(self, choices=replace(self.choices, **choices))

    @property
    def _pair(self) -> tuple[int, ...]:
        return self.axes.roles if self.choices.has_history else ()

    @property
    def _settings(self) -> Settings:
        return Settings(
            int(np.max(self.options["rank"])), True, len(self.axes.shape), self.axes.time_mode, 1, pair=self._pair
        )

    @property
    def _leading(self) -> int:
        return self.options.get("leading", self.choices.leading)

    def _started(self, rows: Observations, training: Training) -> Self:
        """A component survives only if its singular value passes the penalty, and those of a tiny table are small."""
        penalty = min(FIRST_PENALTY, 0.3 * max(np.bincount(column).max() for column in rows.indices.T) ** 0.5)
        settings = {"penalty": penalty}
        if self._leading > 2:  # Every combination is now a zero, and three factors share each component's size.
            cells = math.prod(sorted(self.axes.shape)[-self._leading :])
            settings = {"penalty": penalty / 15, "absence": min(_ZEROS_PER_EVENT * rows.size / cells, 0.2)}
        settings = {name: self.options.get(name, value) for name, value in settings.items()}
        return self.blank().passed(rows, training, self._leading, **settings)

    def _tuned(self, rows: Observations, training: Training, judge: Judge) -> Trial:
        """The settings that rank held-out events best. Each trial is one pass that starts from its neighbour."""

        def changed(start: Trial, name: str, factor: float) -> Trial:
            def move(now: Self) -> Self:
                return now.passed(rows, training, **{name: factor * getattr(now.state, name)})

            is_free = name not in self.options and training.effort > HASTY
            return climbed(start, move, judge, _MOST_STEPS * is_free, _WORTH_A_CHANGE)

        def converged(start: Trial) -> Trial:
            most = MOST_PASSES * training.effort * (self._leading > 2)
            return settled(start, lambda now: now.refit(rows, training), judge, most, SETTLED)

        most = rows.size / sum(self.axes.shape) * _RANK_PER_EVENT[self._leading > 2]
        while self._leading > 2 and self.may_grow() and self.options["rank"] < min(most / 2, _CHEAP / rows.size):
            self = with_rank(self, 2 * self.options["rank"])
        best = converged(Trial.of(self._started(rows, training), judge))
        for name, step in (("absence", _ABSENCE_STEP), ("penalty", _PENALTY_STEP)):
            lower = changed(best, name, 1 / step)
            best = changed(best, name, step) if lower is best else lower
        while training.effort > HASTY and best.estimator.may_grow() and 2 * best.estimator.options["rank"] <= most:
            larger = changed(
                converged(Trial.of(best.estimator.doubled().refit(rows, training), judge)), "penalty", _PENALTY_STEP
            )
            if not larger.beats(best, _WORTH_A_CHANGE):
                break
            best = larger
        return best

    def _tastes(self, rows: Observations, training: Training) -> Self:
        """Modes beyond users and items may be mere contexts, or may have factors of their own."""
        judge, order = training.judge, len(self.axes.shape) - bool(self.axes.time)
        if judge is None or judge.held.size < _FEWEST_TO_TUNE:
            return self._choosing(leading=2)._started(rows, training).refit(rows, training)
        counts = {2} if "leading" in self.options else {2, max(order, 2)}
        trials = [self._choosing(leading=count)._tuned(rows, training, judge) for count in sorted(counts)]
        fitted = min(trials, key=lambda trial: trial.loss).estimator
        rank, absence, penalty = fitted.options["rank"], fitted.state.absence, fitted.state.penalty
        training.note(
            f"Chose the rank {rank}, the penalty {penalty:.2g}, and a weight of {absence:.2g} for an empty cell."
        )
        return fitted

    def _timeless(self, indices: np.ndarray) -> np.ndarray:
        return indices * (np.arange(len(self.axes.shape)) != self.axes.time_mode) if self._pair else indices

    def _pooled(self, rows: Observations) -> Observations:
        """A row for each combination of ids, whenever it occurred."""
        if not self._pair:
            return rows
        group = groups(indices := self._timeless(rows.indices))
        cells = np.zeros((group.max() + 1, indices.shape[1]), np.int32)
        cells[group] = indices
        return Observations.at(cells)._replace(values=np.bincount(group, rows.values * rows.weights))

    def _with_history(self, past: Any) -> Self:
        return replace(self, state=self.state._replace(history=past))

    def _remembering(self, rows: Observations, past: Any, is_afresh: bool) -> Self:
        """With these rows in the history `past`; or in a new one, which takes only its weights."""
        if not self._pair or self.axes.time is None:
            return self
        memory, time = self.choices.memory, self.axes.time
        if is_afresh:
            blank = hosted(learner.with_history)(self._settings, self.state, min(memory, 1)).history
            past = blank._replace(weights=past.weights) if past else blank
        if past.pairs:
            past = past._replace(pairs=hosted(resized)(past.pairs, min(int(past.pairs.count) + rows.size, memory)))
        indices = rows.indices.astype(np.int32)
        indices[:, time.mode] = np.unique(time.periods[indices[:, time.mode]], return_inverse=True)[1]
        entries = Entries(indices, *(column.astype(float_type()) for column in rows[1:3]))
        past = hosted(learner.remembering)(self._settings, self.state._replace(history=past), entries).history
        return self._with_history(
            past._replace(pairs=past.pairs and hosted(resized)(past.pairs, max(int(past.pairs.count), 1)))
        )

    def _signals(self, indices: np.ndarray) -> np.ndarray:
        side, find = checked_side(self.axes.side, self.state.layout), hosted(learner.signals)
        pieces = np.array_split(self._timeless(indices).astype(np.int32), len(indices) // _PIECE + 1)
        return np.vstack([np.hstack(find(self._settings, self.state, piece, side)) for piece in pieces])

    def fit(self, rows: Observations, training: Training) -> Self:
        self = self._choosing(has_history=self.axes.time is not None and len(self.axes.shape) > 2)
        fitted, judge = self._tastes(self._pooled(rows), training)._remembering(rows, None, True), training.judge
        if not self._pair or judge is None or judge.held.size < _FEWEST_TO_TUNE:
            return fitted
        weights = weighing.fitted(
            fitted._signals, rows.indices, judge.held.indices, list(self._pair), self.seed, training.effort
        )
        weighed = fitted._with_history(fitted.state.history._replace(weights=weights or fitted.state.history.weights))
        return min(weighed, fitted, key=judge.loss)

    def refit(self, rows: Observations, training: Training) -> Self:
        if self.state.history is None:
            return super().refit(rows, training)
        tastes = self._with_history(None).refit(self._pooled(rows), training)
        if self.state.rows[0].frozen:  # The history has had these rows, and others that it could not have again.
            return tastes._with_history(self.state.history)
        return tastes._remembering(rows, self.state.history, True)

    @property
    def needs_every_update(self) -> bool:
        return self.state.history is not None

    def retired(self, rows: Observations) -> Self:
        """Frozen sums go stale as the factors turn, so they fade, and come to weigh as much as the memory.

        No check can tune the settings again, so they follow the weight of all the events.
        """
        fading = math.exp(-rows.size / max(self.choices.memory, 1))
        modes = tuple(
            own._replace(frozen=jax.tree.map(lambda sums: fading * np.asarray(sums), own.frozen))
            for own in self.state.rows
        )
        faded = replace(self, state=self.state._replace(rows=modes))
        tastes = super(Implicit, faded._with_history(None)).retired(self._pooled(rows))
        frozen = 1 - fading * (1 - self.choices.frozen)
        growth = (1 + frozen) / (1 + self.choices.frozen)
        settings = {
            name: float_type().type(getattr(self.state, name) * growth**power)
            for name, power in _POWERS.items()
            if name not in self.options
        }
        state = tastes.state._replace(history=self.state.history, **settings)
        return replace(self, state=state)._choosing(frozen=frozen)

    def update(self, steps: Sequence[Observations], training: Training) -> Self:
        for rows in steps:
            tastes = Estimator.update(self._with_history(None), [self._pooled(rows)], training)
            self = tastes._remembering(rows, self.state.history, False)  # type: ignore[assignment]
        return self

    def without(self, mode: int, row: int) -> Self:
        past = self.state.history
        if past is None or past.pairs is None or mode not in self._pair:
            return super().without(mode, row)
        is_own = np.array(self._pair) == mode
        kept = hosted(only)(
            past.pairs,
            hosted(lambda: past.pairs.used)() & (past.pairs.keys[:, is_own.argmax()] != row),
            past.pairs.capacity,
        )
        kept = kept._replace(keys=kept.keys - (is_own & (kept.keys > row)))
        return Estimator.without(self._with_history(past._replace(pairs=kept)), mode, row)  # type: ignore[return-value]

    def predict(self, cells: Observations, with_std: bool = True, parts: Collection[str] = ()) -> dict[str, Belief]:
        return super().predict(cells._replace(indices=self._timeless(cells.indices)), with_std)

    def scorer(self, rows: Sequence[np.ndarray], along: int) -> Scorer | None:
        rows = [index * (not self._pair or n != self.axes.time_mode) for n, index in enumerate(rows)]
        factors = self.factors()
        tables = [factor[index] for factor, index in zip(factors, rows)]
        candidates = tables.pop(along)

        def tastes(queries: slice, block: slice) -> np.ndarray:
            return np.prod([table[queries] for table in tables], 0) @ candidates[block].T

        if (past := self.state.history) is None:
            return tastes
        (user, item), factor = self._pair, factors[self._pair[1]]
        if along == item:
            return weighing.scorer(past, tastes, rows[user], rows[item], factor)
        if along != user:
            return None
        flipped = weighing.scorer(past, lambda block, some: tastes(some, block).T, rows[user], rows[item], factor)
        return lambda queries, block: flipped(block, queries).T

    @property
    def sizes(self) -> dict[str, Any]:
        past = self.state.history
        return super().sizes | ({"pairs": past.pairs.capacity if past.pairs else 0} if past else {})

    def blank(self, sizes: Mapping[str, Any] | None = None) -> Self:
        bare = super().blank(sizes)._with_history(None)
        if not sizes or "pairs" not in sizes:
            return bare
        return replace(bare, state=learner.with_history(self._settings, bare.state, sizes["pairs"]))
