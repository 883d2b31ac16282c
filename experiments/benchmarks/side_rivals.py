"""The board's rivals on tables with side information: boosted trees, and the neighbours' weighted mean."""

import functools
from typing import Any

import numpy as np
import polars as pl

from experiments.benchmarks.tasks import Task

_FOLDS, _COLUMNS_PER_TREE = 10, 40
_SETTINGS: dict[str, Any] = {"learning_rate": 0.05, "num_leaves": 31, "min_data_in_leaf": 10, "verbose": -1}


def _is_links(side: pl.DataFrame) -> bool:
    return side[:, 0].n_unique() < len(side)


def _columns(task: Task, table: pl.DataFrame, folds: np.ndarray, left: np.ndarray) -> tuple[list[Any], list[Any]]:
    """The ids and their side tables' columns; and each id's mean of `left` over the other folds, and its count."""
    plain, means, is_train, sides = [], [], folds >= 0, task.options.get("side", {})
    for name in task.ids:
        own = table[name].rank("dense").to_numpy().astype(int)
        if name in sides and not _is_links(side := sides[name]):
            joined = table.select(name).join(
                side, left_on=name, right_on=side.columns[0], how="left", maintain_order="left"
            )
            plain.append(joined.drop(name).to_numpy())
        else:
            plain.append(own)
        if np.isin(own[~is_train], own[is_train]).any():
            cells = own * _FOLDS + folds.clip(0)
            total, count = (
                np.bincount(own, w)[own] - is_train * np.bincount(cells, w)[cells] for w in (left * is_train, is_train)
            )
            means += [total / (count + 3), count]
    return plain, means


def boosted(task: Task) -> np.ndarray:
    """On what a line in the covariates leaves, since trees cannot extrapolate.

    A validation part chooses the number of trees, and whether the ids' means help. Then all rows are learned.
    """
    import lightgbm

    table, count = pl.concat([task.train, task.test]), len(task.train)
    folds = np.append(np.random.default_rng(0).integers(_FOLDS, size=count), np.full(len(task.test), -1))
    given = np.column_stack([np.ones(len(table)), *(table[name] for name in task.options.get("covariates", ()))])
    values = table[str(task.value)].to_numpy().astype(float)
    line = given @ np.linalg.lstsq(given[:count], values[:count])[0]
    (plain, means), left, found = _columns(task, table, folds, values - line), values - line, []
    for columns in (plain, plain + means):
        features = np.column_stack([given, *columns]).astype(float)
        settings = _SETTINGS | {"feature_fraction": min(max(_COLUMNS_PER_TREE / features.shape[1], 0.1), 0.8)}
        train, held = (lightgbm.Dataset(features[own], left[own]) for own in (folds > 0, folds == 0))
        trees = lightgbm.train(settings | {"early_stopping_round": 50}, train, 2000, [held])
        found.append((trees.best_score["valid_0"]["l2"], trees.best_iteration, features, settings))
    _, rounds, features, settings = min(found, key=lambda own: own[0])
    trees = lightgbm.train(settings, lightgbm.Dataset(features[:count], left[:count]), rounds)
    return line[count:] + trees.predict(features[count:])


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
