"""The check from end to end: hold out, try the transforms, weigh the answers, and then learn every row."""

import numpy as np

from siita_jax.evaluation import simple
from siita_jax.learners.estimator import Observations
from siita_jax.model import transforms, wild
from siita_jax.model.check import rankings, splits, values
from siita_jax.model.check.blend import MODEL, Blend, Knot
from siita_jax.model.check.splits import TRAIN, Split
from siita_jax.model.check.values import Examined
from siita_jax.model.check.verdict import Verdict
from siita_jax.model.contents import Contents
from siita_jax.model.training import Training
from siita_jax.tables.reading import quietly

_SMALL_PANEL = 2**13  # Readings; another transform then costs little to try.
_CLEARLY_AHEAD = 0.9  # The share of the simple answer's error below which a large panel keeps its first transform.
_HALFWAY = Blend((Knot(False, 1.0, {MODEL: 0.5, simple.OFFSETS: 0.5}, 1.0),))


def _split(contents: Contents, rows: Observations) -> Split | None:
    estimator, axes = contents.estimator, contents.estimator.axes
    if estimator.is_series:
        return splits.of_series(axes.keys(rows.indices), estimator.periods, estimator.seed)
    if contents.kind.name != "implicit" or axes.time is None or len(axes.shape) == 2:
        return splits.of_cells(rows.indices, estimator.seed)
    keys = axes.keys(rows.indices)
    return splits.of_latest(keys[:, -1]) or splits.of_cells(keys[:, :-1], estimator.seed)


def _tried(contents: Contents, given: Observations, split: Split, training: Training) -> tuple[Examined, Observations]:
    """And all the rows as this model's numbers."""
    contents, rows = wild.tamed_by_each_other(contents, contents.encoded(given))
    estimator, train = contents.estimator, rows.only(split.part == TRAIN)
    if contents.kind.name == "implicit":
        ranker = rankings.Judge(estimator, rows, split)
        return ranker.examined(estimator.fit(train, training._replace(judge=ranker)), bool(estimator.axes.time)), rows
    judge = values.Judge(estimator, rows, split)
    estimator = estimator.fit(train, training._replace(judge=judge if judge.held.size else None))
    return values.examined(estimator, judge, rows, given._replace(weights=rows.weights), split, training), rows


def _has_rivals(found: Examined, rows: int) -> bool:
    """Series cost too much to learn thrice, unless they are few or the first transform has not clearly worked."""
    if not found.estimator.is_series or rows <= _SMALL_PANEL * found.estimator.effort:
        return True
    pairs = [score.scaled or (score.model, score.simple) for score in found.scores]
    return all(model > _CLEARLY_AHEAD * plain for model, plain in pairs)


def _is_better(rival: np.ndarray, errors: np.ndarray) -> bool:
    """Squares follow the few largest errors, so the absolute ones get a say too."""
    ratios = [(np.abs(rival) ** power).sum() / ((np.abs(errors) ** power).sum() + 1e-300) for power in (1, 2)]
    return bool(ratios[0] * ratios[1] ** 0.5 < 0.99)


def _unchecked(contents: Contents, given: Observations, training: Training) -> Contents:
    contents, rows = wild.tamed_by_each_other(contents, contents.encoded(given))
    estimator = contents.estimator.fit(rows, training)
    leans = not estimator.is_series and contents.kind.name != "implicit"
    return contents.replace(estimator=estimator, verdict=Verdict(rows.size, (), _HALFWAY if leans else Blend()))


def reviewed(contents: Contents, given: Observations, training: Training) -> Contents:
    """A model that has made every choice anew, and has learned these rows."""
    first, *rivals = transforms.candidates(contents, given)
    contents = contents.with_kind(first)
    contents = contents.replace(estimator=contents.estimator.prepared(contents.encoded(given), training))
    if (split := _split(contents, given)) is None:
        return _unchecked(contents, given, training)
    best, rows = _tried(contents, given, split, training)
    for kind in rivals if _has_rivals(best, given.size) else ():
        with quietly():
            rival = _tried(contents.with_kind(kind), given, split, training)
        best, rows = rival if _is_better(rival[0].errors, best.errors) else (best, rows)
    unlearned = (split.part == splits.CELLS) | (split.part == split.part.max())
    estimator = best.estimator.finish(rows, unlearned, training)
    return contents.replace(estimator=estimator, verdict=Verdict(rows.size, best.scores, best.blend))
