"""The default, and every learner, under one protocol: against `Model` itself and against figures by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy

import siita_jax as sj
from tests.problems import rmse

MODES = ["shop", "day:step"]
FLAGS = "--data=rows.csv --modes=shop,day:step --value=y"


def weekly(days=140, absent=0.0):
    """Six shops with a weekly pattern, in shuffled rows. On the `absent` share of the days, none has a row."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame([(f"s{shop}", day) for shop in range(6) for day in range(days)], columns=["shop", "day"])
    wave = np.sin(2 * np.pi * rows.day / 7 + rows.shop.str[1].astype(int))
    rows["y"] = wave + 0.05 * random.normal(size=len(rows))
    rows = rows[(random.random(days) >= absent)[rows.day]].sample(frac=1, random_state=0).reset_index(drop=True)
    return rows.assign(test=1 * (random.random(len(rows)) < 0.2), price=random.normal(size=len(rows)))


def results(folder="r"):
    return json.loads(Path(folder, "results.json").read_text())


def test_auto_is_the_default_and_its_scores_are_those_by_hand(siita):
    rows = weekly()
    rows.loc[3, "y"] = np.nan  # A mask has a value for this row too.
    test = rows[rows.test == 1].dropna()
    answers = sj.Model.fit(rows[rows.test == 0], MODES, "y").predict(test, interval=0.9)
    gaussians = scipy.stats.norm(answers.prediction, answers["std"])
    x = answers.prediction.to_numpy() + answers["std"].to_numpy() * np.linspace(-8, 8, 4001)[:, None]
    expected = {
        "rmse": rmse(answers.prediction, test.y),
        "nll": -gaussians.logpdf(test.y).mean(),
        "crps": np.trapezoid((gaussians.cdf(x) - (x >= test.y.to_numpy())) ** 2, x, axis=0).mean(),
        "coverage": test.y.between(answers.low, answers.high).mean(),
    }
    rows.to_csv("rows.csv", index=False)
    siita(f"compare {FLAGS} --test=test --methods=auto,mean --out=c")
    siita(f"evaluate {FLAGS} --test=test --out=r")
    by_mask = sj.compare(rows, ["auto"], modes=MODES, value="y", test=rows.test == 1).splits.row(0, named=True)
    for found in (by_mask, pd.read_csv("c/splits.csv").iloc[0], results()["scores"]["siita"]):
        assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-3)
    assert "auto learned all the training entries at once" in Path("c/table.md").read_text()


def test_a_day_without_rows_keeps_its_place():
    rows = weekly(absent=0.3)
    rows["test"] = rows.day % 5 == 0  # Whole days, which only their place in the week can fill.
    options = {"temporal": {"periods": 7}}
    found = sj.compare(
        rows, ["temporal"], modes=MODES, value="y", test=rows.test, options=options, settings="streaming"
    )
    assert found.splits["rmse"][0] < 0.1


def test_prequential_scoring_with_covariates_is_the_backtest(siita):
    rows = weekly(40).eval("y = y + price").assign(step=lambda own: np.maximum(own.day - 34, 0))
    rows.to_csv("rows.csv", index=False)
    out, _ = siita(f"evaluate {FLAGS} --covariates=price --scoring=prequential --steps=step --out=r")
    expected = sj.backtest(rows, MODES, "y", covariates=["price"], start=35)
    assert (results()["readings"], results()["protocol"]["scoring"]) == (30, "prequential")
    assert results()["final_test_rmse"] == pytest.approx(expected.scores["model"], rel=1e-5)
    assert out.startswith("in the given steps, each step predicted before it is learned")
    assert "post cannot use --covariates" in siita(f"evaluate {FLAGS} --covariates=price --method=post", 1)[1]


@pytest.mark.parametrize("method", ["mean", "tests.experiments.own_method:last_mean"])
def test_each_step_is_predicted_from_the_earlier_ones_and_the_first_is_only_learned(method):
    rows = weekly(6).eval("y = y + day ** 2")
    means = rows.groupby("day").y.mean()
    expected = (means.expanding().mean() if method == "mean" else means).shift()[rows.day].to_numpy()
    found = sj.compare(rows, [method], modes=MODES, value="y", steps="day", scoring="prequential")
    assert found.splits["rmse"][0] == pytest.approx(np.sqrt(np.nanmean((expected - rows.y) ** 2)), rel=1e-5)
    assert "ulti-aspect" not in found.markdown


def test_a_model_learns_in_the_given_steps():
    rows = weekly(40).eval("step = day // 20")
    found = sj.compare(rows, ["auto"], modes=MODES, value="y", test="test", steps="step")
    early = rows.query("step == 0")
    model, test = sj.Model.fit(early.query("test == 0"), MODES, "y"), early.query("test == 1")
    assert found.curves["test_entries"].to_list() == [len(test), rows.test.sum()]
    assert found.curves["rmse"][0] == pytest.approx(rmse(model.predict(test).prediction, test.y), rel=1e-5)


def test_on_a_published_fold_of_real_series_auto_is_no_straw_man(data_dir):
    path, modes = data_dir / "beijing-air" / "readings.csv.gz", ["station", "pollutant", "step:step"]
    assert sj.compare(path, ["auto"], modes=modes, value="value", test="fold0").splits["rmse"][0] < 0.23
