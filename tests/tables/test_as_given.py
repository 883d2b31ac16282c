"""A table is read as it was given. What is ambiguous is refused, with advice that leads to the right answer."""

import io
from datetime import date

import numpy as np
import openpyxl
import polars as pl
import pytest
import pyttb
import scipy
import sparse
from jax.experimental.sparse import BCOO

import siita_jax as sj
from siita_jax.tables.cells.sources import steady
from siita_jax.tables.cells.tensor_files import opened
from siita_jax.tables.cells.tensors import as_tensor
from siita_jax.tables.modes.attaching import with_sides
from siita_jax.tables.reading import Reading
from tests.problems import KEY
from tests.tables.helpers import INPUTS, read


def ids(*cells, **how):
    return [row[0] for row in read({"a": list(cells), "b": "x", "v": 1.0}, "a,b", "v", **how)]


@pytest.mark.parametrize("other", ["North\xa0Street", "Ｎorth Street", " North Street "])
def test_spellings_that_unicode_calls_equivalent_are_one_id(other):
    assert ids("North Street", other) == ["North Street"] * 2
    assert ids(other, after=read.last.schema) == ["North Street"]


def test_an_id_keeps_its_own_spelling():
    assert ids("m²", "ﬁn") == ["m²", "ﬁn"]


@pytest.mark.parametrize(("first", "second"), [("aX9b", "AX9B"), ("a b", "a  b"), ("7", "007"), ("250", "250.00")])
def test_ids_that_differ_in_case_spacing_or_zeros_are_ambiguous(first, second):
    ids(first, "other")
    for cells, after in (((first, second), None), ((second,), read.last.schema)):
        with pytest.raises(sj.InputError, match=f'"{second}".*"{first}".*--ids=exact.*--ids=loose'):
            ids(*cells, after=after)
        assert ids(*cells, after=after, ids="exact")[-1] == second
        assert ids(*cells, after=after, ids="loose")[-1] == first


def test_a_float_is_a_whole_id_unless_the_table_has_both():
    assert ids("7.0", "7.5") == ["7", "7.5"]
    assert ids("7", "7.0", ids="exact") == ["7", "7.0"]


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_text_in_a_workbook_stays_text_and_numbers_keep_their_digits():
    rows = [("250.1", "s", 0.1234567890123), ("250.10", "s", 1e-12), ("008.5", "s", 3)]
    assert read(workbook([("code", "site", "v"), *rows]), "code,site", "v") == rows


def test_several_sheets_that_may_be_the_table_are_refused():
    rows = [("time", "a"), (1, 2.0), (2, 3.0)]
    with pytest.raises(sj.InputError, match="--sheet"):
        read(workbook(rows, rows), None, None)


@pytest.mark.parametrize("form", [dict, list, np.ma.array])
def test_a_masked_cell_is_blank(form):
    table = np.ma.array([("x", "p", 1.0), ("y", "p", 0.0)], dtype="U1,U1,f8", mask=[(0, 0, 0), (0, 0, 1)])
    columns = {name: list(table[name]) if form is list else table[name] for name in table.dtype.names}
    assert read(table if form is np.ma.array else columns, "f0,f1", "f2") == [("x", "p", 1.0)]


def side_of(source, **how):
    read({"item": [0, 1, 2], "b": "x", "v": 1.0}, "item,b", "v")
    return with_sides(read.last.schema, {"item": source}, Reading(), False, how).modes[0].side


def test_masks_count_in_side_matrices_and_are_refused_by_the_bare_learners():
    assert side_of(np.ma.array([[1.0], [3.0], [0.0]], mask=[[0], [0], [1]])).encoders[0].mean == 2
    learner = sj.running_mean()
    with pytest.raises(sj.InputError, match="masked"):
        learner.step(learner.init(KEY, (2, 2)), sj.Entries([[0, 0], [1, 1]], np.ma.array([1.0, 0], mask=[0, 1])))


TAGS = [["wool", "red"], ["silk", "red"], ["wool", "silk"]]


@pytest.mark.parametrize(
    "table",
    [
        *({"item": [0, 1, 2], "tag": list(map(mark.join, TAGS))} for mark in (", ", ";", "|")),
        {"item": [0, 0, 1, 1, 2, 2], "tag": np.ravel(TAGS)},
    ],
)
def test_tags_come_joined_or_a_row_each(table):
    names, matrix = side_of(table).categories("tag")
    assert [{names[n] for n in np.flatnonzero(row)} for row in matrix.toarray()] == list(map(set, TAGS))


def test_one_id_with_two_categories_is_refused_and_the_advice_keeps_both():
    table = {"item": [0, 1, 2, 3, 4, 4], "tag": list("aabbcd")}
    with pytest.raises(sj.InputError, match=r"row 6.*a\|b\|c.*tag:list"):
        side_of(table)
    assert side_of(table, item=["tag:list"]).categories("tag")[0] == list("abcd")


def test_categories_that_differ_in_case_are_ambiguous():
    with pytest.raises(sj.InputError, match=r'row 2: "Aa".*--ids=exact'):
        side_of({"item": [0, 1, 2, 3], "gene": ["AA", "Aa", "AA", "Aa"]})


@pytest.mark.parametrize("text", ["# a b v\n1 2 3.5\n", "# made today\n# a,b,v\n1,2,3.5\n", "#a\tb\tv\n1\t2\t3.5\n"])
def test_a_header_may_begin_with_a_hash(text):
    assert read(text + text.splitlines()[-1] + "\n", "a,b", "v") == [("1", "2", 3.5)] * 2


def test_a_wide_table_from_savetxt():
    np.savetxt(file := io.BytesIO(), [[1, 2.5], [2, 3.5], [3, 1]], delimiter=",", header="step,flow", fmt="%g")
    assert read(file.getvalue(), None, None) == [("flow", "1", 2.5), ("flow", "2", 3.5), ("flow", "3", 1)]


@pytest.mark.parametrize("cell", ["<0.4", "> 9", "ND", "12 kg"])
def test_no_refusal_advises_blanking_a_measurement(cell):
    with pytest.raises(sj.InputError, match=r"line 3.*(limit of detection|Mend it)") as caught:
        read(f"a,b,v\nx,y,1\nx,z,{cell}\n", "a,b", "v")
    assert "missing_values" not in str(caught.value)


def test_days_counted_from_year_one_are_ambiguous():
    table = {"a": "x", "day": [739_000, 739_001], "v": 1.0}
    with pytest.raises(sj.InputError, match="--time_numbers=ordinal, periods"):
        read(table, "a,day:day", "v")
    assert read(table, "a,day:day", "v", time_numbers="ordinal")[0][1] == str(date.fromordinal(739_000))
    assert read(table, "a,day:day", "v", time_numbers="periods")[1][1] == "739001"


def test_a_company_called_total_is_no_total():
    text = "firm,2020,2021,2022\nShell,50,60,70\nBP,40,45,50\nTotal,{}\n"
    assert [len(read(text.format(last), None, None)) for last in ("30,35,40", "90,105,120")] == [9, 6]


def test_only_the_folders_below_the_given_one_are_partitions(tmp_path):
    for store in ("007", "8"):
        (folder := tmp_path / "seed=3" / "sales" / f"store={store}").mkdir(parents=True)
        pl.DataFrame({"brand": ["A"], "v": [1.0]}).write_parquet(folder / "0.parquet")
    (folder.parent / "_SUCCESS").touch()
    for source in (folder.parent, folder.parent / "*" / "*.parquet"):
        assert read(source, "store,brand", "v") == [("007", "A", 1), ("8", "A", 1)]
        assert set(read.last.schema.columns) == {"store", "brand", "v"}
    with pytest.raises(sj.InputError, match=r"it has brand, v\."):
        read(folder / "0.parquet", "seed,brand", "v")


def dense(source):
    tensor = opened(steady(source), Reading())
    whole = np.full(tensor.shape, np.nan)
    whole[*tensor.indices.T] = tensor.values
    return whole


CUBE = np.random.default_rng(0).choice([np.nan, 0.0, 1.5, 2.5], (5, 4, 3))
CELLS = np.argwhere(~np.isnan(CUBE))
STORED = sparse.COO(CELLS.T, CUBE[*CELLS.T], CUBE.shape)
MATRIX = scipy.sparse.coo_array((CUBE[*CELLS.T][CELLS[:, 2] == 0], CELLS[CELLS[:, 2] == 0, :2].T), (5, 4))
FILES = {
    "m.mtx": (lambda path: scipy.io.mmwrite(path, MATRIX), CUBE[..., 0]),
    "dense.mtx": (lambda path: scipy.io.mmwrite(path, np.eye(3, 2)), np.eye(3, 2)),
    "matrix.tns": (lambda path: pyttb.export_data(np.eye(2, 3, 1), str(path)), np.eye(2, 3, 1)),
    "by-mode.npz": (lambda path: np.savez(path, indices=CELLS.T, values=STORED.data, shape=CUBE.shape), CUBE),
    **{
        f"gcxs-{len(axes)}.npz": (
            lambda path, axes=axes: sparse.save_npz(path, sparse.GCXS(STORED, compressed_axes=axes)),
            CUBE,
        )
        for axes in ((1,), (0, 2))
    },
}


@pytest.mark.parametrize("name", FILES)
def test_files_of_tensors_keep_every_stored_cell(name, tmp_path):
    write, expected = FILES[name]
    write(tmp_path / name)
    np.testing.assert_array_equal(dense(tmp_path / name), expected)


def test_other_programs_files():
    assert dense(INPUTS / "gcxs.npz").shape == (9, 8, 6)
    given = np.load(INPUTS / "indices-by-mode.npz")
    np.testing.assert_array_equal(dense(INPUTS / "indices-by-mode.npz")[*given["indices"]], given["values"])
    np.testing.assert_array_equal(
        dense(INPUTS / "with-a-string.mat"), scipy.io.loadmat(INPUTS / "with-a-string.mat")["X"]
    )
    with pytest.raises(sj.InputError, match=r'"X" is a MATLAB object of class sptensor.*struct\(X\)'):
        dense(INPUTS / "toolbox-object.mat")


@pytest.mark.parametrize(
    "array",
    [
        *(MATRIX.asformat(form) for form in ("coo", "csr", "lil", "dok")),
        STORED,
        BCOO((STORED.data, CELLS), shape=CUBE.shape),
        pyttb.sptensor(CELLS, STORED.data[:, None], CUBE.shape),
        pyttb.tensor(np.arange(8.0).reshape(2, 2, 2)).to_tenmat(np.array([0])),
        pyttb.tensor(np.arange(8.0).reshape(2, 2, 2)).to_sptensor().to_sptenmat(np.array([0])),
    ],
    ids=lambda array: type(array).__name__,
)
def test_a_zero_is_stored_in_what_comes_back(array):
    whole = np.indices((tensor := as_tensor(array)).shape).sum(0) % 2.0
    back = tensor.like(whole)
    assert type(back) is type(array)
    np.testing.assert_array_equal(dense(back), whole)


def test_zeros_that_may_be_padding_are_refused():
    with pytest.raises(sj.InputError, match="values or padding"):
        as_tensor(scipy.sparse.bsr_array(np.eye(4), blocksize=(2, 2)))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("huge.tns", (INPUTS / "declared-huge.tns").read_text(), "100,000,000 × 2 × 2"),
        ("rows.tns", "3 2\n2000000000 2 2\n1 1 1 1.0\n2 2 2 2.0\n", "1,073,741,824"),
        ("rows.mtx", "%%MatrixMarket matrix coordinate real general\n900000000 2 1\n1 1 1\n", "900,000,000 × 2"),
        (
            "many.mtx",
            "%%MatrixMarket matrix coordinate real general\n9 9 90000000000\n1 1 1\n",
            "90,000,000,000 entries",
        ),
        ("full.mtx", "%%MatrixMarket matrix array real general\n900000 900000\n1\n", "ends early"),
    ],
)
def test_a_declared_size_is_checked_before_it_is_allocated(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(sj.InputError, match=message):
        sj.Model.fit(tmp_path / name)
