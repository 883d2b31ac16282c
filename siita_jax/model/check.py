"""The check from end to end: hold out, try the transforms, weigh the answers, and then learn every row."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from siita_jax.backend.threads import MOST_SIDE_BY_SIDE, beside
from siita_jax.learners.estimator import Estimator
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.learners.search import HASTY
from siita_jax.model.contents import Contents
from siita_jax.model.training import Training
from siita_jax.tables.reading import quietly
from siita_jax.tasks.newcomers.placing import Placement
from siita_jax.tasks.splits import TRAIN, Split
from siita_jax.tasks.verdict import Examined, Score, Verdict

_CLEARLY_LESS = 0.99  # The share of the first transform's error that a rival must stay below.
_CLEARLY_MORE = 3  # Standard errors. A first transform whose quick fit is so far behind gets no whole one.


class _Trial(NamedTuple):
    """`finished` gives the estimator once it has learned every row, and `of_new_ids` what the judge says of those."""

    contents: Contents
    found: Examined
    finished: Callable[[], Estimator]
    of_new_ids: Callable[[], list[tuple[Placement, Score]]]


def _has_room(rows: Observations, training: Training) -> bool:
    """For two fits at once."""
    return training.devices in (None, jax.devices()[:1]) and rows.size <= MOST_SIDE_BY_SIDE


def _tried(contents: Contents, given: Observations, split: Split, training: Training, is_likely: bool) -> _Trial:
    """On a spare core, a trial that `is_likely` to win begins at once to learn every row."""
    judge = contents.task.judge(rows := contents.task.encoded(given), given, split)
    judged = training._replace(judge=judge if judge.held.size else None)
    fitted = contents.estimator.fit(rows.only(split.part == TRAIN), judged)
    has_room = is_likely and _has_room(rows, training)
    finished = beside(lambda: fitted.refit(rows, training, split.part != TRAIN), has_room)
    return _Trial(contents, judge.examined(fitted, training), finished, lambda: judge.of_new_ids(fitted))


def _is_behind(contents: Contents, rival: Kind, given: Observations, training: Training) -> bool:
    """Whether a quick fit of a sample is clearly better with the rival's encoding than with the model's own."""
    if (sample := contents.task.sample(given)) is None or (split := contents.task.split(sample)) is None:
        return False

    def found(model: Contents) -> Examined:
        with quietly():
            return _tried(model, sample, split, training._replace(effort=HASTY), is_likely=False).found

    of_rival = beside(functools.partial(found, contents.with_estimator(kind=rival)), _has_room(sample, training))
    own, other = found(contents), of_rival()
    doubt = max((score.standard_error or 0 for score in own.scores + other.scores), default=np.inf)
    return own.error > (1 + _CLEARLY_MORE * doubt) * other.error


def reviewed(contents: Contents, given: Observations, training: Training) -> Contents:
    """A model that has made every choice anew, and has learned these rows."""
    first, *rivals = contents.task.encodings(given := contents.task.arranged(given))
    contents = contents.replace(leftovers=None).with_estimator(kind=first)
    axes = contents.task.surveyed(contents.task.encoded(given), contents.estimator.options.get("periods"))
    contents = contents.with_estimator(axes=axes)
    task = (contents := contents.with_estimator(axes=contents.task.with_shifts(given))).task
    checked = task.checked(given) if training.effort <= HASTY else given
    split = (split := task.split(checked)) and task.with_held_ids(split, checked)
    train = checked.only(split.part == TRAIN) if split else checked
    contents = contents.with_estimator(axes=task.with_lengths(train))
    contents = contents.with_estimator(axes=contents.axes_for(contents.schema, task.bases(train)))
    rivals = rivals if training.effort > HASTY else []
    if split is None:
        rows = task.encoded(given)
        verdict = Verdict(rows.size, (), contents.task.unchecked)
        return contents.replace(estimator=contents.estimator.fit(rows, training), verdict=verdict)

    if rivals and _is_behind(contents, rivals[0], given, training):
        contents, rivals = contents.with_estimator(kind=rivals[0]), rivals[1:]
    best = _tried(contents, checked, split, training, is_likely=checked is given)
    for kind in rivals if task.has_rivals(best.found, given.size, training.effort) else ():
        with quietly():
            trial = _tried(contents.with_estimator(kind=kind), given, split, training, is_likely=False)
        best = trial if trial.found.error < _CLEARLY_LESS * best.found.error else best
    placed = best.of_new_ids()
    finished = best.finished() if checked is given else contents.estimator.fit(contents.task.encoded(given), training)
    contents = contents.replace(estimator=dataclasses.replace(finished, kind=best.found.kind))
    verdict = best.contents.task.verdict(contents.estimator, best.found, given)
    placements, scores = zip(*placed) if placed else ((), ())
    return contents.replace(verdict=verdict._replace(scores=verdict.scores + scores, placements=placements))
