"""A model's belief about any cells: its estimator's parts and the simple answers, as the check has weighed them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from siita_jax.evaluation import simple
from siita_jax.learners.estimator import Belief, Estimator, Observations
from siita_jax.model.check.blend import AHEAD, GAP, MODEL, RISING_GAP, Blend, Situation, mixed_std

Scorer = Callable[[slice, slice], np.ndarray]


def tame_rows(estimator: Estimator, rows: Observations) -> np.ndarray:
    """The positions of the readings that count, and that the estimator has not found too wild."""
    wild = estimator.left_out()
    return np.flatnonzero((rows.weights > 0) & ~np.isin(rows.values.clip(-1e15, 1e15).astype(wild.dtype), wild))


def neighbours(estimator: Estimator, rows: Observations, values: np.ndarray) -> simple.Neighbours | None:
    """From the tame readings. Their `values` may come in several forms."""
    counts = tame_rows(estimator, rows)
    keys = estimator.axes.keys(rows.indices.take(counts, 0))
    return simple.Neighbours(keys, values.take(counts, -1), estimator.periods) if len(counts) else None


def simple_answers(estimator: Estimator, rows: Observations | None) -> Any:
    """From these rows or, for series, from those that the estimator holds. None if there are none."""
    axes = estimator.axes
    if estimator.is_series:
        rows = estimator.remembered() if rows is None else rows
        return None if rows is None else neighbours(estimator, rows, rows.values)
    if rows is None:
        return None
    if estimator.kind.name != "implicit":
        return simple.Offsets(rows)
    if axes.time and len(axes.shape) == 3:
        periods = axes.time.periods[rows.indices[:, axes.time.mode]]
        return simple.Lately(rows, axes.shape, axes.users_and_items, periods)
    modes = [n for n in range(len(axes.shape)) if n != axes.time_mode or len(axes.shape) == 2]
    return simple.Pairs(rows, axes.shape, modes)


def places(estimator: Estimator, indices: np.ndarray) -> np.ndarray:
    """Cells as the simple answers take them."""
    return estimator.axes.keys(indices) if estimator.is_series else indices


def situation(estimator: Estimator, answers: Any, indices: np.ndarray, is_ragged: bool) -> Situation:
    """A series that has fallen silent while the others go on has a gap, unless all series end at their own times."""
    if isinstance(answers, simple.Offsets):  # They know nothing of a new id's features, so the model stands alone.
        rows = zip(answers.counts, indices.T, estimator.axes.features)
        is_new = [
            np.append(counts, 0).take(index, mode="clip") == 0 for counts, index, features in rows if features > 1
        ]
        return Situation(np.full(len(indices), GAP), np.where(np.any(is_new, 0), np.inf, np.ones(len(indices))))
    if not estimator.is_series or answers is None:
        return Situation.plain(len(indices))
    keys = estimator.axes.keys(indices)
    before, after = answers.around(keys)[0]
    is_ahead = np.isinf(after) & (is_ragged | (keys[:, -1] > answers.latest))
    is_rising = answers.rises[answers.series_of(keys)] & np.isfinite(before + after)
    return Situation(np.select([is_ahead, is_rising], [AHEAD, RISING_GAP], GAP), np.minimum(before, after))


def believed(estimator: Estimator, blend: Blend, answers: Any, cells: Observations, with_std: bool) -> Belief:
    if not blend.knots or (answers is None and estimator.is_series):
        return estimator.predict(cells, with_std)
    weights, width = blend.at(situation(estimator, answers, cells.indices, blend.is_ragged))
    beliefs, mean = estimator.beliefs(weights, cells, with_std), np.zeros(cells.size)
    for name, weight in weights.items():
        if name in beliefs or answers is None:
            mean += weight * beliefs.get(name, beliefs[MODEL]).mean
        else:
            own = np.flatnonzero(weight)
            mean[own] += weight[own] * answers.predict(name, places(estimator, cells.indices[own]))
    return Belief(mean, width * mixed_std(weights, {name: belief.std for name, belief in beliefs.items()}))


def scorer(estimator: Estimator, blend: Blend, answers: Any, rows: Sequence[np.ndarray], along: int) -> Scorer | None:
    """`Estimator.scorer`, with the same leaning as `believed`."""
    if (own := estimator.scorer(rows, along)) is None or answers is None or not blend.knots:
        return own
    weights = blend.knots[0].weights
    parts = {name: own if name == MODEL else answers.scorer(name, rows, along) for name in weights}
    return lambda queries, block: sum(
        (weights[name] * part(queries, block) for name, part in parts.items()), np.zeros(())
    )
