"""The Bayesian learner on a table: all rows as one step, at a rank that grows as needed."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from siita_jax import limits
from siita_jax.algebra import similarity
from siita_jax.backend.compilation import bucket
from siita_jax.backend.routes import Route
from siita_jax.errors import InputError
from siita_jax.learners.bayesian.learner import DEFAULT_RANK
from siita_jax.learners.bayesian.members import MEMBERS
from siita_jax.learners.bayesian.state import numbers_per_row
from siita_jax.learners.estimator import Estimator, Observations, Training

_ENOUGH_TO_JUDGE = 30  # Entries; with fewer, the scale itself is a guess.
_IN_USE, _NEGLIGIBLE = 0.05, 1e-3  # A component's mean square, as a share of the noise's and of the values'.
_HIGHEST_RANK = 48  # The cost grows with its square.
_ALWAYS_ALLOWED_RANK = 100  # Up to here, learning takes seconds even if it is pointless.
_COPIES = 10  # While learning, a row's beliefs, sums and blocks take this many times its own memory.


class Bayesian(Estimator):
    members = MEMBERS
    kinds = ("real", "count", "positive")
    is_scale_free = gains_from_refits = True

    @classmethod
    def default_options(cls, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
        return super().default_options(method, given) | {"rank": DEFAULT_RANK}

    def _bytes_at(self, rank: int) -> int:
        return 4 * _COPIES * sum(bucket(rows, 1024) for rows in self.axes.shape) * numbers_per_row(rank + 1)

    def check_size(self, rows: int) -> None:
        rank, usable = int(np.max(self.options["rank"])), limits.usable_memory()
        if self._bytes_at(rank) > usable and rank > 1:
            fitting = max((r for r in range(1, rank) if self._bytes_at(r) <= usable), default=1)
            raise InputError(
                f"Learning at rank {rank} would take {self._bytes_at(rank) / 1e9:,.1f} GB, and this machine allows "
                f"{usable / 1e9:.1f} GB. The highest that fits is --rank={fitting}."
            )
        if rank > (useful := max(_ALWAYS_ALLOWED_RANK, rows // sum(self.axes.shape))):
            raise InputError(f"{rows:,} entries cannot determine {rank} components. Take --rank={useful} or less.")

    def restarted(self) -> Self:
        return self.blank({"capacity": [Route.of().capacity(rows, 1024) for rows in self.axes.shape]})

    def _needs_more_components(self, rows: Observations) -> bool:
        rank, values = self.options["rank"], self.state.values
        if not self.choices.get("rank_grows") or rank >= _HIGHEST_RANK:
            return False
        some = rows.indices[:: rows.size // 2**14 + 1]
        terms = np.prod([np.asarray(mode.mean)[index, 1:] for mode, index in zip(self.state.rows, some.T)], 0)
        least = max(_IN_USE * float(values.scatter), _NEGLIGIBLE) * float(values.scale) ** 2
        return bool(terms.var(0).min() > least) and self._bytes_at(2 * rank) < limits.usable_memory()

    def fit(self, rows: Observations, training: Training) -> Self:
        fitted = super().fit(rows, training)
        if not fitted._needs_more_components(rows):
            return fitted
        training.note(f"All components are in use, so the rank grows to {2 * self.options['rank']}.")
        return self.with_rank(2 * self.options["rank"]).fit(rows, training)

    def without(self, mode: int, row: int) -> Self:
        fewer = super().without(mode, row)
        priors = (p._replace(last=p.last - (p.last >= row) * (n == mode)) for n, p in enumerate(fewer.state.priors))
        return fewer.replace(state=fewer.state._replace(priors=tuple(priors)))

    def components(self, mode: int) -> np.ndarray:
        return super().components(mode)[:, 2:]

    def profiles(self, mode: int) -> similarity.Profiles:
        return similarity.of_components([factor[:, 2:] for factor in self.tucker()[1]], mode, has_offsets=True)

    def level_and_scale(self) -> tuple[float, float] | None:
        values = self.state.values
        if float(values.entries) < _ENOUGH_TO_JUDGE:
            return None
        return float(values.origin) + float(values.level), float(values.scale)
