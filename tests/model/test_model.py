import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import tensorly

import siita_jax as sj
from siita_jax.model.verbs import recommendation
from tests.problems import SHOP, rmse, shop

SALES, STORES = shop()
EARLY, LATE = (SALES.filter((pl.col("date") < pl.date(2024, 2, 19)) == early) for early in (True, False))
CELLS = shop(200, seed=1)[0]


def fit(sales=SALES, **options):
    return sj.Model.fit(sales, **SHOP | {"side": {"store": STORES}} | options)


@pytest.fixture(scope="module")
def model():
    return fit()


def test_fits_to_the_noise(model):
    assert rmse(model.predict(CELLS)["prediction"], CELLS["sold"]) < 0.34
    assert "by week from 2024-01-01 to 2024-03-18" in model.describe()


@pytest.mark.parametrize("method", ["bayesian", "siita", "nn_siita"])
def test_saving_mid_stream_is_bit_identical_and_as_good_as_one_fit(method, tmp_path):
    running = fit(EARLY, method=method)
    running.save(tmp_path / "m")
    resumed = sj.Model.load(tmp_path / "m").update(LATE)
    assert resumed.predict(CELLS).equals(running.update(LATE).predict(CELLS))
    whole = fit(method=method)
    errors = [rmse(m.predict(CELLS)["prediction"], CELLS["sold"]) for m in (resumed, whole)]
    assert errors[0] < 1.05 * errors[1]
    assert errors[1] < 0.7 * CELLS["sold"].std()
    unseen = whole.predict({"store": ["new"], "product": [99], "date": ["2030-01-01"]})
    assert 9 < unseen["prediction"][0] < 18
    whole = fit(method=method, side=None)  # With side tables, `predict` may lean on an answer that has no factors.
    tensor = tensorly.tucker_to_tensor(whole.tucker())
    cell = {mode: [whole.ids(mode)[row]] for mode, row in zip(("store", "product", "date"), (3, 2, 5))}
    assert tensor[3, 2, 5] == pytest.approx(whole.predict(cell)["prediction"][0], rel=1e-4)


def test_update_takes_new_ids_features_and_categories():
    model = fit(EARLY)
    new = LATE.with_columns(store=pl.lit("east 1"), product=pl.col("product") + 8, sold=pl.col("sold") * 0 + 17)
    model.update(new, side={"store": {"store": ["east 1"], "region": ["east"], "area": [70]}})
    assert model.predict(new)["prediction"].mean() == pytest.approx(17, abs=0.2)
    assert '"region": 4 categories' in model.describe()
    with pytest.raises(sj.InputError, match="No id in column"):
        model.update(LATE, side={"store": {"store": ["nobody"], "region": ["east"], "area": [70]}})
    with pytest.raises(sj.InputError, match="already learned"):
        model.update(new)
    assert model.update(new, force=True).describe().count("from the table") == 3


def test_unseen_ids_are_marked_and_use_given_features(model):
    cells = pl.DataFrame(
        {"store": ["a", "b", "c", "s1"], "product": [0, 0, 0, 0], "date": ["2024-03-18"] * 3 + ["2024-03-25"]}
    )
    side = {"store": {"store": ["a", "b"], "region": ["north", "west"], "area": [70, 70]}}
    result = model.predict(cells, side)
    assert result["unseen"].to_list() == ["store", "store", "store", None]
    np.testing.assert_allclose(result["prediction"], [10, 14, 12, 12], atol=0.6)
    np.testing.assert_allclose(
        model.predict(cells.reverse(), side)["prediction"].reverse(), result["prediction"], atol=1e-5
    )
    far = {"store": {"store": ["a"], "region": ["north|west"], "area": [1e9]}}
    assert model.predict(cells, far, clip=True)["prediction"].is_between(SALES["sold"].min(), SALES["sold"].max()).all()


def test_pandas_in_pandas_out(model):
    frame = pd.DataFrame(CELLS.to_dict(as_series=False), index=range(500, 700))
    result = model.predict(frame)
    assert list(result.index) == list(frame.index)
    np.testing.assert_array_equal(result["prediction"], model.predict(CELLS)["prediction"])


@pytest.mark.parametrize("block", [5, 2**19])
def test_recommendations_match_sorting_all_predictions(model, monkeypatch, block):
    monkeypatch.setattr(recommendation, "BLOCK_CELLS", block)
    seen = SALES.head(60)
    best = model.recommend("store", {"product": [1, 2]}, 4, exclude=seen)
    for product in ("1", "2"):
        taken = seen.filter(pl.col("product") == int(product))["store"].to_list()
        stores = [store for store in model.ids("store") if store not in taken]
        everything = model.predict(
            {"store": stores, "product": [product] * len(stores), "date": ["2024-03-24"] * len(stores)}
        )
        expected = everything.sort("prediction", descending=True)["store"].head(4)
        assert best.filter(pl.col("product") == int(product))["store"].equals(expected)
    assert best["name"][0].startswith("Café")


def test_clusters_list_top_rows_with_their_purity():
    model = fit(method="nn_siita")
    table, factor = model.clusters("store", 5, "region"), model.tucker()[1][0]
    for (component,), rows in table.group_by("component"):
        np.testing.assert_allclose(rows["weight"], np.sort(factor[:, component - 1])[::-1][:5], rtol=1e-6)
        regions = rows.join(STORES, on="store")["region"].value_counts()
        assert rows["purity"][0] == regions["count"].max() / 5
    assert factor.min() >= 0


def test_arrays_and_the_batch_setting():
    random = np.random.default_rng(0)
    matrix = random.random((30, 1)) @ random.random((1, 20)) + 1
    seen = random.random(matrix.shape) < 0.6
    for data in (np.where(seen, matrix, np.nan), scipy.sparse.csr_array(seen * matrix)):
        model = sj.Model.fit(data, method="siita", setting="batch", rank=2)
        assert rmse(tensorly.tucker_to_tensor(model.tucker()), matrix) < 0.01
    assert rmse(model.predict(np.argwhere(~seen))["prediction"], matrix[~seen]) < 0.01


def test_a_huge_offset_costs_no_precision(model):
    shifted = fit(SALES.with_columns(pl.col("sold") + 1e10))
    np.testing.assert_allclose(
        shifted.predict(CELLS)["prediction"] - 1e10, model.predict(CELLS)["prediction"], atol=0.01
    )
