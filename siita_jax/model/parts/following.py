"""The filter beside a model of cells: when it starts, and how it and the check decide on a symmetry."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from siita_jax.backend.threads import beside
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.parts.transform import encodings
from siita_jax.model.parts.wrapper import Wrapper, has_part
from siita_jax.model.training import Training
from siita_jax.tables.modes import pairs
from siita_jax.tables.reading import log, quietly
from siita_jax.tasks.cells.following import Following, Trial
from siita_jax.tasks.stacking import Stack

_MOST_ROWS = 2**17  # A filter starts from the latest so many, which bounds the wait.
_FEWEST_ROWS = 100  # As for the check.


def in_time_order(model: Contents, given: Observations) -> Observations:
    """As the learner's numbers."""
    rows, time = model.encoding.encoded(given), model.axes.time
    if time is not None:
        rows = rows.only(np.argsort(time.periods[rows.indices[:, time.mode]], kind="stable"))
    return rows._replace(weights=model.kind.worth(rows.weights, rows.weights)).only(rows.weights > 0)


def blank_filter(model: Contents, rows: Observations) -> Following:
    """With the settings that suit these rows, which are in time order."""
    return Following.rehearsed(model.schema, rows, model.kind.is_chance, model.estimator.seed, model.estimator.effort)


def _started(model: Contents, given: Observations) -> tuple[Following, Trial]:
    rows = in_time_order(model, given).only(slice(-round(_MOST_ROWS * model.estimator.effort), None))
    return blank_filter(model, rows).tried(model.schema, rows)


def _with_filter(model: Contents, following: Following, trial: Trial) -> Contents:
    """An unchecked model starts level with the filter."""
    own = model.verdict.relative_error if model.verdict else None
    return model.replace(
        following=following, stack=Stack.of(trial.relative_error if own is None else own, trial.relative_error)
    )


def _may_follow(model: Contents, given: Observations | None) -> bool:
    """A row that is a part of a sum says nothing by itself. A user's own learner is not to be outvoted by ours."""
    suits = model.task.is_followed and not (model.task.adds_up or callable(model.estimator.method))
    return bool(suits and given and np.count_nonzero(given.weights) >= _FEWEST_ROWS)


def caught_up(model: Contents, given: Observations | None = None) -> Contents:
    """With a filter that has learned these rows, or else the remembered ones, unless it has one."""
    if model.following or not has_part(model.predictor, Followed):
        return model
    if not _may_follow(model, given := given or model.remembered):
        return model
    assert given is not None
    return _with_filter(model, *_started(model, model.weighed(given)))


def _numbers(kind: Kind) -> tuple[object, ...]:
    return kind.transform, kind.unit, kind.offset, kind.scales


def _before_rows_leave(model: Contents, given: Observations) -> Contents:
    is_full = model.memory and model.remembered and model.remembered.size > model.memory.limit
    return caught_up(model, given) if is_full else model


class Followed(Wrapper):
    """A table without a pair gets its first filter only once it is updated.

    Until then it may be no stream, and the filter would double the time of a fit. A symmetry is adopted if it does
    the filter no harm, and the check no clear harm either.
    """

    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        return _before_rows_leave(self._fitted(model, given, training), given)

    def refit(self, model: Contents, given: Observations, training: Training) -> Contents:
        return _before_rows_leave(self.inner.refit(model, given, training), given)

    def update(self, model: Contents, steps: Sequence[Observations], training: Training) -> Contents:
        for step in steps:
            if model.following:
                model = model.replace(following=model.following.learned(model.schema, in_time_order(model, step)))
        return self.inner.update(model, steps, training)

    def _fitted(self, model: Contents, given: Observations, training: Training) -> Contents:
        had_filter, model = model.following is not None, model.replace(following=None)
        model = model.replace(stack=Stack()) if had_filter else model
        pair = pairs.found(model.schema, given.indices) if _may_follow(model, given) else model.schema.pair
        if pair != model.schema.pair:
            log.info(
                '"%s" and "%s" hold the same ids, so each id is learned from both columns.',
                *(model.schema.modes[n].name for n in pair),
            )
            model = model.grown(dataclasses.replace(model.schema, pair=pair))
        model = model.with_estimator(axes=model.axes._replace(symmetry=0))
        if not (_may_follow(model, given) and (had_filter or pair)):
            return self.inner.fit(model, given, training)
        likely = model.with_estimator(kind=encodings(model, given)[0])
        early, plain = beside(functools.partial(_started, likely, given)), self.inner.fit(model, given, training)
        best, (following, trial) = plain, early()
        if _numbers(plain.kind) != _numbers(likely.kind):
            following, trial = _started(plain, given)
        for sign in trial.symmetries if plain.verdict and plain.verdict.scores else ():
            with quietly():
                rival = self.inner.fit(model.with_estimator(axes=model.axes._replace(symmetry=sign)), given, training)
            assert best.verdict and rival.verdict
            own, other = (one.verdict.scores[0] for one in (rival, best))  # type: ignore[union-attr]
            margin = (other.standard_error or 0) * (best is plain)
            if _numbers(rival.kind) == _numbers(plain.kind) and own.model <= (1 + margin) * other.model:
                best = rival
        return _with_filter(best, following, trial)
