"""A model through many updates: its track, its bounded memory, and corrections."""

import datetime
import itertools
import logging
import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import siita_jax as sj
from siita_jax.tasks import measures
from tests.problems import rmse

IDS, DAYS = ["a", "b"], ["shop", "day:day"]


def cells(count, shape=(60, 40), turn=0.0, seed=0):
    """Of rank 2 with noise 0.1. The first mode's factors turn by `turn` over the stream."""
    random = np.random.default_rng(seed)
    a, b = random.integers(0, shape, (count, 2)).T
    early, late, items = (random.normal(size=(rows, 2)) for rows in (shape[0], *shape))
    angle = np.linspace(0, turn, count)[:, None]
    values = ((np.cos(angle) * early[a] + np.sin(angle) * late[a]) * items[b]).sum(1)
    return pl.DataFrame({"a": a, "b": b, "value": values + random.normal(0, 0.1, count)})


def sales(shops=4, days=200, factor=1.0, since=0, shifted=None, seed=0):
    """A weekly wave with noise of 4. From the day `since`, the first `shifted` shops' level has the `factor`."""
    day, shop = np.mgrid[:days, :shops].reshape(2, -1)
    truth = (100 + 10 * np.sin(day * 2 * np.pi / 7)) * (1 + shop / 3)
    truth = truth * np.where((day >= since) & (shop < (shifted or shops)), factor, 1)
    dates = pl.Series(np.datetime64("2025-01-01") + day)
    values = truth + np.random.default_rng(seed).normal(0, 4, len(day))
    return pl.DataFrame({"shop": shop, "day": dates, "value": values, "truth": truth})


def error(model, table, column="value"):
    return float(((model.predict(table)["prediction"] - table[column]) ** 2).mean() ** 0.5)


def streamed(table, modes, first, size, value="value", **options):
    model = sj.Model.fit(table[:first], modes, value, **options)
    for part in table[first:].iter_slices(size):
        model.update(part, force=True)
    return model


def alarms(model):
    return [number for number, record in enumerate(model.track) if record["alarm"]]


def test_an_update_is_scored_before_it_is_learned(caplog, tmp_path):
    table = cells(3000)
    model = sj.Model.fit(table[:2500], IDS, "value")
    expected = error(model, table[2500:])
    with caplog.at_level(logging.INFO, "siita_jax"):
        model.update(table[2500:])
    (record,) = model.track
    assert (record["rows"], record["measure"], record["alarm"]) == (500, "RMSE", None)
    assert record["model"] == pytest.approx(expected, rel=1e-4) and record["simple"] > 5 * expected
    assert datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(record["date"]) < datetime.timedelta(1)
    assert sum("Before learning them" in line for line in caplog.messages) == 1
    model.save(tmp_path / "model.siita")
    assert sj.Model.load(tmp_path / "model.siita").track == model.track


def test_the_track_is_bounded(monkeypatch):
    monkeypatch.setattr("siita_jax.model.track._MOST_RECORDS", 3)
    assert [record["rows"] for record in streamed(cells(1045), IDS, 1000, 10).track] == [10, 10, 5]


def test_a_drifting_table_is_followed_and_its_intervals_hold():
    model = streamed(cells(40_000, turn=1.5), IDS, 4000, 1000)
    latest = model.track[-8:]
    assert "the filter" in model.describe()
    assert np.mean([record["model"] for record in latest]) < 0.2
    assert np.mean([record["coverage"] for record in latest]) > 0.8


@pytest.mark.parametrize(("table", "modes", "size"), [(cells(9000), IDS, 20), (sales(days=507), DAYS, 4)])
def test_a_steady_stream_gives_no_alarm_in_300_updates(table, modes, size, caplog):
    test, table = table[-7 * size :], table[: -7 * size]
    model = streamed(table, modes, len(table) - 300 * size, size)
    assert (len(model.track), alarms(model)) == (300, []) and "unlike" not in caplog.text
    assert error(model, test) < 1.05 * error(sj.Model.fit(table, modes, "value"), test)


def test_a_method_that_was_guessed_is_guessed_again_and_one_that_was_given_is_kept():
    table = sales(days=107)
    model, given = (streamed(table[:400], DAYS, 4, 44, **own) for own in ({}, {"method": "bayesian"}))
    assert "method: temporal" in model.describe() and "method: bayesian" in given.describe()
    assert error(model, table[400:]) < 1.15 * error(sj.Model.fit(table[:400], DAYS, "value"), table[400:])


def test_counts_that_begin_with_one_row_become_counts():
    table = cells(5000).with_columns(
        value=pl.Series(np.random.default_rng(0).poisson(np.exp(1 + cells(5000)["value"] / 2)))
    )
    model = streamed(table[:4000], IDS, 1, 250)
    assert "kind: count" in model.describe() and model.predict(table)["prediction"].min() >= 0
    both = (own.predict(table[4000:]) for own in (model, sj.Model.fit(table[:4000], IDS, "value")))
    ours, whole = (rmse(own["prediction"].sqrt(), own["value"].sqrt()) for own in both)
    assert ours < 1.15 * whole


def test_another_unit_gets_a_warning_and_strict_refuses_it(caplog):
    table = sales(days=101)
    model, wrong = sj.Model.fit(table[:400], DAYS, "value"), table[400:].with_columns(pl.col("value") * 1000)
    before = model.describe(), model.forecast(3)
    with pytest.raises(sj.InputError, match=r"about (9\d0|1,[01]00) times those predicted"):
        model.update(wrong, strict=True)
    assert model.describe() == before[0] and model.forecast(3).equals(before[1])
    pickle.loads(pickle.dumps(model)).update(table[400:], strict=True)
    assert "unlike" not in caplog.text
    model.update(wrong)
    assert "another unit" in caplog.text


def halved(table):
    return table.with_columns(value=pl.when(pl.col("shop") == 0).then(pl.col("value") / 2).otherwise("value"))


def test_a_wrong_row_stands_out_and_can_be_replaced(caplog):
    table = sales(days=121)
    clean, model = (sj.Model.fit(table[:480], DAYS, "value") for _ in range(2))
    clean.update(table[480:])
    model.update(halved(table[480:]))
    found = model.outliers(k=5)
    assert found["value"][0] == table["value"][480] / 2 and found["surprise"][1:].abs().max() < 5
    pickle.loads(pickle.dumps(model)).update(table[480])
    assert "1 row" in caplog.text and "--replace" in caplog.text
    model.update(table[480], replace=True)
    np.testing.assert_allclose(model.forecast(14)["prediction"], clean.forecast(14)["prediction"], rtol=0.01)


def test_a_deleted_row_leaves_no_trace_and_can_be_learned_again():
    table = cells(2000).unique(IDS, maintain_order=True)
    wrong = table[-1].with_columns(value=4.0)
    model, clean = (sj.Model.fit(own, IDS, "value") for own in (pl.concat([table[:-1], wrong]), table[:-1]))
    model.forget_cells(wrong.select(IDS))
    np.testing.assert_allclose(model.predict(table)["prediction"], clean.predict(table)["prediction"], atol=0.02)
    with pytest.raises(sj.InputError, match="remembers no entry"):
        model.forget_cells(wrong.select(IDS))
    model.update(wrong)
    assert f"learned: {len(table):,} entries" in model.describe()


def test_a_correction_of_what_has_left_the_memory_says_what_stays(caplog):
    table = cells(2000).unique(IDS, maintain_order=True)
    sj.Model.fit(table, IDS, "value", memory=500).update(table[0].with_columns(value=0.0), replace=True)
    assert "not in the model's memory" in caplog.text


def test_the_commands_correct_refuse_and_draw(siita):
    table = sales(days=102).drop("truth")
    parts = {"old": table[:400], "wrong": halved(table[400:404]), "right": table[400], "gone": table[401].drop("value")}
    for name, part in (parts | {"cents": table[404:].with_columns(pl.col("value") * 100)}).items():
        part.write_csv(f"{name}.csv")
    siita("fit --data=old.csv --modes=shop,day:day --value=value --model=m.siita")
    assert "Before learning them" in siita("update --model=m.siita --data=wrong.csv")[1]
    assert "Replaced 1" in siita("update --model=m.siita --data=right.csv --replace")[1]
    assert "Removed 1" in siita("forget --model=m.siita --data=gone.csv")[1]
    saved = Path("m.siita").read_bytes()
    assert "another unit" in siita("update --model=m.siita --data=cents.csv --strict", 1)[1]
    assert Path("m.siita").read_bytes() == saved
    assert "track: 2 updates" in siita("inspect --model=m.siita --plot=track.png")[0]
    assert Path("track.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("by_updates", [False, True])
@pytest.mark.parametrize(("shops", "shifted", "factor"), [(1, 1, 0.6), (1, 1, 1.5), (6, 1, 0.6), (6, 6, 1.5)])
def test_a_shifted_level_stays_shifted_over_the_whole_horizon(shops, shifted, factor, by_updates):
    table = sales(shops, 228, factor, 175, shifted)
    model = streamed(table[: 200 * shops], DAYS, (170 if by_updates else 200) * shops, shops)
    assert error(model, table[200 * shops :], "truth") < 4  # A tenth of the smallest shift.
    assert error(model, table[: 170 * shops], "truth") < 4


def test_shifts_are_saved_and_follow_their_series_when_another_is_forgotten(tmp_path):
    table = sales(3, 207, 0.5, 175, 1).sort("day", "shop", descending=[False, True])
    sj.Model.fit(table[:600], DAYS, "value").save(tmp_path / "model.siita")
    model = sj.Model.load(tmp_path / "model.siita")
    assert "shifts of level: 1" in model.describe()
    model.forget("shop", [2])
    assert error(model, table.filter(pl.col("shop") < 2), "truth") < 4


def test_a_model_without_a_memory_keeps_the_shifts_of_its_fit():
    table = sales(2, 214, 0.6, 175)
    model = streamed(table[:414], DAYS, 400, 2, memory=0)
    assert "shifts of level: 2" in model.describe() and error(model, table[414:], "truth") < 4


def test_weekends_spikes_and_trends_are_no_shifts():
    hour = np.arange(24 * 7 * 6 + 24 * 6)  # It ends on the first day of a weekend.
    noise = np.random.default_rng(0).normal(0, 1, (3, len(hour)))
    values = 50 + noise + [-20 * (hour // 24 % 7 >= 5), 400 * (hour == hour[-5]), 0.2 * hour]
    times = np.datetime64("2025-01-06T00", "ms") + np.tile(hour, 3).astype("timedelta64[h]")
    table = pl.DataFrame({"meter": np.arange(3).repeat(len(hour)), "time": times, "value": values.ravel()})
    assert "shifts" not in sj.Model.fit(table, ["meter", "time:hour"], "value").describe()


def family(name, seed):
    """A table in its order of arrival, its modes and value, and how to measure a model's loss."""
    if name == "temporal":
        table = sales(days=157, seed=seed)
        return table[:600], DAYS, "value", lambda model: error(model, table[600:])
    table, random = cells(9000, (80, 60), seed=seed), np.random.default_rng(seed)
    if name == "bayesian":
        return table[:8000], IDS, "value", lambda model: error(model, table[8000:])
    table = table.with_columns(value=(2 * pl.col("value") > pl.Series(random.logistic(size=len(table)))).cast(int))
    if name == "logistic":
        return table[:8000], IDS, "value", lambda model: error(model, table[8000:])

    def misordered(model):
        scores, is_liked = model.predict(table[8000:])["prediction"].to_numpy(), table["value"][8000:].to_numpy() > 0
        return (scores[is_liked, None] < scores[~is_liked]).mean()

    return table[:8000].filter(pl.col("value") > 0).select(IDS), IDS, None, misordered


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ["bayesian", "logistic", "implicit", "temporal"])
def test_however_a_table_is_cut_it_ends_near_one_fit(name, seed):
    table, modes, value, loss = family(name, seed)
    random = np.random.default_rng(seed)
    cuts = np.unique([0, *(len(table) * random.random(12) ** 2).astype(int) + 1, len(table)])
    model = sj.Model.fit(table[: cuts[1]], modes, value)
    for start, stop in itertools.pairwise(cuts[1:]):
        model.update(table[start:stop], force=True)
    assert f"method: {name}" in model.describe()
    assert loss(model) < (1.25 if name == "implicit" else 1.1) * loss(sj.Model.fit(table, modes, value))


@pytest.mark.parametrize("name", ["bayesian", "logistic", "implicit", "temporal"])
def test_past_its_memory_a_model_has_no_cliff_and_does_not_grow(name, tmp_path):
    table, modes, value, loss = family(name, 0)
    memory = len(table) // 3
    model = streamed(table, modes, memory, memory // 20, value, memory=memory)
    model.save(tmp_path / "model.siita")
    assert 0.8 * memory < model._contents.remembered.size <= memory
    whole, latest = (loss(sj.Model.fit(own, modes, value)) for own in (table, table[-memory:]))
    assert loss(model) < max(1.15 * whole, latest)
    assert loss(sj.Model.load(tmp_path / "model.siita")) == pytest.approx(loss(model), rel=1e-4)


def test_past_its_memory_a_table_of_facts_keeps_its_surprises_and_finds_more_components(data_dir, tmp_path):
    table = pl.read_csv(data_dir / "kinship" / "terms.csv.gz").sample(fraction=1, shuffle=True, seed=0)
    train, test = (table.filter(random10=flag) for flag in (0, 1))
    model = streamed(train, ["ego", "alter", "term"], 50_000, 20_000, "used", memory=50_000)
    model.save(tmp_path / "model.siita")
    chances = sj.Model.load(tmp_path / "model.siita").predict(test)["prediction"].to_numpy()
    assert measures.of_chances(test["used"].to_numpy(), chances)["average_precision"] > 0.85
    memory = model._contents.remembered
    assert memory.size <= 50_000 and memory.values.sum() > 0.5 * train["used"].sum()  # The latest would hold a fifth.
    assert memory.values[-25_000:].tolist() == train["used"][-25_000:].to_list()


def test_clicks_survive_any_number_of_refits():
    table, modes, *_ = family("implicit", 0)
    model = streamed(table[:1500], modes, 300, 12, None, memory=300)
    assert np.isfinite(model.predict(table)["prediction"].to_numpy()).all() and len(model.track) == 100
