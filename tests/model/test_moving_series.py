"""Series with trends, habits and calendars, each against the answer that its generator implies."""

import logging
from datetime import date, datetime, timedelta
from pathlib import Path

import holidays
import numpy as np
import polars as pl
import pytest

import siita_jax as sj


@pytest.fixture
def random():
    return np.random.default_rng(0)


def days(count, first=date(2022, 1, 3)):
    return pl.date_range(first, first + timedelta(count - 1), eager=True).alias("date")


def hours(count, first=datetime(2025, 3, 3), zone=None):
    start = pl.Series([first]).dt.replace_time_zone(zone)
    return (start + pl.Series([timedelta(hours=n) for n in range(count)])).alias("time")


def wide(times, **series):
    return pl.DataFrame({times.name: times, **series}, nan_to_null=True)


def foretold(table, horizon, **options):
    """Of all but the table's last rows, as a row per time and a column per series."""
    return sj.forecast(table[:-horizon], horizon, **options)["prediction"].to_numpy().reshape(-1, horizon).T


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def test_growth_with_growing_seasons_goes_on(random):
    months = pl.date_range(date(2000, 1, 1), date(2011, 12, 1), "1mo", eager=True).alias("month")
    truth = (100 + 3 * np.arange(144)) * (1 + 0.2 * np.sin(np.arange(144) * np.pi / 6))
    found = sj.forecast(wide(months, y=truth * (1 + 0.02 * random.normal(size=144)))[:-24], 24, interval=0.9)
    assert rmse(found["prediction"].to_numpy(), truth[-24:]) < 0.5 * rmse(truth[-36:-24].tolist() * 2, truth[-24:])
    assert ((found["low"] < truth[-24:]) & (found["high"] > truth[-24:])).mean() > 0.7


def test_a_rare_sale_is_no_outlier(random):
    sales = (random.random((393, 12)) < 0.04) * random.integers(50, 150, (393, 12))
    found = foretold(wide(days(393), **{f"p{n}": column for n, column in enumerate(sales.T)}), 28)
    np.testing.assert_allclose(found.mean(0), sales[:-28].mean(0), rtol=0.6)
    assert found.mean() == pytest.approx(0.04 * 100, rel=0.15)


def test_a_shifted_level_stays_shifted(random):
    truth = np.tile(100 + 15 * np.sin(np.arange(228) * 2 * np.pi / 7), (5, 1))
    truth[0, 170:] += 100
    values = truth + 3 * random.normal(size=truth.shape)
    truth[1, 160:] = values[1, 160:] = 0
    found = foretold(wide(days(228), **{f"s{n}": row for n, row in enumerate(values)}), 28)
    assert rmse(found[:, 0], truth[0, -28:]) < 5
    assert found[:, 1].mean() < 2


def test_the_ends_of_months_and_holidays_get_their_effects(random, tmp_path):
    dates = days(1100)
    is_holiday = np.array([day in holidays.country_holidays("US") for day in dates])
    truth = (
        100 + 200 * (dates.dt.day() == 1).to_numpy() + 90 * (dates == dates.dt.month_end()).to_numpy() - 60 * is_holiday
    )
    table = wide(dates, cards=truth + 3 * random.normal(size=1100))
    sj.Model.fit(table[:-60], holidays="US", kind="real").save(tmp_path / "m")
    assert is_holiday[-60:].sum() > 2
    np.testing.assert_allclose(sj.Model.load(tmp_path / "m").forecast(60)["prediction"], truth[-60:], atol=20)
    with pytest.raises(sj.InputError, match='no holidays for "Atlantis"'):
        sj.Model.fit(table, holidays="Atlantis")
    with pytest.raises(sj.InputError, match="by the day or finer"):
        sj.Model.fit(table, ["date:month"], holidays="US")


@pytest.mark.parametrize("as_text", [False, True])
def test_days_follow_the_local_clock(random, as_text):
    times = hours(24 * 31, zone="Europe/Paris")
    truth = np.where(times.dt.hour().is_between(8, 17), 80.0, 10.0)
    table = wide(times.dt.strftime("%F %R%:z") if as_text else times, office=truth + random.normal(size=len(truth)))
    assert rmse(foretold(table, 48, reading={"time_zone": "Europe/Paris"} if as_text else None)[:, 0], truth[-48:]) < 2


def test_each_series_keeps_its_own_kind(random):
    hour, holes = np.arange(336) % 24, random.random((4, 336)) < 0.15
    holes[:, 100:118] = True
    solar = np.maximum(700 * np.sin((hour - 6.5) * np.pi / 12), 0) * random.uniform(0.6, 1, 336)
    meter = 640_000 + np.cumsum(random.exponential(1, 336) * (hour > 6)).round(2)
    temperature, is_on = 5 * np.sin(hour * np.pi / 12) + random.normal(size=336), hour > 14
    given = np.where(holes[:3], np.nan, [solar, meter, temperature])
    pump = pl.Series(np.where(is_on, "Yes", "No")).set(pl.Series(holes[3]), None)
    filled = sj.fill(wide(hours(336), solar=given[0], meter=given[1], temperature=given[2], pump=pump))
    assert filled["solar"].min() == 0 and filled["solar"].filter(solar == 0).mean() < 2
    assert filled["meter"].diff().min() >= 0
    lines = np.interp(np.arange(336), np.flatnonzero(~holes[1]), meter[~holes[1]])
    assert rmse(filled["meter"].to_numpy(), meter) < 1.1 * rmse(lines, meter)
    assert filled["temperature"].filter(holes[2]).min() < -3
    assert (filled["pump"].to_numpy() == np.where(is_on, "Yes", "No")).mean() > 0.99


def test_far_outside_its_span_a_series_band_says_how_little_is_known(random):
    land, year = np.indices((20, 30)).reshape(2, -1)
    share = 90 / (1 + np.exp(-(year - 15 - land / 3) / 2.5))
    table = pl.DataFrame({"land": land, "year": 1990 + year, "share": share}).filter((land > 0) | (year > 27))
    found = sj.Model.fit(table, ["land", "year:year"], "share").predict({"land": 0, "year": [1990, 2018]}, interval=0.9)
    assert found["low"][0] < 1 and found["low"][1] > 70


def test_bounds_the_longest_gap_and_marks(random, siita):
    damp = np.minimum(85 + 25 * np.sin(np.arange(200) * np.pi / 12) + random.normal(size=200), 100)
    damp[[6, 30, 31, *range(50, 57), *range(70, 76)]] = np.nan
    wide(hours(200), roof=damp, yard=damp).write_csv("damp.csv")
    siita("fill --data=damp.csv --bounds=0:99 --bounds=yard=:90 --max_gap=6 --mark --out=filled.csv")
    filled = pl.read_csv("filled.csv")
    assert filled["roof"].is_null().arg_true().to_list() == list(range(50, 57))
    assert filled["yard_filled"].arg_true().to_list() == [6, 30, 31, *range(70, 76)]
    assert filled.filter("roof_filled").select("roof", "yard").max().row(0) == (99, 90)
    siita("fit --data=damp.csv --bounds=70:95 --model=m")
    assert sj.Model.load("m").forecast(24)["prediction"].sort()[[0, -1]].to_list() == [70, 95]
    assert "neither a series" in siita("fill --data=damp.csv --bounds=shed=0:1", 1)[1]
    assert "a lowest and a highest" in siita("fill --data=damp.csv --bounds=9:1", 1)[1]


def test_covariates_may_be_categories_and_have_blanks(random, caplog, tmp_path):
    price, promotion = random.choice([2.0, 3.0], 210), random.choice(["none", "tv", "flyer"], 210)
    truth = 150 - 20 * price + 30 * (promotion == "tv") + 10 * (promotion == "flyer")
    units = np.where(np.arange(210) < 200, truth + random.normal(size=210), np.nan)
    table = wide(days(210), units=units, price=np.where(np.arange(210) == 5, np.nan, price), promotion=promotion)
    named = {"modes": ["date:day"], "value": "units", "covariates": ["price", "promotion"], "kind": "real"}
    with caplog.at_level(logging.INFO, "siita_jax"):
        np.testing.assert_allclose(sj.forecast(table, 10, **named)["prediction"], truth[-10:], atol=3)
    assert 'row 6: "price" is blank' in caplog.text and '"promotion" holds words' in caplog.text
    np.testing.assert_allclose(sj.fill(table, **named)["units"][-10:], truth[-10:], atol=3)
    sj.Model.fit(table, **named).save(tmp_path / "m")
    blank = table[-1:].with_columns(price=None, promotion=pl.lit("none"))
    assert sj.Model.load(tmp_path / "m").predict(blank)["prediction"][0] == pytest.approx(100, abs=3)


def test_a_forecast_needs_no_model_and_evaluate_reports_mase(random, siita):
    wide(days(90), a=np.arange(90) + random.normal(size=90)).write_csv("a.csv")
    lines = siita("forecast --data=a.csv --horizon=3 --plot=next.png")[0].splitlines()
    assert [float(line.split(",")[2]) for line in lines[1:]] == pytest.approx([90, 91, 92], abs=1.5)
    assert Path("next.png").exists()
    assert "Leave one of them out" in siita("forecast --model=m --horizon=3 --holidays=US", 1)[1]
    last_period = siita("evaluate --data=a.csv --horizon=7")[0].split("forecasts of 7")[1].splitlines()[3].split()
    assert float(last_period[-1]) == pytest.approx(1, abs=0.1)
