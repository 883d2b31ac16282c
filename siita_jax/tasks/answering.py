"""A model's answers: its parts and the simple answers as the check has weighed them, and then in the table's units."""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from siita_jax.learners.estimator import MODEL, Belief
from siita_jax.learners.observations import Observations
from siita_jax.tables.modes import bounds
from siita_jax.tasks import extras
from siita_jax.tasks.blend import Blend, mixed_std
from siita_jax.tasks.newcomers import placing
from siita_jax.tasks.task import Aids, Task


def _blended(
    task: Task, predict: Callable[..., dict[str, Belief]], blend: Blend, aids: Aids, cells: Observations, with_std: bool
) -> Belief:
    weights, width = blend.at(task.situation(aids.simple, cells.indices, blend.is_ragged))
    beliefs, mean = predict(cells, with_std, weights), np.zeros(cells.size)
    stds = {name: belief.std for name, belief in beliefs.items() if belief.std is not None}
    for name, weight in weights.items():
        own = np.flatnonzero(weight)
        if name in extras.NAMES and aids.known and name in aids.known.answers:
            found = aids.known.answers[name](cells.only(own))
            mean[own] += weight[own] * found.mean
            if found.std is not None:
                stds[name] = np.bincount(own, found.std, cells.size)
        elif name in beliefs or name in extras.NAMES or aids.simple is None:
            mean += weight * beliefs.get(name, beliefs[MODEL]).mean
        else:
            mean[own] += weight[own] * aids.simple.predictions([name], task.places(cells.indices[own]))[name]
    if aids.lookalikes:
        mean = aids.lookalikes.predict(mean, cells.indices, task.axes.side)
    return Belief(mean, width * mixed_std(weights, stds))


def believed(
    task: Task, predict: Callable[..., dict[str, Belief]], blend: Blend, aids: Aids, cells: Observations, with_std: bool
) -> Belief:
    """`predict` is the estimator's. Without the rows for the simple answers, the model takes their weight."""
    believe = task.with_new_combinations(functools.partial(_blended, task, predict, blend, aids), aids)
    if aids.known:
        believe = placing.placed(believe, task.schema, aids.known, aids.placements, task.kind.is_chance)
    return believe(cells, with_std)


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
    kind, schema, belief = task.kind, task.schema, task.unscaled(indices, belief)
    non_negative = value_range[0] >= 0 and schema.kind != "real"
    floor, ceiling = (0, 1) if kind.is_chance else value_range if clip else (0 if non_negative else -np.inf, np.inf)
    limits = aids.habits and aids.habits.limits(task.places(indices))
    given = bounds.of_cells(schema, indices) if schema.bounds else None

    factor, offset = task.to_latest_level(indices)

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
