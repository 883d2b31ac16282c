"""A finished trial's measures: those of the data's task, or the user's own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from siita_jax.datasets.dataset import Dataset
from siita_jax.errors import InputError
from siita_jax.tables.typed.extremes import kinds_that_fit
from siita_jax.tasks import kinds, measures
from siita_jax.tasks.events.queries import queries_of

Predict = Callable[[np.ndarray], np.ndarray]
Measure = Callable[[np.ndarray, np.ndarray], Any]
GAINS = ("auc", "average_precision", "ndcg_at_10", "recall_at_10")
_MOST_USERS = 2000  # Each is ranked against all items.


def kind_of(data: Dataset) -> str:
    values = np.asarray(data.values, float)
    return kinds.guessed(kinds_that_fit(values, None, None), values.min(), values.max(), values)


def _of_rankings(data: Dataset, train: np.ndarray, test: np.ndarray, predict: Predict) -> dict[str, float]:
    """The first mode has the users, and the second the items."""
    queries, _ = queries_of(data.indices[train], data.indices[test], [0], 1, np.arange(data.shape[1]), _MOST_USERS, 0)

    def scores(own: slice) -> np.ndarray:
        columns = np.broadcast_arrays(*(rows if n == 1 else rows[own, None] for n, rows in enumerate(queries.rows)))
        return predict(np.stack(columns, -1).reshape(-1, len(columns)).astype(np.int32)).reshape(columns[0].shape)

    recall, ndcg = queries.gains(scores)
    return {"ndcg_at_10": ndcg, "recall_at_10": recall}


def of_task(data: Dataset, kind: str, train: np.ndarray, test: np.ndarray, predict: Predict) -> dict[str, float]:
    """The one to tune by is first."""
    if kind == "implicit":
        return _of_rankings(data, train, test, predict)
    values, found = np.asarray(data.values, float)[test], predict(data.indices[test].astype(np.int32))
    plain = measures.of_numbers("real", values, found)
    return (
        measures.of_chances(values, found) | plain
        if kind == "binary"
        else plain | measures.of_numbers(kind, values, found)
    )


def of_user(own: Mapping[str, Measure], values: np.ndarray, predictions: np.ndarray) -> dict[str, float]:
    found = {name.lower(): np.asarray(measure(values, predictions)) for name, measure in own.items()}
    for name, score in found.items():
        if score.shape:
            raise InputError(f'The measure "{name}" must give one number; it gave shape {score.shape}.')
    return {name: float(score) for name, score in found.items()}
