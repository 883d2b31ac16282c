"""Places, modes of numbers and times on no grid, against exact kriging and planted functions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import siita_jax as sj

FIXTURES = Path(__file__).parents[1] / "fixtures"


def rmse(found, wanted):
    return float(np.sqrt(np.mean((np.asarray(found) - np.asarray(wanted)) ** 2)))


def kriged(random, places, side, length=0.6, trend=0.0, noise=0.2, time="day"):
    """From 80 stations × 30 days to 40 others: our RMSE over exact kriging's."""
    kernel, noise = 4 * np.exp(-cdist(places, places) / length), noise * np.ones(120)
    values = np.linalg.cholesky(kernel + 1e-6 * np.eye(120)) @ random.normal(size=(120, 30))
    values += np.c_[trend + 0 * noise] + 3 * random.normal(size=30) + noise[:, None] * random.normal(size=(120, 30))
    site, day = np.indices(values.shape).reshape(2, -1)
    rows = pd.DataFrame({"site": site, "day": day, "v": values.ravel(), "w": noise[site] ** -2})
    model = sj.Model.fit(rows[site < 80], ["site", time], "v", {"site": {"site": range(120), **side}}, weight="w")
    covariance = kernel + 1e3 * (1 + np.outer(trend, trend))
    exact = covariance[80:, :80] @ np.linalg.solve(covariance[:80, :80] + np.diag(noise[:80] ** 2), values[:80])
    return rmse(model.predict(rows[site >= 80]).prediction, values[80:].ravel()) / rmse(exact, values[80:])


@pytest.mark.parametrize("seed", range(12))
def test_no_field_with_a_trend_loses_its_side_table(seed):
    random = np.random.default_rng(seed)
    places, height = random.uniform(size=(120, 2)), random.gamma(2, 350, 120)
    side = {"lat": 46 + places[:, 0], "lon": 8 + places[:, 1] / 0.688, "height": height, "junk": random.random(120)}
    assert kriged(random, places, side, trend=-0.0065 * height, time="day:step") < 1.15


def test_stations_may_share_a_place():
    places = (random := np.random.default_rng(0)).uniform(size=(120, 2))
    places[40:90] = places[np.arange(50) % 40]
    assert kriged(random, places, {"lat": places[:, 0], "lon": places[:, 1]}, time="day:step") < 1.15


def test_a_weight_sets_a_stations_noise():
    places, noise = (random := np.random.default_rng(1)).uniform(size=(120, 2)), np.r_[[0.2, 3] * 40, [0.2] * 40]
    assert kriged(random, places, {"lat": places[:, 0], "lon": places[:, 1]}, noise=noise, time="day:step") < 1.1


def test_planar_coordinates_keep_their_common_unit():
    places = (random := np.random.default_rng(1)).uniform(size=(120, 2)) * [20000, 500]
    assert kriged(random, places, {"easting": 450000 + places[:, 0], "northing": 5.6e6 + places[:, 1]}, 3000) < 1.1


@pytest.mark.parametrize("count", [60, 1000])
@pytest.mark.parametrize("modes", [["site"], ["lat:number", "lon:number"]])
def test_one_value_for_each_place_is_enough(modes, count, tmp_path):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.uniform(size=(count + 300, 2)), columns=["lat", "lon"]).reset_index(names="site")
    rows["v"] = np.sin(5 * rows.lat) + rows.lon + random.normal(0, 0.05, len(rows))
    side = {"site": rows.drop(columns="v")} if modes == ["site"] else None
    sj.Model.fit(rows[: count - 5], modes, "v", side).update(rows[count - 5 : count]).save(tmp_path / "m")
    found = sj.Model.load(tmp_path / "m").predict(rows[count:], interval=0.9)
    assert rmse(found.prediction, found.v) < (0.06 if count > 100 else 0.09)
    assert 0.8 < found.v.between(found.low, found.high).mean() < (0.95 if count > 100 else 1)


def test_a_lone_mode_needs_something_to_compare_its_ids_by():
    with pytest.raises(sj.InputError, match='side table, write it as "a:number"'):
        sj.Model.fit({"a": range(20), "v": np.arange(20.0)}, ["a"], "v")


def test_a_mode_of_numbers_answers_at_any_value(tmp_path):
    random = np.random.default_rng(0)
    drug, dose = random.integers(20, size=2000), 1e9 + random.uniform(0, 6, 2000)
    curve = random.normal(size=20)[drug] * np.sin(dose - 1e9 + drug)
    rows = pd.DataFrame({"drug": drug, "dose": dose, "v": curve + random.normal(0, 0.05, 2000)})
    rows.assign(v=rows.v.where(rows.index < 1500)).to_csv(tmp_path / "doses.csv", index=False)
    assert rmse(sj.fill(tmp_path / "doses.csv", ["drug", "dose:number"], "v")["v"][1500:], curve[1500:]) < 0.04
    model = sj.Model.fit(rows[:300], ["drug", "dose:number"], "v")
    found = model.predict({"drug": "3", "dose": ["1000000002", "1.000000002e9", "1000000002.00"]})
    assert found["prediction"].n_unique() == 1 and found["unseen"].is_null().all()
    with pytest.raises(sj.InputError, match=r'row 2: "high" in column "dose"'):
        model.predict({"drug": "3", "dose": ["1", "high"]})


def test_times_on_no_grid_are_kept_apart():
    random = np.random.default_rng(0)
    room, time = random.integers(6, size=1200), random.uniform(0, 1, 1200).round(5)
    curve = room + np.sin(12 * time + room)
    rows = pd.DataFrame({"room": room, "time": time, "v": curve + random.normal(0, 0.05, 1200)})
    model = sj.Model.fit(rows[:900], ["room", "time:time"], "v").update(rows[900:1000])
    assert sorted(map(float, model.ids("time"))) == sorted(set(time[:1000]))
    assert rmse(model.predict(rows[1000:]).prediction, curve[1000:]) < 0.035


def test_decimal_years_are_a_grid_of_months():
    rows = pd.DataFrame({"year": (1949 + np.arange(96) / 12).round(3), "v": np.tile(np.arange(12.0) % 5, 8)})
    found = sj.Model.fit(rows, ["year:time"], "v").forecast(12)
    np.testing.assert_allclose(found["year"].cast(float), 1957 + np.arange(12) / 12, atol=0.005)
    np.testing.assert_allclose(found["prediction"], rows.v[:12], atol=0.1)


def test_a_prior_does_not_swing_where_ids_have_few_cells():
    random, (site, day) = np.random.default_rng(0), np.indices((6000, 3)).reshape(2, -1)
    size = random.uniform(1, 3, 6000)
    rows = pd.DataFrame({"site": site, "day": day, "v": size[site] ** 2 * (1 + day / 2) + random.normal(0, 0.1, 18000)})
    model = sj.Model.fit(
        rows[random.random(18000) < 0.9], ["site", "day"], "v", {"site": {"site": range(6000), "size": size}}
    )
    assert model.check[0]["model"] < 0.15


@pytest.mark.parametrize("name", ["places", "similarities"])
def test_a_format_4_file_kriges_as_it_did(name):
    model, expected = sj.Model.load(FIXTURES / f"format-4-{name}.siita"), pd.read_csv(FIXTURES / "format-4-kriged.csv")
    found = model.predict(expected)
    assert ((found.prediction - expected[name]).abs() < 0.01 * found["std"]).all()
    np.testing.assert_allclose(found["std"], expected[f"{name}_std"], rtol=0.01)
    assert model.update(expected).predict(expected).unseen.isna().all()
