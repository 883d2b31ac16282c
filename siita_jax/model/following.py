"""When a model starts its filter, and how the filter and the check together decide on a symmetry."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from siita_jax.backend.threads import beside
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.tables.modes import pairs
from siita_jax.tables.reading import log, quietly
from siita_jax.tasks.cells.following import Following, Trial
from siita_jax.tasks.stacking import Stack

_MOST_ROWS = 2**17  # A filter starts from the latest so many, which bounds the wait.
_FEWEST_ROWS = 100  # As for the check.


def in_time_order(contents: Contents, given: Observations) -> Observations:
    """As the learner's numbers."""
    rows, time = contents.task.encoded(given), contents.estimator.axes.time
    if time is not None:
        rows = rows.only(np.argsort(time.periods[rows.indices[:, time.mode]], kind="stable"))
    return rows._replace(weights=contents.kind.worth(rows.weights, rows.weights)).only(rows.weights > 0)


def _started(contents: Contents, given: Observations) -> tuple[Following, Trial]:
    rows = in_time_order(contents, given).only(slice(-round(_MOST_ROWS * contents.estimator.effort), None))
    return contents.task.following(rows).tried(contents.schema, rows)


def _with_filter(contents: Contents, following: Following, trial: Trial) -> Contents:
    """An unchecked model starts level with the filter."""
    own = contents.verdict.relative_error if contents.verdict else None
    return contents.replace(
        following=following, stack=Stack.of(trial.relative_error if own is None else own, trial.relative_error)
    )


def _may_follow(contents: Contents, given: Observations | None) -> bool:
    """A row that is a part of a sum says nothing by itself. A user's own learner is not to be outvoted by ours."""
    suits = contents.task.is_followed and not (contents.task.adds_up or callable(contents.estimator.method))
    return bool(suits and given and np.count_nonzero(given.weights) >= _FEWEST_ROWS)


def caught_up(contents: Contents, given: Observations | None = None) -> Contents:
    """With a filter that has learned these rows, or else the remembered ones, unless it has one."""
    if contents.following or not _may_follow(contents, given := given or contents.remembered):
        return contents
    assert given is not None
    return _with_filter(contents, *_started(contents, contents.weighed(given)))


def learned(contents: Contents, new: Observations) -> Contents:
    if contents.following is None:
        return contents
    return contents.replace(following=contents.following.learned(contents.schema, in_time_order(contents, new)))


def _numbers(kind: Kind) -> tuple[object, ...]:
    return kind.transform, kind.unit, kind.offset, kind.scales


def reviewed(contents: Contents, given: Observations, checked: Callable[[Contents], Contents]) -> Contents:
    """`checked`, with a fresh filter. A table without a pair gets its first only once it is updated.

    Until then it may be no stream, and the filter would double the time of a fit. A symmetry is adopted if it does
    the filter no harm, and the check no clear harm either.
    """
    had_filter, contents = contents.following is not None, contents.replace(following=None)
    contents = contents.replace(stack=Stack()) if had_filter else contents
    pair = pairs.found(contents.schema, given.indices) if _may_follow(contents, given) else contents.schema.pair
    if pair != contents.schema.pair:
        log.info('"%s" and "%s" hold the same ids, and share them.', *(contents.schema.modes[n].name for n in pair))
        contents = contents.grown(dataclasses.replace(contents.schema, pair=pair))
    contents = contents.with_estimator(axes=contents.estimator.axes._replace(symmetry=0))
    if not (_may_follow(contents, given) and (had_filter or pair)):
        return checked(contents)
    likely = contents.with_estimator(kind=contents.task.encodings(given)[0])
    early, plain = beside(functools.partial(_started, likely, given)), checked(contents)
    best, (following, trial) = plain, early()
    if _numbers(plain.kind) != _numbers(likely.kind):
        following, trial = _started(plain, given)
    for sign in trial.symmetries if plain.verdict and plain.verdict.scores else ():
        with quietly():
            rival = checked(contents.with_estimator(axes=contents.estimator.axes._replace(symmetry=sign)))
        assert best.verdict and rival.verdict
        own, other = (model.verdict.scores[0] for model in (rival, best))  # type: ignore[union-attr]
        margin = (other.standard_error or 0) * (best is plain)
        if _numbers(rival.kind) == _numbers(plain.kind) and own.model <= (1 + margin) * other.model:
            best = rival
    return _with_filter(best, following, trial)
