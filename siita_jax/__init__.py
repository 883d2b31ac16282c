"""Complete sparse tensors that keep growing, with side information.

The names listed here are the whole public interface. They load on first use, so that `siita --help` need not
import JAX.
"""

import importlib
from typing import Any

_HOMES = {
    "algebra.entries": ["Entries"],
    "algebra.tucker": ["Params"],
    "data.public": ["load_dataset"],
    "errors": ["DivergenceError", "InputError", "SiitaError"],
    "learners.base": ["Info", "Learner"],
    "learners.baselines.aircp": ["aircp"],
    "learners.baselines.mast": ["mast"],
    "learners.baselines.slices": ["olstec", "tecpsgd"],
    "learners.bayesian.learner": ["bayesian_siita"],
    "learners.mean": ["running_mean"],
    "learners.siita": ["nn_siita", "siita"],
    "learners.temporal.learner": ["temporal_siita"],
    "model.filling": ["fill"],
    "model.model": ["Model"],
    "streams.drivers": ["run_batch", "run_stream"],
    "streams.stream": ["Stream"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"siita_jax.{home}"), name)
    raise AttributeError(f"module 'siita_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
