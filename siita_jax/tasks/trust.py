"""How much a value counts, by its distance from what the model predicts. These are Hampel's weights.

The learners already stop an error's pull from growing beyond a few standard deviations. From a tolerance of about
forty, its weight then falls, and at twice that it is 0. Only values that are far from the usual ones can get there.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from siita_jax.backend.keys import groups, in_order
from siita_jax.learners.estimator import MODEL, Estimator, SeriesEstimator, Training
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.tables.reading import quietly
from siita_jax.tables.typed.extremes import DEVIATIONS, usual_reach
from siita_jax.tasks import transforms
from siita_jax.tasks.cells.transforms import scaled, units_mode
from siita_jax.tasks.series import shifts
from siita_jax.tasks.series.neighbours import NEIGHBOURS, Neighbours
from siita_jax.tasks.series.task import SeriesTask
from siita_jax.tasks.splits import chances
from siita_jax.tasks.task import Task

_GOLDEN = (5**0.5 - 1) / 2
_LEEWAY = 10  # Where a peak is predicted, the tolerance is so many times its height.
_PILOT_READINGS = 2**13  # Of other series than those with far values.
Ranges = tuple[np.ndarray, np.ndarray]  # For each row, the usual value and how far from it others may be.


def with_reach(task: Task, given: Observations, is_whole: bool) -> Kind:
    """The kind of cells, once they have these rows. Later rows widen its reach, to keep ahead of values that grow."""
    kind = task.kind
    if isinstance(task, SeriesTask) or not task.is_scale_free:
        return kind
    values = task.encoding.encoded(given).values if kind.scales.spreads else given.values
    if kind.reach and not is_whole:
        return dataclasses.replace(kind, reach=max(kind.reach, 2 * np.abs(values - kind.centre).max()))
    centre, reach = usual_reach(some := transforms.some(values), np.zeros(len(some), int))
    return dataclasses.replace(kind, centre=float(centre[0]), reach=float(np.nan_to_num(reach[0], posinf=0)))


def _ranges_of_kind(task: Task, given: Observations) -> Ranges:
    centre, reach = np.full(given.size, task.kind.centre), np.full(given.size, task.kind.reach or np.inf)
    if not (task.kind.scales.spreads and task.kind.reach):
        return centre, reach
    usual, end = (task.encoding.decoded(given.indices, numbers) for numbers in (centre, centre + reach))
    return usual, end - usual


def _ranges_of_model(task: Task, estimator: Estimator, given: Observations) -> Ranges:
    if not isinstance(estimator, SeriesEstimator) or task.kind.is_chance:
        return _ranges_of_kind(task, given)
    centre, scale, sparseness = estimator.scales(given)
    usual, higher = (task.encoding.decoded(given.indices, numbers) for numbers in (centre, centre + scale))
    return usual, np.where(higher > usual, DEVIATIONS * sparseness * (higher - usual + 1e-300), np.inf)


def _ranges_of_rows(task: Task, given: Observations) -> Ranges:
    if isinstance(task, SeriesTask):
        return (
            _ranges_of_kind(task, given)
            if task.kind.is_chance
            else usual_reach(given.values, task.axes.series_of(given.indices))
        )
    task = dataclasses.replace(task, kind=scaled(Kind(), units_mode(task, Kind(), given), given))
    return _ranges_of_kind(dataclasses.replace(task, kind=with_reach(task, given, is_whole=True)), given)


def _trust(values: np.ndarray, centre: np.ndarray, reach: np.ndarray, predict: Callable[..., np.ndarray]) -> np.ndarray:
    """`predict` gets the positions of the values that are out of reach, if there are any."""
    trust = np.ones(len(values))
    if len(far := np.flatnonzero(np.abs(values - centre) > reach)):
        expected = predict(far)
        tolerance = np.maximum(reach[far], _LEEWAY * np.abs(expected - centre[far]))
        trust[far] = np.clip(2 - np.abs(values[far] - expected) / tolerance, 0, 1)
    return trust


def _totals(task: Task, given: Observations) -> Observations:
    """A row that is a part of a sum is judged by that sum."""
    if task.rows_add_up or not task.adds_up:
        return given
    return given._replace(values=np.bincount(cell := groups(given.indices), given.values)[cell])


def of_model(task: Task, estimator: Estimator, given: Observations) -> np.ndarray:
    """For an estimator that has learned from such rows."""
    given = _totals(task, given)

    def predict(far: np.ndarray) -> np.ndarray:
        cells = task.completed(given.only(far), [given])
        return task.encoding.decoded(cells.indices, estimator.predict(cells, False)[MODEL].mean)

    return _trust(given.values, *_ranges_of_model(task, estimator, given), predict)


def of_update(task: Task, estimator: Estimator, new: Observations) -> np.ndarray:
    """If most of the new rows of an id or a period surprise the model, or most of all, the model is out of date."""
    if not (is_doubted := (trust := of_model(task, estimator, new)) < 1).any():
        return trust
    for group in (0 * new.indices[:, 0], *new.indices.T):
        trust[(np.bincount(group, is_doubted) > np.maximum(np.bincount(group) / 2, 1))[group]] = 1
    return trust


def _halves(task: Task, rows: Observations) -> np.ndarray:
    """Two folds, in step with no period. A run of one value in time stays whole, so it cannot vouch for itself."""
    is_new, order = np.ones(rows.size, bool), np.arange(rows.size)
    if task.axes.time is not None:
        steps = np.diff((keys := task.axes.keys(rows.indices))[order := in_order(keys)], axis=0)
        is_new[1:] = steps[:, :-1].any(1) | (steps[:, -1] > 1) | (np.diff(rows.values[order]) != 0)
    return ((is_new.cumsum() - 1) * _GOLDEN % 1 > 0.5)[np.argsort(order)]


def of_pilot(task: Task, estimator: Estimator, given: Observations, training: Training) -> np.ndarray:
    """For rows that no model has learned. Each half of the far ones is predicted by a quick model of the other rows.

    That model learns the values squeezed, so that none can wreck it. It would shrink a rare seasonal peak away, so a
    seasonal simple answer takes its place where that is closer.
    """
    centre, reach = _ranges_of_rows(task, given := _totals(task, given))
    if isinstance(task, SeriesTask) and (np.abs(given.values - centre) > reach).any():  # They may be a new level.
        factor, offset = task.encoding._replace(axes=shifts.axes_with(task, given)).to_latest_level(given.indices)
        centre, reach = _ranges_of_rows(task, given := given._replace(values=factor * given.values + offset))

    def predict(far: np.ndarray) -> np.ndarray:
        unit, mean = reach / DEVIATIONS, np.zeros(len(far))
        squeezed = given._replace(values=np.arcsinh((given.values - centre) / unit))
        folds = _halves(task, given.only(far))
        is_near = np.ones(given.size, bool)
        if isinstance(task, SeriesTask):
            series = task.axes.series_of(given.indices)
            is_near = np.isin(series, series[far]) | (chances([series], task.seed) < _PILOT_READINGS / given.size)
        with quietly():
            axes = task.surveyed(squeezed.only(is_near), estimator.options.get("periods"))
            options = {**estimator.options, "effort": training.effort}
            blank = dataclasses.replace(estimator, options=options, axes=axes, kind=Kind()).blank()
            for own in (folds == fold for fold in np.unique(folds)):
                known, held = squeezed.only(np.setdiff1d(np.flatnonzero(is_near), far[own])), squeezed.only(far[own])
                answers = [blank.fit(known, training).predict(held, False)[MODEL].mean]
                for cycle in axes.cycles:
                    seasonal = Neighbours(axes.keys(known.indices), known.values, [cycle])
                    answers.append(seasonal.predictions([NEIGHBOURS], axes.keys(held.indices))[NEIGHBOURS])
                mean[own] = np.choose(np.abs(answers - held.values).argmin(0), answers)
        return centre[far] + unit[far] * np.sinh(mean.clip(-90, 90))

    return _trust(given.values, centre, reach, predict)


def weighed(rows: Observations, trust: np.ndarray) -> Observations:
    """Without the rows that count for nothing."""
    return rows if (trust == 1).all() else rows._replace(weights=rows.weights * trust).only(trust > 0)
