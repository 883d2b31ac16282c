"""Tensors in the forms that the field keeps them, with the real libraries."""

import io
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import pyttb
import scipy
import sparse
import xarray as xr
from jax.experimental.sparse import BCOO, BCSR

import siita_jax as sj
from siita_jax.tables.cells.tensors import as_tensor

INPUTS = Path(__file__).parents[1] / "inputs"
RANDOM = np.random.default_rng(0)
WHOLE = (
    np.einsum("ir,jr,kr->ijk", *(RANDOM.normal(1, 1, (rows, 2)) for rows in (9, 8, 6))).astype(np.float32).astype(float)
)
SEEN = RANDOM.random(WHOLE.shape) < 0.7
HOLED, CELLS, VALUES = np.where(SEEN, WHOLE, np.nan), np.argwhere(SEEN), WHOLE[SEEN]
STORED = np.where(SEEN, WHOLE, 0)
FORMS = {
    "masked": (lambda: np.ma.masked_array(np.where(SEEN, WHOLE, 99), ~SEEN), np.ma.filled),
    "jax": (lambda: jnp.asarray(HOLED), np.asarray),
    "scipy": (lambda: scipy.sparse.coo_array(STORED), lambda a: a.toarray()),
    "pydata": (lambda: sparse.COO.from_numpy(STORED), lambda a: a.todense()),
    "pydata with NaN": (lambda: sparse.GCXS.from_numpy(HOLED, fill_value=np.nan), lambda a: a.todense()),
    "BCOO with padding": (lambda: BCOO.fromdense(STORED, nse=len(VALUES) + 9), lambda a: a.todense()),
    "sptensor": (lambda: pyttb.sptensor(CELLS, VALUES[:, None], WHOLE.shape), lambda a: a.full().data),
    "pyttb": (lambda: pyttb.tensor(HOLED), lambda a: a.data),
    "xarray": (lambda: xr.DataArray(HOLED, {"gene": list("abcdefghi")}, ("gene", "b", "c")), lambda a: a.values),
}


@pytest.fixture(scope="module")
def completed():
    found = sj.fill(HOLED)
    assert (found[SEEN] == VALUES).all()
    assert np.std(found - WHOLE) < 0.05 * WHOLE.std()
    return found


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_answers_in_its_own_type(form, completed):
    make, as_numpy = FORMS[form]
    found = sj.fill(given := make())
    assert type(found) is type(given)
    np.testing.assert_allclose(as_numpy(found), completed, atol=1e-4)


def lines(cells):
    return "".join(f"{i} {j} {k} {value!r}\n" for (i, j, k), value in zip(cells + 1, VALUES.tolist()))


FILES = {
    "a.npy": lambda path: np.save(path, HOLED),
    "a.npz": lambda path: np.savez_compressed(path, X=HOLED),
    "scipy.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.coo_array(STORED)),
    "pydata.npz": lambda path: sparse.save_npz(path, sparse.COO.from_numpy(STORED)),
    "a.mat": lambda path: scipy.io.savemat(path, {"X": HOLED, "rank": 2, "note": "x"}, do_compression=True),
    "toolbox.mat": lambda path: scipy.io.savemat(
        path, {"X": {"subs": CELLS + 1.0, "vals": VALUES, "size": WHOLE.shape}}
    ),
    "frostt.tns": lambda path: path.write_text(f"3 {len(CELLS)}\n9 8 6\n{lines(CELLS)}"),
    "sparse.tns": lambda path: pyttb.export_data(FORMS["sptensor"][0](), str(path)),
    "dense.tns": lambda path: pyttb.export_data(pyttb.tensor(HOLED), str(path)),
}


@pytest.mark.parametrize("name", FILES)
def test_each_file_gives_the_same_answers(name, completed, siita, tmp_path):
    FILES[name](tmp_path / name)
    siita(f"fill --data={name} --out=whole.npy")
    np.testing.assert_allclose(np.load("whole.npy"), completed, atol=1e-4)


def test_files_serve_the_other_verbs(siita, hasty):
    np.save("a.npy", HOLED)
    assert "(9 × 8 × 6)" in siita("evaluate --data=a.npy --method=mean --splits=1")[0]
    assert "| mean |" in siita("compare --data=a.npy --methods=mean --splits=1")[0]
    siita("fit --data=a.npy --model=m")
    assert len(siita("predict --model=m --data=a.npy")[0].splitlines()) == 1 + WHOLE.size
    assert "pass --append=mode0" in (np.save("b.npy", HOLED[:2]) or siita("update --model=m --data=b.npy", status=1)[1])
    assert '2 in "mode0"' in siita("update --model=m --data=b.npy --append=mode0")[1]
    assert sj.compare(HOLED, ["mean"], splits=1).splits["rmse"][0] == pytest.approx(VALUES.std(), rel=0.3)


def dense_of(array):
    tensor = as_tensor(array)
    found = np.full(tensor.shape, np.nan)
    found[*tensor.indices.T] = tensor.values
    return found.tolist()


def test_each_library_is_taken_at_its_word():
    twice, nan = ([1.0, 2.0, 0.0], ([0, 0, 1], [1, 1, 0])), np.nan
    for array in (
        scipy.sparse.coo_array(twice, (2, 3)),
        BCOO((jnp.array(twice[0]), jnp.array(twice[1]).T), shape=(2, 3)),
    ):
        np.testing.assert_array_equal(dense_of(array), [[nan, 3, nan], [0, nan, nan]])
    for array in (scipy.sparse.bsr_array(np.eye(2), blocksize=(1, 1)), BCSR.fromdense(np.eye(2))):
        np.testing.assert_array_equal(dense_of(array), [[1, nan], [nan, 1]])
    assert dense_of(sparse.COO([[0], [1]], [2.0], (1, 2), fill_value=5.0)) == [[5, 2]]
    with pytest.raises(sj.InputError, match="complex"):
        sj.Model.fit(np.ones((3, 3)) * 1j)


def test_a_sparse_matrix_is_filled_and_predicted():
    matrix = scipy.sparse.csr_array(STORED[:, :, 0])
    filled, low, high = sj.fill(matrix, interval=0.9)
    assert (filled.format, filled.nnz, (low > high).nnz) == ("csr", 72, 0)
    found = sj.Model.fit(matrix).predict(matrix)
    assert found.select("mode0", "mode1").rows() == list(zip(*matrix.nonzero()))


def test_dims_are_modes_in_any_order():
    times = pd.date_range("2025-01-01", periods=120, freq="h")
    truth = xr.DataArray(
        np.sin(np.arange(120) / 6 + np.arange(4)[:, None]), {"station": list("abcd"), "time": times}, name="pm"
    )
    holed = truth.where(np.random.default_rng(0).random(truth.shape) > 0.15)
    found = sj.fill(holed)
    assert (found.name, float(abs(found - truth).mean()) < 0.01) == ("pm", True)
    xr.testing.assert_allclose(sj.fill(holed.T).T, found, atol=0.02)
    model = sj.Model.fit(holed[:, :100]).update(holed[::-1, 100:].T)
    assert model.forecast(1)["time"].to_list() == ["2025-01-06T00:00"] * 4


def test_new_samples_are_never_merged_into_old_ones(tmp_path):
    samples = np.load(INPUTS / "new-samples.npy")
    model = sj.Model.fit(samples[:20])
    np.save(tmp_path / "later.npy", samples[5:])
    for new in (samples[20:], samples[5:], tmp_path / "later.npy"):
        with pytest.raises(sj.InputError, match="--append="):
            model.update(new)
    cells = np.argwhere(~np.isnan(samples))
    found = model.update(samples[20:], append="mode0").predict(cells)["prediction"].to_numpy()
    assert len(model.ids("mode0")) == 25
    assert np.std(found - samples[*cells.T]) < 0.2 * np.nanstd(samples)


@pytest.mark.parametrize(("name", "shape"), [("declared-sizes.tns", (10, 7, 6)), ("sptensor.tns", (8, 7, 6))])
def test_declared_sizes_hold(name, shape):
    model = sj.Model.fit(INPUTS / name)
    assert [model.ids(mode) for mode in "123"] == [list(map(str, range(1, rows + 1))) for rows in shape]


def test_a_variable_is_named_and_a_list_of_cells_is_no_matrix(siita):
    scipy.io.savemat("d.mat", {"data": {"tensor": np.column_stack([CELLS + 1, VALUES]), "B": np.eye(3)}})
    assert "--variable: data.tensor, data.B" in siita("fit --data=d.mat --model=m", status=1)[1]
    assert "--modes=1,2,3 --value=4" in siita("fit --data=d.mat --variable=tensor --model=m", status=1)[1]
    assert f"{len(CELLS)} entries" in siita("fit --data=d.mat --variable=tensor --modes=1,2,3 --value=4 --model=m")[1]


def test_the_papers_own_file(data_dir):
    file = data_dir / "yelp" / "YELP_1000x992x93.mat"
    model = sj.Model.fit(file, ["1", "2", "3:step"], "4", reading={"variable": "data.tensor"})
    assert "13,324 entries" in model.describe()


def test_unsafe_or_broken_files_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("pickled.npy", np.array([{}], object))
    Path("new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(600))
    np.save(whole := io.BytesIO(), HOLED)
    Path("cut.npy").write_bytes(whole.getvalue()[:500])
    Path("cut.tns").write_text(f"3 {len(CELLS)}\n9 8 6\n{lines(CELLS[:50])}")
    Path("zero.tns").write_text(f"3 {len(CELLS)}\n9 8 6\n{lines(CELLS - 1)}")
    scipy.io.savemat("large.mat", {"X": np.zeros((500, 500))}, do_compression=True)
    with zipfile.ZipFile("large.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("X.npy", bytes(10**6))
    monkeypatch.setattr("siita_jax.limits.MAX_UNPACKED_BYTES", 1000)
    causes = {"pickled.npy": "pickled", "new.mat": "MATLAB 7.3", "cut.npy": "ends early", "cut.tns": "header"}
    for name, cause in (causes | {"zero.tns": "count from 1", "large.mat": "unpacks", "large.npz": "unpacks"}).items():
        with pytest.raises(sj.InputError, match=f"{name}.*{cause}"):
            sj.Model.fit(name)


def test_a_large_sparse_side_matrix_stays_sparse(monkeypatch):
    group = np.arange(3000) % 10
    side = scipy.sparse.csr_array((np.ones(3000), (np.arange(3000), 100_000 * group)), (3000, 10**6))
    cells = np.random.default_rng(0).integers((2900, 20), size=(9000, 2))
    table = pl.DataFrame({"a": cells[:, 0], "b": cells[:, 1], "y": group[cells[:, 0]] - 0.5})
    model = sj.Model.fit(table, ["a", "b"], "y", {"a": side}).update(side={"a": side})
    assert model.predict({"a": [2993], "b": [3]})["prediction"][0] == pytest.approx(2.5, abs=0.1)


def test_a_small_exact_tensor_is_answered_as_the_check_says():
    tensor = np.load(INPUTS / "small-exact-tensor.npy")
    found = sj.Model.fit(tensor).predict(tensor, interval=0.9).with_columns(y=tensor.ravel())
    assert (found["prediction"] - found["y"]).std() < 0.06
    assert found.select(pl.col("y").is_between("low", "high").mean()).item() > 0.85


@pytest.mark.parametrize("seed", range(4))
def test_a_small_thin_tensor_is_recovered(seed):
    rows = np.loadtxt(INPUTS / "declared-sizes.tns", skiprows=3)
    is_held, cells = np.random.default_rng(seed).permutation(len(rows)) < len(rows) // 5, rows[:, :3].astype(int) - 1
    tensor = scipy.sparse.coo_array((rows[~is_held, 3], tuple(cells[~is_held].T)), (10, 7, 6))
    found = sj.Model.fit(tensor, seed=seed).predict(cells[is_held])["prediction"].to_numpy()
    assert np.sqrt(np.mean((found - rows[is_held, 3]) ** 2)) < 0.1 * rows[:, 3].std()
