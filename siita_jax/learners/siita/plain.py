"""SIITA and NN-SIITA with options that are plain values, as flags and model files have them."""

from collections.abc import Callable

import optax

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.learners.base import Learner, require
from siita_jax.learners.siita import learner
from siita_jax.learners.siita.start import Start

_OPTIMIZERS = {"sgd": optax.sgd, "adam": optax.adam, "adagrad": optax.adagrad}


def _with_plain_options(constructor: Callable[..., Learner]) -> Callable[..., Learner]:
    def build(
        rank: limits.Rank = 3,
        step_size: float | None = None,
        optimizer: str | None = None,
        relative_step: float | None = None,
        inner_steps: int = 10,
        l2: float = 0.0,
        start: Start = "scaled",
        own_rows: bool | None = None,
        likelihood: str | None = None,
        core: str | None = None,
    ) -> Learner:
        if optimizer is not None and (optimizer not in _OPTIMIZERS or step_size is None):
            raise InputError(f"The optimizer must be one of {', '.join(_OPTIMIZERS)}, and needs a step_size.")
        if step_size is not None:
            require(lambda step: step > 0, step_size, "step_size", "positive")
        rule = None if step_size is None else _OPTIMIZERS[optimizer or "sgd"](step_size)
        more = {"start": start, "relative_step": relative_step, "own_rows": bool(own_rows)}
        return constructor(
            rank, rule, inner_steps, l2, l2, likelihood=likelihood or "gaussian", core=core or "tucker", **more
        )

    return build


siita, nn_siita = _with_plain_options(learner.siita), _with_plain_options(learner.nn_siita)
