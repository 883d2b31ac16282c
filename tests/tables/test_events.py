"""Messy files must read as the clean one does, or be refused with the place and the cause."""

import datetime
import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest

from siita_jax import InputError
from siita_jax.tables.cells import opening, text
from siita_jax.tables.entries import events
from siita_jax.tables.writing.output import write_table
from tests.tables.helpers import read

CLEAN = "user,item,date,score\n007,café,2024-01-05,3.5\n8,NA,2024-01-14,0\n12345678901234567890,café,2024-02-20,-1.25\n"
ROWS = [
    ("007", "café", "2024-01-05", 3.5),
    ("8", "NA", "2024-01-14", 0),
    ("12345678901234567890", "café", "2024-02-20", -1.25),
]
BODY = CLEAN.split("\n", 1)[1]


def dated(*dates):
    return CLEAN.replace("2024-01-05", dates[0]).replace("2024-01-14", dates[1]).replace("2024-02-20", dates[2])


VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "gzipped tsv": gzip.compress(CLEAN.replace(",", "\t").encode(), mtime=0),
    "double colons": CLEAN.replace(",", "::"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "accountants' numbers": CLEAN.replace("-1.25", "(1.25)").replace("3.5", "３．５"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "title": "Scores, by day\nExported today\n\n" + CLEAN,
    "column names": " User ,ITEM,Date , Score\n" + BODY,
    "quotes and padding": CLEAN.replace("café", ' "café" ').replace(",3.5", ", 3.5 "),
    "trailing delimiters": CLEAN.replace("5\n", "5,\n"),
    "day first": dated("05/01/2024", "14/01/2024", "20/02/2024"),
    "month first": dated("1/5/24 3:04 PM", "1/14/24 12:00 AM", "2/20/24"),
    "month names": dated("5 Jan 2024", '"January 14th, 2024"', "20-Feb-24"),
    "time zones": dated("2024-01-05T23:30:00-05:00", "2024-01-14 10:00:00.5Z", "2024/02/20"),
    "compact": dated("20240105", "20240114", "20240220"),
    "seconds": dated("1704412800", "1705190400", "1708387200"),
    "milliseconds": dated("1704412800000", "1705190400000", "1708387200000"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_reads_like_the_clean_file(name):
    assert read(VARIANTS[name]) == ROWS


def test_files_without_a_header(tmp_path):
    assert read(BODY, "1,2,3:day", "4") == read(CLEAN, "1,2,3:day", "4") == ROWS
    assert read(BODY, columns=("user", "item", "date", "score")) == ROWS
    (tmp_path / "x.tns").write_text("# a comment\n1 2  3 1.5\n2 1 1 0\n")
    assert read(tmp_path / "x.tns", None, None) == [("1", "2", "3", 1.5), ("2", "1", "1", 0)]


def test_typed_tables_give_the_ids_of_a_csv(tmp_path):
    frame = pl.DataFrame(
        {"user": [7, 8], "item": [7.0, 1.5], "date": [datetime.date(2024, 1, 5)] * 2, "score": [1.5e-12, 2]}
    )
    frame.write_parquet(tmp_path / "x.parquet")
    frame.write_excel(tmp_path / "x.xlsx", position="B3")
    for source in (
        frame,
        frame.lazy(),
        pd.DataFrame(frame.to_dict(as_series=False)),
        tmp_path / "x.parquet",
        tmp_path / "x.xlsx",
    ):
        assert read(source) == [("7", "7", "2024-01-05", 1.5e-12), ("8", "1.5", "2024-01-05", 2)]


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        ("hour", "2024-03-03T23:00"),
        ("day", "2024-03-03"),
        ("week", "2024-02-26"),
        ("month", "2024-03-01"),
        ("year", "2024-01-01"),
    ],
)
def test_periods_follow_the_calendar(unit, expected):
    for moment in ("2024-03-03 23:59:59", expected):
        assert read(f"a,t,v\nx,{moment},1\n", f"a,t:{unit}", "v")[0][1] == expected


def test_small_numbers_count_periods():
    assert [row[2] for row in read(dated("100", "9", "40"), "user,item,date:week")] == ["9", "40", "100"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-1.25", "four"), 'line 4: "four" in column "score" is not a finite number'),
        (CLEAN.replace("3.5", "inf"), "line 2"),
        (CLEAN.replace("3.5", "1e999"), "line 2"),
        (CLEAN.replace("3.5", "1e39"), "too large"),
        (CLEAN.replace("café", '"two\nlines"', 1).replace("\n8", "\n\n8").replace(",0", ",x"), "line 5"),
        (CLEAN.replace("3.5", "3,5"), "line 2: 5 cells"),
        (CLEAN.replace("NA", '"NA'), "line 3: a quoted cell"),
        (CLEAN.replace("NA", ""), "line 3.*is blank.*--blank_ids=keep"),
        (CLEAN.replace("007", "1.23457E+15"), "lost digits"),
        (CLEAN.replace("score", "user"), '2 columns called "user"'),
        (CLEAN.replace("score", "points"), 'no column "score"; it has user, item, date, points'),
        (CLEAN.replace("3.5", '"1,234"').replace("-1.25", "2"), "--decimal"),
        (dated("05/01/2024", "06/01/2024", "07/02/2024"), "line 2.*--date_order"),
        (dated("13/01/2024", "01/14/2024", "07/02/2024"), "line 3.*not a date"),
        (dated("2024-02-30", "2024-01-01", "2024-01-01"), "not a date"),
        (dated("45296", "45305", "45342"), "--time_numbers"),
        (dated("1704412800", "1705190400000", "1708387200"), "line 3.*one unit"),
        (dated("1704412800000", "1705190400", "1708387200000"), "line 3.*one unit"),
        (CLEAN.encode() + b"\xff,a,2024-01-01,1\n", "line 5.*--encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Could not read"),
        (CLEAN.replace("café", "кофе").encode("cp1251"), "--encoding"),
        (CLEAN.encode("latin-1"), "line 2.*--encoding=cp1252"),
        (CLEAN.replace("NA", "N\0A"), "line 3: a NUL byte"),
        ("", "is empty"),
        ("user,item,date,score\n", "no row"),
    ],
)
def test_bad_input_is_refused_with_its_place(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_flags_settle_what_is_ambiguous():
    assert read(dated("05/01/2024", "06/01/2024", "07/02/2024"), date_order="mdy")[0][2] == "2024-05-01"
    assert read(dated("45296", "45305", "45342"), time_numbers="excel") == ROWS
    assert read(CLEAN.encode("latin-1"), encoding="cp1252") == ROWS
    assert [read('a,b,v\nx,y,"1,234"\n', "a,b", "v", decimal=mark)[0][2] for mark in ".,"] == [1234, 1.234]


def test_blanks_are_skipped_and_repeats_kept_and_both_counted():
    assert len(read(CLEAN + "1,2,2024-03-01,\n8,NA,2024-01-14,5\n")) == 4
    assert (read.last.blanks, read.last.repeats) == (1, 1)


@pytest.mark.parametrize("seed", range(3))
def test_pieces_of_any_size_give_the_same_stream(monkeypatch, seed):
    random = np.random.default_rng(seed)
    ids = np.array(["a", "b,c", 'd"e', "f\ng", "h"])
    frame = pl.DataFrame({"a": random.choice(ids, 300), "t": random.integers(0, 9, 300), "v": np.arange(300.0)})
    expected = [(a, str(t), v) for a, t, v in frame.sort("t", maintain_order=True).rows()]
    whole, digest = read(frame, "a,t:step", "v"), read.last.digest
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 100)
    monkeypatch.setattr(opening, "PIECE_ROWS", 17)
    monkeypatch.setattr(events, "BATCH_ROWS", 20)
    for source in (frame, frame.write_csv()):
        assert read(source, "a,t:step", "v") == whole == expected
        assert (read.last.digest, read.last.repeats) == (digest, 300 - frame.n_unique(["a", "t"]))


def test_written_text_cannot_become_a_formula(tmp_path):
    write_table(
        [pl.DataFrame({"=head": ["=1+1", "+A1", "-2+3", "@SUM(1)", "\t=1", " =1", "-5", "plain"]})], tmp_path / "x.csv"
    )
    assert (tmp_path / "x.csv").read_text().splitlines() == [
        "'=head",
        "'=1+1",
        "'+A1",
        "'-2+3",
        "'@SUM(1)",
        "'\t=1",
        "' =1",
        "-5",
        "plain",
    ]
