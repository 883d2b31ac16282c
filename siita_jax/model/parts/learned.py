"""The innermost predictor: the model's estimator alone."""

from collections.abc import Sequence

from siita_jax.learners.estimator import MODEL, Belief
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.model.training import Training
from siita_jax.tasks.splits import TRAIN
from siita_jax.tasks.verdict import Verdict


class Learned:
    """The estimator gets the rows as numbers. During the check it also gets a judge, whose loss steers its fit."""

    def fit(self, model: Contents, given: Observations, training: Training) -> Contents:
        model, rows = model.replace(verdict=Verdict(given.size), leftovers=None), model.encoding.encoded(given)
        if (split := training.split) is None:
            return model.replace(estimator=model.estimator.fit(rows, training))
        judge = model.task.judge(rows, given, split)
        judged = training._replace(judge=judge if judge.held.size else None)
        estimator = model.estimator.fit(rows.only(split.part == TRAIN), judged)
        return model.replace(estimator=estimator, held_out=judge.held_out(estimator, training))

    def finish(self, model: Contents, given: Observations, training: Training) -> Contents:
        learn = model.estimator.finish if training.split else model.estimator.fit
        return model.replace(estimator=learn(model.encoding.encoded(given), training), held_out=None)

    def refit(self, model: Contents, given: Observations, training: Training) -> Contents:
        return model.replace(estimator=model.estimator.refit(model.encoding.encoded(given), training))

    def update(self, model: Contents, steps: Sequence[Observations], training: Training) -> Contents:
        if training.refit_follows or not (steps := [step for step in steps if step.size]):
            return model
        return model.replace(estimator=model.estimator.update(list(map(model.encoding.encoded, steps)), training))

    def retire(self, model: Contents, given: Observations) -> Contents:
        return model.replace(estimator=model.estimator.retired(model.encoding.encoded(given)))

    def predict(self, model: Contents, cells: Observations, with_std: bool) -> Belief:
        return model.beliefs(cells, with_std)[MODEL]
