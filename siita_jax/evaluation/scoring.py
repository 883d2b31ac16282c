"""A trial's measures: those that suit the data, and the user's own."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.evaluation.protocol import HELD, TRAIN, Protocol
from siita_jax.evaluation.runners import Learned
from siita_jax.tasks import measures
from siita_jax.tasks.events.queries import queries_of
from siita_jax.tasks.series.neighbours import Neighbours

Measure = Callable[..., Any]  # Of the values, the predictions and, if it takes a third argument, the `std`.
_HEADINGS = {"mean_rmse": "RMSE over steps", "poisson_deviance": "Poisson deviance", "coverage": "90% coverage"}
_MOST_USERS = 5000  # Each is ranked against all items.


def heading(name: str) -> str:
    words = name.replace("_at_", "@").replace("_", " ")
    is_short = words.partition("@")[0] in ("rmse", "mae", "nll", "crps", "mase", "auc", "ndcg")
    return _HEADINGS.get(name, words.upper() if is_short else words)


def as_loss(name: str, score: float | None, gains: Collection[str] = ()) -> float:
    """So that the least is the best. `gains` names the user's measures for which more is better."""
    if score is None or np.isnan(score):
        return np.inf
    is_gain = name in ("auc", "average_precision", *gains) or name.startswith(("ndcg_at_", "recall_at_"))
    return abs(score - measures.INTERVAL) if name == "coverage" else -score if is_gain else score


def of_rankings(protocol: Protocol, learned: Learned, part: np.ndarray, rows: np.ndarray) -> dict[str, float]:
    """Each user is asked once, in the context of a held-out row. Among later events, repeats count too."""
    is_event, (users, items) = protocol.data.values > 0, protocol.axes.roles
    is_known = (part == TRAIN) | ((part > HELD) & (part < part[rows[0]]))
    known, held = protocol.data.indices[is_known & is_event], protocol.data.indices[rows[is_event[rows]]]
    if part[rows[0]] == HELD and not np.isin(held[:, users], known[:, users]).any():
        raise InputError(f'No "{protocol.data.modes[users]}" has both a held-out event and another.')
    new, every = queries_of(known, held, [users], items, np.arange(protocol.data.shape[items]), _MOST_USERS, 0)
    scorer, queries = learned.scorer(new.rows, items), new if protocol.scoring == "held_out" else every
    recall, ndcg = queries.gains(lambda own: scorer(own, slice(None)), protocol.k)
    return {f"ndcg_at_{protocol.k}": ndcg, f"recall_at_{protocol.k}": recall}


def of_values(kind: str, values: np.ndarray, answers: pl.DataFrame) -> dict[str, float]:
    """The one to tune by is first. The NLL and the CRPS are those of a Gaussian, or else of a chance."""
    means = answers["prediction"].to_numpy()
    plain = measures.of_numbers("real", values, means)
    if kind == "binary":
        found = measures.of_chances(values, means)
        return found | plain | {"nll": found["log_loss"], "crps": plain["rmse"] ** 2}
    plain |= measures.of_numbers("real" if kind == "implicit" else kind, values, means)
    if "low" not in answers:
        return plain
    covered = measures.coverage(values, answers["low"].to_numpy(), answers["high"].to_numpy())
    return plain | measures.of_gaussians(values, means, answers["std"].to_numpy()) | {"coverage": covered}


def of_series(protocol: Protocol, part: np.ndarray, rows: np.ndarray, answers: pl.DataFrame) -> dict[str, Any]:
    """MASE's naive answer repeats the shortest period."""
    past = Neighbours(protocol.keys[part == TRAIN], protocol.data.values[part == TRAIN], protocol.axes.cycles)
    series, means = past.series_of(protocol.keys[rows]), answers["prediction"].to_numpy()
    return {"mase": measures.mase(protocol.data.values[rows], means, series, past.jumps()[series])}


def _takes_std(measure: Measure) -> bool:
    parameters = inspect.signature(measure).parameters
    required = [p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    return "std" in parameters or len(required) > 2


def of_user(own: Mapping[str, Measure], values: np.ndarray, answers: pl.DataFrame) -> dict[str, float | None]:
    """A measure that takes the `std` has no score for a method without one."""
    found: dict[str, float | None] = {}
    for name, measure in own.items():
        arguments = [values, answers["prediction"].to_numpy(writable=True)]
        if not _takes_std(measure):
            score = measure(*arguments)
        elif "std" not in answers:
            score = np.nan
        elif "std" in inspect.signature(measure).parameters:
            score = measure(*arguments, std=answers["std"].to_numpy(writable=True))
        else:
            score = measure(*arguments, answers["std"].to_numpy(writable=True))
        if np.shape(score):
            raise InputError(f'The measure "{name}" must give one number; it gave shape {np.shape(score)}.')
        found[name.lower()] = float(score)
    return found
