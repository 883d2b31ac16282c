"""A model's answers in the table's units."""

from statistics import NormalDist
from typing import Any

import numpy as np

from siita_jax.learners.estimator import Belief
from siita_jax.tables.modes import bounds
from siita_jax.tasks.task import Aids, Task


def in_units(
    task: Task,
    aids: Aids,
    indices: np.ndarray,
    belief: Belief,
    value_range: tuple[float, float],
    interval: float | None = None,
    clip: bool = False,
) -> dict[str, Any]:
    """The `prediction` and `std`, and for an interval `low` and `high`. `value_range` is that of the values learned."""
    kind, schema, belief = task.kind, task.schema, task.encoding.unscaled(indices, belief)
    non_negative = value_range[0] >= 0 and schema.kind != "real"
    floor, ceiling = (0, 1) if kind.is_chance else value_range if clip else (0 if non_negative else -np.inf, np.inf)
    limits = aids.habits and aids.habits.limits(task.places(indices))
    given = bounds.of_cells(schema, indices) if schema.bounds else None

    factor, offset = task.encoding.to_latest_level(indices)

    def held(values: np.ndarray, is_bounded: bool = True) -> np.ndarray:
        values = (values - offset) / factor
        values = limits.applied(values) if limits else values
        values = values.clip(floor, ceiling) if is_bounded else values
        return values if given is None else np.fmin(np.fmax(values, given[0]), given[1])

    (mean, std), unknown = kind.moments(*belief, non_negative), limits.unknown if limits else 0
    mean = held(mean + kind.offset, clip or task.is_bounded or kind.name in ("count", "positive"))
    found = {"prediction": mean, "std": np.hypot(std / factor, unknown)}
    if interval is not None:
        more = NormalDist().inv_cdf((1 + interval) / 2) * unknown * factor
        low, high = (edge + kind.offset for edge in kind.edges(*belief, interval))
        found |= {"low": np.minimum(held(low - more), mean), "high": np.maximum(held(high + more), mean)}
    return found
