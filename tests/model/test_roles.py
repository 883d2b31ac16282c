"""The roles of the modes come from the data or from the user, and never from their order."""

import itertools

import numpy as np
import polars as pl
import pytest

import siita_jax as sj
from experiments.benchmarks import board, tasks
from siita_jax.datasets.from_table import table_dataset
from siita_jax.evaluation.protocol import Protocol
from siita_jax.tables.reading import Reading
from tests.problems import rmse, shop

RANDOM = np.random.default_rng(0)
DAY = np.sort(RANDOM.integers(0, 60, 4000))
HITS = (100 * RANDOM.random(4000) ** 3).astype(int)
EVENTS = {  # In each, "p" holds the users and "q" the items.
    "items have hits": (RANDOM.integers(0, 50, 4000), HITS),
    "users come in visits": (RANDOM.integers(0, 300, 500).repeat(8), RANDOM.integers(0, 80, 4000)),
    "fresh items take most": (RANDOM.integers(0, 200, 4000), 5 * (DAY - RANDOM.geometric(0.4, 4000)) + HITS // 20),
}


def users_of(table, modes):
    data = table_dataset(table, modes, None, Reading(), [])
    return data.modes[Protocol(data).axes.roles[0]]


@pytest.mark.parametrize("case", EVENTS)
def test_the_users_are_found_in_any_order(case):
    table = dict(zip("pq", EVENTS[case]), day=DAY)
    assert {users_of(table, modes) for modes in itertools.permutations(["p", "q", "day:step"])} == {"p"}


def test_real_users_are_found_without_their_names(data_dir):
    for task in (
        tasks.timed_clicks("day"),
        tasks.timed_clicks("second"),
        tasks.clicks(),
        tasks.plays(),
        tasks.baskets(False),
    ):
        table = task.train.rename(dict(zip(task.ids, "pq")))
        assert users_of(table, ["q", "p", *task.modes[2:]]) == "p", task.name


def test_names_and_the_users_word_come_first(siita):
    pl.DataFrame({"user": HITS, "thing": EVENTS["items have hits"][0], "day": DAY}).write_csv("a.csv")
    fit = "fit --data=a.csv --modes=thing,user,day:step --model=m --overwrite --rank=2"
    assert 'Guessed that the users are "user", and the items "thing"' in siita(fit)[1]
    siita(f"{fit} --items=user")
    model = sj.Model.load("m").update({"user": HITS, "thing": HITS % 7, "day": DAY + 60})
    assert 'the users are "thing", and the items "user"' in model.describe()
    assert "two different modes" in siita(f"{fit} --users=day", 1)[1]
    assert 'no mode "who"' in siita(f"{fit} --users=who", 1)[1]
    with pytest.raises(sj.InputError, match="table of events"):
        sj.Model.fit(shop()[0], ["store", "product"], "sold", users="store")


def test_real_clicks_score_alike_in_any_order(data_dir):
    row = board.Row(task := tasks.timed_clicks("day"), "NDCG@10", None)
    for modes in (task.modes, task.modes[::-1]):
        assert board._score(row, board._answers(task, sj.Model.fit(task.train, modes))[0]) > 0.38


@pytest.mark.parametrize("modes", [["store", "product", "date:week"], ["store", "product", "date"]])
def test_series_and_cells_score_alike_in_any_order(modes):
    sales = shop(4000)[0]
    models = (sj.Model.fit(sales[:3000], order, "sold") for order in (modes, modes[::-1]))
    first, second = (rmse(model.predict(sales[3000:])["prediction"], sales["sold"][3000:]) for model in models)
    assert first == pytest.approx(second, rel=0.02)
