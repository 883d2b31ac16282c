"""What the driver lends an estimator while it learns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from siita_jax.backend.entries import Entries
from siita_jax.learners.base import Learner, State
from siita_jax.learners.estimator import Estimator
from siita_jax.learners.search import Judge
from siita_jax.streams.drivers import run_batch, run_promptly
from siita_jax.streams.stream import Stream
from siita_jax.tables.reading import log


class Training(NamedTuple):
    """With a `batch_seed`, its one step is passed over until the error on a validation part stops falling."""

    devices: Sequence[Any] | None
    effort: float = 1.0
    judge: Judge | None = None
    batch_seed: int | None = None

    @classmethod
    def of(cls, estimator: Estimator, devices: Sequence[Any] | None) -> "Training":
        return cls(devices, estimator.effort)

    def run(self, learner: Learner, state: State, steps: Sequence[Entries], side: Any) -> State:
        if self.batch_seed is not None:
            return run_batch(learner, state, steps[0], side, seed=self.batch_seed, devices=self.devices)[0]
        return run_promptly(learner, state, Stream.from_steps(steps), side, self.devices)[0]

    def note(self, message: str) -> None:
        log.info("%s", message)
