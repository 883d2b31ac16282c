"""The board's naive answers and peers. Each maps a task to its test predictions or, for clicks, its top tens."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from experiments.benchmarks import boosting, peer_methods
from experiments.benchmarks.tasks import Task
from siita_jax.tables.entries.panels import joined, read_pieces
from siita_jax.tables.modes.naming import open_new
from siita_jax.tables.reading import Reading
from siita_jax.tasks.series.neighbours import LAST_PERIOD, LINES, Neighbours

K = 10
_SEASONS = {"year": 1, "quarter": 4, "month": 12, "day": 7, "hour": 24}
_SCALES = (1, 0.1, 0.01)


def validation(task: Task) -> Task:
    held = np.random.default_rng(1).random(len(task.train)) < 0.1
    return task._replace(train=task.train.filter(~held), test=task.train.filter(held))


def mean(task: Task, by: tuple[str, ...] = ()) -> np.ndarray:
    if not by:
        return np.full(len(task.test), task.train[str(task.value)].mean())
    means = task.train.group_by(by).agg(found=pl.col(str(task.value)).mean())
    return task.test.join(means, on=by, how="left", maintain_order="left")["found"].to_numpy()


def _series(task: Task) -> tuple[Any, np.ndarray]:
    table = pl.concat([task.train, task.test])
    cells = joined(list(read_pieces(open_new(table, task.modes, task.value, Reading()))))
    return cells, np.arange(len(table)) >= len(task.train)


def season(task: Task) -> int:
    return _SEASONS[task.modes[-1].split(":")[1]]


def last_period(task: Task) -> np.ndarray:
    """In a rolling task, from all that came before each stretch."""
    (cells, is_test), answers = _series(task), np.zeros(len(task.test))
    keys = np.column_stack([cells.series, cells.periods])
    stretch = task.test.select(0 * pl.col("value") if task.stretch is None else task.stretch).to_series().to_numpy()
    for number in np.unique(stretch):
        known = np.append(~is_test[~is_test], stretch < number)
        past = Neighbours(keys[known], cells.values[known], [season(task)])
        answers[stretch == number] = past.predictions([LAST_PERIOD], keys[is_test][stretch == number])[LAST_PERIOD]
    return answers


def straight_lines(task: Task) -> np.ndarray:
    cells, is_test = _series(task)
    keys = np.column_stack([cells.series, cells.periods])
    return Neighbours(keys[~is_test], cells.values[~is_test]).predictions([LINES], keys[is_test])[LINES]


def last_week(task: Task) -> np.ndarray:
    earlier = pl.concat([task.train, task.test]).with_columns(pl.col("time") + pl.duration(days=7))
    found = task.test.select(task.ids).join(earlier, on=task.ids, how="left", maintain_order="left")
    return found[str(task.value)].fill_null(0).to_numpy()  # The source leaves out its zeros.


def boosted(task: Task, logs: bool = False, **how: Any) -> np.ndarray:
    value, covariates = str(task.value), task.options.get("covariates", ())
    train, test = (t.with_columns(pl.col(value).log()) if logs else t for t in (task.train, task.test))
    design = boosting.around(train, test, task.modes, value, covariates=covariates, **how)
    found = design.undone(boosting.trained(design).predict(design.wanted))
    return np.exp(found) if logs else found


def _problem(task: Task) -> tuple[peer_methods.Problem, np.ndarray]:
    """With ids and times as rows from 0, and the test cells."""
    table, sides = pl.concat([task.train, task.test]), task.options.get("side") or {}
    ids, rows = zip(*(np.unique(table[name].to_numpy(), return_inverse=True) for name in task.ids))
    side = []
    for name, distinct in zip(task.ids, ids):
        features = sides.get(name)
        if isinstance(features, pl.DataFrame):
            numbers = features.filter(pl.nth(0).is_in(distinct.tolist())).sort(pl.nth(0)).to_numpy()[:, 1:]
            side.append((numbers - numbers.mean(0)) / numbers.std(0))
        else:
            side.append(None if features is None else features[distinct])
    indices, count = np.stack(rows, 1), len(task.train)
    values = task.train[task.value].to_numpy().astype(float) if task.value else np.ones(count)
    return peer_methods.Problem(list(map(len, ids)), indices[:count], values, side), indices[count:]


def _tuned(task: Task, trial: Task, predicted: Callable[[Task, Any], np.ndarray], grid: Sequence[Any]) -> np.ndarray:
    """The test predictions of the setting with the least squared error on the `trial`."""
    truth = trial.test[str(trial.value)].to_numpy()
    return predicted(task, min(grid, key=lambda setting: np.mean((predicted(trial, setting) - truth) ** 2)))


def factorisation_machine(task: Task, scale: float = 1) -> np.ndarray:
    problem, cells = _problem(task)
    side = [None if features is None else scale * features for features in problem.side]
    fit, predict = peer_methods.myfm(problem._replace(side=side), 100)
    return predict(fit(), cells)


def _by_peer(method: Callable[..., peer_methods.Contender], task: Task, settings: Sequence[Any]) -> np.ndarray:
    problem, cells = _problem(task)
    fit, predict = method(problem, *settings)
    return np.asarray(predict(fit(), cells))


def funk_svd(task: Task) -> np.ndarray:
    grid = [(100, 0.005, 0.02), (50, 0.01, 0.05), (50, 0.015, 0.1)]
    return _tuned(task, validation(task), functools.partial(_by_peer, peer_methods.surprise), grid)


def collective_als(task: Task) -> np.ndarray:
    sides = (False, True) if task.options.get("side") else (False,)
    grid = [(*own, side) for own in ((10, 12.0), (40, 15.0)) for side in sides]
    return _tuned(task, validation(task), functools.partial(_by_peer, peer_methods.cmfrec), grid)


def machine_for_new_ids(task: Task) -> np.ndarray:
    """Its sampler overfits few rows of large features, so their scale is chosen on ids that are held out."""
    held = pl.nth(0).is_in(task.train[:, 0].unique().sort()[::5].implode())
    trial = task._replace(train=task.train.filter(~held), test=task.train.filter(held))
    return _tuned(task, trial, factorisation_machine, _SCALES)


def plain_cp(task: Task, ranks: tuple[int, ...], iterations: int = 100) -> np.ndarray:
    import tensorly

    def predicted(task: Task, rank: int) -> np.ndarray:
        problem, cells = _problem(task)
        tensor, mask = np.zeros((2, *problem.shape))
        tensor[*problem.indices.T], mask[*problem.indices.T] = problem.values, 1
        parts = tensorly.decomposition.parafac(
            tensor, rank, iterations, "random", mask=mask, random_state=0, l2_reg=0.1
        )
        return tensorly.cp_to_tensor(parts)[*cells.T]

    return _tuned(task, validation(task), predicted, ranks)
