"""Values so far from all the others, such as 999999 among ratings, that they are left out."""

import dataclasses

import numpy as np

from siita_jax.learners.estimator import Observations
from siita_jax.model.contents import Contents
from siita_jax.tables.typed.extremes import sane_range

_WILD = 50  # Times the scale of the values learned.
_MOST_WILD = 0.1  # A larger share of such values is how the data now behaves.


def _is_far(contents: Contents, numbers: np.ndarray) -> np.ndarray:
    known = contents.estimator.level_and_scale()
    if known is None or (contents.history and np.ptp(contents.value_range) == 0):
        return np.zeros(len(numbers), bool)
    return np.abs(numbers - known[0]) > max(_WILD * known[1], contents.kind.reach)


def was_left_out(contents: Contents, numbers: np.ndarray) -> np.ndarray:
    own = contents.estimator.left_out()
    return _is_far(contents, numbers) | np.isin(numbers.clip(-1e15, 1e15).astype(own.dtype), own)


def tamed_by_the_model(contents: Contents, rows: Observations) -> Observations:
    """With no weight on the few numbers that are far from all that has been learned."""
    wild = _is_far(contents, rows.values)
    if not 0 < wild.sum() <= max(_MOST_WILD * rows.size, 1):
        return rows
    return rows._replace(values=np.where(wild, 0, rows.values), weights=rows.weights * ~wild)


def tamed_by_each_other(contents: Contents, rows: Observations) -> tuple[Contents, Observations]:
    """The same for a whole table, whose reach the model keeps. Series have a scale each, which their learner knows."""
    if not contents.estimator.is_scale_free or contents.estimator.is_series:
        return contents, rows
    centre, reach = sane_range(rows.values)
    sane = np.abs(rows.values - centre) <= reach
    contents = contents.with_kind(dataclasses.replace(contents.kind, reach=reach if reach < np.inf else 0))
    return contents, rows._replace(values=np.where(sane, rows.values, centre), weights=rows.weights * sane)
