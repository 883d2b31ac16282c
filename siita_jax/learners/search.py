"""Steering a fit by its loss on held-out rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from siita_jax.learners.observations import Observations

HASTY = 0.25  # Up to this effort, a fit takes its first answer, and tries no rival.


def eased(count: int, effort: float) -> int:
    """How many of the usual `count` of cases a fit looks at."""
    return round(count * min(max(effort, HASTY), 1))


class Judge(Protocol):
    """Losses are positive, and lower is better.

    `rows` has the whole table, for a family to encode; and `held` those that are scored, to fit a few weights to.
    """

    rows: Observations
    held: Observations
    simple_loss: float

    def loss(self, estimator: Any) -> float: ...


class Trial(NamedTuple):
    estimator: Any
    loss: float

    @classmethod
    def of(cls, estimator: Any, judge: Judge) -> "Trial":
        return cls(estimator, judge.loss(estimator))

    def beats(self, other: "Trial", margin: float) -> bool:
        return self.loss < (1 - margin) * other.loss


def settled(start: Trial, advance: Callable[[Any], Any], judge: Judge, most: float, margin: float) -> Trial:
    """Go on while a round lowers the loss by `margin`. The last one is kept unless it raises the loss as much."""
    for _ in range(round(most)):
        after = Trial.of(advance(start.estimator), judge)
        if not after.beats(start, margin):
            return start if start.beats(after, margin) else after
        start = after
    return start


def climbed(start: Trial, move: Callable[[Any], Any], judge: Judge, most: int, margin: float) -> Trial:
    """Repeat a change of settings for as long as it clearly helps."""
    for _ in range(most):
        if not (after := Trial.of(move(start.estimator), judge)).beats(start, margin):
            break
        start = after
    return start
