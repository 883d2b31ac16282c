"""Values count as they were given: peaks, codes, corrections, appended rows and mistyped dates."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import siita_jax as sj
from tests.problems import rmse

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
SALES = ["store", "brand", "date:week"], "units"


def boiler(days=42):
    """10 W on standby, and 2,000 W for two hours each evening."""
    random, times = np.random.default_rng(0), pd.date_range("2025-01-06", periods=24 * days, freq="h")
    watts = np.where(np.isin(times.hour, [18, 19]), 2000, 10)
    frame = pd.DataFrame({"time": times, **{name: watts * random.uniform(0.95, 1.05, len(times)) for name in "abc"}})
    frame.loc[5, "c"] = -1.0
    return frame


def test_a_peak_that_comes_every_day_is_forecast_and_a_stray_beside_it_is_not(caplog):
    frame = boiler(44)
    frame.loc[[300, 1030], "a"] = 999_999, 888_888
    model = sj.Model.fit(frame[:1008]).update(frame[1008:])
    found = model.forecast(24)["prediction"].to_numpy().reshape(3, 24)
    np.testing.assert_allclose(found[:, 18:20], 2000, rtol=0.1)
    assert np.delete(found, [18, 19], 1).max() < 50
    assert [record.args[1] for record in caplog.records if "very far" in record.msg] == [999_999, 888_888]


def test_a_peak_of_one_hour_a_week_is_forecast():
    times = pd.date_range("2025-01-06", periods=24 * 7 * 5, freq="h")
    watts = np.where(np.arange(len(times)) % 168 == 51, 3000, 10) * np.random.default_rng(0).uniform(0.95, 1.05, 840)
    assert sj.forecast(pd.DataFrame({"time": times, "pump": watts}), 168)["prediction"][51] > 2500


@pytest.mark.parametrize("places", [[399], [200, 201], [100, 101, 102, 103]])
def test_a_stuck_reading_does_not_vouch_for_itself(places):
    wave = 50 + 10 * np.sin(np.arange(407) * 2 * np.pi / 7)
    values = np.random.default_rng(0).normal(wave[:400])
    values[places] = 888_888
    found = sj.forecast({"step": np.arange(400), "flow": values}, 7)
    assert rmse(found["prediction"], wave[400:]) < 0.6 and found["std"].max() < 1.5


@pytest.mark.parametrize("noise", [0.01, 0.0])
def test_a_huge_lasting_jump_is_a_shift_and_no_stray(noise):
    values = np.random.default_rng(0).normal(10, 0.5, 312)
    values[300:] = np.random.default_rng(1).normal(5000, 5000 * noise, 12)
    table = pl.DataFrame({"step": np.arange(312), "flow": values})
    model = sj.Model.fit(table[:299])
    for row in table[299:].iter_slices(1):
        model.update(row)
    for own in (model, sj.Model.fit(table)):
        np.testing.assert_allclose(own.forecast(3)["prediction"], 5000, rtol=0.05)


def test_the_parts_of_a_steady_sum_are_no_strays():
    days = [date(2025, 1, 6) + timedelta(n) for n in range(7 * 40)]
    table = pl.DataFrame({"shop": "a", "day": days, "v": np.random.default_rng(0).normal(100, 0.1, len(days))})
    model = sj.Model.fit(table[:-5], ["shop", "day:week"], "v", repeats="sum").update(table[-5:])
    assert (model._contents.trust_in(model._contents.remembered) == 1).all()
    assert model.predict(table[-1])["prediction"][0] == pytest.approx(700, rel=0.01)


def cells(count=4000):
    random = np.random.default_rng(0)
    user, item = random.integers(0, (80, 50), (count, 2)).T
    truth = 5 + (random.normal(size=(80, 2))[user] * random.normal(size=(50, 2))[item]).sum(1)
    return pl.DataFrame({"user": user, "item": item, "truth": truth, "v": random.normal(truth, 0.2)})


@pytest.mark.parametrize("cause", ["an id", "a covariate"])
def test_rare_huge_values_that_the_model_can_predict_count_in_full(cause, caplog):
    table = cells().with_columns(sale=pl.int_range(pl.len()) % 125 == 0)
    is_huge = pl.col("item") == 7 if cause == "an id" else pl.col("sale")
    table = table.with_columns(pl.col("truth", "v") + 5000 * is_huge)
    model = sj.Model.fit(table[:3000], ["user", "item"], "v", covariates=["sale"] * (cause != "an id"))
    asked = model.predict(table[3000:].filter(is_huge))
    assert rmse(asked["prediction"], asked["truth"]) < 100 and "very far" not in caplog.text


@pytest.mark.parametrize("options", [{}, {"memory": 0}, {"forgetting": 0.999, "step_rows": 2000}, {"setting": "batch"}])
@pytest.mark.parametrize("stray", [999_999.0, -1e30])
def test_a_stray_in_a_first_table_does_no_harm(options, stray):
    table = cells()
    spoiled = table.with_columns(v=pl.when(pl.int_range(pl.len()) == 9).then(stray).otherwise("v"))
    clean, model = (sj.Model.fit(own[:3000], ["user", "item"], "v", **options) for own in (table, spoiled))
    before, after = (rmse(own.predict(table[3000:])["prediction"], table["truth"][3000:]) for own in (clean, model))
    assert after < 1.1 * before


def test_a_new_id_on_another_scale_is_learned_by_an_update():
    model = sj.Model.fit(cells(), ["user", "item"], "v", memory=0)
    model.update(pl.concat([cells(300), cells(30).with_columns(pl.col("v") + 3000, item=pl.lit(99, int))]))
    assert model.predict({"user": [1], "item": [99]})["prediction"][0] > 100


def test_bands_stay_in_proportion_when_stores_open(data_dir):
    """The sales double in these weeks, and the bands with them."""
    table = pl.read_csv(data_dir / "orange-juice" / "promotions.csv.gz")
    stores = table["store"].unique().sort()[:36].to_list()
    table = table.filter(pl.col("store").is_in(stores), pl.col("brand").is_in([1, 2, 4, 5, 10]), pl.col("week") >= 90)
    first, shares = table.filter(pl.col("week") <= 148, ~pl.col("store").is_in(stores[::6])), []
    side = {"store": data_dir / "orange-juice" / "stores.csv"}
    model = sj.Model.fit(first, ["store", "brand", "week:time"], "units", side, covariates=["price", "deal", "advert"])
    for week in range(149, 156):
        found = model.predict(rows := table.filter(week=week))
        shares.append((found["std"] / found["prediction"]).median())
        model.update(rows)
    assert max(shares) < 2 * shares[0]


def test_a_suspected_code_is_refused_and_either_answer_is_followed():
    prices = 1.0 * np.random.default_rng(0).integers(5, 30, 120)
    prices[[10, 50]], prices[70] = 99, np.nan
    frame = pd.DataFrame({"time": pd.date_range("2025-01-01", periods=120), "price": prices})
    with pytest.raises(sj.InputError, match=r'row 11: "99.0".*--missing_values=99\..*--missing_values= '):
        sj.fill(frame)
    assert sj.fill(frame, missing_values=[])["price"][10] == 99
    assert sj.fill(frame, missing_values=[99])["price"][10] < 30


@pytest.mark.parametrize("seed", range(8))
def test_fill_returns_every_given_cell(seed):
    random = np.random.default_rng(seed)
    given = random.standard_t(1, (40, 3)) * 10.0 ** random.integers(-6, 9, 3)
    given.flat[random.choice(120, 40, replace=False)] = [
        *[np.nan] * 30,
        0,
        0,
        -200,
        -200,
        99,
        99,
        9999,
        1e12,
        -1,
        1e-30,
    ]
    time, series = np.indices(given.shape).reshape(2, -1)
    forms = [
        lambda: sj.fill(pd.DataFrame(given, pd.date_range("2025-01-01", periods=40)), missing_values=[]).to_numpy(),
        lambda: sj.fill(given.reshape(10, 4, 3)),
        lambda: sj.fill({"a": time, "b": series, "v": given.ravel()}, ["a", "b"], "v", missing_values=[])["v"],
        lambda: sj.fill(np.ma.masked_invalid(given), missing_values=[]),
    ]
    filled = np.reshape(np.asarray(forms[seed % 4]()), given.shape)
    assert np.isfinite(filled).all() and (filled == given)[~np.isnan(given)].all()


def test_a_masked_column_is_filled():
    values = np.ma.array([11.0, 12, 13, 14, 15, 16, 0, 0, 0], mask=[0] * 6 + [1] * 3)
    assert sj.fill({"a": list("xyz" * 3), "b": list("pppqqqrrr"), "v": values}, ["a", "b"], "v")["v"].min() > 10


def test_with_absent_zeros_a_correction_or_a_late_row_touches_only_its_cells():
    days = [date(2025, 1, 1) + timedelta(n) for n in range(60)]
    table = pl.DataFrame({"shop": ["a"] * 60 + ["b"] * 60, "day": days * 2, "v": 20.0 + np.arange(120) % 3})
    model = sj.Model.fit(table, ["shop", "day:day"], "v", absent="zero")
    model.update(table[[5, 50]].with_columns(v=30.0), replace=True).update(table[70].with_columns(v=25.0))
    assert sorted(model._contents.remembered.values) == sorted([*table["v"].scatter([5, 50], 30.0), 25])
    model.update({"shop": ["a"], "day": [days[-1] + timedelta(2)], "v": [20.0]})
    assert (model._contents.remembered.values == 0).sum() == 3


def test_after_a_correction_rows_that_have_left_the_memory_are_still_recognised():
    table = cells().unique(["user", "item"], maintain_order=True)
    model = sj.Model.fit(table[:500], ["user", "item"], "v", memory=600).update(table[500:1500])
    model.update(table[1499].with_columns(v=5.0), replace=True)
    with pytest.raises(sj.InputError, match="already learned"):
        model.update(table[:500])


def test_appended_rows_take_the_side_rows_that_come_with_them():
    random = np.random.default_rng(0)
    features = random.normal(size=(30, 2))
    whole = np.einsum("ir,jr,kr->ijk", features, *random.normal(size=(2, 5, 2)))
    model = sj.Model.fit(whole[:24], ["sample", "gene", "dose"], side={"sample": features[:24]})
    with pytest.raises(sj.InputError, match=r"has 5 rows.*30 ids.*6 appended"):
        model.update(whole[24:], {"sample": features[25:]}, append="sample")
    model.update(whole[24:], {"sample": features[24:]}, append="sample")
    mode = model._contents.schema.modes[0]
    stored = mode.side.for_rows(mode.ids, 3, False).toarray()[:, 1:]
    np.testing.assert_allclose(stored, (features - features[:24].mean(0)) / features[:24].std(0))


@pytest.mark.parametrize("typo", ["2026-07-28", "2027-07-28", "2025-10-28"])
@pytest.mark.parametrize("how", ["update", "fit", "absent"])
def test_one_mistyped_date_moves_no_forecast_and_deleting_it_undoes_it(typo, how, caplog):
    old, new = (pl.read_csv(EXAMPLES / name) for name in ("sales.csv", "new_sales.csv"))
    wrong, options = new.with_columns(new["date"].scatter(1, typo)), {"absent": "zero"} if how == "absent" else {}
    model, clean = (
        sj.Model.fit(pl.concat([old, own]), *SALES)
        if how == "fit"
        else sj.Model.fit(old, *SALES, **options).update(own)
        for own in (wrong, pl.concat([new[:1], new[2:]]))
    )
    assert "forecasts do not start from it" in caplog.text
    found, expected = model.forecast(2), clean.forecast(2)
    assert found["date"].equals(expected["date"]) and found["date"][0] == "2025-08-04"
    assert ((found["prediction"] - expected["prediction"]).abs() / expected["std"]).median() < 0.25
    assert model.forget_cells(wrong[1]).ids("date") == clean.ids("date")
    assert ((model.forecast(2)["prediction"] - expected["prediction"]).abs() / expected["std"]).max() < 0.25


def test_the_first_reading_after_an_outage_is_the_present():
    table = pl.DataFrame({"step": [*range(60), 75], "v": np.sin(np.arange(61))})
    assert sj.forecast(table, 1)["step"].cast(int).to_list() == [76]


def test_an_output_can_be_an_input(siita):
    table = cells(500).with_columns(pl.col("user").cast(str).replace({"0": "=1+1", "1": "-A"}))
    model = sj.Model.fit(table, ["user", "item"], "v")
    model.predict({"user": ["=1+1", "-A"], "item": [0, 0]}, out="once.csv")
    model.predict("once.csv", out="twice.csv")
    assert pl.read_csv("twice.csv")["user"].to_list() == ["'=1+1", "'-A"]
    assert not any(model.predict("twice.csv")[:, -1])


def test_a_model_remembers_how_to_match_ids(siita):
    cells(500).with_columns(user="U" + pl.col("user").cast(str)).write_csv("a.csv")
    Path("b.csv").write_text("user,item\nu1,0\n")
    for flag, unseen in (("--ids=loose", ","), ("--ids=exact", ",user")):
        siita(f"fit --data=a.csv --modes=user,item --value=v --model=m --overwrite {flag}")
        assert siita("predict --model=m --data=b.csv")[0].strip().endswith(unseen)


def test_a_letter_that_the_font_lacks_gets_one_note(tmp_path, caplog, recwarn):
    sj.Model.fit(boiler(3).rename(columns={"a": "東京"}), missing_values=[]).forecast(6, plot=tmp_path / "next.png")
    assert caplog.text.count("its font lacks") <= 1 and not any("Glyph" in str(own.message) for own in recwarn)
