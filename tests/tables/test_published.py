"""Files in the forms that publishers use, from the first command to the file that comes back."""

import re
import shlex
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import siita_jax as sj
from siita_jax import limits
from siita_jax.cli.main import main

QUICK = {"effort": 0.1, "rank": 2}
FLAGS = "--effort=0.1 --rank=2"
MONTHS = [date(2019 + n // 12, n % 12 + 1, 1) for n in range(32)]


def hours(count):
    return [datetime(2025, 3, 10) + timedelta(hours=n) for n in range(count)]


def write(header, rows):
    Path("t.csv").write_text("\n".join([header, *rows]) + "\n")


def lines(path="o.csv"):
    return Path(path).read_text().splitlines()


def wave(n):
    return round(10 + 3 * np.sin(n * np.pi / 12) + 0.1 * np.sin(n * 7), 2)


@pytest.mark.parametrize(
    ("header", "row", "next_time"),
    [
        ("year,month,y", lambda n: f"{MONTHS[n]:%Y},{MONTHS[n].month}", "2021-09-01"),
        ("No,Month,Year,y", lambda n: f"{n + 1},{MONTHS[n]:%B,%Y}", "2021-09-01"),
        ("year,quarter,y", lambda n: f"{2010 + n // 4},Q{n % 4 + 1}", "2018-01-01"),
        ("year,month,day,hour,weekday,y", lambda n: f"2025,3,{10 + n // 24},{n % 24},{n // 24}", "2025-03-11T08:00"),
        ("Date,Time,y", lambda n: f"{hours(32)[n]:%Y-%m-%d,%H.%M.%S}", "2025-03-11T08:00"),
        ("time,y", lambda n: f"{hours(32)[n]}-05:00", "2025-03-11T08:00-05:00"),
        ("time,y", lambda n: f"{hours(32)[n]}+05:30", "2025-03-11T08:00+05:30"),
        ("time,y", lambda n: f"{hours(32)[n] + timedelta(seconds=n % 7 - 3)}", "2025-03-11T08:00"),
        ("week_ending,y", lambda n: f"{date(2024, 1, 7) + timedelta(7 * n)}", "2024-08-18"),
        ("month,y", lambda n: f"{MONTHS[n] - timedelta(1)}", "2021-08-31"),
        ("date,y", lambda n: f"{np.busday_offset('2025-01-02', n)}", "2025-02-17"),
    ],
)
def test_times_come_back_as_the_user_keeps_them(siita, header, row, next_time):
    rows = [f"{row(n)},{wave(n)}" for n in range(32)]
    write(header, rows[:17] + rows[18:])
    assert [
        line.split(",")[:2] for line in siita(f"forecast --data=t.csv --horizon=1 {FLAGS}")[0].splitlines()[1:]
    ] == [["y", next_time]]
    assert "1 times are absent" in siita("fill --data=t.csv --plot=p.png --out=o.csv")[1]
    assert lines() == lines("t.csv")
    siita(f"fill --data=t.csv --add_times --out=o.csv {FLAGS}")
    assert lines()[:18] + lines()[19:] == lines("t.csv")
    for name, added, wanted in list(zip(header.split(","), lines()[18].split(","), rows[17].split(",")))[:-1]:
        assert added == wanted or name in ("No", "weekday")


def test_a_stray_time_does_not_change_the_spacing(caplog):
    times = [datetime(2025, 1, 1) + timedelta(minutes=10 * n + 5 * (n == 9)) for n in range(60)]
    assert sj.forecast({"time": times, "y": np.arange(60.0) % 7}, 1, **QUICK)["time"][0] == "2025-01-01T10:00"


@pytest.mark.parametrize("seed", range(2))
def test_wide_long_and_across_give_the_same_answers_and_filling_twice_changes_nothing(siita, seed):
    random = np.random.default_rng(seed)
    values = np.where(random.random((36, 3)) < 0.1, np.nan, random.normal(20, 2, (36, 3)).round(1))
    values[0], names, months = 20, ["a", "=b", "c"], [str(date(2019 + n // 12, n % 12 + 1, 1)) for n in range(36)]
    wide = pl.DataFrame({"date": months, **dict(zip(names, values.T))}, nan_to_null=True)
    across = pl.DataFrame({"name": names, "note": "x", **dict(zip(months, values))}, nan_to_null=True)
    by_month = pl.DataFrame(values.T.reshape(9, 12), [f"{month:%b}" for month in MONTHS[:12]], nan_to_null=True)
    by_month = by_month.select(
        pl.Series("name", np.repeat(names, 3)), pl.Series("Year", [2019, 2020, 2021] * 3), pl.all()
    )
    forms = [
        (wide, "", lambda frame: frame[:, 1:].to_numpy()),
        (
            wide.unpivot(index="date"),
            "--modes=variable,date:month --value=value",
            lambda f: f["value"].reshape((3, 36)).to_numpy().T,
        ),
        (across, "", lambda frame: frame[:, 2:].to_numpy().T),
        (by_month, "", lambda frame: frame[:, 2:].to_numpy().reshape(3, 36).T),
    ]
    answers = []
    for frame, flags, as_matrix in forms:
        frame.write_csv("t.csv", separator=";", decimal_comma=True)
        siita(f"fill --data=t.csv --out=o.csv {flags} {FLAGS}")
        siita(f"fill --data=o.csv --out=again.csv {flags} {FLAGS}")
        assert lines() == lines("again.csv")
        answers.append(as_matrix(pl.read_csv("o.csv", separator=";", decimal_comma=True)))
    np.testing.assert_array_equal(answers[0][~np.isnan(values)], values[~np.isnan(values)])
    np.testing.assert_allclose(answers[1:], [answers[0]] * 3, rtol=1e-4)


def test_a_column_per_year_under_notes(siita):
    rows = [
        f"{name},{name[0]},Goats,{','.join(str(n * size) for n in range(1, 11))},"
        for name, size in (("Al", 1), ("Bo", 3))
    ]
    write(f"Data Source,Made up,\n\nCountry Name,Code,Indicator,{','.join(map(str, range(2010, 2020)))},", rows)
    found = pl.read_csv(siita(f"forecast --data=t.csv --horizon=1 {FLAGS}")[0].encode())
    assert found[:, :2].rows() == [("Al", 2020), ("Bo", 2020)]
    np.testing.assert_allclose(found["prediction"], [11, 33], rtol=0.1)


@pytest.mark.parametrize("code", ["-200", "-99.99", "9999", "unavailable"])
def test_a_code_for_missing_is_a_hole_once_the_user_says_so(siita, code):
    write("time,gas,", [f"{time},{code if n in (30, 50) else wave(n)}," for n, time in enumerate(hours(96))])
    if code != "unavailable":
        assert f't.csv, line 32: "{code}" in column "gas"' in siita("fill --data=t.csv --out=o.csv", 1)[1]
    siita(f"fill --data=t.csv --out=o.csv --missing_values={code} {FLAGS}")
    assert float(lines()[31].split(",")[1]) == pytest.approx(wave(30), abs=0.5)
    assert lines()[:31] == lines("t.csv")[:31]
    siita("fill --data=t.csv --missing_values= --out=o.csv")
    assert (code in lines()[31]) == (code != "unavailable")


@pytest.mark.parametrize("columns", [{}, {"modes": ["time:step"], "value": "gas"}])
def test_a_code_is_noticed_in_any_piece_of_a_long_table(monkeypatch, columns):
    monkeypatch.setattr("siita_jax.tables.cells.opening.PIECE_ROWS", 100)
    table = pl.DataFrame({"time": range(300), "gas": [-200 if n in (250, 270) else float(wave(n)) for n in range(300)]})
    for verb in (sj.Model.fit, sj.fill):
        with pytest.raises(sj.InputError, match=r"row 251: .*--missing_values=-200"):
            verb(table, **columns)


def test_rare_sales_are_no_code_and_a_lone_stray_is_named_with_its_line(siita):
    rows = [
        f"{t},{999 * (n % 30 == 0) + n % 11 * (n % 4 == 0)},{'' if n == 9 else -9999 if n == 60 else wave(n)}"
        for n, t in enumerate(hours(96))
    ]
    write("time,sales,gas", [re.sub(r",10\d\d,", ",999,", row) for row in rows])
    notes = siita(f"fill --data=t.csv --out=o.csv {FLAGS}")[1]
    assert 't.csv, line 62: -9999 in column "gas"' in notes and "stays as it is" in notes
    assert "Filled 1 of" in notes and "the table" not in notes.replace("the table's", "")


def test_a_model_remembers_what_rows_mean(siita):
    days = [date(2025, 1, 6) + timedelta(n) for n in range(140)]
    rows = [f"{shop},{day},{size + n % 2}" for n, day in enumerate(days) for shop, size in (("north", 20), ("", 50))]
    write("shop,date,units", rows[:-6])
    fit = f"fit --data=t.csv --modes=shop,date:week --value=units --model=m --overwrite {FLAGS}"
    assert "--blank_ids=keep" in siita(fit, 1)[1]
    notes = siita(f"{fit} --blank_ids=skip")[1]
    assert "skipped 137 rows with a blank id" in notes and "--repeats=sum" in notes
    siita(f"{fit} --blank_ids=keep --repeats=sum --missing_values=closed")
    write("shop,date,units", [*rows[-6:], f"north,{days[-1]},Closed"])
    siita("update --model=m --data=t.csv")
    np.testing.assert_allclose(sj.Model.load("m").forecast(1)["prediction"], [143.5, 353.5], rtol=0.02)


def test_absent_periods_may_be_zeros(caplog, monkeypatch):
    item, day = np.nonzero(np.random.default_rng(0).random((6, 200)) < 0.2)
    table, named = pl.DataFrame({"item": item, "day": day, "units": 2 + day % 3}), (["item", "day:step"], "units")
    with caplog.at_level("INFO", "siita_jax"):
        assert sj.Model.fit(table, *named, **QUICK).forecast(9)["prediction"].mean() == pytest.approx(3, rel=0.1)
    assert "--absent=zero" in caplog.text
    model = sj.Model.fit(table, *named, absent="zero", **QUICK).update({"item": [0], "day": [204], "units": [3]})
    assert model.forecast(9)["prediction"].mean() == pytest.approx(0.6, rel=0.25)
    assert model._contents.memory.rows.size == (205 - table.group_by("item").min()["day"]).sum()
    monkeypatch.setattr(limits, "rows_that_fit", lambda _: 1000)
    with pytest.raises(sj.InputError, match="With --absent=zero, the table would have 1,1"):
        sj.Model.fit(table, *named, absent="zero")


def test_fill_takes_absent_rows_as_zeros_and_a_blank_as_unknown():
    days = np.flatnonzero(np.arange(140) % 7 < 2)
    table = pl.DataFrame({"day": days, "units": np.where(days == 70, np.nan, 8.0 + days % 7)})
    filled = sj.fill(table, ["day:step"], "units", absent="zero", add_times=True, **QUICK)["units"].to_numpy()
    assert filled[70] == pytest.approx(8, abs=1)
    assert np.flatnonzero(filled).tolist() == days.tolist()


def test_a_blank_part_of_a_sum_gets_what_the_other_parts_leave():
    table = pl.DataFrame({"day": np.arange(120) // 2, "cases": np.tile([1000.0, 10.0], 60) + np.arange(120) % 3})
    table[40, "cases"] = table[71, "cases"] = None
    filled = sj.fill(table, ["day:step"], "cases", repeats="sum", **QUICK)["cases"]
    assert len(filled) == 120 and filled.gather([40, 71]).to_list() == pytest.approx([1001, 11], abs=3)


def test_fill_keeps_a_title_as_text(siita):
    rows = [f"{time},{wave(n) if n != 9 else ''}" for n, time in enumerate(hours(40))]
    write("=Air quality\n\nSource: the city\n\ntime,y", rows)
    siita(f"fill --data=t.csv --out=o.csv {FLAGS}")
    assert lines()[:6] == ["'=Air quality", *lines("t.csv")[1:6]]
    assert siita("fill --data=o.csv")[0].splitlines() == lines()


def test_a_warning_of_parts_taken_for_repeats(caplog):
    lands = ["Corvia", "Corvia", "Borea", "Dorea"]
    table = {"land": lands * 10, "day": np.arange(40) // 4, "cases": [3e6, 700, 5, 6] * 10}
    sj.Model.fit(table, ["land", "day:step"], "cases", **QUICK)
    assert 'differ hugely in column "cases"' in caplog.text


@pytest.mark.parametrize(
    ("header", "row", "modes"),
    [
        ("entity id,state,changed", lambda n: f"s{n % 3},{wave(n)},{hours(120)[n // 3]}", ["entity id", "changed"]),
        ("userId,movieId,rating", lambda n: f"{n % 11},{n // 7},{n % 5 + 1}", ["userId", "movieId"]),
        (
            "year,month,land,code,y",
            lambda n: f"{2000 + n // 24},{n // 2 % 12 + 1},L{n % 2},C{n % 2},{wave(n)}",
            ["land", "year+month"],
        ),
        ("customer,product", lambda n: f"{'' if n == 5 else f'c{n % 11}'},p{n // 7}", ["customer", "product"]),
        ("time,y", lambda n: f"{hours(120)[n]},{'offline' if n == 7 else wave(n)}", ["series", "time"]),
    ],
)
def test_the_command_that_a_refusal_proposes_works(siita, header, row, modes):
    write(header, map(row, range(120)))
    command = "fit --data=t.csv --model=m --effort=0.1"
    proposed = re.search(r"(?:try|pass) ('?--.*)", siita(command, 1)[1])[1]
    assert main([*command.split(), *shlex.split(proposed)]) == 0
    model = sj.Model.load("m")
    assert [mode.name for mode in model._contents.schema.modes] == modes
    assert sum(table["count"] for table in model._contents.history) >= 119


def test_added_rows_keep_their_ids_other_columns():
    table = pl.DataFrame(
        {"shop": ["a", "b"] * 20, "town": ["X", "Y"] * 20, "t": np.arange(40) // 2, "y": np.arange(40.0) % 3}
    )
    filled = sj.fill(table.filter(pl.int_range(40) != 7), ["shop", "t:step"], "y", add_times=True, **QUICK)
    assert filled.drop("y").equals(table.drop("y"))


def test_work_that_cannot_end_well_is_refused_first(siita, monkeypatch):
    times = hours(60)
    write("time,y", [f"{time.replace(year=2052) if n == 40 else time},{wave(n)}" for n, time in enumerate(times)])
    assert 't.csv, line 42: "2052' in siita("fill --data=t.csv --add_times", 1)[1]
    for verb in ("fill", "forecast --horizon=1"):
        notes = siita(f"{verb} --data=t.csv --out=t.csv/o.csv", 1)[1]
        assert notes.startswith("siita: Could not write")
    monkeypatch.setattr(limits, "usable_memory", lambda: 2.3e9)
    assert (
        "The longest that fits is --horizon=1000000" in siita(f"forecast --data=t.csv --horizon=10000000 {FLAGS}", 1)[1]
    )


@pytest.mark.parametrize("names", [["date", "hr", "mm", "day"], ["t", "2001", "2002", "2003"]])
def test_series_are_not_taken_for_times_by_their_names(names):
    times = [date(2025, 1, 1) + timedelta(n) for n in range(30)] if names[0] == "date" else range(30)
    table = dict(zip(names, [times, 60 + np.arange(30) % 7, np.arange(30) % 3, 100 + np.arange(30) % 5]))
    assert sj.forecast(table, 1, **QUICK)["series"].to_list() == names[1:]
