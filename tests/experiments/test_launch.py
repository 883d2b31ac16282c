import dataclasses
import re

import numpy as np
import polars as pl
import pytest

import launch
from experiments.grid import Cell, Grid
from experiments.tuning import CANDIDATES
from siita_jax.algebra.purity import purities, top_rows
from siita_jax.evaluation import trials
from siita_jax.evaluation.finished import Finished

OWN = "tests.experiments.own_method"


def test_a_quick_run_writes_its_report_and_resumes(tmp_path, monkeypatch):
    for name in ("mast", "aircp"):  # The streaming baselines show that a grid is tried.
        monkeypatch.setitem(CANDIDATES, name, [{"iterations": 5}])
    methods = f"--methods={OWN}:last_mean,{OWN}:exploding"
    arguments = ["--experiment=all", "--quick", f"--out={tmp_path}", methods]
    launch.launch(arguments)
    report = (tmp_path / "report.md").read_text()
    assert report.count("\n## ") == len(launch.EXPERIMENTS)
    assert len(re.findall(r"\| \d\.\d{3} \| diverged in 2 ", report)) == report.count("diverged") == 3
    assert all((tmp_path / name).stat().st_size > 10_000 for name in re.findall(r"\((\w+\.png)\)", report))

    assert "last_mean (1 of 6 candidates)" in report
    assert set(pl.read_csv(tmp_path / "splits.csv").filter(method="post")["split"]) == {0, 1}

    cells = []
    monkeypatch.setattr(trials, "trial", lambda *cell: cells.append(cell) or {"diverged_at": 1})
    launch.launch([*arguments, "--resume"])
    assert (cells, (tmp_path / "report.md").read_text()) == ([], report)
    grid = Grid(
        tmp_path, ("synthetic",), (0.2,), (3,), splits=2, quick=True, finished=Finished(tmp_path / "cells", resume=True)
    )
    for changed in (grid, dataclasses.replace(grid, splits=3), dataclasses.replace(grid, seed=1)):
        changed.run(Cell("synthetic", 0.2, 3), "streaming", "siita")
    assert len(cells) == 1 + 6 + 2  # A third split; and for another seed, the candidates and both splits.


def test_a_file_takes_the_place_of_a_data_set(tmp_path):
    cells = np.argwhere(np.ones((8, 8, 4)))
    pl.DataFrame({**dict(zip("abt", cells.T)), "y": cells.sum(1) / 3}).write_csv(tmp_path / "rows.csv")
    columns = [f"--data={tmp_path / 'rows.csv'}", "--modes=a,b,t:step", "--value=y"]
    launch.launch(["--experiment=own_rows", "--quick", f"--out={tmp_path}", *columns])
    assert set(pl.read_csv(tmp_path / "splits.csv")["data"]) == {"rows.csv"}
    assert (tmp_path / "report.md").read_text().count("\n## ") == 1


@pytest.mark.parametrize("choice", [["--experiment=sweep"], ["--experiment", "sweep"]])
def test_a_sweep_gets_the_other_flags(monkeypatch, choice):
    commands = []
    monkeypatch.setattr(launch.cli, "dispatch", commands.append)
    launch.launch(["--l2s=0,1", *choice, "--splits=2"])
    assert commands == [["sweep", "--l2s=0,1", "--splits=2"]]


def test_purity_by_hand():
    clusters = top_rows(np.array([[5, 0], [5, 1], [5, 2], [1, 3]]), 2)
    assert clusters.tolist() == [[0, 1], [3, 2]]
    shares, commonest = purities(clusters, np.array([[0.5, 0.5, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]]))
    assert (shares.tolist(), commonest.tolist()) == ([1, 0.5], [1, 0])
