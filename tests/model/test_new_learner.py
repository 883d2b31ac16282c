"""The learner that docs/contributing.md builds, added as that page says."""

import re
import sys
import types
from pathlib import Path

import numpy as np
import polars as pl

import siita_jax as sj
from siita_jax.learners import recipes
from tests.problems import SHOP, shop

PAGE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text()


def test_a_new_learner_works_through_fit_update_save_and_load(monkeypatch, tmp_path):
    code, listing = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    assert len(code.splitlines()) < 100
    module = types.ModuleType("siita_jax.learners.row_means")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(code, vars(module))
    for table in ("METHODS", "ESTIMATORS"):
        monkeypatch.setattr(recipes, table, dict(getattr(recipes, table)))
    exec(listing, vars(recipes))

    sales = shop()[0]
    sj.Model.fit(sales.filter(sales["store"] != "s1"), **SHOP, method="row_means", shrinkage=0).save(tmp_path / "m")
    sj.Model.load(tmp_path / "m").update(sales.filter(store="s1")).save(tmp_path / "m", overwrite=True)
    found = sj.Model.load(tmp_path / "m").predict(sales)
    np.testing.assert_allclose(found["prediction"], found.select(pl.col("sold").mean().over("store"))[:, 0], 1e-5)
