"""Joint draws: each cell's must be what `predict` says, and their totals must hold the true ones."""

import jax
import numpy as np
import pandas as pd
import pytest

import siita_jax as sj
from tests.problems import KEY

pytestmark = pytest.mark.usefixtures("hasty")


def panel(seed=0, weeks=60):
    """Forty stores whose four brands share each week's shock, so their errors do not cancel in a total."""
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(np.argwhere(np.ones((40, 4, weeks))), columns=["store", "brand", "week"])
    shocks, levels = random.normal(size=(4, weeks)), random.normal(size=(40, 4))
    return rows.assign(
        y=levels[rows.store, rows.brand] + shocks[rows.brand, rows.week] + random.normal(0, 0.5, len(rows))
    )


@pytest.fixture(scope="module")
def fitted():
    rows = panel()
    return sj.Model.fit(rows.query("week < 45"), ["store", "brand", "week:step"], "y"), rows.query("week >= 45")


def test_totals_hold_where_independent_errors_would_not(fitted):
    model, later = fitted
    truth, totals = later.groupby(["brand", "week"]).y.sum().to_numpy(), model.totals(later, ["brand", "week"], above=5)
    assert 0.8 <= np.mean((totals.low <= truth) & (truth <= totals.high)) <= 0.97
    answers = model.predict(later).eval("variance = std ** 2").groupby(["brand", "week"]).sum(numeric_only=True)
    assert np.mean(abs(truth - answers.prediction) < 1.645 * np.sqrt(answers.variance)) < 0.5
    np.testing.assert_allclose(totals.prediction, answers.prediction)
    first = model.sample(later)[:, (later.brand == 0) & (later.week == 45)].sum(1)
    assert (totals.cells[0], totals.chance_above[0]) == (40, (first > 5).mean())


@pytest.mark.parametrize("whose", [["brand"], []])
def test_where_related_series_go_missing_together_the_check_does_so_too(whose, tmp_path):
    """Nothing tells such a week's shock, so its error is about twice that of a single hole."""
    rows, by = panel(1, 300), [*whose, "week"]
    block = rows.groupby(by).ngroup().to_numpy()
    is_hidden = (np.random.default_rng(0).random(block.max() + 1) < 0.15)[block] & rows.week.between(2, 297)
    sj.Model.fit(rows[~is_hidden], ["store", "brand", "week:step"], "y").save(tmp_path / "m")
    model, hidden = sj.Model.load(tmp_path / "m"), rows[is_hidden]
    single, _, together = model.check
    assert together["task"] == f"""readings hidden in all series{' of one "brand"' * bool(whose)} at once"""
    error = np.sqrt(np.mean((model.predict(hidden).prediction - hidden.y) ** 2))
    assert single["likely"][1] < together["likely"][0] < error < together["likely"][1]
    truth, totals = hidden.groupby(["brand", "week"]).y.sum().to_numpy(), model.totals(hidden, ["brand", "week"])
    assert np.mean((totals.low <= truth) & (truth <= totals.high)) >= 0.8


def test_the_commands_give_what_the_methods_do(fitted, siita):
    model, later = fitted
    model.save("m", overwrite=True)
    later.assign(region=later.store // 20).to_csv("cells.csv", index=False)
    siita("sample --model=m --data=cells.csv --n=5 --seed=3 --out=draws.csv")
    np.testing.assert_allclose(pd.read_csv("draws.csv", index_col="row").T, model.sample(later, 5, seed=3), atol=1e-4)
    siita("totals --model=m --data=cells.csv --by=region --n=50 --above=0 --out=totals.csv")
    expected = model.predict(later).groupby(later.store // 20).prediction.sum()
    np.testing.assert_allclose(pd.read_csv("totals.csv").prediction, expected, atol=1e-3)
    assert "whole number from 1" in siita("sample --model=m --data=cells.csv --n=0", 1)[1]


VALUES = {
    "real": lambda scores, random: scores + random.normal(0, 0.5, len(scores)),
    "amounts": lambda scores, random: np.exp(scores + random.normal(0, 0.3, len(scores))),
    "rare counts": lambda scores, random: np.minimum(random.poisson(np.exp(scores / 2 - 1)), 3) * 1.5,
    "yes or no": lambda scores, random: 1 * (random.logistic(size=len(scores)) < scores / 2),
}


@pytest.mark.parametrize("name", VALUES)
def test_each_cells_draws_are_as_predicted_and_a_new_ids_move_together(name):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(np.argwhere(random.random((60, 30)) < 0.7), columns=["user", "item"])
    rows["y"] = VALUES[name](random.normal(size=60)[rows.user] + random.normal(0, 0.5, 30)[rows.item], random)
    model = sj.Model.fit(rows.assign(item=rows.item + 100), ["user", "item"], "y")
    cells = pd.DataFrame({"user": [0, 1, 77, 77, 78], "item": [100, 101, 102, 103, 104]})
    answers, draws, means = model.predict(cells), model.sample(cells, 8000), model.sample(cells, 8000, noise=False)
    np.testing.assert_allclose(draws.std(0), answers["std"], rtol=0.15)
    for own in (draws, means):
        np.testing.assert_allclose((own.mean(0) - answers.prediction) / answers["std"], 0, atol=0.06)
    assert (means.std(0) < draws.std(0)).all()
    assert draws.min() >= 0 or name == "real"
    alike = np.corrcoef(means.T)
    assert (alike[2, 3] > 0.5, abs(alike[2, 4]) < 0.1) == (True, True)


def test_the_errors_in_a_gap_between_numbers_are_alike():
    depth = np.delete(np.linspace(0, 30, 300), np.r_[60:100, 200:240])
    model = sj.Model.fit({"depth": depth, "y": np.sin(depth) + np.sin(2.3 * depth)}, ["depth:number"], "y")
    alike = np.corrcoef(model.sample({"depth": [7.9, 8.1, 22.0]}, 2000).T)
    assert (alike[0, 1] > 0.8, abs(alike[0, 2]) < 0.3) == (True, True)


LEARNERS = {
    "bayesian": sj.bayesian_siita(2),
    "temporal": sj.temporal_siita(rank=2),
    "dynamic": sj.dynamic_siita(1),
    "post": sj.post(2, rounds=20),
    "logistic": sj.logistic_siita(2),
}


@pytest.mark.parametrize("name", LEARNERS)
def test_the_pure_form(name):
    random, learner = np.random.default_rng(0), LEARNERS[name]
    cells = np.argwhere(np.ones((12, 20)))
    values = random.normal(0, 2, 12)[cells[:, 0]] + random.normal(0, 0.5, len(cells))
    values = 1.0 * (values > 0) if name == "logistic" else values
    state, _ = learner.step(learner.init(KEY, (14, 20)), sj.Entries(cells, values))
    asked = np.array([[0, 1], [12, 2], [12, 3], [13, 4]])
    draws = np.asarray(jax.jit(lambda key: learner.sample(state, key, asked, 4000))(KEY))
    mean = np.asarray(learner.predict(state, asked))
    std = np.sqrt(mean * (1 - mean)) if name == "logistic" else np.asarray(learner.predict_std(state, asked))
    np.testing.assert_allclose(draws.std(0), std, rtol=0.15)
    np.testing.assert_allclose((draws.mean(0) - mean) / std, 0, atol=0.08)
    alike = np.corrcoef(draws.T)
    assert alike[1, 2] > 0.1 + abs(alike[1, 3])


@pytest.mark.parametrize("hidden", ["the last weeks", "a tenth of the brands' weeks"])
def test_a_brands_weekly_total_over_all_stores(data_dir, hidden):
    rows = pd.read_csv(data_dir / "orange-juice" / "promotions.csv.gz")
    block = rows.groupby(["brand", "week"]).ngroup()
    is_test = rows.week >= 149 if "last" in hidden else (np.random.default_rng(0).random(block.max() + 1) < 0.1)[block]
    model, test = sj.Model.fit(rows[~is_test], ["store", "brand", "week:step"], "units"), rows[is_test]
    totals = model.totals(test, ["brand", "week"], n=256)
    truth = test.groupby(["brand", "week"], sort=False).units.sum().to_numpy()
    assert 0.8 <= np.mean((totals.low <= truth) & (truth <= totals.high)) <= 0.97
