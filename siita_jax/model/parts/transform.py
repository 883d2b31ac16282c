"""Whether the values are learned as they are, as roots, as logs, or on a scale for each id."""

import dataclasses
import functools

import numpy as np

from siita_jax.backend.threads import beside
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.learners.search import HASTY
from siita_jax.model.contents import Contents
from siita_jax.model.parts.wrapper import Wrapper
from siita_jax.model.training import Training
from siita_jax.tables.reading import quietly
from siita_jax.tasks import extras
from siita_jax.tasks.cells import transforms as of_cells
from siita_jax.tasks.series import transforms as of_series
from siita_jax.tasks.splits import chances
from siita_jax.tasks.verdict import Score, Verdict

_CLEARLY_LESS = 0.99  # The share of the first transform's error that a rival must stay below.
_CLEARLY_MORE = 3  # Standard errors. A first transform whose quick fit is so far behind gets no whole one.
_SAMPLE, _MOST_SAMPLED = 2**16, 0.25  # Rows, and their share of the table. A larger share would save little.
_SMALL_PANEL = 2**13  # Readings; another transform then costs little to try.
_CLEARLY_AHEAD = 0.9  # The share of the simple answer's error below which a large panel keeps its first transform.


def encodings(model: Contents, given: Observations) -> list[Kind]:
    """The model's kind with each transform that is worth a trial, the likeliest first."""
    kind, task = model.kind, model.task
    if task.rows_add_up:
        strengths = given.values[given.values > 0]
        return [dataclasses.replace(kind, unit=float(np.median(strengths)) if len(strengths) else 1.0)]
    if not model.is_of_series:
        return of_cells.candidates(task, given)
    kind, may_transform = dataclasses.replace(kind, knots=()), not (kind.offset or kind.is_chance)
    keys, values = model.axes.keys(given.indices), given.values - kind.offset
    return of_series.candidates(kind, keys, values, may_transform and model.schema.kind != "real")


def _is_doubtful(score: Score) -> bool:
    """Covariates may explain so much that no transform could be clearly ahead of them."""
    own, simple = score.scaled or (score.model, score.simple)
    return own > (1 if score.simple_answer in extras.NAMES else _CLEARLY_AHEAD) * simple


def _verdict(model: Contents) -> Verdict:
    assert model.verdict is not None
    return model.verdict


class Transformed(Wrapper):
    """Tries the other transforms too, and keeps the one with the least held-out error."""

    def _tried(self, model: Contents, kind: Kind, given: Observations, training: Training) -> Contents:
        with quietly():
            return self.inner.fit(model.with_estimator(kind=kind), given, training)

    def _is_behind(self, model: Contents, rival: Kind, given: Observations, training: Training) -> bool:
        """By quick fits of some ids of the longest mode. Random rows would leave every mode thinner."""
        longest = given.indices[:, np.argmax(model.axes.shape)]
        sample = given.only(chances([longest], model.estimator.seed) < _SAMPLE / given.size)
        quick = training._replace(effort=HASTY, split=model.task.split(sample))
        of_rival = beside(functools.partial(self._tried, model, rival, sample, quick), training.has_room(sample.size))
        own, other = _verdict(self._tried(model, model.kind, sample, quick)), _verdict(of_rival())
        doubt = max((score.standard_error or 0 for score in own.scores + other.scores), default=np.inf)
        return own.error > (1 + _CLEARLY_MORE * doubt) * other.error

    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        if training.split is None or training.effort <= HASTY:
            return self.inner.fit(model, given, training)
        if model.is_of_series:  # A large panel costs too much to learn thrice, unless it has not clearly worked.
            best, is_small = self.inner.fit(model, given, training), given.size <= _SMALL_PANEL * training.effort
            rivals = encodings(model, given)[1:] if is_small or all(map(_is_doubtful, _verdict(best).scores)) else []
        else:
            rivals, is_large = encodings(model, given)[1:], given.size * _MOST_SAMPLED >= _SAMPLE
            if rivals and is_large and self._is_behind(model, rivals[0], given, training):
                model = model.with_estimator(kind=rivals.pop(0))
            best = self.inner.fit(model, given, training)
        for trial in (self._tried(model, kind, given, training) for kind in rivals):
            best = trial if _verdict(trial).error < _CLEARLY_LESS * _verdict(best).error else best
        return best
