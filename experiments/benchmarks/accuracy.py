"""The default settings on every data set, and what features are worth to `bayesian`."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments import report
from experiments.extra_data import orange_juice
from siita_jax.cli.runtime import use_compilation_cache
from siita_jax.data.dataset import Dataset
from siita_jax.data.public import load_dataset
from siita_jax.evaluation.evaluate import Runner, average
from siita_jax.evaluation.trials import Task
from siita_jax.learners.base import SETTINGS
from siita_jax.learners.recipes import Recipe


def _figures(task: Task, method: str, splits: int) -> dict[str, Any]:
    runner = Runner(task, Recipe(method))
    return average([runner.trial(task.split(0, number)) for number in range(splits)])


def _defaults(
    data: Dataset, settings: tuple[str, ...], splits: int, for_siita: Dataset | None = None
) -> Iterator[list[str]]:
    """`for_siita` is the same data with the features encoded for SIITA, where that differs."""
    for setting in settings:
        task = Task(data, setting, 0.2)
        tasks = {"mean": task, "siita": Task(for_siita, setting, 0.2) if for_siita else task, "bayesian": task}
        results = [_figures(tasks[method], method, splits) for method in tasks]
        errors = [
            "{mean_test_rmse:.3f} ± {mean_test_rmse_std:.3f} ({final_test_rmse:.3f})".format(**r) for r in results
        ]
        yield [data.name, setting, *errors, f"{results[-1]['final_test_mae']:.3f}", f"{results[-1]['coverage_90']:.1%}"]


def _features(data: Dataset, splits: int) -> Iterator[list[str]]:
    """Shuffling gives each row of the second mode another row's features."""
    shuffled = data.side[1][np.random.default_rng(0).permutation(data.shape[1])]
    for name, features in (("none", None), ("real", data.side[1]), ("shuffled", shuffled)):
        variant = dataclasses.replace(data, side=(None, features, None))
        tasks = Task(variant, "streaming", 0.2), Task(variant, "streaming", 0.2, groups=data.indices[:, 1])
        yield [name, *(f"{_figures(task, 'bayesian', splits)['final_test_rmse']:.4f}" for task in tasks)]


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    use_compilation_cache()
    splits, ratings = (2, load_dataset()) if quick else (10, load_dataset("ml-100k"))
    rows = list(_defaults(ratings, SETTINGS, splits))
    if not quick:
        rows += _defaults(load_dataset("yelp"), SETTINGS, splits)
        rows += _defaults(orange_juice(), ("streaming",), splits, orange_juice("siita"))
    return [
        "# Accuracy with the defaults",
        f"Test RMSE with 20% held out, over {splits} splits with seed 0 and all side information: the mean over "
        "time steps ± its spread between splits, and the final step in brackets.",
        report.table(
            ["Data", "Setting", "running mean", "siita, rank 3", "bayesian", "its MAE", "its 90% intervals cover"], rows
        ),
        f"`bayesian`'s final RMSE on {ratings.name}, streaming, by the features of the {ratings.modes[1]}s:",
        report.table(
            ["Features", "20% of the cells held out", f"20% of the {ratings.modes[1]}s held out"],
            _features(ratings, splits),
        ),
    ]
