"""When a refit makes every choice anew, the method and the kind of the values included."""

from siita_jax.learners.observations import Observations
from siita_jax.model import guesses
from siita_jax.model.contents import Contents
from siita_jax.model.parts.wrapper import Wrapper
from siita_jax.model.training import Training
from siita_jax.tables.reading import log

_SMALL_TABLE = 2**11  # Rows. Its check costs so little, and each row tells so much, that every refit has one.


def _is_to_review(model: Contents, given: Observations) -> bool:
    verdict, retired = model.verdict, model.memory.retired if model.memory else 0
    if verdict is None:
        return not (retired and model.leftovers)
    if retired:
        return False
    if not verdict.scores or given.size >= 2 * verdict.rows or given.size < _SMALL_TABLE or model.leftovers:
        return True
    axes = model.task.surveyed(model.encoding.encoded(given), model.estimator.options.get("periods"))
    return (axes.cycles, axes.roles) != (model.axes.cycles, model.axes.roles)


class Reviewed(Wrapper):
    """That is when the table has doubled or shows another structure, as long as the memory holds every row."""

    def refit(self, model: Contents, given: Observations, training: Training) -> Contents:
        if not _is_to_review(model, given):
            return self.inner.refit(model, given, training)
        model = guesses.guessed_anew(model, given).replace(course=model.course._replace(width=1.0))
        model = self.inner.fit(model, given, training)
        log.info("Check: %s", model.verdict, extra={"is_check": True})
        return model.with_verdict(rows=given.size)
