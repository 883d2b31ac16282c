"""The default, as a composition. Any part may be left out, and any learner gets them all."""

import functools

from siita_jax.model.contents import Predictor
from siita_jax.model.parts.calibration import Calibrated, Widened
from siita_jax.model.parts.check import Checked, Scored
from siita_jax.model.parts.following import Followed
from siita_jax.model.parts.learned import Learned
from siita_jax.model.parts.newcomers import Placed
from siita_jax.model.parts.priors import Informed
from siita_jax.model.parts.repeats import Merged
from siita_jax.model.parts.replay import Replayed
from siita_jax.model.parts.review import Reviewed
from siita_jax.model.parts.stacking import Stacked
from siita_jax.model.parts.survey import Surveyed
from siita_jax.model.parts.transform import Transformed
from siita_jax.model.parts.trust import Trusted
from siita_jax.model.parts.wrapper import Wrapper

PARTS: tuple[type[Wrapper], ...] = (
    Replayed,
    Trusted,
    Reviewed,
    Followed,
    Merged,
    Surveyed,
    Checked,
    Informed,
    Transformed,
    Scored,
    Calibrated,
    Placed,
    Widened,
    Stacked,
)


def chain(*parts: type[Wrapper]) -> Predictor:
    """The estimator inside these parts, the outermost first."""
    learned: Predictor = Learned()
    return functools.reduce(lambda inner, part: part(inner), reversed(parts), learned)


DEFAULT = chain(*PARTS)
