"""How fast a model forgets: the half-life of a row's weight that best predicts the latest rows from those before."""

import numpy as np

from siita_jax.learners.estimator import Estimator
from siita_jax.learners.observations import Observations
from siita_jax.learners.search import Trial
from siita_jax.model import check
from siita_jax.model.contents import Contents
from siita_jax.model.training import Training
from siita_jax.tasks.splits import Split

LIVES = 6  # After so many half-lives a row is left out.
_FEWEST_HELD, _MOST_HELD, _LARGEST_SHARE = 256, 2**13, 1 / 4
_STRIDE, _SHORTEST = 2.5, 100  # The ratio of two half-lives that are tried; and the shortest, in rows.
_CLEAR = 0.03  # A share of the loss.


def faded(rows: Observations, half_life: float | None, later: int = 0) -> Observations:
    """With the weights that they have, `later` rows after the last of them."""
    if half_life is None:
        return rows
    ages = later + np.arange(min(rows.size, round(LIVES * half_life)))[::-1]
    rows = rows.only(slice(rows.size - len(ages), None))
    return rows._replace(weights=rows.weights * 0.5 ** (ages / half_life))


def _with_half_life(contents: Contents, estimator: Estimator, rows: Observations, half_life: float | None) -> Estimator:
    """What has left the memory fades as much more as its oldest rows do."""
    before, after = (rows.size / life if life else 0 for life in (contents.course.half_life, half_life))
    return estimator.retired(rows.only(slice(0)), min(0.5 ** (after - before), 1))


def paced(contents: Contents, given: Observations, latest: int, training: Training) -> Contents:
    """With another half-life, if that clearly predicts about the `latest` rows better. They are still to be learned."""
    count = int(min(np.clip(latest, _FEWEST_HELD, _MOST_HELD), _LARGEST_SHARE * given.size))
    contents = contents.replace(course=contents.course._replace(since_paced=0))
    if count < _FEWEST_HELD / 2:
        return contents
    task, (_, rows) = contents.task, check.encoded(contents, given, is_whole=False)
    train, last, now = rows.only(slice(-count)), slice(-2 * count, None), contents.course.half_life
    judge = task.judge(rows.only(last), given.only(last), Split.of(np.arange(2 * count) >= count))

    def tried(start: Estimator, half_life: float | None) -> Trial:
        return Trial.of(
            _with_half_life(contents, start, rows, half_life).refit(faded(train, half_life), training), judge
        )

    trials = {now: tried(contents.estimator, now)}
    if now is not None:
        longer = _STRIDE * now if LIVES * now < rows.size else None
        trials[longer] = tried(trials[now].estimator, longer)
    shorter, previous = now or rows.size, trials[now]
    while (shorter := shorter / _STRIDE) >= _SHORTEST and not min(trials.values(), key=lambda t: t.loss).beats(
        previous, _CLEAR
    ):
        previous = trials[shorter] = tried(previous.estimator, shorter)
    least = min(trial.loss for trial in trials.values())
    # Of the half-lives that are about as good, the longest is the safest.
    best = max(
        (life for life, trial in trials.items() if trial.loss <= (1 + _CLEAR) * least), key=lambda life: life or np.inf
    )
    return contents.replace(estimator=trials[best].estimator, course=contents.course._replace(half_life=best))
