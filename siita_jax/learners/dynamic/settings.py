"""The offsets' variances and lives, and their fit by Fisher scoring on the likelihood of the filter's predictions.

The filter runs in lanes: one with the settings as they are, and one for a small change to each. The lanes' differences
give the gradient in a single pass. Settings move at the end of an epoch, and the lanes then start alike again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from siita_jax.algebra.gaussian import eliminate
from siita_jax.backend.arrays import float_type
from siita_jax.learners.dynamic.algorithm import OffsetPrior, joined

# Where the fit starts: logs of variances, and logs of lives as shares of the span.
_OF_ALL = {"noise": -0.3, "level": -4.0, "level_life": -3.0}
_OF_GROUP = {"slow": -2.0, "fast": -3.5, "slow_life": 2.0, "fast_life": -2.5}
_OF_PAIR = {"second_role": 0.0, "correlation": 0.0}
CHANGE = 0.2  # Between two lanes.
_DOUBT = 2.0  # The variance of a setting around its start.
_WITH_NOISE = {"noise": 1, "level": 1, "fast": 1, "slow_life": -1}  # Moved so, the settings keep the filter's gains.
_REHEARSAL_STEP, _EPOCH_STEP = 1.0, 0.35  # The longest. No later pass takes back what an epoch's step has done.
_CARRIED = 0.9  # The share of the information so far that steadies the next epoch.
_SLOPE_VARIANCE = 1.0
_LOG_ODDS_VARIANCE = 4.0  # 1 / p(1 − p) at even odds. It is to a yes or no what the values' variance is to a number.
LEAST_NOISE = 1e-4  # Less is lost in float32.


class Form(NamedTuple):
    """What shapes the filter's program. Time is not among its `modes`, and the first two may be a pair."""

    modes: int
    rank: int
    is_paired: bool = False
    is_binary: bool = False

    @property
    def alone(self) -> list[list[int]]:
        """Each mode has a table of factors to itself."""
        return [[mode] for mode in range(self.modes)]

    @property
    def groups(self) -> list[list[int]]:
        """The modes that share a table of offsets."""
        return [[0, 1], *self.alone[2:]] if self.is_paired else self.alone

    @property
    def group_of(self) -> np.ndarray:
        return np.array([number for number, group in enumerate(self.groups) for _ in group])

    @property
    def own_terms(self) -> int:
        """Before the covariates: a lasting and a moving level, the product, the features' offset, and each newness."""
        return 4 + self.modes

    @property
    def offsets(self) -> int:
        """Of a row: a slow and a fast one for each role."""
        return 4 if self.is_paired else 2

    @property
    def numbers_per_row(self) -> int:
        return (len(self.start) + 1) * self.offsets * (1 + self.offsets) + 2 * self.rank * (1 + self.rank)

    @property
    def settings(self) -> list[tuple[str, float]]:
        """Their names, and where they start."""
        return [*_OF_ALL.items(), *[*_OF_GROUP.items()] * len(self.groups), *[*_OF_PAIR.items()] * self.is_paired]

    @property
    def start(self) -> np.ndarray:
        return np.array([value for _, value in self.settings], float_type())

    @property
    def with_noise(self) -> np.ndarray:
        return np.array([_WITH_NOISE.get(name, 0) for name, _ in self.settings], float_type())


class Tuning(NamedTuple):
    """The settings, and the sums of the current epoch."""

    settings: Any
    gradient: Any
    information: Any
    entries: Any
    epoch: Any

    @classmethod
    def of(cls, settings: np.ndarray) -> "Tuning":
        return cls(settings, 0 * settings, 0 * np.diag(settings), *np.zeros(2, settings.dtype))


def lanes(settings: Array) -> Array:
    return settings + CHANGE * np.eye(len(settings) + 1, len(settings), -1, settings.dtype)


def noise(settings: Array) -> Array:
    return LEAST_NOISE + jnp.exp(settings[..., 0])


def correlation(settings: Any) -> float:
    """Between an id's offsets in the two roles of a pair: −1 for one rating, and 1 for a symmetric table."""
    return float(np.tanh(settings[-1]))


def prior(form: Form, settings: Array, terms: int) -> tuple[OffsetPrior, Array, Array]:
    """Also the rates at which the offsets and the slopes return to it, per span. Only the second term's slope moves."""
    (_, level, level_life), own = settings[: len(_OF_ALL)], settings[len(_OF_ALL) :]
    own = own[: len(_OF_GROUP) * len(form.groups)].reshape(-1, 2, 2)[form.group_of]
    roles, role_of = jnp.ones((1, 1)), np.zeros(form.modes, int)
    if form.is_paired:
        second, both, role_of[1] = jnp.exp(settings[-2]), jnp.tanh(settings[-1]), 1
        roles = jnp.array([[1 / second, both], [both, second]])
    unit = _LOG_ODDS_VARIANCE if form.is_binary else 1
    offsets = jax.vmap(lambda variances: jnp.kron(roles, jnp.diag(variances)))(unit * jnp.exp(own[:, 0]))
    is_level, loadings = np.arange(terms) == 1, np.eye(len(roles), dtype=settings.dtype).repeat(2, 1)[role_of]
    slopes = jnp.diag(jnp.where(is_level, jnp.exp(level), _SLOPE_VARIANCE))
    found = OffsetPrior(joined(0.0, offsets), joined(0.0, slopes), jnp.asarray(loadings))
    return found, jnp.tile(jnp.exp(-own[:, 1]), len(roles)), is_level * jnp.exp(-level_life)


def after_epoch(tuning: Tuning) -> Tuning:
    """θ ← θ + information⁻¹·gradient. The information adds up over the epochs, so the steps get shorter."""
    settings, gradient, information, entries, epoch = tuning
    _, step = eliminate(jnp.column_stack([information + jnp.eye(len(settings)) / _DOUBT, gradient]), 1 / _DOUBT)
    settings = settings + step.clip(-_EPOCH_STEP, _EPOCH_STEP)
    return Tuning(settings, 0 * gradient, _CARRIED * information, 0 * entries, epoch + 1)


def after_rehearsal(form: Form, tuning: Tuning) -> tuple[np.ndarray, float]:
    """The settings for another pass over the same entries, and the log likelihood that they promise to gain.

    Here the sums cover all the evidence, so a wide prior around the start decides what that leaves open.
    """
    gradient = tuning.gradient - (tuning.settings - form.start) / _DOUBT
    step = np.linalg.solve(tuning.information + np.eye(len(gradient)) / _DOUBT, gradient)
    return (tuning.settings + step.clip(-_REHEARSAL_STEP, _REHEARSAL_STEP)).astype(float_type()), step @ gradient / 2
