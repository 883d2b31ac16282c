"""Other people's spellings of times, values and ids, and the containers that tables come in."""

import bz2
import collections
import gzip
import io
import json
import lzma
import os
import threading
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
import zstandard

from siita_jax import InputError, limits
from siita_jax.tables.cells import opening, text
from siita_jax.tables.cells.formulas import defused, restored
from siita_jax.tables.modes.attaching import with_sides
from siita_jax.tables.reading import Reading
from siita_jax.tables.writing.output import write_table
from tests.tables.helpers import INPUTS, read

WEEKS = ["2025-01-06", "2025-01-13", "2025-01-20"]
ROWS = list(zip("ABA", ["101", "102", "103"], WEEKS, [10, 20, 35]))
NAMES = ["store", "brand", "date", "sales"]
HEADER = ",".join(NAMES) + "\n"
BODY = "".join(",".join(map(str, row)) + "\n" for row in ROWS)


def sales(source, unit="week", **reading):
    if isinstance(source, str) and "\n" not in source:
        source = INPUTS / source
    return read(source, f"store,brand,date:{unit}", "sales", **reading)


def times(unit, *cells, **reading):
    return [row[1] for row in read("a,t,v\n" + "".join(f'x,"{c}",1\n' for c in cells), f"a,t:{unit}", "v", **reading)]


@pytest.mark.parametrize(
    "name", ["data.csv.bz2", "data.csv.zip", "data.jsonl", "folder.parquet", "title.csv", "r-write-table.txt"]
)
def test_containers(name):
    found = sales(f"containers/{name}")
    assert found == ROWS[: max(len(found), 2 if name.endswith("txt") else 3)]


def test_wide_tables_and_merged_cells():
    assert sorted(sales("containers/wide.csv")) == [
        ("A", "101", WEEKS[0], 10), ("A", "101", WEEKS[1], 20), ("B", "102", WEEKS[0], 35), ("B", "102", WEEKS[1], 12)
    ]  # fmt: skip
    assert collections.Counter(row[0] for row in sales("containers/merged.xlsx"))["A"] == 2


@pytest.mark.parametrize(
    ("name", "unit", "expected"),
    [
        ("yyyymmddhh", "week", WEEKS),
        ("mmddyyyy", "week", WEEKS),
        ("year-week", "week", WEEKS),
        ("yyyymm", "month", ["2024-11-01", "2024-12-01", "2025-01-01"]),
        ("offset", "month", ["2025-01-01", "2025-02-01", "2025-03-01"]),
        *((name, "month", ["2025-01-01"] * 3) for name in ("Jan-25", "mm-yyyy")),
        ("quarter", "quarter", ["2025-01-01"] * 3),
        *((name, "week", WEEKS[:1] * 3) for name in ("pandas-week", "week-unpadded", "zone-name")),
    ],
)
def test_dates(name, unit, expected):
    assert [row[2] for row in sales(f"dates/{name}.csv", unit)] == expected


@pytest.mark.parametrize(
    "cell",
    [
        "Mon Jan 13 09:30:00 UTC 2025",
        "Mon Jan 13 04:30:00 EST 2025",
        "Mon 13 Jan 2025 09:30:00 AM UTC",
        "Mon Jan 13 2025 10:30:00 GMT+0100 (Central European Standard Time)",
        "Mon, 13 Jan 2025 09:30:00 GMT",
        "13JAN2025:09:30:00",
        "13/Jan/2025:09:30:00 +0000",
        "13-JAN-25 09.30.00.000000 AM",
        "2025-01-13-09.30.00.000000",
        "Jan 13 2025  9:30AM",
        "1/13/2025, 9:30:00 AM",
        "20250113T093000Z",
        "2025-01-13 11:30:00+02",
        "2025-01-13T10:30:00+01:00[Europe/Paris]",
        "2025-01-13 10:30:00 +0100 CET",
        "202501130930",
        "20250113093000",
        "20250113093000123",
        "1736760600",
        "1736760600000",
    ],
)
def test_what_programs_print(cell):
    (found,) = map(pd.Timestamp, times("min", cell))
    assert found.timestamp() == pd.Timestamp("2025-01-13T09:30").timestamp()


@pytest.mark.parametrize(
    "cell", ["2025Q2", "Q2 2025", "2025-Q2", "Q2/25", "2Q25", "2025M04", "Apr-25", "04.2025", "202504"]
)
def test_parts_of_a_year(cell):
    assert times("quarter", cell) == ["2025-04-01"]


@pytest.mark.parametrize(
    ("name", "message", "flags"),
    [
        ("yymmdd", "--time_numbers=.*yymmdd", {"time_numbers": "yymmdd"}),
        ("yy-mm-dd", "--date_order=ymd", {"date_order": "ymd"}),
    ],
)
def test_an_ambiguous_date_offers_the_flag_that_reads_it(name, message, flags):
    with pytest.raises(InputError, match=message):
        sales(f"dates/{name}.csv", "day")
    assert sales(f"dates/{name}.csv", "day", **flags)[0][2] == WEEKS[0]


def test_days_are_local_and_hours_are_instants():
    assert len({row[1] for row in read(INPUTS / "dates/daylight-saving.csv", "site,t:day", "y")}) == 4
    night = "2025-10-26T02:30:00+02:00", "2025-10-26T02:30:00+01:00"
    assert times("hour", *night) == ["2025-10-26T01:30+01:00", "2025-10-26T02:30+01:00"]
    assert times("day", *night, "1761438600", time_zone="America/Chicago") == ["2025-10-25"] * 3
    assert (
        times("hour", "2025-07-01 12:00", "2025-07-01T10:00Z", time_zone="Europe/Paris")
        == ["2025-07-01T12:00+02:00"] * 2
    )
    for zone in ("Asia/Tokyo", "+09:00"):
        frame = pd.DataFrame({"a": "x", "t": pd.to_datetime(["2025-01-06 01:00"]).tz_localize(zone), "v": 1})
        assert read(frame, "a,t:day", "v")[0][1] == WEEKS[0]


def test_a_mistyped_year_is_reported_and_is_not_the_latest(caplog):
    sales("dates/year-typo.csv")
    assert "line 4: the time 2052" in caplog.text
    mode = read.last.schema.modes[2]
    assert mode.labels(pl.Series([str(mode.usual_range[1])]))[0] == "2025-01-27"


@pytest.mark.parametrize(
    ("name", "values"), [("r", [10, 35]), ("dollar", [1250.29] * 3), ("percent", [0.125] * 3), ("bool", [1, 0, 1])]
)
def test_values(name, values):
    assert [row[3] for row in sales(f"values/{name}.csv")] == values


def workbook(cell):
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([NAMES, *ROWS]):
            sheet.write_row(number, 1, row)
        sheet.write_formula(2, 4, "=1/0", None, cell)
    return file.getvalue()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("values/uncached.xlsx", "without a saved result"),
        (workbook("#DIV/0!"), 'row 3: "#DIV/0!"'),
        ("values/short-row.csv", "line 5: 3 cells, but the table has 4"),
        ("dates/rounded-milliseconds.csv", "rounded"),
        (HEADER + BODY.replace(",10\n", ",$10\n").replace(",20\n", ",20 €\n"), "line 3.*another currency"),
        (zstandard.compress((HEADER + BODY).encode())[:-3], "ended before"),
        ('{"store": "A"}\n{"store": \n', "line 2: not valid JSON"),
        ({"store": ["A", "B"], "brand": [1, 2, 3]}, '"store" has 2 cells'),
        (HEADER + "x" * 10_001 + BODY, "line 2.*limit for an id"),
        (HEADER + f'"{"x" * 200_000}"' + BODY[1:], "line 2: a cell passes the limit"),
        ("," * 70_000 + "x\n", "70,001 columns"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(source, message):
    with pytest.raises(InputError, match=message):
        sales(source)


def test_lines_and_archives_have_limits(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 800)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="line 5: longer than 800"):
        sales(HEADER + BODY + "x" * 2000)
    with pytest.raises(InputError, match="unpacks to over"):
        sales(bz2.compress((HEADER + BODY * 9999).encode()))


@pytest.mark.parametrize(
    "content",
    [
        BODY + "Total,,,65\n",
        BODY + "(3 rows)\n",
        BODY.replace("B,", HEADER + "B,"),
        BODY.replace("B,", "A,Subtotal,,10\nB,"),
    ],
)
def test_totals_notes_and_repeated_headers_are_not_data(content):
    assert sales(HEADER + content) == ROWS


def test_a_store_may_be_called_total_and_missing_may_be_an_error_cell():
    assert sales(HEADER + BODY.replace("B,", "Total,"))[1][0] == "Total"
    assert sales(workbook("#N/A")) == ROWS[::2]


def test_frostt_header_lines(tmp_path):
    (tmp_path / "x.tns").write_text("3\n2 2 3\n1 2 3 1.5\n2 1 1 4\n")
    assert read(tmp_path / "x.tns", None, None) == [("1", "2", "3", 1.5), ("2", "1", "1", 4)]


def test_other_spellings_of_known_ids():
    sales("ids/data.csv")
    schema = read.last.schema
    for name, how in (("floats", {}), ("upper", {"ids": "loose"})):
        assert [row[:2] for row in sales(f"ids/{name}.csv", after=schema, **how)] == [row[:2] for row in ROWS]
    assert sales("ids/formulas.csv")[0][1] == "007"


@pytest.mark.parametrize("start", [*"=+-@＝＋－＠\t\r\n", " =", "'="])
def test_a_lone_formula_is_defused(start):
    cells = pl.Series(["plain", f"{start}A1", None])
    assert defused(cells).to_list() == ["plain", f"'{start}A1", None]
    assert restored(defused(cells)).equals(cells)


def test_a_model_remembers_its_decimal_mark():
    sales("decimal-forgotten/data.tsv", decimal=",")
    assert sales("decimal-forgotten/new.tsv", after=read.last.schema)[0][3] == 15150


@pytest.mark.parametrize("ending", ["CSV", "tsv.gz", "csv.bz2", "csv.xz", "csv.zst", "Parquet", "feather", "jsonl"])
def test_what_is_written_reads_back(tmp_path, ending):
    rows = sales("ids/signs.csv")
    write_table([pl.DataFrame(rows, NAMES, orient="row")], tmp_path / f"out.{ending}")
    assert sales(tmp_path / f"out.{ending}") == rows
    assert rows[2][1] == "+44 20"
    with pytest.raises(InputError, match="Cannot write"):
        write_table([], tmp_path / "out.XLSX")


def features(source, data="side/data.csv"):
    sales(data)
    return with_sides(read.last.schema, {"store": source}, Reading(ids="loose"), False, {}).modes[0].side


def test_side_columns(caplog):
    assert features(INPUTS / "side/dollar.csv").encoders[0].mean == pytest.approx(44550.3)
    assert features(INPUTS / "side/sql-null.csv").encoders[0].mean == pytest.approx(46187.25)
    assert features(INPUTS / "side/id-last.csv", "side/id-last-data.csv").id_column == "Store No"
    with pytest.raises(InputError, match='line 3: "about 38000"'):
        features(INPUTS / "side/stray.csv")
    side = features(
        {"store": list("ABC"), "area": ["City", "city", "CITY"], "opened": ["1970-01-02", "1970-01-04", None]}
    )
    assert (side.features.to_list(), side.encoders[1].mean) == (["constant", "0=City", "1"], 2)
    items = pl.read_csv(INPUTS / "wild-side-cell/items.csv").select(
        store=pl.col("item").cast(str).replace("0", "A"), b="b"
    )
    wild = features(items.with_columns(b=pl.when(store="3").then(99999).otherwise("b")))
    assert wild.encoders[0].std == pytest.approx(items.filter(pl.col("store") != "3")["b"].std(ddof=0))
    assert "row 4: 99999" in caplog.text


def test_objects_from_python():
    frame = pd.DataFrame(ROWS, columns=NAMES)
    for source in (
        {name: frame[name].convert_dtypes().array for name in NAMES},
        frame.set_index(NAMES[:3])["sales"],
        frame.assign(date=pd.PeriodIndex(WEEKS, freq="W")),
        frame.pivot(index=NAMES[:2], columns="date", values="sales"),
        frame.to_dict("records"),
        list(frame.itertuples()),
        frame.to_records(),
        *(frame.to_json(orient=orient) + "\n" for orient in ("records", "columns", "split", "table")),
    ):
        assert sales(source) == ROWS


def test_a_lazy_frame_runs_once(monkeypatch):
    monkeypatch.setattr(opening, "PIECE_ROWS", 50)
    shuffled = pl.LazyFrame({"a": np.arange(300), "b": 0, "v": 1.0}).select(pl.col("a").shuffle(), "b", "v")
    assert len(set(read(shuffled, "a,b", "v"))) == 300


def test_pipes_patterns_and_the_home_folder(tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[gzip.compress((HEADER + BODY).encode())]).start()
    assert sales(pipe, "time") == ROWS
    monkeypatch.setenv("HOME", str(INPUTS))
    assert len(sales(["~/two-files/[jf]*.csv", "~/two-files/jan.csv"])) == 6


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("inner", content)
    return file.getvalue()


def written(frame, method, **options):
    getattr(frame, method)(file := io.BytesIO(), **options)
    return file.getvalue()


WRITERS = [
    lambda frame: written(frame, "write_csv"),
    lambda frame: frame.write_csv(separator="\t", quote_style="always", line_terminator="\r\n").encode("utf-16"),
    lambda frame: json.dumps(frame.to_dicts()).encode(),
    *(lambda frame, kind=kind: written(frame, f"write_{kind}") for kind in ("parquet", "ipc", "ndjson")),
]
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, zstandard.compress, zipped]
DATES = ["%Y-%m-%d", "%Y%m%d", "%d %b %Y", "%d%b%Y", "%Y-%m-%dT%H:%M:%S+09:00", "%G-W%V-%u", "%a %b %d %H:%M:%S UTC %Y"]
VALUES = ["{:.2f}".format, "${:,.2f}".format, lambda value: f"{100 * value:.1f}%", "{:e}".format]


@pytest.mark.parametrize("seed", range(40))
def test_any_spelling_container_and_cut_gives_the_same_entries(tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", int(random.integers(200, 900)))
    monkeypatch.setattr(opening, "PIECE_ROWS", int(random.integers(5, 40)))
    ids, days = (
        random.choice(["a", "b,c", 'd"e', "é f", "NA", "-x"], 40),
        np.datetime64("2024-12-20") + random.integers(0, 60, 40),
    )
    frame = pl.DataFrame({"id": ids, "day": days, "v": random.integers(-9000, 9000, 40) / 4})
    date, value = DATES[random.integers(len(DATES))], VALUES[random.integers(len(VALUES))]
    spelled = frame.with_columns(
        pl.col("day").cast(pl.Datetime).dt.strftime(date), v=pl.Series(list(map(value, frame["v"])))
    )
    for number, piece in enumerate(spelled.iter_slices(int(random.integers(14, 41)))):
        content = WRITERS[random.integers(len(WRITERS))](piece.select(random.permutation(piece.columns)))
        (tmp_path / str(number)).write_bytes(PACKERS[random.integers(len(PACKERS))](content))
    assert sorted(read(tmp_path, "id,day:day", "v")) == sorted(frame.cast({"day": str}).rows())


def test_full_width_digits_are_the_same_id():
    assert [row[0] for row in read("a,b,v\n１２,x,1\n12,y,2\n", "a,b", "v")] == ["12", "12"]
