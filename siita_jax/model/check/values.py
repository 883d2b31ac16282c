"""Checking a model of numbers or of yes-or-no values: on held-out cells, and for series on rolling forecasts too."""

from typing import Any, NamedTuple

import jax
import numpy as np

from siita_jax.backend.keys import series_numbers
from siita_jax.evaluation import simple
from siita_jax.learners import kinds
from siita_jax.learners.estimator import Estimator, Observations, Training
from siita_jax.learners.kinds import Kind
from siita_jax.model import answering, transforms
from siita_jax.model.check import blend
from siita_jax.model.check.blend import Blend, Situation
from siita_jax.model.check.splits import CELLS, TRAIN, Split
from siita_jax.model.check.verdict import Score

_MOST_JUDGED = 2**13  # Rows, each time that an estimator asks.
_MOST_AHEAD = 2**15  # Rows of forecasts that are scored.
_DIFFERENT_UNITS = 30  # The ratio of two series' standard deviations.
_LEAST_CHANCE = 1e-3


def _losses(estimator: Estimator, truth: np.ndarray, means: np.ndarray) -> np.ndarray:
    if estimator.kind.name != "binary":
        return (means - truth) ** 2
    return -np.log(np.where(truth > 0, means, 1 - means).clip(_LEAST_CHANCE, 1))


def _series(estimator: Estimator, rows: Observations) -> np.ndarray:
    """Readings come in the order of their keys."""
    return series_numbers(estimator.axes.keys(rows.indices)) if estimator.is_series else np.zeros(rows.size, int)


def spreads(series: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The standard deviation of each row's series; for a constant one, that of a typical series."""
    counts = np.maximum(np.bincount(series, weights), 1e-300)
    deviations = values - (np.bincount(series, weights * values) / counts)[series]
    found = np.sqrt(np.bincount(series, weights * deviations**2) / counts)
    varies = found > 1e-9 * found.max()
    return np.where(varies, found, np.median(found[varies]) if varies.any() else 1)[series]


class Judge:
    """The loss on the held-out cells, in the learner's numbers."""

    def __init__(self, estimator: Estimator, rows: Observations, split: Split) -> None:
        held = np.flatnonzero(split.part == CELLS)
        held = held[:: len(held) // _MOST_JUDGED + 1]
        self.held, self._weights = rows.only(held), (rows.weights * split.importance)[held]
        self.series, self.answers, self.simple_loss = _series(estimator, rows), None, np.inf
        if estimator.is_series:
            self._weights = self._weights / spreads(self.series, rows.values, rows.weights)[held] ** 2
        else:
            self.answers = answers = answering.simple_answers(estimator, rows.only(split.part == TRAIN))
            self.simple_loss = min(self._loss(estimator, answers.predict(n, self.held.indices)) for n in answers.names)

    def _loss(self, estimator: Estimator, means: np.ndarray) -> float:
        return float(_losses(estimator, self.held.values, means) @ self._weights / (self._weights.sum() + 1e-300))

    def without_repeats(self) -> "Judge":
        return self

    def loss(self, estimator: Estimator) -> float:
        return self._loss(estimator, estimator.predict(self.held, False).mean)


class Outcomes(NamedTuple):
    """For the held-out `rows`: each part's and each simple answer's means, and the simple answers from the values."""

    rows: np.ndarray
    situation: Situation
    means: dict[str, np.ndarray]
    stds: dict[str, np.ndarray]
    plain: dict[str, np.ndarray]


def _simple_answers(estimator: Estimator, judge: Judge, rows: Observations, given: Observations, known: Any) -> Any:
    """A series' come in two forms: from the learner's numbers, and from the table's values."""
    if not estimator.is_series:
        return judge.answers
    return answering.neighbours(
        estimator, rows._replace(weights=rows.weights * known), np.stack([rows.values, given.values])
    )


def _asked(
    estimator: Estimator, answers: Any, rows: Observations, given: Observations, split: Split, part: int
) -> Outcomes:
    held = np.flatnonzero((split.part == part) & (rows.weights > 0))
    if len(held) > _MOST_AHEAD:
        held = held[split.case[held] * 2654435761 % 1021 < 1021 * _MOST_AHEAD / len(held)]
    cells = rows.only(held)
    beliefs, where = (
        estimator.beliefs(estimator.parts, cells, not estimator.kind.is_chance),
        answering.places(estimator, cells.indices),
    )
    means = answers.predictions(answers.names, where)
    if estimator.is_series:
        means, plain = ({name: forms[n] for name, forms in means.items()} for n in range(2))
    elif estimator.kind.transform == "none":
        plain = {name: estimator.kind.decoded(mean) + estimator.kind.offset for name, mean in means.items()}
    else:
        plain = answering.simple_answers(estimator, given.only(split.part == TRAIN)).predictions(answers.names, where)
    return Outcomes(
        held,
        answering.situation(estimator, answers, cells.indices, split.is_ragged),
        {name: belief.mean for name, belief in beliefs.items()} | means,
        {name: belief.std for name, belief in beliefs.items()},
        plain,
    )


def _outcomes(
    estimator: Estimator, judge: Judge, rows: Observations, given: Observations, split: Split, training: Training
) -> Outcomes:
    """Of each part in turn. A stretch is asked about once those before it have been learned."""
    known, parts = split.part == TRAIN, []
    answers = _simple_answers(estimator, judge, rows, given, known)
    for part in range(split.part.max() + 1):
        if part > 1 and (before := split.part == part - 1).any():
            estimator, known = estimator.update([rows.only(before)], training), known | before
            answers = _simple_answers(estimator, judge, rows, given, known)
        parts.append(_asked(estimator, answers, rows, given, split, part))
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


class Examined(NamedTuple):
    """`kind` may be calibrated. `errors` has one for each held-out row, on a scale that no transform changes."""

    kind: Kind
    blend: Blend
    scores: tuple[Score, ...]
    errors: np.ndarray


def _error_scales(outcomes: Outcomes, series: np.ndarray, is_robust: np.ndarray) -> np.ndarray:
    """What the model expects of each series' errors in each kind of task, so that all count alike.

    The errors themselves would favour whichever answer was lucky in a series with few rows. A series of mostly
    zeros says little about its own scale, so it gets at least that of a typical one.
    """
    group = 2 * series + (outcomes.situation.place == blend.AHEAD)
    variances = np.bincount(group, outcomes.stds[blend.MODEL] ** 2) / np.maximum(np.bincount(group), 1)
    if not variances.any():
        return np.ones(len(group))
    least = np.quantile(variances[group[~is_robust]], 0.75) * ~is_robust if not is_robust.all() else 0
    return np.sqrt(variances[group] + least + 1e-24 * variances.max())


def _standard_error(losses: np.ndarray, weights: np.ndarray, case: np.ndarray) -> float:
    """Of the mean loss, as a share of it. The rows of one case are not independent."""
    shares = losses * weights / (losses @ weights + 1e-300) - weights / weights.sum()
    return float(np.linalg.norm(np.bincount(case - case.min(), shares))) if losses.any() else 0.0


def _share_of_jumps(series: np.ndarray, values: np.ndarray, held: np.ndarray, weights: np.ndarray) -> float:
    """How large the jumps of the `held` series are, as a share of those of all readings' series.

    A few large series can make most of an RMSE, and chance decides how many of their readings are hidden.
    """
    jumps = np.abs(np.diff(values, prepend=0)) * (np.diff(series, prepend=-1) == 0)
    counts = np.bincount(series, minlength=held.max() + 1)
    squares = (np.bincount(series, jumps, len(counts)) / np.maximum(counts, 1)) ** 2
    found = np.average(squares[held], weights=weights)
    return float(np.sqrt(found / np.average(squares, weights=counts))) if found else 1.0


def _score(
    estimator: Estimator,
    task: str,
    truth: np.ndarray,
    found: dict[str, np.ndarray],
    weights: np.ndarray,
    scale: np.ndarray | None,
    is_inside: np.ndarray,
    case: np.ndarray,
) -> Score:
    def measured(means: np.ndarray, scale: np.ndarray | float = 1.0) -> float:
        loss = float(_losses(estimator, truth, means) / scale**2 @ weights / weights.sum())
        return loss if estimator.kind.is_chance else loss**0.5

    ours, own = found.pop(blend.MODEL), 1.0 if scale is None else scale
    best = min(found, key=lambda name: measured(found[name], own))
    return Score(
        task,
        len(truth),
        "log loss" if estimator.kind.is_chance else "RMSE",
        measured(ours),
        measured(found[best]),
        simple.AHEAD.get(best, best) if "forecast" in task else best,
        None if estimator.kind.is_chance else float(is_inside @ weights / weights.sum()),
        None if scale is None else (measured(ours, scale), measured(found[best], scale)),
        _standard_error(_losses(estimator, truth, ours), weights, case) / (1 if estimator.kind.is_chance else 2),
    )


def examined(
    estimator: Estimator, judge: Judge, rows: Observations, given: Observations, split: Split, training: Training
) -> Examined:
    """`rows` has the learner's numbers, and `given` the table's values."""
    outcomes = _outcomes(estimator, judge, rows, given, split, training)
    held, series = outcomes.rows, judge.series
    if not len(held):
        return Examined(estimator.kind, Blend(), (), np.zeros(0))
    errors = {name: mean - rows.values[held] for name, mean in outcomes.means.items()}
    is_robust = ~transforms.mostly_zeros(series, given.values)[series[held]]
    scales = _error_scales(outcomes, series[held], is_robust) / np.sqrt(rows.weights[held])
    knots = blend.fitted(errors, outcomes.stds, scales, outcomes.situation, split.case[held], is_robust)
    knots = knots if estimator.is_series else tuple(blend.cautious(knot, errors) for knot in knots)
    mixture = Blend(knots, split.is_ragged)
    weights, width = mixture.at(outcomes.situation)
    mean = sum((weight * outcomes.means[name] for name, weight in weights.items()), np.zeros(len(held)))
    std, truth = width * blend.mixed_std(weights, outcomes.stds), given.values[held]
    if estimator.kind.name == "binary" and not estimator.is_series:
        estimator = estimator.replace(kind=kinds.sharpened(estimator.kind, mean, truth, rows.weights[held]))
    ours = estimator.kind.moments(mean, std, given.values.min() >= 0)[0] + estimator.kind.offset
    is_inside, spread = (
        np.abs(mean - rows.values[held]) <= 1.6449 * std,
        spreads(series, given.values, rows.weights)[held],
    )
    tasks = {"held-out rows": split.part[held] == CELLS}
    if estimator.is_series:
        gaps = "readings hidden in gaps" + " like the real ones" * split.has_gaps
        tasks = {gaps: split.part[held] == CELLS, "forecasts of the latest readings": split.part[held] > CELLS}
    scores = tuple(
        _score(
            estimator,
            task,
            truth[own],
            {name: found[own] for name, found in {blend.MODEL: ours, **outcomes.plain}.items()},
            (rows.weights * split.importance)[held[own]],
            spread[own] if np.quantile(spread, 0.98) > _DIFFERENT_UNITS * np.quantile(spread, 0.02) else None,
            is_inside[own],
            split.case[held[own]],
        )
        for task, own in tasks.items()
        if own.any()
    )
    if estimator.is_series and not estimator.kind.is_chance and len(hidden := held[split.part[held] == CELLS]):
        tame, importance = answering.tame_rows(estimator, rows), (rows.weights * split.importance)[hidden]
        share = _share_of_jumps(series[tame], given.values[tame], series[hidden], importance)
        scores = (scores[0]._replace(model=scores[0].model / share, simple=scores[0].simple / share), *scores[1:])
    errors_by_row = np.zeros(rows.size)
    errors_by_row[held] = (ours - truth) / spread
    return Examined(estimator.kind, mixture, scores, errors_by_row[split.part != TRAIN])
