"""The check from end to end: hold out, try the transforms, weigh the answers, and then learn every row."""

import dataclasses
from collections.abc import Callable

import jax

from siita_jax.backend.threads import MOST_SIDE_BY_SIDE, beside
from siita_jax.learners.estimator import Estimator
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.training import Training
from siita_jax.tables.reading import quietly
from siita_jax.tasks.splits import TRAIN, Split
from siita_jax.tasks.verdict import Examined, Verdict

_CLEARLY_LESS = 0.99  # The share of the first transform's error that a rival must stay below.


def encoded(contents: Contents, given: Observations, is_whole: bool = True) -> tuple[Contents, Observations]:
    """The rows as the estimator's numbers, without the wild ones; and the model that knows which those are."""
    kind, rows = (task := contents.task).tamed(task.encoded(given), is_whole)
    return contents.with_estimator(kind=kind), rows


def _tried(
    contents: Contents, given: Observations, split: Split, training: Training, is_first: bool
) -> tuple[Examined, Callable[[], Estimator]]:
    """Also returns a function that gives the estimator once it has learned every row.

    The first trial is likely to win, so on a spare core that learning begins at once.
    """
    contents, rows = encoded(contents, given)
    judge = contents.task.judge(rows, given._replace(weights=rows.weights), split)
    judged = training._replace(judge=judge if judge.held.size else None)
    fitted = contents.estimator.fit(rows.only(split.part == TRAIN), judged)
    has_room = is_first and training.devices in (None, jax.devices()[:1]) and rows.size <= MOST_SIDE_BY_SIDE
    finished = beside(lambda: fitted.refit(rows, training, split.part != TRAIN), has_room)
    return judge.examined(fitted, training), finished


def reviewed(contents: Contents, given: Observations, training: Training) -> Contents:
    """A model that has made every choice anew, and has learned these rows."""
    first, *rivals = contents.task.encodings(given := contents.task.arranged(given))
    contents = contents.replace(leftovers=None).with_estimator(kind=first)
    axes = contents.task.surveyed(contents.task.encoded(given), contents.estimator.options.get("periods"))
    contents = contents.with_estimator(axes=axes)
    task = (contents := contents.with_estimator(axes=contents.task.with_shifts(given))).task
    if (split := task.split(given)) is None:
        contents, rows = encoded(contents, given)
        verdict = Verdict(rows.size, (), task.unchecked)
        return contents.replace(estimator=contents.estimator.fit(rows, training), verdict=verdict)
    best, finished = _tried(contents, given, split, training, is_first=True)
    for kind in rivals if task.has_rivals(best, given.size, training.effort) else ():
        with quietly():
            rival = _tried(contents.with_estimator(kind=kind), given, split, training, is_first=False)
        best, finished = rival if rival[0].error < _CLEARLY_LESS * best.error else (best, finished)
    estimator = dataclasses.replace(finished(), kind=best.kind)
    return contents.replace(estimator=estimator, verdict=task.verdict(estimator, best, given))
