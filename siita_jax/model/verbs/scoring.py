"""The default on held-out rows of a table, by the scores that suit its kind, beside a naive answer."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from siita_jax.algebra import ranking
from siita_jax.backend.arrays import hosted
from siita_jax.datasets.splits import cell_numbers, hold_out
from siita_jax.errors import InputError
from siita_jax.evaluation import measures, simple
from siita_jax.learners.estimator import Observations
from siita_jax.learners.layout import leading_modes
from siita_jax.model import kinds
from siita_jax.model.model import Model
from siita_jax.model.verbs import assessment
from siita_jax.tables.entries.events import Events
from siita_jax.tables.entries.panels import Cells
from siita_jax.tables.entries.tidying import tidied
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.modes.shapes import Shaped

Scores = dict[str, dict[str, float]]
_VALIDATION_SHARE = 0.1
_MOST_USERS = 5000  # Each is ranked against all items.


def read(shaped: Shaped) -> tuple[str, Schema, np.ndarray]:
    """The kind, the schema with its ids, and the records."""
    with tempfile.TemporaryDirectory() as scratch:
        events = Events(tidied(shaped), Path(scratch))
        records = np.concatenate(list(events.blocks(events.count)))
    kind = shaped.schema.kind or kinds.guessed(events.kinds, events.lowest, events.highest, records["value"])
    return kind, events.schema, records


def ranked(best: pl.DataFrame, test: pl.DataFrame, k: int) -> dict[str, float]:
    """Recall and NDCG at k, from (user, item, rank) rows and the (user, item) pairs that are wanted."""
    best, test = (frame.rename(dict(zip(frame.columns, ("user", "item", "rank")))) for frame in (best, test.unique()))
    wanted = test.group_by("user").len().with_row_index()
    found = best.join(test, on=["user", "item"]).join(wanted, on="user")
    hits = np.zeros((len(wanted), k))
    hits[found["index"], found["rank"] - 1] = 1
    return dict(zip((f"recall_at_{k}", f"ndcg_at_{k}"), ranking.gains(hits, wanted["len"].to_numpy().astype(int))))


def most_popular(train: pl.DataFrame, users: pl.Series, k: int) -> pl.DataFrame:
    """From (user, item) pairs: each user's `k` most popular items, of those that the user has not had."""
    user, item = (train := train.unique()).columns
    had = dict(train.group_by(user).agg(item).iter_rows())
    popular = train.group_by(item).len().sort("len", item, descending=True)[item].to_list()
    rows = []
    for name in users:
        own = set(had.get(name, ()))
        rows += [
            (name, found, rank)
            for rank, found in enumerate([i for i in popular[: k + len(own)] if i not in own][:k], 1)
        ]
    return pl.DataFrame(rows, [user, item, "rank"], orient="row")


def _of_rankings(model: Model, train: pl.DataFrame, test: pl.DataFrame, pair: list[str], k: int) -> Scores:
    """Each user is asked once, in the context of the user's last held-out row."""
    queries = test.unique(pair[0], keep="last", maintain_order=True).drop(pair[1])
    queries = queries.sample(min(len(queries), _MOST_USERS), seed=0)
    others = [name for name in queries.columns if name != pair[0]]
    had = train.select(pair).unique().join(queries, on=pair[0]).select(*pair, *others)
    best = model.recommend(pair[1], queries, k, exclude=had, reading={"time_numbers": "periods"})
    wanted = test.select(pair).join(queries, on=pair[0], how="semi")
    popular = most_popular(train.select(pair), queries[pair[0]], k)
    return {"siita": ranked(best.select(*pair, "rank"), wanted, k), "popularity": ranked(popular, wanted, k)}


def _fitted(
    kind: str, schema: Schema, records: np.ndarray, is_test: np.ndarray, share: float, seed: int, **options: Any
) -> tuple[Model, Cells, pl.DataFrame, pl.DataFrame]:
    """A model of the other rows, all the cells, and the training and the test rows as tables."""
    if is_test.all() or not is_test.any():
        raise InputError(f"The table has too few rows to hold out {share:.0%} of them.")
    ids = [mode.ids.gather(rows) for mode, rows in zip(schema.modes, records["indices"].T)]
    cells = Cells(schema, ids, records["value"], records["covariates"], 1 + np.arange(len(records)))
    table, weights = cells.as_table(), {schema.weight: records["weight"][:, 0]} if schema.weight else {}
    train, test = (table["data"].with_columns(**weights).filter(rows) for rows in (~is_test, is_test))
    modes = [f"{mode.name}:{mode.unit}" if mode.unit else mode.name for mode in schema.modes]
    about: dict[str, Any] = {"kind": kind, "weight": schema.weight, "reading": table["reading"], "seed": seed}
    return Model.fit(train, modes, schema.value or None, **about, **options), cells, train, test


def latest(kind: str, schema: Schema, records: np.ndarray, share: float, k: int, seed: int, **options: Any) -> Scores:
    """Foretell the items of the latest `share` of the events, repeats included, for the users who came before."""
    if kind != "implicit" or schema.time is None or len(schema.modes) != 3:
        raise InputError("--scoring=latest needs events with a user, an item and a time, and --kind=implicit.")
    periods = schema.modes[schema.time].periods[records["indices"][:, schema.time]]
    is_test = periods > np.quantile(periods, 1 - share, method="lower")
    model, _, train, test = _fitted(kind, schema, records, is_test, share, seed, **options)
    modes = [n for n in range(3) if n != schema.time]
    user, item = (schema.modes[n].name for n in modes)
    test = test.filter(pl.col(schema.value) > 0 if schema.value else True).join(train, on=user, how="semi")
    if test.is_empty():
        raise InputError(f'No "{user}" of the latest {share:.0%} of the events has an earlier one.')
    users = test[user].unique(maintain_order=True)
    users = users.sample(min(len(users), _MOST_USERS), seed=0)
    wanted, best = (
        test.filter(pl.col(user).is_in(users.implode())).select(user, item),
        model.recommend(item, {user: users}, k),
    )
    scores, past = {"siita": ranked(best.select(user, item, "rank"), wanted, k)}, records[~is_test]
    rows = Observations.at(past["indices"])._replace(values=past["value"])
    answers, (user_ids, item_ids) = (
        simple.Lately(rows, schema.shape, modes, periods[~is_test]),
        (schema.modes[n].ids for n in modes),
    )
    asked = [np.arange(len(item_ids)) if n == modes[1] else positions(user_ids, users) for n in range(3)]
    for name in answers.names:
        score, at_once = answers.scorer(name, asked, modes[1]), 2**22 // len(item_ids) + 1
        top = np.vstack(
            [ranking.top(score(slice(n, n + at_once), slice(None)), k) for n in range(0, len(users), at_once)]
        )
        query, place = np.indices(top.shape).reshape(2, -1)
        found = pl.DataFrame({"user": users.gather(query), "item": item_ids.gather(top.ravel()), "rank": place + 1})
        scores[name] = ranked(found, wanted, k)
    return scores


def held_out(
    kind: str,
    schema: Schema,
    records: np.ndarray,
    share: float,
    k: int,
    seed: tuple[int, int],
    validation: bool = False,
    **options: Any,
) -> Scores:
    """For implicit feedback the two longest modes, time aside, are users and items, and pairs are held out.

    With `validation`, the test rows are dropped, and a tenth of the others takes their place.
    """
    pair = np.flatnonzero(hosted(leading_modes)(np.array(schema.shape), schema.time)).tolist()
    is_test = hold_out(cell_numbers(records["indices"][:, pair if kind == "implicit" else slice(None)]), share, seed)
    if validation:
        return held_out(kind, schema, records[~is_test], _VALIDATION_SHARE, k, (seed[0], ~seed[1] % 2**32), **options)
    model, cells, train, test = _fitted(kind, schema, records, is_test, share, seed[0], **options)
    names = [mode.name for mode in schema.modes]
    if kind == "implicit":
        positive = pl.col(schema.value) > 0 if schema.value else True
        train, test = (rows.filter(positive).select(names) for rows in (train, test))
        return _of_rankings(model, train, test, [names[n] for n in pair], k)
    values = records["value"][is_test]
    answers = {"siita": assessment.predicted(model, cells.only(is_test), None)["prediction"]}
    answers["mean"] = np.full(len(values), records["value"][~is_test].mean())
    return {
        name: measures.of_chances(values, found) if kind == "binary" else measures.of_numbers(kind, values, found)
        for name, found in answers.items()
    }
