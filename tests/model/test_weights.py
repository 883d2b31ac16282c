"""A weight is so many observations, in every family."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import siita_jax as sj

MODES = ["ad", "page"]


def rmse(found, wanted):
    return float(np.sqrt(np.mean((np.asarray(found) - np.asarray(wanted)) ** 2)))


def adverts(seed, level=-3.0):
    random, (ad, page) = np.random.default_rng(seed), np.indices((30, 20)).reshape(2, -1)
    rates = expit(level + 0.6 * random.normal(size=30)[ad] + 0.6 * random.normal(size=20)[page])
    return pd.DataFrame({"ad": ad, "page": page, "rate": rates}), random


def by_logistic_offsets(rows, cells):
    """Newton's method on an offset for each id, with a Gaussian prior."""
    design, asked = (np.c_[np.eye(30)[own.ad], np.eye(20)[own.page], np.ones(len(own))] for own in (rows, cells))
    prior, found = np.append(np.full(50, 2.0), 1e-3), np.append(np.zeros(50), -3)
    for _ in range(15):
        chance, weights = expit(design @ found), rows.w.to_numpy()
        curvature = design.T * (weights * chance * (1 - chance)) @ design + np.diag(prior)
        found += np.linalg.solve(curvature, design.T @ (weights * (rows.v - chance)) - prior * found)
    return expit(asked @ found)


def test_a_log_of_showings_is_as_good_as_logistic_offsets():
    cells, random = adverts(0)
    log = cells.iloc[random.integers(600, size=24000)].assign(v=lambda own: 1 * (random.random(24000) < own.rate), w=1)
    found = sj.Model.fit(log[[*MODES, "v"]], MODES, "v").predict(cells).prediction
    assert rmse(found, cells.rate) < 1.5 * rmse(by_logistic_offsets(log, cells), cells.rate)


def test_rates_and_weighted_outcomes_are_the_same_data(tmp_path):
    cells, random = adverts(1)
    cells["w"] = np.ceil(random.lognormal(3, 2, 600)).astype(int)
    cells["clicks"] = random.binomial(cells.w, cells.rate)
    rates, test = cells[(seen := random.random(600) < 0.6)].eval("v = clicks / w"), cells[~seen]
    outcomes = pd.concat([rates.assign(v=1, w=rates.clicks), rates.assign(v=0, w=rates.w - rates.clicks)])
    models = [sj.Model.fit(rows, MODES, "v", weight="w") for rows in (rates, outcomes.sort_index(kind="stable"))]
    found = [model.predict(test).prediction for model in models]
    assert "kind: binary" in models[0].describe()
    assert rmse(found[0], test.rate) < 1.5 * rmse(by_logistic_offsets(rates, test), test.rate)
    np.testing.assert_allclose(*found, rtol=0.02)
    models[0].update(test[:20].eval("v = clicks / w")).save(tmp_path / "m")
    assert "kind: binary" in sj.Model.load(tmp_path / "m").describe()


@pytest.mark.parametrize("family", ["bayesian", "temporal", "logistic", "implicit"])
def test_a_row_of_weight_n_is_n_rows(family):
    random, (a, b) = np.random.default_rng(0), np.indices((25, 40)).reshape(2, -1)
    values = random.normal(size=25)[a] * np.sin(b / 3) + random.normal(0, 0.3, 1000)
    rows = pd.DataFrame({"a": a, "b": b, "v": values, "w": random.integers(1, 6, 1000)})
    rows = {"logistic": rows.assign(v=1 * (values > 0)), "implicit": rows[values > 0].assign(v=1)}.get(family, rows)
    rows, asked = rows[(seen := random.random(len(rows)) < 0.7)], rows[~seen]
    modes = ["a", "b:step" if family == "temporal" else "b"]
    weighted, copied = (
        sj.Model.fit(rows, modes, "v", weight="w"),
        sj.Model.fit(rows.loc[rows.index.repeat(rows.w)], modes, "v"),
    )
    assert f"method: {family}" in weighted.describe()
    for column in ("prediction", "std"):
        np.testing.assert_allclose(weighted.predict(asked)[column], copied.predict(asked)[column], atol=0.02)


def test_the_check_calibrates_the_band_of_a_row_of_mean_weight():
    random, (a, b) = np.random.default_rng(0), np.indices((80, 50)).reshape(2, -1)
    weights = random.choice([0.1, 1.9], 4000)
    values = random.normal(size=80)[a] * random.normal(size=50)[b] + 0.2 * random.normal(size=4000) / weights**0.5
    model = sj.Model.fit(rows := pd.DataFrame({"a": a, "b": b, "v": values, "w": weights}), ["a", "b"], "v", weight="w")
    assert model.predict(rows)["std"].median() == pytest.approx(0.2, rel=0.15)
    assert 0.85 < model.check[0]["coverage"] < 0.95
