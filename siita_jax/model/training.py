"""What the parts of a model lend each other, and its estimator, while it learns."""

from collections.abc import Sequence
from typing import NamedTuple

import jax

from siita_jax.backend.entries import Entries
from siita_jax.backend.threads import MOST_SIDE_BY_SIDE
from siita_jax.learners.base import Learner, State
from siita_jax.learners.layout import SideInput
from siita_jax.learners.search import Judge
from siita_jax.streams.drivers import run_batch, run_promptly
from siita_jax.streams.stream import Stream
from siita_jax.tables.reading import log
from siita_jax.tasks.splits import Split


class Training(NamedTuple):
    """With a `batch_seed`, the one step is passed over until the error on a validation part stops falling."""

    devices: Sequence[jax.Device] | None
    effort: float = 1.0
    split: Split | None = None  # During the check.
    judge: Judge | None = None
    batch_seed: int | None = None
    refit_follows: bool = False  # The estimator then need not learn an update's rows.

    def has_room(self, rows: int) -> bool:
        """For two jobs on so many rows at once."""
        return self.devices in (None, jax.devices()[:1]) and rows <= MOST_SIDE_BY_SIDE

    def run(self, learner: Learner, state: State, steps: Sequence[Entries], side: SideInput) -> State:
        if self.batch_seed is not None:
            return run_batch(learner, state, steps[0], side, seed=self.batch_seed, devices=self.devices)[0]
        return run_promptly(learner, state, Stream.from_steps(steps), side, self.devices)[0]

    def note(self, message: str) -> None:
        log.info("%s", message)
