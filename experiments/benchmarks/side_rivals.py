"""The board's rivals on tables with side information: boosted trees, and the neighbours' weighted mean."""

import functools

import numpy as np
import polars as pl

from experiments.benchmarks import boosting
from experiments.benchmarks.tasks import Task

_FOLDS = 10


def _is_links(side: pl.DataFrame) -> bool:
    return side[:, 0].n_unique() < len(side)


def boosted(task: Task) -> np.ndarray:
    """On the covariates, the side tables' columns, and each id's mean over the other folds.

    Where the test's ids are new, so are those of the validation part, and their means are left out.
    """
    table, is_train = pl.concat([task.train, task.test]), np.arange(len(task.train) + len(task.test)) < len(task.train)
    sides, values = task.options.get("side", {}), table[str(task.value)].to_numpy().astype(float)
    ids = {name: table[name].rank("dense").to_numpy().astype(int) for name in task.ids}
    new = [name for name, own in ids.items() if name in sides and not np.isin(own[~is_train], own[is_train]).any()]
    random = np.random.default_rng(0)
    folds = (
        random.permutation(ids[new[0]].max() + 1)[ids[new[0]]] % 5 if new else random.integers(_FOLDS, size=len(table))
    )
    columns = [table.select(task.options["covariates"]).to_numpy()] if "covariates" in task.options else []
    for name, own in ids.items():
        if name in sides and not _is_links(sides[name]):
            joined = table.select(name).join(
                sides[name], left_on=name, right_on=sides[name].columns[0], how="left", maintain_order="left"
            )
            columns.append(joined.drop(name).to_numpy())
        if name not in new:
            left, cells = is_train * (values - values[is_train].mean()), own * _FOLDS + folds
            total, count = (
                np.bincount(own, w)[own] - is_train * np.bincount(cells, w)[cells] for w in (left, is_train)
            )
            columns += [own, total / (count + 3), count]
    features = np.column_stack(columns).astype(float)
    design = boosting.Design(features[is_train], values[is_train], folds[is_train], features[~is_train], np.asarray)
    return boosting.trained(design).predict(design.wanted)


def _nearness(side: pl.DataFrame) -> pl.DataFrame:
    """Pairs of ids with a weight: 1 for a link, the similarity⁴, or 1/distance² between standardised features."""
    if _is_links(side):
        return pl.concat([side.select(own=pl.nth(n), other=pl.nth(1 - n), weight=1.0) for n in range(2)])
    ids, numbers = side[:, 0].to_numpy(), side[:, 1:].to_numpy().astype(float)
    if numbers.shape[1] == len(numbers):
        weights = numbers**4
    else:
        numbers = (numbers - numbers.mean(0)) / (numbers.std(0) + 1e-12)
        weights = 1 / (((numbers[:, None] - numbers) ** 2).sum(2) + 1e-9)
    return pl.DataFrame({"own": ids.repeat(len(ids)), "other": np.tile(ids, len(ids)), "weight": weights.ravel()})


def _neighbours(task: Task, mode: str) -> np.ndarray:
    value, others = str(task.value), [name for name in task.ids if name != mode]
    pairs = task.test.select(task.ids).with_row_index().join(task.train.rename({mode: "other"}), on=others)
    pairs = pairs.join(_nearness(task.options["side"][mode]), left_on=[mode, "other"], right_on=["own", "other"])
    means = pairs.group_by("index").agg(found=(pl.col(value) * pl.col("weight")).sum() / pl.col("weight").sum())
    found = task.test.with_row_index().join(means, on="index", how="left", maintain_order="left")["found"]
    return found.fill_nan(None).fill_null(task.train[value].mean()).to_numpy()


def neighbours(mode: str) -> tuple[str, functools.partial[np.ndarray]]:
    """The weighted mean of the other ids' values in the same cell, and else the mean of all."""
    return "the neighbours", functools.partial(_neighbours, mode=mode)
