"""One split of the headline results; docs/experiments/report.md has them over ten."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import siita_jax as sj
from tests.problems import rmse


@pytest.mark.parametrize(
    ("flags", "most"),
    [
        ("--data=ml-100k --method=siita --rank=10", 1.23),
        ("--data=yelp --method=siita --setting=streaming", 1.45),
        ("--data=ml-100k --setting=streaming", 0.92),
    ],
)
def test_evaluate(data_dir, monkeypatch, siita, flags, most):
    monkeypatch.setenv("SIITA_DATA_DIR", str(data_dir))
    siita(f"evaluate {flags} --splits=1 --out=a")
    assert json.loads(Path("a/results.json").read_text())["mean_test_rmse"] < most


def test_updating_is_as_accurate_as_fitting_at_once(data_dir):
    names = ["user", "movie", "rating", "time"]
    ratings = pl.read_csv(data_dir / "ml-100k" / "u.data", separator="\t", has_header=False, new_columns=names)
    held = np.random.default_rng(0).random(100_000) < 0.2
    train, test = ratings.filter(~held), ratings.filter(held)
    early = pl.col("time") < ratings["time"].min() + 20 * 7 * 86400
    options = {"modes": ["user", "movie", "time:week"], "value": "rating"}
    models = sj.Model.fit(train, **options), sj.Model.fit(train.filter(early), **options).update(train.filter(~early))
    whole, updated = (rmse(model.predict(test)["prediction"], test["rating"]) for model in models)
    assert abs(whole - updated) < 0.005
    assert updated < 0.902


@pytest.mark.parametrize(
    ("file", "flags"),
    [
        ("ml-1m-tail/ratings.dat", "--columns=user,movie,rating,time --modes=user,movie,time:week"),
        ("ml-1m-untimed/ratings.csv.gz", "--modes=user,movie"),
    ],
)
def test_movielens_1m_needs_no_preprocessing(data_dir, siita, file, flags):
    Path("data").symlink_to(data_dir)
    sides = "--side=user=data/ml-1m-tail/users.dat --side=movie=data/ml-1m-tail/movies.dat --encoding=cp1252"
    notes = siita(f"fit --data=data/{file} {flags} --value=rating {sides} --rank=2 --model=m")[1]
    assert "6,040 rows" in notes
    assert "lists over 18 categories" in notes
    siita(f"predict --model=m --data=data/{file} --out=p.csv")
    predictions = pl.read_csv("p.csv")
    assert predictions.height in (200_042, 1_000_209)
    assert rmse(predictions["prediction"], predictions["rating"]) < 0.9
