"""What the driver lends an estimator while it learns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from siita_jax.backend.entries import Entries
from siita_jax.learners.base import Learner, State
from siita_jax.learners.search import Judge
from siita_jax.streams.drivers import run_promptly
from siita_jax.streams.stream import Stream
from siita_jax.tables.reading import log


class Training(NamedTuple):
    devices: Sequence[Any] | None
    judge: Judge | None = None

    def run(self, learner: Learner, state: State, steps: Sequence[Entries], side: Any) -> State:
        return run_promptly(learner, state, Stream.from_steps(steps), side, self.devices)[0]

    def note(self, message: str) -> None:
        log.info("%s", message)
