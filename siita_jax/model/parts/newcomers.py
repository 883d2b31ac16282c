"""Answers for ids without entries, and for ids that have never made a series together."""

import functools

from siita_jax.backend.threads import beside
from siita_jax.learners.estimator import Belief
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.parts.wrapper import Wrapper
from siita_jax.model.training import Training
from siita_jax.tasks.events import new_items
from siita_jax.tasks.held_out import HeldValues
from siita_jax.tasks.known import Past
from siita_jax.tasks.newcomers import placing
from siita_jax.tasks.series import peers


def _with_ridge(model: Contents, given: Observations, effort: float) -> Contents:
    task, estimator = model.task, model.estimator
    scorer = functools.partial(
        task.scorer, estimator, model.blend, task.aids(estimator, model.verdict, Past(given, 0, {}))
    )
    return model.with_verdict(ridge=new_items.ridge_for(estimator, given, scorer, effort))


class Placed(Wrapper):
    """A new id is kriged from the known ones by its features. A new item of events is ranked by its lookalikes."""

    def finish(self, model: Contents, given: Observations, training: Training) -> Contents:
        if not isinstance(held := model.held_out, HeldValues):
            model = self.inner.finish(model, given, training)
            return _with_ridge(model, given, training.effort) if model.task.rows_add_up else model
        has_room = training.has_room(given.size) and any(mode.side for mode in model.schema.modes)
        surveyed = beside(functools.partial(held.judge.of_new_ids, model.estimator), has_room)
        model, found = self.inner.finish(model, given, training), surveyed()
        assert model.verdict is not None
        placements, scores = zip(*found) if found else ((), ())
        return model.with_verdict(scores=model.verdict.scores + scores, placements=placements)

    def predict(self, model: Contents, cells: Observations, with_std: bool) -> Belief:
        believe, aids, kind = functools.partial(self.inner.predict, model), model.aids, model.kind
        if aids.lookalikes:
            mean, std = believe(cells, with_std)
            return Belief(aids.lookalikes.predict(mean, cells.indices, model.axes.side), std)
        if model.is_of_series and aids.simple and len(model.axes.shape) > 2 and not kind.is_chance:
            believe = functools.partial(peers.believed, believe, aids.simple, model.axes, kind)
        if aids.known and model.verdict:
            placements = model.verdict.placements
            return placing.placed(believe, model.schema, aids.known, placements, kind.is_chance)(cells, with_std)
        return believe(cells, with_std)
