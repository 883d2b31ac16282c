"""Bent covariates, smooth seasons, runs of outliers and guests."""

import holidays
import numpy as np
import pandas as pd
import pytest

import siita_jax as sj
from siita_jax.tables.typed import calendar


def rmse(found, wanted):
    return float(np.sqrt(np.mean((np.asarray(found) - np.asarray(wanted)) ** 2)))


def shops(days, count, first="2024-01-01"):
    shop, day = np.indices((count, days)).reshape(2, -1)
    return pd.DataFrame({"shop": shop, "day": day, "date": pd.Timestamp(first) + pd.to_timedelta(day, "D")})


@pytest.mark.parametrize("time", ["date:day", "day"])
def test_a_load_rises_on_both_sides_of_16_degrees(time, tmp_path):
    random, rows = np.random.default_rng(1), shops(500, 3)
    rows["degrees"] = random.normal(16, 7, 500)[rows.day]
    rows["v"] = 100 + 4 * (rows.degrees - 16).abs() + random.normal(0, 2, len(rows))
    sj.Model.fit(rows[rows.day < 450], ["shop", time], "v", covariates=["degrees"]).save(tmp_path / "m")
    found = sj.Model.load(tmp_path / "m").predict(rows[rows.day >= 450])
    assert rmse(found.prediction, found.v) < 2.6


@pytest.mark.parametrize("usual", ["none", "", "0"])
def test_a_covariate_that_never_varied_may_prove_a_category(usual):
    random, rows = np.random.default_rng(0), shops(300, 4)
    is_on = (random.random(len(rows)) < 0.2) & (rows.day >= 200)
    rows = rows.assign(offer=np.where(is_on, "flyer", usual), v=(50 + 30 * is_on + random.normal(size=len(rows))))
    model = sj.Model.fit(rows[rows.day < 190], ["shop", "date:day"], "v", covariates=["offer"])
    model.update(rows[rows.day.between(190, 199)]).update(rows[rows.day.between(200, 269)])
    found = model.predict(rows[rows.day >= 270]).groupby("offer").prediction.mean()
    assert found["flyer"] - found[usual] == pytest.approx(30, abs=2)


def with_holiday(first, days, place, name):
    rows = shops(days, 2, first)
    known = holidays.country_holidays(place[:2], place[3:] or None, years=rows.date.dt.year.unique().tolist())
    rows["on"] = [name in known.get(date, "") for date in rows.date]
    return rows.assign(v=100 - 50 * rows.on + np.random.default_rng(0).normal(size=len(rows)))


def test_a_holiday_keeps_its_effect_when_the_library_renames_it(monkeypatch):
    rows = with_holiday("2019-01-01", 1461, "US", "Thanksgiving")
    model = sj.Model.fit(rows[rows.day < 1300], ["shop", "date:day"], "v", holidays="US", kind="real")
    named = calendar._holidays
    monkeypatch.setattr(calendar, "_holidays", lambda *own: [(name + " (new)", day) for name, day in named(*own)])
    np.testing.assert_allclose(model.predict(rows[rows.on & (rows.day >= 1300)]).prediction, 50, atol=5)


def test_a_queens_birthday_becomes_a_kings():
    rows = with_holiday("2019-01-01", 1700, "AU-NSW", "Birthday")
    model = sj.Model.fit(rows[rows.day < 1550], ["shop", "date:day"], "v", holidays="AU-NSW", kind="real")
    np.testing.assert_allclose(model.predict(rows[rows.on & (rows.day >= 1550)]).prediction, [50, 50], atol=5)


def hourly(values):
    return pd.DataFrame(values, pd.date_range("2025-01-01", periods=len(values), freq="h", name="time")).add_prefix("s")


def test_an_hour_without_readings_follows_its_neighbours():
    random, hour = np.random.default_rng(0), np.arange(720)[:, None]
    values = 50 + 10 * np.sin(hour * np.pi / 12 + random.uniform(0, 1.5, 4)) + random.normal(0, 0.3, (720, 4))
    frame = hourly(np.where(hour % 24 == 3, np.nan, values))
    ours, lines = (rmse(own.to_numpy()[3::24], values[3::24]) for own in (sj.fill(frame), frame.interpolate()))
    assert ours < 1.1 * lines


@pytest.mark.parametrize(("count", "period"), [(20, 25.5), (100, 50), (200, 90), (500, 37.3)])
def test_single_gaps_in_a_sine_are_about_as_good_as_straight_lines(count, period):
    values = np.sin(2 * np.pi * np.arange(count) / period)
    holed = pd.Series(np.where(np.arange(count) % 7 == 3, np.nan, values))
    assert rmse(sj.fill(holed, check=False), values) < 1.5 * rmse(holed.interpolate(), values)


def test_a_run_of_bad_readings_is_found():
    random, noise = np.random.default_rng(0), np.zeros((672, 6))
    for hour in range(1, 672):
        noise[hour] = 0.8 * noise[hour - 1] + random.normal(size=6)
    values = 50 + 10 * np.sin(np.arange(672) * np.pi / 12)[:, None] * random.uniform(0.5, 1.5, 6) + noise
    values[400:412, 2] += 25
    model = sj.Model.fit(frame := hourly(values))
    for found in (model.outliers(k=12), model.outliers(frame, k=12)):
        assert set(found["series"]) == {"s2"}
        assert set(pd.to_datetime(list(found["time"]))) == set(frame.index[400:412])


def test_a_guests_ratings_choose_the_list_and_leave_the_model_alone():
    random, (user, film) = np.random.default_rng(0), np.indices((200, 50)).reshape(2, -1)
    tastes, traits = random.normal(size=(200, 2)), random.normal(size=(50, 2))
    rows = pd.DataFrame({"user": user, "film": film, "v": 3 + (tastes @ traits.T).ravel() / 2})
    model = sj.Model.fit(
        rows.assign(v=rows.v + random.normal(0, 0.2, 10000)).sample(3000, random_state=0), ["user", "film"], "v"
    )
    guests = {
        "user": np.repeat(["g", "h"], 10),
        "film": [*range(10)] * 2,
        "v": np.r_[3 + traits[:10, 0], 3 - traits[:10, 0]],
    }
    liked = traits[model.recommend("film", guests, k=5)["film"].cast(int), 0]
    assert liked[:5].min() > 0.5 and liked[5:].max() < -0.5
    assert "g" not in model.ids("user")
    assert model.recommend("film", rows[:50]).equals(model.recommend("film", rows[["user"]][:1]))
