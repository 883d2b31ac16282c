"""The learners of events on a table: their passes, the growth of their rank, and the settings of implicit feedback."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from siita_jax import limits
from siita_jax.algebra import similarity
from siita_jax.algebra.ranking import Ranking
from siita_jax.backend.arrays import float_type
from siita_jax.backend.compilation import finely
from siita_jax.backend.keys import groups
from siita_jax.learners.base import Learner, embed
from siita_jax.learners.estimator import Estimator, Observations, Training
from siita_jax.learners.events.learner import CAUTIONS, FIRST_PENALTY, NUMBERS_PER_COORDINATE, factors
from siita_jax.learners.events.members import MEMBERS
from siita_jax.learners.kinds import sharpened
from siita_jax.learners.layout import checked_side

_LAST_PASSES = 2
_IN_USE = 0.01  # A component's mean square, in log odds.
_HIGHEST_RANK = 128  # Each doubling costs as much as all before it.
_ABSENCE_STEP, _PENALTY_STEP, _MOST_STEPS = 2.5, 1.4, 8  # The strides of the search.
# Held out to choose settings and to calibrate. A smaller table keeps the first settings, and all of its entries.
_VALIDATION_SHARE, _CALIBRATION_SHARE, _FEWEST_TO_VALIDATE = 0.1, 0.07, 1000
_WORTH_A_CHANGE = 1.02  # A smaller gain in NDCG is within the validation's noise.


def _held_out(indices: np.ndarray, share: float, seed: int) -> np.ndarray:
    cell = groups(indices)
    return np.random.default_rng(seed).random(cell.max() + 1)[cell] < share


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
        assert self.learner.rewind is not None
        state = self.state._replace(**{name: float_type().type(value) for name, value in settings.items()})
        for _ in range(passes):
            state = training.run(self.learner, self.learner.rewind(state), [rows.entries], self.axes.side)
        return self.replace(state=state)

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

    def fit(self, rows: Observations, training: Training) -> Self:
        """A few rows sit out all but the last passes, and calibrate the probabilities."""
        held = _held_out(rows.indices, _CALIBRATION_SHARE * (rows.size >= _FEWEST_TO_VALIDATE), self.seed)
        fitted, train = self.restarted(), rows.only(~held)
        while True:
            for caution in CAUTIONS:
                fitted = fitted.passed(train, training, caution=caution)
            sizes = np.prod([(factor**2).mean(0) for factor in fitted.factors()], 0)[len(self.axes.shape) :]
            if sizes.min() < _IN_USE or rows.size < 4 * len(sizes) * sum(self.axes.shape) or not fitted.may_grow():
                break
            fitted = fitted.doubled()
            training.note(f"All components are in use, so the rank grows to {fitted.options['rank']}.")
        fitted = fitted.passed(train, training, _LAST_PASSES)
        kind = sharpened(self.kind, fitted.predict(rows.only(held)).mean, rows.values[held], rows.weights[held])
        return fitted.replace(kind=kind).passed(rows, training, _LAST_PASSES)


class Implicit(_Events):
    kinds = ("implicit",)

    def _tuned(self, rows: Observations, training: Training) -> Self:
        """The settings that rank held-out pairs best. Each trial is one pass that starts from its neighbour."""
        users, items = np.flatnonzero([mode.leads for mode in self.state.rows])
        pairs = rows.indices[:, [users, items]]
        held = _held_out(pairs, _VALIDATION_SHARE, self.seed)
        train, ranking = rows.only(~held), Ranking.sampled(pairs[~held], pairs[held], self.seed)

        def scored(trial: Self) -> tuple[Self, float]:
            tables = trial.factors()
            context = np.prod([f.mean(0) for n, f in enumerate(tables) if n not in (users, items)], 0)
            queries = (tables[users][ranking.users] * context).astype(tables[0].dtype)
            return trial, ranking.ndcg(queries @ tables[items][ranking.items].T)

        def climbed(best: tuple[Self, float], name: str, factor: float) -> tuple[Self, float]:
            for _ in range(_MOST_STEPS * (name not in self.options)):
                tried = scored(best[0].passed(train, training, 1, **{name: factor * getattr(best[0].state, name)}))
                if tried[1] <= _WORTH_A_CHANGE * best[1]:
                    break
                best = tried
            return best

        best = scored(self.passed(train, training, 2))
        for name, step in (("absence", _ABSENCE_STEP), ("penalty", _PENALTY_STEP)):
            lower = climbed(best, name, 1 / step)
            best = climbed(best, name, step) if lower is best else lower
        while best[0].may_grow() and rows.size > best[0].options["rank"] * sum(self.axes.shape):
            larger = climbed(scored(best[0].doubled().passed(train, training, 2)), "penalty", _PENALTY_STEP)
            if larger[1] < _WORTH_A_CHANGE * best[1]:
                break
            best = larger
        return best[0]

    def fit(self, rows: Observations, training: Training) -> Self:
        # A component survives only if its singular value passes the penalty, and those of a tiny table are small.
        penalty = min(FIRST_PENALTY, 0.3 * max(np.bincount(column).max() for column in rows.indices.T) ** 0.5)
        fitted = self.restarted().passed(rows, training, 0, penalty=self.options.get("penalty", penalty))
        is_large = rows.size >= _FEWEST_TO_VALIDATE
        fitted = fitted._tuned(rows, training) if is_large else fitted.passed(rows, training, _LAST_PASSES)
        absence, penalty = fitted.state.absence, fitted.state.penalty
        training.note(
            f"Rank {fitted.options['rank']}; an absent cell weighs {absence:.2g}, and the penalty is {penalty:.2g}."
        )
        return fitted.passed(rows, training, _LAST_PASSES)

    def scorer(self, rows: Sequence[np.ndarray], along: int) -> Callable[[slice, slice], np.ndarray]:
        tables = [factor[index] for factor, index in zip(self.factors(), rows)]
        items = tables.pop(along)
        return lambda queries, block: (np.prod([f[queries] for f in tables], 0) @ items[block].T).astype(float)
