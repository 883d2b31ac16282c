"""What people run on real streams today. Each peer predicts a period before it learns it.

A peer's settings are the best of a grid on the rows of the first fit, scored in the same way.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit

from siita_jax.tasks import measures

_STEPS = (0.003, 0.01, 0.03, 0.1, 0.3)
_YEAR = 365.25 * 86_400


class Stream(NamedTuple):
    """Its `table` is in time order, with the columns `time`, `value`, `period` and `live`."""

    name: str
    table: pl.DataFrame
    ids: list[str]
    unit: str
    covariates: tuple[str, ...] = ()
    is_of_matches: bool = False

    @property
    def is_binary(self) -> bool:
        return set(self.table["value"].unique()) <= {0, 1}

    @property
    def measure(self) -> measures.Measure:
        return measures.TRUE_LOG_LOSS if self.is_binary else measures.RMSE

    @property
    def first_fit(self) -> "Stream":
        return self._replace(table=self.table.filter(live=0))

    def error(self, predictions: Any, rows: Any) -> float:
        with np.errstate(all="ignore"):
            found = self.measure(self.table["value"].to_numpy()[rows], np.asarray(predictions, float)[rows])
        return float(np.nan_to_num(found, nan=np.inf))


def _in_turn(stream: Stream, predict: Callable[[Any], float], learn: Callable[[Any], Any]) -> list[float]:
    found: list[float] = []
    for rows in stream.table.partition_by("period"):
        found += map(predict, named := rows.rows(named=True))
        list(map(learn, named))
    return found


def _tuned(peer: Callable[..., list[float]], stream: Stream, grid: Iterable[tuple[float, ...]]) -> float:
    first = stream.first_fit
    best = min(grid, key=lambda settings: first.error(peer(first, *settings), slice(len(first.table) // 2, None)))
    return stream.error(peer(stream, *best), stream.table["live"].to_numpy() == 1)


def _elo(stream: Stream, first_step: float, second_step: float) -> list[float]:
    """Matches have one rating for each id; other tables have one for each id of each mode. A level is learned too."""
    ratings, (first, second), is_binary = defaultdict[Any, float](float), stream.ids, stream.is_binary

    def terms(row: Any) -> list[tuple[Any, int, float]]:
        other = row[second] if stream.is_of_matches else (second, row[second])
        level = "level", *(row[name] for name in stream.covariates)
        return [(row[first], 1, first_step), (other, -1, second_step), (level, 1, _STEPS[0])]

    def predict(row: Any) -> float:
        score = sum(sign * ratings[key] for key, sign, _ in terms(row))
        return float(expit(score)) if is_binary else score

    def learn(row: Any) -> None:
        error = row["value"] - predict(row)
        for key, sign, step in terms(row):
            ratings[key] += sign * step * error

    return _in_turn(stream, predict, learn)


def elo(stream: Stream) -> float:
    steps = np.geomspace(0.01, 0.5, 9).tolist()
    return _tuned(_elo, stream, zip(steps, steps) if stream.is_of_matches else itertools.product(_STEPS, _STEPS))


def _river(stream: Stream, bias_step: float, latent_step: float) -> list[float]:
    from river import optim, reco

    model, (first, second) = reco.BiasedMF(10, optim.SGD(bias_step), optim.SGD(latent_step), seed=0), stream.ids
    found = _in_turn(
        stream,
        lambda row: model.predict_one(row[first], row[second]),
        lambda row: model.learn_one(row[first], row[second], row["value"]),
    )
    return np.clip(found, 0.02, 0.98).tolist() if stream.is_binary else found


def river(stream: Stream) -> float:
    with np.errstate(all="ignore"):
        return _tuned(_river, stream, itertools.product(_STEPS[:4], _STEPS[:2]))


def kickscore(stream: Stream) -> float | None:
    """A constant plus a Matérn ½ process for each id, chosen by its own evidence. It is made for matches only."""
    if not stream.is_of_matches:
        return None
    import kickscore as ks

    (first, second), is_binary, spread = stream.ids, stream.is_binary, float(stream.table["value"].to_numpy().var())
    table = stream.table.with_columns(years=pl.col("time").cast(pl.Datetime).dt.epoch("s") / _YEAR)

    def sides(row: Any) -> tuple[list[Any], list[Any]]:
        return [row[first], *["at home"] * (row.get("neutral") == 0)], [row[second]]

    def learn(model: Any, rows: pl.DataFrame, rounds: int) -> Any:
        for row in rows.filter(pl.col("value") > 0 if is_binary else True).rows(named=True):  # A match has two rows.
            model.observe(*sides(row), t=row["years"], **{} if is_binary else {"diff": row["value"]})
        model.fit(max_iter=rounds, lr=0.7)
        return model

    def fitted(lasting: float, moving: float, years: float) -> Any:
        model, unit = (ks.BinaryModel(), 0.3) if is_binary else (ks.DifferenceModel(0.5 * spread), spread)
        for name in {*table[first], *table[second]}:
            model.add_item(name, ks.kernel.Constant(unit * lasting) + ks.kernel.Exponential(unit * moving, years))
        model.add_item("at home", ks.kernel.Constant(1.0))
        return learn(model, table.filter(live=0), 30)

    grid = itertools.product((0.3, 1.0), (0.1, 0.3), (2.0, 20.0))
    model, found = max(itertools.starmap(fitted, grid), key=lambda own: own.log_likelihood), []
    mean_of = functools.partial(_mean_of, model)
    for rows in table.filter(live=1).partition_by("period"):
        for row in rows.rows(named=True):
            (own, other), when = sides(row), row["years"]
            found.append(
                model.probabilities(own, other, when)[0] if is_binary else mean_of(own, when) - mean_of(other, when)
            )
        learn(model, rows, 3)
    return stream.measure(table.filter(live=1)["value"].to_numpy(), np.array(found))


def _mean_of(model: Any, names: list[Any], when: float) -> float:
    return sum(float(model.item[name].predict(np.array([when]))[0][0]) for name in names)
