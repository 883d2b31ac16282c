"""`compare`, as a reviewer would check it: the same splits and effort for all, right figures, and nothing stale."""

import json
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import scipy

import siita_jax as sj
from siita_jax.evaluation import comparing
from siita_jax.evaluation.comparison import paired_test

pytestmark = pytest.mark.usefixtures("hasty")
RANDOM = np.random.default_rng(0)
CELLS = np.argwhere(np.ones((20, 10, 3)))
VALUES = RANDOM.normal(2, 1, len(CELLS))
DATA = sj.Dataset("toy", ("a", "b", "t"), (20, 10, 3), CELLS, VALUES, (None,) * 3, (7, 4, 1), (7, 3, 1))
FOLDS = RANDOM.random((2, len(CELLS))) < 0.3
METHOD = """
import siita_jax as sj
from helper_of_{name} import SHIFT

def shifted(by=0.0):
    mean = sj.running_mean()
    if by > 100:
        raise SystemError("Only a branch.")
    step = lambda state, e, side=None: mean.step(state, e._replace(values=e.values + SHIFT + by), side)
    return mean._replace(step=step)

def worst(values, predictions):
    return abs(values - predictions).max()
"""


def constant(level=0.0):
    return sj.running_mean()._replace(predict=lambda state, indices, side=None: level + 0.0 * indices[:, 0])


def test_published_folds_own_measures_and_a_fair_pick(tmp_path):
    grids = {"ours & $1": {"level": [0.0, 2.0, 9.0]}, "rival": {"level": [5.0, 4.0, 3.0, 2.0, 1.0]}}
    methods, measures = (
        {"ours & $1": constant, "rival": constant, "=mean": "mean"},
        {"Bias": lambda y, p: abs((p - y).mean())},
    )
    found = sj.compare(DATA, methods, grids=grids, test=FOLDS, measures=measures, out=tmp_path)
    rows = found.splits
    assert rows.columns[:5] == ["method", "split", "bias", "rmse", "mae"]
    assert rows["candidates"].to_list() == [3, 3, 3, 3, 0, 0]
    assert [json.loads(text).get("level") for text in rows["options"][:2]] == [2, 2]
    assert json.loads(rows["options"][2])["level"] in (1, 3)
    errors = [np.sqrt(np.mean((VALUES[fold] - VALUES[~fold].mean()) ** 2)) for fold in FOLDS]
    np.testing.assert_allclose(rows["rmse"][4:], errors, rtol=1e-5)
    assert f"{np.mean(errors):.3f} ± {scipy.stats.sem(errors):.3f}" in found.markdown
    assert "Each tuned method had 3 candidates" in found.markdown
    assert r"ours \& \$1 & 3 &" in (tmp_path / "table.tex").read_text()
    assert "\n=mean" not in (tmp_path / "splits.csv").read_text()
    assert (tmp_path / "curves.png").stat().st_size > 10_000


def test_a_method_without_a_grid_meets_untuned_rivals():
    found = sj.compare(
        DATA, {"ours": constant(2.0), "siita": "siita", "aircp": "aircp"}, settings=["streaming", "batch"], splits=1
    )
    assert set(found.splits["candidates"]) == {1}
    assert found.splits.filter(method="aircp")["setting"].to_list() == ["batch"]
    assert "No method was tuned" in found.markdown


def test_a_closure_that_has_changed_is_run_again(tmp_path, monkeypatch):
    levels = []

    def edited():
        return constant(levels[-1])

    first, second = (
        levels.append(n) or sj.compare(DATA, {"ours": edited}, splits=1, out=tmp_path).splits for n in (0.0, 2.0)
    )
    assert second["rmse"][0] < 0.6 * first["rmse"][0]
    monkeypatch.setattr(comparing, "runner_for", None)
    assert sj.compare(DATA, {"ours": constant(0.0)}, splits=1, out=tmp_path).splits.equals(first)


def test_the_paired_test_is_the_t_test_with_a_wider_error():
    differences = RANDOM.normal(0.5, 1, 8)
    plain = scipy.stats.ttest_1samp(differences, 0)
    assert paired_test(differences, 1e-12) == pytest.approx(plain.pvalue)
    assert paired_test(differences, 0.2) == pytest.approx(2 * scipy.stats.t.sf(abs(plain.statistic) / 3**0.5, 7))


@pytest.mark.parametrize(("values", "first"), [(1.0 * (VALUES > 2), "log_loss"), (np.ones(len(VALUES)), "ndcg_at_10")])
def test_the_measures_are_the_tasks(values, first):
    once = CELLS[:, 2] == 0
    data = sj.Dataset("toy", ("a", "b"), (20, 10), CELLS[once, :2], values[once], (None,) * 2, (20, 10), (1, 1))
    assert sj.compare(data, ["mean"], splits=1).measures[0] == first


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"methods": [constant()]}, "no name"),
        ({"methods": ["siita"], "grids": {"other": {"l2": [0]}}}, '"other" has a grid'),
        ({"methods": ["siita", constant], "candidates": 6}, "the grid of constant has 1"),
        ({"methods": ["aircp"]}, "cannot serve"),
        ({"methods": ["mean"], "test": np.ones(5)}, "Fold 0"),
    ],
)
def test_bad_arguments_are_named(how, message):
    with pytest.raises(sj.InputError, match=message):
        sj.compare(DATA, **how)


@pytest.fixture
def project(siita, tmp_path, monkeypatch):
    """A user's table, and a method in two files. Returns the flags, the module's name, and a way to edit it."""
    name = f"method_{tmp_path.name}"
    columns = dict(zip("abt", CELLS.T)) | {
        "y": VALUES,
        "f1": FOLDS[0] * 1,
        "f2": FOLDS[1] * 1,
        "at": CELLS[:, 0] // 4 * 10,
    }
    pl.DataFrame(columns).sample(fraction=1, shuffle=True, seed=0).write_csv("rows.csv")
    Path(f"{name}.py").write_text(METHOD.format(name=name))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def edit(shift):
        Path(f"helper_of_{name}.py").write_text(f"SHIFT = {shift}")
        for module in (name, f"helper_of_{name}"):
            sys.modules.pop(module, None)

    edit(0)
    return "--data=rows.csv --modes=a,b,t:step --value=y --test=f1,f2 --steps=at", name, edit


def test_the_commands_take_folds_and_an_order_and_notice_an_edit(siita, project):
    flags, name, edit = project
    for shift in (0, 3):
        edit(shift)
        expected = np.mean([np.sqrt(np.mean((VALUES[fold] - VALUES[~fold].mean() - shift) ** 2)) for fold in FOLDS])
        siita(f"sweep {flags} --method={name}:shifted --grid=by=0.0,50.0 --out=swept")
        siita(f"evaluate {flags} --method={name}:shifted --out=one")
        siita(f"compare {flags} --methods=mean,{name}:shifted --grid=by=0.0,50.0 --measures={name}:worst --out=all")
        swept, one = (json.loads(Path(folder, "results.json").read_text()) for folder in ("swept", "one"))
        compared = pl.read_csv("all/splits.csv").filter(pl.col("method") != "mean")
        np.testing.assert_allclose(
            [swept["final_test_rmse"], one["final_test_rmse"], compared["rmse"].mean()], expected, rtol=1e-4
        )
        assert (len(one["rmse_per_step"]), compared.columns[2]) == (5, "worst")
    assert "must be 1 on the test rows" in siita(f"compare {flags} --methods=mean --test=at --steps=f1", status=1)[1]
