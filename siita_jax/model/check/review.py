"""The check from end to end: hold out, try the transforms, weigh the answers, and then learn every row."""

from collections.abc import Callable

import jax
import numpy as np

from siita_jax.backend.keys import in_order
from siita_jax.backend.threads import MOST_SIDE_BY_SIDE, beside
from siita_jax.evaluation import simple
from siita_jax.learners.estimator import Estimator, Observations
from siita_jax.model import transforms, wild
from siita_jax.model.check import newcomers, rankings, splits, values
from siita_jax.model.check.blend import GAP, MODEL, Blend, Knot, t_statistic
from siita_jax.model.check.splits import TRAIN, Split
from siita_jax.model.check.values import Examined
from siita_jax.model.check.verdict import Verdict
from siita_jax.model.contents import Contents
from siita_jax.model.training import Training
from siita_jax.tables.reading import quietly

_SMALL_PANEL = 2**13  # Readings; another transform then costs little to try.
_CLEARLY_AHEAD = 0.9  # The share of the simple answer's error below which a large panel keeps its first transform.
_BEYOND_CHANCE, _MUCH_WORSE = 2, 1.25  # A t statistic; and a ratio of errors.
_HALFWAY = Blend((Knot(GAP, 1.0, {MODEL: 0.5, simple.OFFSETS: 0.5}, 1.0),))


def _split(contents: Contents, rows: Observations) -> Split | None:
    estimator, axes = contents.estimator, contents.estimator.axes
    if estimator.is_series:
        return splits.of_series(axes.keys(rows.indices), estimator.periods, estimator.seed)
    if contents.kind.name != "implicit" or axes.time is None or len(axes.shape) == 2:
        return splits.of_cells(rows.indices, estimator.seed)
    keys, users = axes.keys(rows.indices), rows.indices[:, axes.users_and_items[0]]
    return splits.of_latest(users, keys[:, -1], estimator.seed) or splits.of_cells(keys[:, :-1], estimator.seed)


def _tried(
    contents: Contents, given: Observations, split: Split, training: Training, is_first: bool
) -> tuple[Examined, Callable[[], Estimator]]:
    """And a function that gives the estimator once it has learned every row. The first is likely to be wanted, so
    on a spare core that learning begins at once."""
    contents, rows = wild.tamed_by_each_other(contents, contents.encoded(given))
    estimator, train = contents.estimator, rows.only(split.part == TRAIN)
    has_room = is_first and training.devices in (None, jax.devices()[:1]) and rows.size <= MOST_SIDE_BY_SIDE
    unlearned = split.part != TRAIN
    if contents.kind.name == "implicit":
        ranker = rankings.Judge(estimator, rows, split)
        fitted = estimator.fit(train, training._replace(judge=ranker))
        finished = beside(lambda: fitted.finish(rows, unlearned, training), has_room)
        return ranker.examined(fitted, bool(estimator.axes.time)), finished
    judge = values.Judge(estimator, rows, split)
    fitted = estimator.fit(train, training._replace(judge=judge if judge.held.size else None))
    finished = beside(lambda: fitted.finish(rows, unlearned, training), has_room)
    return values.examined(fitted, judge, rows, given._replace(weights=rows.weights), split, training), finished


def _has_rivals(estimator: Estimator, found: Examined, rows: int) -> bool:
    """Series cost too much to learn thrice, unless they are few or the first transform has not clearly worked."""
    if not estimator.is_series or rows <= _SMALL_PANEL * estimator.effort:
        return True
    pairs = [score.scaled or (score.model, score.simple) for score in found.scores]
    return all(model > _CLEARLY_AHEAD * plain for model, plain in pairs)


def _is_better(rival: Examined, best: Examined, is_series: bool) -> bool:
    """Squares follow the few largest errors, so the absolute ones get a say too.

    A series' first guess has measured its own jumps, and stays in a tie. Another table's has only seen a skew, which
    products of factors have too, so it must win by much or beyond chance.
    """
    new, old = (np.abs(found.errors).sum() * np.linalg.norm(found.errors) for found in (rival, best))
    gains = (np.abs(rival.errors) ** power - np.abs(best.errors) ** power for power in (1, 2))
    is_chance = not is_series and len(best.errors) and max(map(t_statistic, gains)) < _BEYOND_CHANCE
    return bool(new < old * (_MUCH_WORSE if is_chance else 0.99))


def _unchecked(contents: Contents, given: Observations, training: Training) -> Contents:
    contents, rows = wild.tamed_by_each_other(contents, contents.encoded(given))
    estimator = contents.estimator.fit(rows, training)
    leans = not estimator.is_series and contents.kind.name != "implicit"
    return contents.replace(estimator=estimator, verdict=Verdict(rows.size, (), _HALFWAY if leans else Blend()))


def reviewed(contents: Contents, given: Observations, training: Training) -> Contents:
    """A model that has made every choice anew, and has learned these rows."""
    if contents.estimator.is_series:  # Much of what follows sorts and searches, which is far quicker in this order.
        given = given.only(in_order(contents.estimator.axes.keys(given.indices)))
    first, *rivals = transforms.candidates(contents, given)
    contents = contents.with_kind(first)
    contents = contents.replace(estimator=contents.estimator.prepared(contents.encoded(given), training))
    if (split := _split(contents, given)) is None:
        return _unchecked(contents, given, training)
    best, finished = _tried(contents, given, split, training, is_first=True)
    for kind in rivals if _has_rivals(contents.estimator, best, given.size) else ():
        with quietly():
            rival = _tried(contents.with_kind(kind), given, split, training, is_first=False)
        best, finished = rival if _is_better(rival[0], best, contents.estimator.is_series) else (best, finished)
    estimator = finished().replace(kind=best.kind)
    ridge = newcomers.ridge_for(estimator, best.blend, given) if best.kind.name == "implicit" else None
    return contents.replace(estimator=estimator, verdict=Verdict(given.size, best.scores, best.blend, ridge))
