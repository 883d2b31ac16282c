"""LightGBM as a rival on series, with the features that a practitioner would give it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from siita_jax.datasets.from_table import table_dataset
from siita_jax.evaluation.protocol import Protocol
from siita_jax.tables.entries.panels import joined, read_pieces
from siita_jax.tables.modes.naming import open_new
from siita_jax.tables.reading import Reading

_FOLDS = 10  # The first is the validation part.


class Design(NamedTuple):
    """The training features, standard scores and folds; the test features; and a function that undoes the scores."""

    features: np.ndarray
    scores: np.ndarray
    folds: np.ndarray
    wanted: np.ndarray
    undone: Callable[[np.ndarray], np.ndarray]


def _nearest(known: np.ndarray, skip: int) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the latest value at least `skip` columns earlier, and how far back it is."""
    columns = np.arange(known.shape[1])
    latest = np.maximum.accumulate(np.where(np.isnan(known), -1, columns), 1)
    latest = np.take_along_axis(latest, np.broadcast_to(np.maximum(columns - skip, 0), known.shape), 1)
    latest = np.where(columns >= skip, latest, -1)
    return np.where(latest >= 0, np.take_along_axis(known, latest, 1), np.nan), columns - latest


def _shifted(known: np.ndarray, lag: int) -> np.ndarray:
    columns = np.arange(known.shape[1]) - lag
    return np.where((columns >= 0) & (columns < known.shape[1]), known[:, columns.clip(0, known.shape[1] - 1)], np.nan)


def _others_mean(known: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The mean of the other cells of each cell's group."""
    seen, values = ~np.isnan(known), np.nan_to_num(known)
    total, count = (np.bincount(groups.ravel(), part.ravel())[groups] - part for part in (values, seen))
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def _features(known: np.ndarray, periods: list[int], ahead: Any) -> list[np.ndarray]:
    """From the cells around each cell or, for a forecast, from those `ahead` or more steps before it."""
    row, step = np.broadcast_arrays(*np.ogrid[: len(known), : known.shape[1]])
    features: list[Any] = [row, step, *(step % period for period in periods)]
    profiles = [_others_mean(known, row * period + step % period) for period in periods]
    if ahead is None:
        lags = [sign * lag for lag in (2, 3, *periods) for sign in (1, -1)]
        features += [*_nearest(known, 1), *(part[:, ::-1] for part in _nearest(known[:, ::-1], 1)), *profiles]
        features += [_others_mean(table, step) for table in (known, *(known - profile for profile in profiles))]
        return features + [_shifted(known, lag) for lag in lags]
    features += [ahead + 0 * row, *(_nearest(known, ahead + back)[0] for back in range(6))]
    seasonal = [_shifted(known, turns * period + off) for period in periods for turns in (1, 2) for off in (-1, 0, 1)]
    return features + seasonal + [_nearest(known - _shifted(known, period), ahead)[0] for period in periods]


def around(train: pl.DataFrame, test: pl.DataFrame, modes: list[str], value: str, **how: Any) -> Design:
    """`how` may give `covariates`, `days` if whole days are missing, or a forecast's `horizon` and `rolling`."""
    table = pl.concat([train, test])
    cells = joined(list(read_pieces(open_new(table, modes, value, Reading(), how.get("covariates", ())))))
    is_train, row, step = np.arange(len(table)) < len(train), cells.series, cells.periods - cells.periods.min()
    known = np.full((row.max() + 1, step.max() + 1), np.nan)
    known[row[is_train], step[is_train]] = cells.values[is_train]
    centre, scale = np.nanmean(known, 1)[row], np.nanstd(known, 1)[row] + 1e-9
    scores, given = (cells.values - centre) / scale, is_train | bool(how.get("rolling"))
    known[row[given], step[given]] = scores[given]
    horizon = how.get("horizon")
    ahead = horizon and (np.arange(known.shape[1]) - step[~is_train].min()) % horizon + 1
    periods = list(map(round, Protocol(table_dataset(train, modes, value, Reading(), [])).axes.cycles))
    ids = [column.rank("dense").to_numpy() for n, column in enumerate(cells.ids) if n != cells.schema.time]

    def features_from(known: np.ndarray) -> np.ndarray:
        return np.column_stack([*(f[row, step] for f in _features(known, periods, ahead)), *ids, cells.covariates])

    features, folds = features_from(known), np.asarray(np.random.default_rng(0).integers(0, _FOLDS, known.shape))
    if how.get("days"):  # Trees must learn from cells that lack the rest of their day, as the test cells do.
        folds = folds[:, np.arange(known.shape[1]) // periods[0]]
        for fold in range(_FOLDS):
            own = is_train & (folds[row, step] == fold)
            features[own] = features_from(np.where(folds == fold, np.nan, known))[own]
    training = features[is_train], scores[is_train], folds[row, step][is_train]
    return Design(*training, features[~is_train], lambda found: centre[~is_train] + scale[~is_train] * found)


def trained(design: Design) -> Any:
    """With as many trees as a validation part asks for."""
    import lightgbm

    held = design.folds == 0
    train, validation = (lightgbm.Dataset(design.features[part], design.scores[part]) for part in (~held, held))
    settings = {"learning_rate": 0.07, "num_leaves": 63, "verbose": -1, "early_stopping_round": 20}
    return lightgbm.train(settings, train, 1000, [validation])
