"""How a table's times, values and covariates become the temporal learner's numbers, and its answers values again."""

import dataclasses

import numpy as np

from siita_jax.errors import InputError

_FARTHEST_STEP = 2**29  # So that the difference of two steps fits an int32.
_LARGEST = 1e15  # In units; squares must fit a float32.
_FARTHEST_COVARIATE = 1e4  # In standard deviations.


@dataclasses.dataclass(frozen=True)
class Coding:
    """A step is a period less `origin`. A value is divided by `unit` and, if `root`, its square root is taken.

    Each covariate has one of `centres` and `spreads`. The first `own_cycles` periods have a profile per series.
    """

    origin: int = 0
    unit: float = 1.0
    root: bool = False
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

    def encoded(self, values: np.ndarray) -> np.ndarray:
        values = values / self.unit
        return (np.sign(values) * np.sqrt(np.abs(values)) if self.root else values).clip(-_LARGEST, _LARGEST)

    def decoded(self, numbers: np.ndarray) -> np.ndarray:
        return self.unit * (numbers * np.abs(numbers) if self.root else numbers)

    def moments(self, mean: np.ndarray, std: np.ndarray, non_negative: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of a value, from those of its number."""
        if not self.root:
            return self.unit * mean, self.unit * std
        mean = np.maximum(mean, 0) if non_negative else mean
        return self.unit * np.copysign(mean**2 + std**2, mean), self.unit * std * np.sqrt(4 * mean**2 + 2 * std**2)
