"""The Bayesian learner on a table: all rows as one step, taken again until the check sees no more gain."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from siita_jax import limits
from siita_jax.algebra import similarity
from siita_jax.algebra.draws import Errors
from siita_jax.backend.arrays import xp
from siita_jax.backend.compilation import bucket
from siita_jax.backend.routes import Route, hosted_or_compiled, in_pieces
from siita_jax.errors import InputError
from siita_jax.learners.base import Decomposition
from siita_jax.learners.bayesian import predictive, starts, step
from siita_jax.learners.bayesian.laplace import start_at
from siita_jax.learners.bayesian.learner import DEFAULT_RANK, HOST_PIECE, rewound
from siita_jax.learners.bayesian.members import MEMBERS
from siita_jax.learners.bayesian.state import BayesianState, numbers_per_row
from siita_jax.learners.effects import Effects, beside_offsets
from siita_jax.learners.estimator import (
    MODEL,
    Belief,
    Choices,
    Components,
    Estimator,
    Training,
    with_rank,
)
from siita_jax.learners.layout import checked_indices, checked_side
from siita_jax.learners.observations import Observations
from siita_jax.learners.scales import Noise
from siita_jax.learners.search import HASTY, Judge, Trial, settled

_IN_USE, _NEGLIGIBLE = 0.05, 1e-3  # A component's mean square, as a share of the noise's and of the values'.
_HIGHEST_RANK = 48  # The cost grows with its square.
_ALWAYS_ALLOWED_RANK = 100  # Up to here, learning takes seconds even if it is pointless.
_FIRST_ROUND, _LATER_ROUND, _ONLY_ROUND = 0.5, 0.25, 0.6  # Shares of the effort.
_MOST_ROUNDS = 12
_SETTLED = 0.01  # The least share of the loss that a round must gain.
_FEWEST_TO_SEARCH = 4  # Entries for each row. With fewer, no start is likely to determine several modes' factors.
_RECOVERED, _NEAR = 0.05, 1.2  # Shares of the simple answer's loss.
_NOISE_ROWS, _OUTLIER = 2**15, 5  # Those that give the ids' noise; and where an error is capped, in its deviations.
_COPIES = 10  # While learning, a row's beliefs, sums and blocks take this many times its own memory.


def _beliefs(with_std: bool, *arguments: Any) -> Any:
    mean = predictive.mean(*arguments)
    return xp.stack([mean, predictive.std(*arguments) if with_std else 0 * mean], 1)


_BELIEFS = {with_std: in_pieces(functools.partial(_beliefs, with_std), HOST_PIECE) for with_std in (False, True)}
_rewound = hosted_or_compiled(rewound)


@dataclasses.dataclass(frozen=True)
class BayesianChoices(Choices):
    effects: Effects = Effects()  # noqa: RUF009
    noise: Noise = Noise()  # noqa: RUF009

    def __post_init__(self) -> None:
        """A file holds them as plain tuples."""
        object.__setattr__(self, "effects", Effects(*self.effects))
        object.__setattr__(self, "noise", Noise(*self.noise))

    def prepared(self, rows: Observations) -> Observations:
        """As the learner takes them: without the covariates' effects, and weighed by their ids' noise."""
        return self.effects.taken_from(rows)._replace(weights=rows.weights / self.noise.at(rows.indices))


class Bayesian(Estimator):
    choices: BayesianChoices
    members, choices_type = MEMBERS, BayesianChoices
    kinds = ("real", "count", "positive")
    is_scale_free = gains_from_refits = takes_covariates = True

    def capacity_for(self, rows: int) -> int:
        return Route.of().capacity(rows, 1024)

    def _bytes_at(self, rank: int) -> int:
        return 4 * _COPIES * sum(bucket(rows, 1024) for rows in self.axes.shape) * numbers_per_row(rank + 1)

    def started(self, rows: int) -> Self:
        self = with_rank(self, self.options.get("rank", DEFAULT_RANK))
        rank, usable = int(np.max(self.options["rank"])), limits.usable_memory()
        if self._bytes_at(rank) > usable and rank > 1:
            fitting = max((r for r in range(1, rank) if self._bytes_at(r) <= usable), default=1)
            raise InputError(
                f"Learning at rank {rank} would take {self._bytes_at(rank) / 1e9:,.1f} GB, and this machine allows "
                f"{usable / 1e9:.1f} GB. The highest that fits is --rank={fitting}."
            )
        if rank > (useful := max(_ALWAYS_ALLOWED_RANK, rows // sum(self.axes.shape))):
            raise InputError(f"{rows:,} entries cannot determine {rank} components. Take --rank={useful} or less.")
        return super().started(rows)

    def _needs_more_components(self, rows: Observations, effort: float) -> bool:
        rank, values = self.options["rank"], self.state.values
        if not self.choices.rank_grows or 2 * rank > _HIGHEST_RANK * min(effort, 1):
            return False
        some = rows.indices[:: rows.size // 2**14 + 1]
        terms = np.prod([np.asarray(mode.mean)[index, 1:] for mode, index in zip(self.state.rows, some.T)], 0)
        least = max(_IN_USE * float(values.scatter), _NEGLIGIBLE) * float(values.scale) ** 2
        return bool(terms.var(0).min() > least) and self._bytes_at(2 * rank) < limits.MOST_GROWN_BYTES

    def _swept(self, state: BayesianState, rows: Observations, training: Training, share: float) -> Self:
        learner = self._learner(effort=min(share * training.effort, limits.MAX_EFFORT))
        entries = self.choices.prepared(rows).entries
        return replace(self, state=training.run(learner, state, [entries], self.axes.side))

    def _with_effects(self, rows: Observations) -> Self:
        """The learner gets what the covariates leave of the values."""
        if not self.axes.categorical:
            return self
        return replace(self, choices=replace(self.choices, effects=beside_offsets(rows, self.axes.categorical)))

    @property
    def _scatter(self) -> float:
        return float(self.state.values.scatter) * float(self.state.values.scale) ** 2

    def _with_noise(self, rows: Observations) -> Self:
        """One step of EM, for the mode with scales of its own or else the shortest. A pair would need one for both."""
        modes = set(range(len(self.axes.shape))) - {self.axes.time_mode, *self.axes.pair}
        if (mode := self.kind.scales.mode) is None:
            mode = min(modes, key=self.axes.shape.__getitem__, default=None)
        if mode is None:
            return self
        is_large = rows.size > _NOISE_ROWS
        some = rows.only(np.random.default_rng(0).integers(rows.size, size=_NOISE_ROWS)) if is_large else rows
        mean, std = self.predict(some := some.only(some.weights > 0))[MODEL]
        noise = self._scatter * self.choices.noise.at(some.indices)
        squares = some.weights * ((mean - some.values) ** 2 + np.maximum(std**2 - noise, 0))
        found = Noise.of(mode, some.indices, np.minimum(squares, _OUTLIER**2 * noise))
        return replace(self, choices=replace(self.choices, noise=found))

    def update(self, steps: Sequence[Observations], training: Training) -> Self:
        if self.axes.categorical and not self.choices.effects.slopes:
            self = self._with_effects(functools.reduce(Observations.then, steps))
        return super().update(list(map(self.choices.prepared, steps)), training)

    def refit(self, rows: Observations, training: Training) -> Self:
        """One more round of sweeps, from where the rows stand."""
        self = self._with_noise(rows)._with_effects(rows) if self.state.retired is None else self
        return self._swept(_rewound(self.state), rows, training, _LATER_ROUND)

    def _from_search(self, rows: Observations, training: Training, judge: Judge) -> Trial | None:
        shape, rank = self.axes.shape, self.options["rank"]
        if len(shape) < 3 or rows.size < _FEWEST_TO_SEARCH * sum(shape) or not isinstance(rank, int):
            return None
        rows, held = map(self.choices.effects.taken_from, (rows, judge.held))
        start = starts.best_start(rows, held, shape, rank, training.effort, self.seed, judge.simple_loss)
        return start and Trial.of(replace(self, state=start_at(self.blank().state, rows.entries, *start)), judge)

    def _best(self, rows: Observations, training: Training, judge: Judge, may_search: bool = True) -> Trial:
        """The better of two starts, each followed until it settles; and then a higher rank, if this one is full."""
        found, trials = self._from_search(rows, training, judge) if may_search else None, []
        if not found or found.loss > _RECOVERED * judge.simple_loss:
            share = _FIRST_ROUND if training.effort > HASTY else _ONLY_ROUND
            trials.append(Trial.of(self._swept(self.blank().state, rows, training, share), judge))
        is_near = found is not None and found.loss < _NEAR * judge.simple_loss
        if found and is_near:
            trials.append(Trial.of(found.estimator.refit(rows, training), judge))
        rounds = _MOST_ROUNDS * training.effort * (training.effort > HASTY)
        first, *others = (
            settled(own, lambda now: now.refit(rows, training), judge, rounds, _SETTLED) for own in trials
        )
        best = next((other for other in others if other.beats(first, _SETTLED)), first)
        if not best.estimator._needs_more_components(rows, training.effort):
            return best
        larger = with_rank(self, 2 * self.options["rank"])._best(rows, training, judge, may_search=is_near)
        if not larger.beats(best, 0):
            return best
        training.note(f"The data needed every component, so the rank was raised from {self.options['rank']}.")
        return larger

    def fit(self, rows: Observations, training: Training) -> Self:
        self = replace(self, choices=replace(self.choices, noise=Noise()))._with_effects(rows)
        if training.judge is None:
            return super().fit(rows, training)
        return self._best(rows, training, training.judge).estimator

    def retired(self, rows: Observations) -> Self:
        return super().retired(self.choices.prepared(rows))

    @property
    def sizes(self) -> dict[str, Any]:
        return super().sizes | {"frozen": self.state.retired is not None}

    def blank(self, sizes: Mapping[str, Any] | None = None) -> Self:
        bare = super().blank(sizes)
        return replace(bare, state=step.with_frozen(bare.state)) if sizes and sizes.get("frozen") else bare

    def without(self, mode: int, row: int) -> Self:
        fewer = super().without(mode, row)
        priors = (p._replace(last=p.last - (p.last >= row) * (n == mode)) for n, p in enumerate(fewer.state.priors))
        noise = self.choices.noise
        choices = replace(self.choices, noise=noise.without(row) if noise.mode == mode else noise)
        return replace(fewer, choices=choices, state=fewer.state._replace(priors=tuple(priors)))

    def predict(self, cells: Observations, with_std: bool = True, parts: Collection[str] = ()) -> dict[str, Belief]:
        mean, std = np.zeros((2, cells.size))
        if cells.size:
            indices, side = (
                checked_indices(cells.indices, self.state.layout),
                checked_side(self.axes.side, self.state.layout),
            )
            mean, std = np.array(_BELIEFS[with_std](self.state, indices, side), float).T
        if with_std and self.choices.noise.variances:
            std = np.sqrt(np.maximum(std**2 + self._scatter * (self.choices.noise.at(cells.indices) - 1), 0))
        return {MODEL: Belief(mean + self.choices.effects.of(cells.covariates), std)}

    def errors(self, cells: Observations) -> Errors:
        found = self._errors_by(predictive.errors, cells)
        return found._replace(noise=found.noise * self.choices.noise.at(cells.indices))

    def seen(self, mode: int) -> np.ndarray:
        return np.asarray(self.state.rows[mode].noise) > 0

    def tucker(self) -> Decomposition:
        core, factors = super().tucker()
        core = core.astype(np.float64)
        core.flat[0] = core.flat[0] + self.kind.offset  # Each factor's first column is a constant.
        return core, factors

    def components(self, mode: int) -> Components:
        factors = [factor[:, 2:] for factor in self.tucker()[1]]
        return Components(factors[mode], similarity.of_components(factors, mode, has_offsets=True))
