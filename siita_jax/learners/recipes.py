"""A learner described by plain values, as flags, sweeps and model files need."""

import dataclasses
import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from siita_jax.errors import InputError
from siita_jax.learners.base import SETTINGS, Learner, require
from siita_jax.learners.temporal.learner import checked_periods

# Under `siita_jax.learners`. A command imports only the one that it uses.
METHODS = {
    "bayesian": "bayesian.learner:bayesian_siita",
    "dynamic": "dynamic.learner:dynamic_siita",
    "temporal": "temporal.learner:temporal_siita",
    "logistic": "events.learner:logistic_siita",
    "implicit": "events.learner:implicit_siita",
    "siita": "siita.plain:siita",
    "nn_siita": "siita.plain:nn_siita",
    "mast": "baselines.mast:mast",
    "tecpsgd": "baselines.slices:tecpsgd",
    "olstec": "baselines.slices:olstec",
    "aircp": "baselines.aircp:aircp",
    "post": "baselines.post:post",
    "mean": "mean:at_any_rank",
}
# The methods that a `Model` can use.
ESTIMATORS = {
    "bayesian": "bayesian.estimator:Bayesian",
    "temporal": "temporal.estimator:Temporal",
    "logistic": "events.estimator:Logistic",
    "implicit": "events.implicit:Implicit",
    "siita": "siita.estimator:Siita",
    "nn_siita": "siita.estimator:NonNegativeSiita",
    "mean": "level:Level",
}
_NOT_REAL = (
    "passes",
    "leading",
    "rank",
    "inner_steps",
    "iterations",
    "time_mode",
    "memory",
    "own_rows",
    "binary",
    "same_ids",
)
Method = str | Callable[..., Learner]
OWN = "own"  # In a file, the method of a learner from outside.


def name_of(method: Method) -> str:
    return method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)


def estimator_of(method: Method) -> Any:
    """A subclass of `Estimator`. Only listed ones are loaded, since a model file may name any method."""
    if not callable(method) and method not in ESTIMATORS:
        raise InputError(f'A model can use auto, {", ".join(ESTIMATORS)}; for "{method}", pass its constructor.')
    module, name = ("own:Own" if callable(method) else ESTIMATORS[method]).split(":")
    return getattr(importlib.import_module(f"siita_jax.learners.{module}"), name)


def constructor_of(method: Method) -> Callable[..., Any]:
    if callable(method):
        return method
    module, _, function = (f"siita_jax.learners.{METHODS[method]}" if method in METHODS else method).partition(":")
    if not function:
        raise InputError(f'There is no method "{method}"; choose from {", ".join(METHODS)}, or module:function.')
    try:
        return getattr(importlib.import_module(module), function)
    except (ImportError, AttributeError) as error:
        raise InputError(f'Could not load the method "{method}": {error}.') from None


def takes(method: Method, option: str) -> bool:
    return option in inspect.signature(constructor_of(method)).parameters


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A method's name, `module:function` or a constructor itself, and the arguments of its constructor."""

    method: Method
    options: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, method: Method, options: Mapping[str, Any] | None = None) -> "Recipe":
        """Options that are None keep their defaults."""
        given: dict[str, Any] = {name: value for name, value in (options or {}).items() if value is not None}
        given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
        known = inspect.signature(constructor_of(method)).parameters
        for name, value in given.items():
            if name not in known and not any(p.kind is p.VAR_KEYWORD for p in known.values()):
                raise InputError(f'{method} has no option "{name}"; it has {", ".join(known)}.')
            if method in METHODS and name not in ("start", "optimizer", "likelihood", "core"):
                if name == "periods":
                    given[name] = checked_periods(value)
                elif isinstance(value, str) or (name in _NOT_REAL and isinstance(value, float)):
                    raise InputError(f'The option "{name}" cannot be {value!r}.')
                if name not in (*_NOT_REAL, "periods"):
                    require(lambda n: n.ndim == 0 and 0 <= n < float("inf"), value, name, "a number from 0")
                    given[name] = float(value)
        return cls(method, tuple(sorted(given.items())))

    def build(self, knobs: Mapping[str, Any] | None = None) -> Learner:
        learner = constructor_of(self.method)(**dict(self.options), **(knobs or {}))
        if not isinstance(learner, Learner):
            raise InputError(f"{self.method} must return an sj.Learner; it gave a {type(learner).__name__}.")
        return learner

    def separate(self) -> tuple["Recipe", dict[str, float]]:
        """The part that shapes the program, and the real-valued knobs that can vary without compiling."""
        knobs = {name: value for name, value in self.options if isinstance(value, float)}
        return Recipe(self.method, tuple(pair for pair in self.options if pair[0] not in knobs)), knobs

    def check_serves(self, setting: str) -> None:
        if setting not in SETTINGS:
            raise InputError(f'There is no setting "{setting}"; choose from {", ".join(SETTINGS)}.')
        if setting not in (served := self.build().settings):
            raise InputError(f"{self.method} cannot serve the {setting} setting; use {' or '.join(served)}.")
