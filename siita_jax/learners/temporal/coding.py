"""How a table's ids, times and covariates become the temporal learner's keys and numbers, and back."""

from typing import Any, NamedTuple

import numpy as np

from siita_jax.errors import InputError
from siita_jax.learners.estimator import Axes, Observations
from siita_jax.learners.temporal.learner import MOST_COVARIATES

_FARTHEST_STEP = 2**29  # So that the difference of two steps fits an int32.
_FARTHEST_COVARIATE = 1e4  # In standard deviations.
_LARGEST = 1e15  # Of a number; its square must fit a float32.


def time_last(axes: Axes, per_mode: Any, filler: Any) -> list[Any]:
    """The state has the id modes, or one of a single row for a lone series, and then the time, which needs no rows."""
    return [*([item for n, item in enumerate(per_mode) if n != axes.time_mode] or [filler]), filler]


def _with_time_features(axes: Axes, rows: Observations, most: int) -> np.ndarray:
    """The attributes of the time mode serve as further covariates, up to `most` in all."""
    assert axes.time is not None
    if (features := axes.side[axes.time.mode]) is None:
        return rows.covariates
    width = min(axes.features[axes.time.mode], max(most - rows.covariates.shape[1], 0))
    return np.column_stack([rows.covariates, features[:, :width].toarray()[rows.indices[:, axes.time.mode]]])


class Coding(NamedTuple):
    """A step is a period less `origin`. Each covariate has one of `centres` and of `spreads`."""

    origin: int = 0
    centres: tuple[float, ...] = ()
    spreads: tuple[float, ...] = ()

    @classmethod
    def of(cls, axes: Axes, rows: Observations) -> "Coding":
        assert axes.time is not None
        covariates = _with_time_features(axes, rows, MOST_COVARIATES)
        return cls(
            int(np.median(axes.time.periods[rows.indices[:, axes.time.mode]])),
            tuple(covariates.mean(0).tolist()),
            tuple(np.where(np.ptp(covariates, axis=0) > 0, covariates.std(0), 1).tolist()),
        )

    def steps(self, periods: np.ndarray) -> np.ndarray:
        steps = periods - self.origin
        if len(steps) and np.abs(steps).max() >= _FARTHEST_STEP:
            raise InputError(
                f"A time lies {np.abs(steps).max():,} periods from the model's first ones; the limit is "
                f"{_FARTHEST_STEP:,}. Mend that time, or choose a longer unit."
            )
        return steps

    def encoded(self, axes: Axes, rows: Observations) -> Observations:
        """With keys for indices."""
        keys, given = axes.keys(rows.indices), _with_time_features(axes, rows, len(self.centres))
        keys[:, -1] = self.steps(keys[:, -1])
        covariates = ((given - self.centres) / self.spreads).clip(-_FARTHEST_COVARIATE, _FARTHEST_COVARIATE)
        return Observations(keys.astype(np.int32), rows.values.clip(-_LARGEST, _LARGEST), rows.weights, covariates)

    def decoded(self, axes: Axes, readings: Observations) -> Observations:
        """The covariates are followed by the attributes of the time mode."""
        assert axes.time is not None
        keys, order = readings.indices, np.argsort(axes.time.periods)
        times = order[np.searchsorted(axes.time.periods, keys[:, -1].astype(np.int64) + self.origin, sorter=order)]
        indices = np.insert(keys[:, : len(axes.shape) - 1], axes.time.mode, times, 1)
        covariates = readings.covariates * self.spreads + self.centres
        return Observations(indices, readings.values.astype(float), readings.weights.astype(float), covariates)
