"""`compare`, as a reviewer would check it: the same splits and effort for all, right figures, and nothing stale."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
import scipy

import siita_jax as sj
from siita_jax.evaluation.candidates import CANDIDATES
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
    return sj.running_mean()._replace(
        predict=lambda state, indices, side=None: level + 0.0 * indices[:, 0], predict_std=None
    )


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


def test_nothing_is_reused_unless_asked_for_and_then_it_says_how_much(tmp_path, caplog):
    def run(level, splits=1, **how):
        return sj.compare(DATA, {"ours": lambda: constant(level)}, splits=splits, out=tmp_path, **how).splits["rmse"]

    first, second = run(0.0, splits=2), run(2.0)
    assert second[0] < 0.6 * first[0]
    resumed = run(9.0, splits=2, resume=True)
    assert (resumed[0], resumed[1] > 6) == (second[0], True)  # The first run's second split has gone.
    assert "reused 1 of 2 trials" in caplog.text


def test_each_baselines_grid_holds_its_default_once():
    for name in ("mast", "aircp", "olstec", "tecpsgd", "post"):
        assert (CANDIDATES[name][0], len({str(own) for own in CANDIDATES[name]})) == ({}, 6)


def unsure(std=1.0):
    return constant(2.0)._replace(predict_std=lambda state, indices, side=None: std + 0.0 * indices[:, 0])


@pytest.mark.parametrize("by", ["nll", "crps", "coverage", "Mine"])
def test_any_measure_picks_and_ones_own_may_take_the_std(by):
    own = {"Mine": lambda values, predictions, std: abs(np.log(((values - predictions) / std).std()))}
    grids = {"unsure": {"std": [0.1, 10.0, 1.0]}, "constant": {"level": [0.0, 2.0, 9.0]}}
    rows = sj.compare(DATA, [unsure, constant], grids=grids, measures=own, pick_by=by, splits=1).splits
    assert list(map(json.loads, rows["options"])) == [{"std": 1.0}, {"level": 2.0}]
    assert rows.select("mine", "nll", "crps", "coverage").null_count().row(0) == (1, 1, 1, 1)


def test_a_published_fold_takes_several_seeds_and_the_results_say_what_they_came_from(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    git = "git -c user.name=a -c user.email=a@example.org"
    commands = f"git init -q && {git} commit -q --allow-empty -m first && git rev-parse HEAD"
    commit = subprocess.run(commands, shell=True, capture_output=True, text=True, check=True).stdout.strip()
    found = sj.compare(DATA, ["tecpsgd", "mean"], test=FOLDS[0], seeds=3, candidates=1, settings="streaming", out="a")
    assert found.splits.group_by("method", maintain_order=True).agg(pl.col("rmse").n_unique())["rmse"].to_list() == [
        3,
        1,
    ]
    assert "1 published fold with 3 seeds" in found.markdown
    last = pl.read_csv("a/curves.csv").filter(step=3)
    np.testing.assert_allclose(last["rmse"], found.splits["rmse"], rtol=1e-5)
    sj.compare(dataclasses.replace(DATA, values=VALUES + (CELLS == 0).all(1)), ["mean"], test=FOLDS[0], out="b")
    first, second = (json.loads(Path(folder, "results.json").read_text()) for folder in "ab")
    assert (first["git_commit"], first["versions"]["jax"]) == (commit, jax.__version__)
    assert first["data_sha256"] != second["data_sha256"]


def test_the_paired_test_is_the_t_test_with_a_wider_error():
    differences = RANDOM.normal(0.5, 1, 8)
    plain = scipy.stats.ttest_1samp(differences, 0)
    assert paired_test(differences, 0) == pytest.approx(plain.pvalue)
    assert paired_test(differences, 0.25) == pytest.approx(2 * scipy.stats.t.sf(abs(plain.statistic) / 3**0.5, 7))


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


def test_the_commands_take_folds_and_an_order_and_run_edited_code_afresh(siita, project):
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
