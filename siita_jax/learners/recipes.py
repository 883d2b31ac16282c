"""A learner described by plain values, as flags, sweeps and model files need."""

import dataclasses
import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import optax

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.learners.base import SETTINGS, Learner, require
from siita_jax.learners.baselines.aircp import aircp
from siita_jax.learners.baselines.mast import mast
from siita_jax.learners.baselines.slices import olstec, tecpsgd
from siita_jax.learners.bayesian.learner import bayesian_siita
from siita_jax.learners.events.learner import implicit, logistic
from siita_jax.learners.mean import running_mean
from siita_jax.learners.siita import Start, nn_siita, siita
from siita_jax.learners.siita_scaling import RELATIVE_STEP
from siita_jax.learners.temporal.learner import checked_periods, temporal_siita

_OPTIMIZERS = {"sgd": optax.sgd, "adam": optax.adam, "adagrad": optax.adagrad}
_WHOLE_NUMBERS = ("rank", "inner_steps", "iterations", "time_mode", "memory")


def _with_plain_options(constructor: Callable[..., Learner]) -> Callable[..., Learner]:
    def build(
        rank: limits.Rank = 3,
        step_size: float | None = None,
        optimizer: str | None = None,
        relative_step: float = RELATIVE_STEP,
        inner_steps: int = 10,
        l2: float = 0.0,
        start: Start = "scaled",
    ) -> Learner:
        if optimizer is not None and (optimizer not in _OPTIMIZERS or step_size is None):
            raise InputError(f"The optimizer must be one of {', '.join(_OPTIMIZERS)}, and needs a step_size.")
        if step_size is not None:
            require(lambda step: step > 0, step_size, "step_size", "positive")
        rule = None if step_size is None else _OPTIMIZERS[optimizer or "sgd"](step_size)
        return constructor(rank, rule, inner_steps, l2, l2, start=start, relative_step=relative_step)

    return build


METHODS: dict[str, Callable[..., Learner]] = {
    "bayesian": bayesian_siita,
    "temporal": temporal_siita,
    "logistic": logistic,
    "implicit": implicit,
    "siita": _with_plain_options(siita),
    "nn_siita": _with_plain_options(nn_siita),
    "mast": mast,
    "tecpsgd": tecpsgd,
    "olstec": olstec,
    "aircp": aircp,
    "mean": lambda rank=None: running_mean(),
}


def _constructor(method: str) -> Callable[..., Learner]:
    if method in METHODS:
        return METHODS[method]
    module, _, function = method.partition(":")
    if not function:
        raise InputError(f'There is no method "{method}"; choose from {", ".join(METHODS)}, or module:function.')
    try:
        return getattr(importlib.import_module(module), function)
    except (ImportError, AttributeError) as error:
        raise InputError(f'Could not load the method "{method}": {error}.') from None


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A method's name, or `module:function`, and the arguments of its constructor."""

    method: str
    options: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, method: str, options: Mapping[str, Any] | None = None) -> "Recipe":
        """Options that are None keep their defaults."""
        given: dict[str, Any] = {name: value for name, value in (options or {}).items() if value is not None}
        given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
        known = inspect.signature(_constructor(method)).parameters
        for name, value in given.items():
            if name not in known and not any(p.kind is p.VAR_KEYWORD for p in known.values()):
                raise InputError(f'{method} has no option "{name}"; it has {", ".join(known)}.')
            if method in METHODS and name not in ("start", "optimizer"):
                if name == "periods":
                    given[name] = checked_periods(value)
                elif isinstance(value, str) or (name in _WHOLE_NUMBERS and isinstance(value, float)):
                    raise InputError(f'The option "{name}" cannot be {value!r}.')
                if name not in (*_WHOLE_NUMBERS, "periods"):
                    require(lambda n: n.ndim == 0 and 0 <= n < float("inf"), value, name, "a number from 0")
                    given[name] = float(value)
        return cls(method, tuple(sorted(given.items())))

    def build(self, knobs: Mapping[str, Any] | None = None) -> Learner:
        return _constructor(self.method)(**dict(self.options), **(knobs or {}))

    def separate(self) -> tuple["Recipe", dict[str, float]]:
        """The part that shapes the program, and the real-valued knobs that can vary without compiling."""
        knobs = {name: value for name, value in self.options if isinstance(value, float)}
        return Recipe(self.method, tuple(pair for pair in self.options if pair[0] not in knobs)), knobs

    def source_file(self) -> str:
        return inspect.getfile(_constructor(self.method))

    def check_serves(self, setting: str) -> None:
        if setting not in SETTINGS:
            raise InputError(f'There is no setting "{setting}"; choose from {", ".join(SETTINGS)}.')
        if setting not in (served := self.build().settings):
            raise InputError(f"{self.method} cannot serve the {setting} setting; use {' or '.join(served)}.")
