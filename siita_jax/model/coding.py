"""How a table's times and covariates become the temporal learner's numbers."""

import dataclasses

import numpy as np

from siita_jax.errors import InputError

_FARTHEST_STEP = 2**29  # So that the difference of two steps fits an int32.
_FARTHEST_COVARIATE = 1e4  # In standard deviations.


@dataclasses.dataclass(frozen=True)
class Coding:
    """A step is a period less `origin`.

    Each covariate has one of `centres` and `spreads`. The first `own_cycles` periods have a profile per series.
    """

    origin: int = 0
    centres: tuple[float, ...] = ()
    spreads: tuple[float, ...] = ()
    periods: tuple[float, ...] = ()
    own_cycles: int = 0

    def steps(self, periods: np.ndarray) -> np.ndarray:
        steps = periods - self.origin
        if len(steps) and np.abs(steps).max() >= _FARTHEST_STEP:
            raise InputError(
                f"A time lies {np.abs(steps).max():,} periods from the model's first ones; the limit is "
                f"{_FARTHEST_STEP:,}. Mend that time, or choose a longer unit."
            )
        return steps

    def covariates(self, given: np.ndarray) -> np.ndarray:
        return ((given - self.centres) / self.spreads).clip(-_FARTHEST_COVARIATE, _FARTHEST_COVARIATE)
