"""Inputs that once got a wrong answer without a warning, or none. Each test has the right one."""

import signal
import subprocess
import sys
import uuid
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import siita_jax as sj

INPUTS = Path(__file__).parents[1] / "inputs"
MIXED = ["land", "measure", "year:year"], "value"
DAYS = pd.date_range("2025-01-01", periods=40)
WAVE = 10 + np.sin(np.arange(40) / 3)


def test_each_series_keeps_its_own_digits_whatever_the_others_units():
    table = pl.read_csv(INPUTS / "mixed-units.csv")
    is_output, is_hole = table["measure"] == "output", table["value"].is_null()
    found = sj.fill(table, *MIXED, interval=0.9).filter(is_hole & ~is_output)
    assert (found["value"] % 1 != 0).mean() > 0.9
    assert (found["low"] < found["high"]).all()
    smaller = table.with_columns(value=pl.when(is_output).then(pl.col("value") / 1e9).otherwise("value"))
    others = [
        sj.fill(own, *MIXED, seed=seed).filter(is_hole & ~is_output)["value"]
        for own, seed in ((smaller, 0), (table, 1), (table, 2))
    ]
    rescaled, *reseeded = ((own / found["value"] - 1).abs().mean() for own in others)
    assert rescaled <= 2 * max(reseeded)


@pytest.mark.parametrize("form", ["text", "typed", "ms"])
def test_ten_readings_a_second(form):
    table = pl.read_csv(INPUTS / "ten-a-second.csv", try_parse_dates=form != "text")
    table = table.with_columns(pl.col("t").dt.epoch("ms")) if form == "ms" else table
    is_hidden = np.arange(len(table)) % 23 == 22
    found = sj.fill(table.filter(~is_hidden), ["t:time"], "a", add_times=True)
    assert found["t"].equals(table["t"][: len(found)])
    assert (found["a"] - table["a"][: len(found)]).filter(is_hidden[: len(found)]).pow(2).mean() ** 0.5 < 0.69
    assert sj.forecast(table[:95], 2, ["t:100ms"], "a")["t"][1] == "2025-01-01T00:00:09.600"


def test_a_feast_that_is_still_estimated_is_the_same_feast():
    table = pl.read_csv(INPUTS / "estimated-holiday.csv")
    found = sj.forecast(table.filter(pl.nth(0) <= "2027-02-20"), 45, holidays="PK")
    assert found["prediction"].max() == pytest.approx(300, rel=0.15)


def test_years_without_holidays_and_regions_in_mixed_case(caplog):
    table = {"day": pd.date_range("1985-01-01", periods=40), "y": WAVE}
    sj.forecast(table, 1, holidays="DE-Augsburg")
    assert 'No holidays are known for "DE-Augsburg" in 1985' in caplog.text


def test_a_hidden_sheet_is_not_read():
    assert sj.forecast(INPUTS / "hidden-sheet.xlsx", 1)[0, 1].startswith("2025")


def test_a_workbook_with_a_merged_title_is_searched_once(tmp_path, monkeypatch):
    book, searches = openpyxl.Workbook(), []
    for row in (["Sales"], ["day", "y"], *zip(DAYS.strftime("%Y-%m-%d"), WAVE)):
        book.active.append(row)
    book.active.merge_cells("A1:B1")
    book.save(tmp_path / "sales.xlsx")
    monkeypatch.setattr(type(book.active), "max_column", property(lambda sheet: searches.append(None) or 2))
    assert len(sj.forecast(tmp_path / "sales.xlsx", 1)) == 1
    assert len(searches) < 10


def test_a_filtered_frames_row_numbers_are_no_series(tmp_path):
    pd.DataFrame({"day": DAYS, "y": WAVE}).drop([3, 17, 18]).to_parquet(tmp_path / "a.parquet", index=True)
    assert sj.forecast(tmp_path / "a.parquet", 1)["series"].to_list() == ["y"]


@pytest.mark.parametrize(
    "wrap", [dict, pa.table, lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)]
)
def test_an_arrow_timestamp_keeps_its_zone(wrap):
    times = pa.array(pd.date_range("2025-06-01", periods=40, freq="h", tz="Europe/Paris"))
    assert list(sj.forecast(wrap({"t": times, "y": pa.array(WAVE)}), 1)["t"]) == ["2025-06-02T16:00+02:00"]


@pytest.mark.parametrize("frequency", ["M", "Q", "Q-MAR", "Y", "W", "W-WED", "D", "h"])
def test_parquet_periods_are_their_starts(frequency, tmp_path):
    frame = pd.DataFrame({"t": pd.period_range("1960-05-01", periods=5, freq=frequency), "y": WAVE[:5]})
    frame.to_parquet(tmp_path / "a.parquet")
    starts = sj.fill(tmp_path / "a.parquet")["t"].cast(pl.Datetime).to_list()
    assert starts == frame["t"].dt.start_time.to_list()


def test_parquet_uuids_are_ids(tmp_path):
    ids = [uuid.UUID(int=n * 2**100 + 7) for n in range(4)]
    pq.write_table(
        pa.table({"a": pa.array([own.bytes for own in ids], pa.uuid()), "b": [1, 2, 1, 2], "y": WAVE[:4]}),
        tmp_path / "a.parquet",
    )
    assert sj.Model.fit(tmp_path / "a.parquet", ["a", "b"], "y").ids("a") == list(map(str, ids))


def test_nullable_columns_come_back_in_their_type():
    frame = pd.DataFrame({"a": WAVE, "b": (10 * WAVE).round(), "c": WAVE}, DAYS.rename("day"))
    frame = frame.mask(np.eye(40, 3, -5, bool)).astype({"a": "Float32", "b": "Int64", "c": "double[pyarrow]"})
    found = sj.fill(frame)
    assert found.dtypes.equals(frame.dtypes)
    assert found["b"].iloc[6] == pytest.approx(10 * WAVE[6], abs=3)


def test_one_positive_reading_is_no_habit():
    random = np.random.default_rng(0)
    table = pl.DataFrame(
        {
            "route": np.append(np.arange(240) // 40, 9),
            "day": np.append(np.arange(240) % 40, 39),
            "y": np.append(random.normal(0, 5, 240), 1),
        }
    )
    assert (
        sj.Model.fit(table, ["route", "day:step"], "y").predict({"route": [9], "day": [41]}, interval=0.9)["low"][0]
        < -1
    )


def test_the_check_scores_answers_within_their_bounds():
    table = pl.DataFrame({"a": np.arange(600) % 20, "b": np.arange(600) // 20}).with_columns(y=pl.col("a") - 5.5)
    free, bound = (sj.Model.fit(table, ["a", "b"], "y", bounds=own).check[0]["model"] for own in (None, (-1, 1)))
    assert free < 0.1 < 3 < bound


def test_a_name_that_matches_a_column_wins_over_a_unit():
    modes = ["session_id:token", "item_id:token", "timestamp:float:second"]
    assert 'mode "timestamp:float"' in sj.Model.fit(INPUTS / "typed-headers.inter", modes).describe()
    assert sj.Model.fit({"a": [1, 2], "sold:day": ["x", "y"], "y": [1.5, 2]}, ["a", "sold:day"], "y").ids(
        "sold:day"
    ) == ["x", "y"]


def test_pairs_are_excluded_under_every_relation():
    modes = ["head", "relation", "tail"]
    model = sj.Model.fit(INPUTS / "exclude-pairs.tsv", modes, reading={"columns": modes})
    asked = {"head": ["drug 1"] * 2, "relation": ["binds", "raises"]}
    best = model.recommend("tail", asked, 2)
    after = model.recommend("tail", asked, 2, exclude=best.select("head", "tail"))
    assert (len(after), set(after["tail"]) & set(best["tail"])) == (4, set())


def test_numpys_scalars_are_options_and_a_negative_seed_is_refused():
    table = {"day": DAYS, "y": WAVE}
    model = sj.Model.fit(table, memory=np.int64(6880), rank=np.int32(2), effort=np.float32(0.5), seed=np.uint8(3))
    assert "memory=6880" in model.describe()
    assert len(model.forecast(np.int64(2), interval=np.float32(0.5))) == 2
    with pytest.raises(sj.InputError, match="`seed` must be"):
        sj.fill({"day": DAYS, "y": np.append(WAVE[1:], np.nan)}, seed=-1)


def test_a_guarded_header_reads_back(siita):
    pl.DataFrame({"=u": [1, 2, 3], "b": [1, 1, 2], "y": [1.5, 2, 3]}).write_csv("a.csv")
    siita("fit --data=a.csv --modes==u,b --value=y --model=m")
    siita("predict --model=m --data=a.csv --out=b.csv")
    assert siita("predict --model=m --data=b.csv")[0].count("\n") == 4


def test_a_full_disk_and_a_termination_leave_nothing_behind(siita, spawn, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    pl.DataFrame({"a": np.arange(5000) % 50, "b": np.arange(5000) // 50, "y": 0.5}).write_csv("a.csv")
    siita("fit --data=a.csv --modes=a,b --value=y --model=m")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1024, 1024))"
    printed = spawn("update --model=m --data=a.csv --force", limit, TMPDIR=str(scratch)).communicate(timeout=120)[0]
    assert printed.splitlines()[-1].startswith("siita: Could not write in the temporary folder")
    wait = (
        "import time, siita_jax.model.learning as l; l.learn_stream = lambda *_: [time.sleep(0.1) for _ in range(999)]"
    )
    process = spawn("fit --data=a.csv --modes=a,b --value=y --model=n", wait, TMPDIR=str(scratch))
    assert "5,000 entries" in process.stdout.readline()
    assert list(scratch.iterdir())
    process.send_signal(signal.SIGTERM)
    assert (process.wait(60) != 0, list(scratch.iterdir())) == (True, [])


def test_a_first_fit_in_a_thread_that_outlives_the_main_one():
    code = """
import threading, siita_jax as sj
def fit():
    threading.main_thread().join()
    print(len(sj.Model.fit({"a": [1, 2, 3], "b": [1, 1, 2], "y": [1.5, 2, 3]}, ["a", "b"], "y").ids("a")))
threading.Thread(target=fit).start()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200)
    assert done.stdout == "3\n", done.stderr
