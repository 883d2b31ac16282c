"""Tables of series. Most tests use the same sensors and periods, and so the same compiled programs."""

import copy
import json
import logging
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.signal

import siita_jax as sj
from experiments.benchmarks.growth import generated
from siita_jax.tables.entries import events
from tests.problems import SENSOR_SIZES, SENSORS, dense_tucker, long, rmse, sensors, wide

ALL_TIMES, ALL_VALUES = sensors(16)
TIMES, TRUTH = ALL_TIMES[:336], ALL_VALUES[:336]
HOLES = np.random.default_rng(5).random(TRUTH.shape) < 0.15
HOLES[100:124, 3] = HOLES[200:248, 7] = True
GIVEN = np.where(HOLES, np.nan, TRUTH)
FUTURE = long(ALL_TIMES[336:], ALL_VALUES[336:]).sort("time", maintain_order=True)


@pytest.fixture(scope="module")
def fitted():
    return sj.Model.fit(long(TIMES, GIVEN), **SENSORS)


@pytest.fixture
def model(fitted):
    return copy.copy(fitted)


def error(model, rows):
    """In units of each sensor's size, where the noise is 0.03."""
    sizes = SENSOR_SIZES[rows["sensor"].str.slice(1).cast(int)]
    return rmse(model.predict(rows)["prediction"] / sizes, rows["reading"] / sizes)


def test_the_default_says_what_it_chose_and_fills_gaps_near_the_noise(caplog):
    with caplog.at_level(logging.INFO, "siita_jax"):
        model = sj.Model.fit(long(TIMES, GIVEN), ["sensor", "time:time"], "reading")
    assert "Chose the method temporal" in caplog.text
    assert "24 (a day), 168 (a week)" in caplog.text
    hidden = long(TIMES, np.where(HOLES, TRUTH, np.nan))
    assert error(model, hidden) < 0.045
    found = model.predict(hidden, interval=0.9)
    assert found.columns[-5:] == ["prediction", "std", "unseen", "low", "high"]
    assert 0.85 < found["reading"].is_between(found["low"], found["high"]).mean() < 0.95


def test_copies_of_a_table_count_once(fitted):
    copies = sj.Model.fit(pl.concat([long(TIMES, GIVEN)] * 4), **SENSORS)
    for column in ("prediction", "std"):
        np.testing.assert_allclose(copies.predict(FUTURE)[column], fitted.predict(FUTURE)[column], rtol=0.005)


def test_a_forecast_continues_every_series_with_widening_bands(model, tmp_path):
    found = model.forecast(24, interval=0.9, plot=tmp_path / "next.png")
    assert found.columns == ["sensor", "time", "prediction", "std", "low", "high"]
    assert found.height == 240
    assert found["time"][0].startswith("2025-03-17") and found["time"][23].startswith("2025-03-17")
    cells = FUTURE[:240].sort("sensor", maintain_order=True)
    np.testing.assert_allclose(found.sort("sensor", "time")["prediction"], model.predict(cells)["prediction"])
    assert found["std"][23] > 1.5 * found["std"][0]
    assert error(model, FUTURE[:10]) < 0.4
    assert (tmp_path / "next.png").read_bytes().startswith(b"\x89PNG")


def test_an_update_teaches_the_sensors_that_it_leaves_out(model):
    hours, silent = FUTURE[:120], pl.col("sensor") == "s4"
    before = error(model, hours.filter(silent))
    for hour in hours.filter(~silent).partition_by("time"):
        model.update(hour)
    assert error(model, hours.filter(silent)) < min(0.08, before / 3)


def test_late_rows_land_at_their_own_time():
    gap = (np.arange(336) // 24 == 5)[:, None]
    model = sj.Model.fit(long(TIMES, np.where(gap, np.nan, TRUTH)), **SENSORS)
    late, early = long(TIMES, np.where(gap, TRUTH, np.nan)), model.predict(FUTURE)["prediction"]
    silent = late.filter(pl.col("sensor") == "s4")
    before = error(model, silent)
    model.update(late.filter(pl.col("sensor") != "s4").reverse())
    assert error(model, silent) < min(0.08, before / 3)
    np.testing.assert_allclose(model.predict(FUTURE)["prediction"], early, rtol=0.03)


def test_a_large_update_refits_and_equals_one_fit(fitted):
    model = sj.Model.fit(long(TIMES[:270], GIVEN[:270]), **SENSORS).update(long(TIMES[270:], GIVEN[270:]))
    hidden = long(TIMES, np.where(HOLES, TRUTH, np.nan))
    assert error(model, hidden) < error(fitted, hidden) + 0.004


@pytest.mark.parametrize("memory", [0, 500])
def test_the_memory_bounds_what_the_file_holds(tmp_path, fitted, memory):
    sj.Model.fit(long(TIMES, GIVEN), **SENSORS, memory=memory).save(tmp_path / "m")
    model = sj.Model.load(tmp_path / "m")
    assert error(model, FUTURE[:10]) == pytest.approx(error(fitted, FUTURE[:10]), abs=0.03)
    silent = pl.col("sensor") == "s4"
    model.update(FUTURE[:120].filter(~silent)).save(tmp_path / "m")
    assert error(model, FUTURE[:120].filter(silent)) < 0.08
    with np.load(tmp_path / "m") as saved:
        assert 0.8 * memory <= len(saved["memory/values"]) == saved["state/residuals/count"] <= memory
        assert len(saved["state/residuals/keys"]) <= max(memory, 1)


def test_a_saved_model_holds_each_reading_once(model, tmp_path):
    model.save(tmp_path / "m")
    with np.load(tmp_path / "m") as saved:
        values = saved["memory/values"]
        columns = [name for name in saved if name.startswith(("state", "memory")) and saved[name].shape == values.shape]
        numbers = model._contents.kind.numbers(np.sort(values))
        copies = [
            n for n in columns if any(np.allclose(np.sort(saved[n]), form) for form in (np.sort(values), numbers))
        ]
    assert len(columns) > 2 and copies == ["memory/values"]


def test_a_saved_model_predicts_and_updates_as_before(model, tmp_path):
    model.save(tmp_path / "m")
    loaded = sj.Model.load(tmp_path / "m")
    assert loaded.describe() == model.describe()
    assert loaded.update(FUTURE[:10]).predict(FUTURE).equals(model.update(FUTURE[:10]).predict(FUTURE))
    with zipfile.ZipFile(tmp_path / "m") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == 6


def test_outliers_are_judged_without_themselves():
    values = GIVEN.copy()
    values[50, 2], values[290, 8] = TRUTH[50, 2] + 4, 999999
    model = sj.Model.fit(long(TIMES, values), **SENSORS)
    for found in (model.outliers(k=3), model.outliers(long(TIMES, values), 3)):
        assert found["sensor"][:2].to_list() == ["s8", "s2"]
        np.testing.assert_allclose(found["prediction"][:2], [TRUTH[290, 8], TRUTH[50, 2]], rtol=0.05)
        assert found["surprise"][1] > 2 * abs(found["surprise"][2])


def test_the_shared_part_is_a_tucker_pair_and_the_other_verbs_work(model):
    shared = dense_tucker(*model.tucker())
    rows = [int(name[1:]) for name in model.ids("sensor")]
    assert min(np.corrcoef(part, TRUTH[:, n])[0, 1] for part, n in zip(shared, rows)) > 0.7
    assert model.clusters("sensor", top=2)["sensor"].is_in(model.ids("sensor")).all()
    assert model.recommend("sensor", {"time": TIMES[:1]}, 2)["sensor"].to_list() == ["s9", "s8"]


@pytest.mark.usefixtures("hasty")
def test_four_devices_give_one_devices_model(fitted):
    model = sj.Model.fit(long(TIMES, GIVEN), **SENSORS, devices=jax.devices())
    np.testing.assert_allclose(model.predict(FUTURE)["prediction"], fitted.predict(FUTURE)["prediction"], rtol=0.01)


def spoiled(column):
    values = TRUTH.copy()
    values[:, 5] = column
    return values


HOUR = np.arange(336)
ACCIDENTS = {
    "constant": (spoiled(7.0), 0.001),
    "level shift": (spoiled(TRUTH[:, 5] + 200 * (HOUR > 170)), 0.06),
    "stuck": (spoiled(np.where((HOUR > 60) & (HOUR < 160), TRUTH[60, 5], TRUTH[:, 5])), 0.06),
}


@pytest.mark.parametrize("accident", [*ACCIDENTS, "one reading", "empty", "999999"])
def test_an_accident_gets_a_sensible_fill_and_spares_the_other_series(accident):
    truth, tolerance = ACCIDENTS.get(accident, (TRUTH, 0.02))
    values = np.where(HOLES, np.nan, truth)
    if accident in ("one reading", "empty"):
        values[:, 5] = np.where((HOUR == 9) & (accident != "empty"), truth[:, 5], np.nan)
    elif accident == "999999":
        values[[30, 31, 250], 5] = 999999
    filled = sj.fill(wide(TIMES, values), check=False, missing_values=[])[:, 1:].to_numpy()
    others = HOLES & (np.arange(10) != 5)
    assert rmse(((filled - truth) / SENSOR_SIZES)[others], 0) < 0.05
    own = np.isnan(values[:, 5])
    if accident == "empty":
        assert 0 <= filled[:, 5].min() <= filled[:, 5].max() < TRUTH.max()
    elif accident == "one reading":
        assert np.median(np.abs(filled[:, 5] / truth[:, 5] - 1)) < 0.5
    else:
        assert rmse(filled[own, 5], truth[own, 5]) < tolerance * truth[:, 5].mean()


@pytest.mark.parametrize("size", [5, 30])
def test_spikes_too_small_to_leave_out_spoil_no_fill(size):
    spiked = np.where(np.random.default_rng(0).random(TRUTH.shape) < 0.003, size * GIVEN, GIVEN)
    filled = sj.fill(wide(TIMES, spiked), check=False)[:, 1:].to_numpy()
    assert rmse(((filled - TRUTH) / SENSOR_SIZES)[HOLES], 0) < 0.15


def test_a_lone_series_beats_straight_lines():
    series = pd.Series(GIVEN[:, 7], pd.DatetimeIndex(TIMES), name="flow")
    filled, holes = sj.fill(series, check=False), HOLES[:, 7]
    assert filled.name == "flow"
    assert rmse(filled[holes], TRUTH[holes, 7]) < 0.8 * rmse(series.interpolate().bfill()[holes], TRUTH[holes, 7])


def test_a_frame_comes_back_as_one_with_its_cells_and_its_absent_times(caplog):
    frame = pd.DataFrame(GIVEN, pd.DatetimeIndex(TIMES, name="when").tz_localize("UTC").tz_convert("Asia/Tokyo"))
    with caplog.at_level(logging.INFO, "siita_jax"):
        filled = sj.fill(frame.drop(frame.index[[40, 41]]), add_times=True)
    assert "readings hidden in gaps like the real ones, the RMSE is" in caplog.text
    assert filled.index.equals(frame.index)
    assert filled.columns.equals(frame.columns)
    kept = ~HOLES & ~np.isin(HOUR, [40, 41])[:, None]
    np.testing.assert_array_equal(filled.to_numpy()[kept], GIVEN[kept])
    assert rmse(((filled.to_numpy() - TRUTH) / SENSOR_SIZES)[~kept], 0) < 0.08


def test_non_negative_data_gets_non_negative_answers():
    values = np.maximum(GIVEN - 4 * SENSOR_SIZES, 0)
    model = sj.Model.fit(wide(TIMES, values))
    for found in (model.forecast(48, interval=0.99), sj.fill(wide(TIMES, values), interval=0.99, check=False)):
        assert found.select(pl.selectors.float()).to_numpy().min() == 0


def test_the_commands(siita):
    text = wide(TIMES, GIVEN).write_csv(float_precision=3, datetime_format="%d.%m.%Y %H:%M", null_value="NA")
    Path("wide.csv").write_text(text)
    assert "readings hidden in gaps" in siita("fill --data=wide.csv --out=filled.csv --plot=filled.png")[1]
    given, filled = (np.loadtxt(name, str, delimiter=",") for name in ("wide.csv", "filled.csv"))
    np.testing.assert_array_equal(filled[given != "NA"], given[given != "NA"])
    assert rmse((filled[1:, 1:].astype(float) - TRUTH) / SENSOR_SIZES, 0) < 0.03

    siita("fit --data=wide.csv --model=m.siita")
    assert len(siita("forecast --model=m.siita --horizon=3 --interval=0.8")[0].splitlines()) == 31
    assert len(siita("outliers --model=m.siita --k=4")[0].splitlines()) == 5
    assert "between 0 and 1" in siita("forecast --model=m.siita --horizon=3 --interval=90", 1)[1]

    siita("evaluate --data=wide.csv --out=scores")
    results = json.loads(Path("scores/results.json").read_text())
    for task in ("hidden_runs", "forecasts"):
        ours, *plain = results[task]["methods"]
        assert [method["name"] for method in plain] == ["straight lines", "last period"]
        assert ours["rmse"] < min(method["rmse"] for method in plain)


def promotions():
    """Weekly sales, where a store's level follows its area and each product answers to price in its own way."""
    random = np.random.default_rng(0)
    store, product, week = np.indices((20, 3, 50)).reshape(3, -1)
    area, price, season = random.uniform(1, 3, 20), random.uniform(1, 2, len(week)), random.normal(0, 0.1, 50)
    sold = 3 * area[store] + product - (1 + product) * price + season[week] + random.normal(0, 0.1, len(week))
    sales = pl.DataFrame({"store": store, "product": product, "week": week, "price": price, "sold": sold})
    return sales, pl.DataFrame({"store": np.arange(20), "area": area})


def test_covariates_and_attributes_predict_the_future_and_new_stores():
    sales, stores = promotions()
    is_new, is_late = pl.col("store") >= 16, pl.col("week") >= 45
    model = sj.Model.fit(
        sales.filter(~is_new & ~is_late),
        ["store", "product", "week:step"],
        "sold",
        {"store": stores},
        covariates=["price"],
    )
    planned, new = sales.filter(~is_new & is_late), sales.filter(is_new & ~is_late)
    assert rmse(model.forecast(5, planned.drop("sold"))["prediction"], planned["sold"]) < 0.2
    assert rmse(model.predict(new)["prediction"], new["sold"]) < 0.3
    with pytest.raises(sj.InputError, match="price"):
        model.predict(planned.drop("price"))
    with pytest.raises(sj.InputError, match="planned price"):
        model.forecast(5)


def test_a_table_longer_than_the_memory_keeps_its_past(monkeypatch):
    monkeypatch.setattr(events, "BATCH_ROWS", 1200)
    model = sj.Model.fit(long(TIMES, GIVEN), **SENSORS, memory=1200, periods=(24, 168))
    assert "in 3 steps" in model.describe()
    assert error(model, long(TIMES, np.where(HOLES, TRUTH, np.nan))) < 0.06


def test_a_forgotten_sensor_leaves_no_reading(model):
    model.forget("sensor", "s2")
    assert f"remembers: {(~HOLES).sum() - (~HOLES[:, 2]).sum():,} entries" in model.describe()
    assert error(model, long(TIMES, np.where(HOLES, TRUTH, np.nan)).filter(pl.col("sensor") != "s2")) < 0.045
    assert len(model.similar("sensor", "s3", 20)) == 8


def test_rare_ones_in_series_get_calibrated_probabilities():
    chances = 1 / (1 + np.exp(-4 * (TRUTH / SENSOR_SIZES - 4.9)))
    outcomes = (np.random.default_rng(0).random(chances.shape) < chances).astype(float)
    found = sj.fill(wide(TIMES, np.where(HOLES, np.nan, outcomes)), check=False)[:, 1:].to_numpy()[HOLES]
    assert 0 < found.min() < 0.01 < 0.25 < found.max() < 1
    assert found.mean() == pytest.approx(chances[HOLES].mean(), abs=0.02)
    assert rmse(found, chances[HOLES]) < 0.7 * chances[HOLES].std()


def test_series_with_nothing_in_common_are_filled_from_their_own_neighbours():
    random = np.random.default_rng(0)
    walks = scipy.signal.lfilter([0.19**0.5], [1, -0.9], random.normal(size=(336, 80)), axis=0)
    holes = random.random(walks.shape) < 0.1
    best = (0.19 / 1.81) ** 0.5  # Given both neighbours.
    assert rmse(sj.fill(np.where(holes, np.nan, walks), check=False)[holes], walks[holes]) < 1.2 * best


def test_many_thin_series_get_a_steady_prior():
    table = generated(3000, 3000, 100_000)
    model, test = sj.Model.fit(table[5000:], ["series", "time:step"], "value", effort=2), table[:5000]
    assert rmse(model.predict(test)["prediction"], test["value"]) < 0.5 * test["value"].std()
