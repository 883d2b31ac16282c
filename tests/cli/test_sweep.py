import json
from pathlib import Path

import polars as pl
import pytest

from siita_jax.evaluation import grids

GRID = "sweep --step_sizes=0.0001,0.00003,50 --l2s=0,1 --seeds=0,3 --splits=2 --out=s"


def test_a_sweep_picks_by_validation_isolates_divergence_and_resumes(siita, monkeypatch):
    execute, executed = grids._at_once, []

    def killed_midway(task, runs, mesh):
        for number, result in enumerate(execute(task, runs, mesh)):
            if number == 10 and not executed:
                executed.append(len(runs))
                raise KeyboardInterrupt
            yield result
        executed.append(len(runs))

    monkeypatch.setattr(grids, "_at_once", killed_midway)
    siita(GRID, status=130)
    assert "reused 10 of 48" in siita(GRID + " --resume")[1]
    assert executed == [48, 38]

    trials, summary = pl.read_csv("s/trials.csv"), json.loads(Path("s/results.json").read_text())
    assert trials["diverged_at"].is_not_null().equals((trials["step_size"] == 50).alias("diverged_at"))
    means = trials.filter(pl.col("step_size") < 1).group_by("step_size", "l2").mean().sort("validation_rmse")
    assert (summary["pick"]["step_size"], summary["pick"]["l2"]) == means.row(0)[:2]
    assert summary["mean_test_rmse"] == pytest.approx(means["mean_test_rmse"][0])

    siita("evaluate --method=siita --step_size=0.0001 --l2=1 --seed=3 --splits=2 --out=e")
    alone = [split["mean_rmse"] for split in json.loads(Path("e/results.json").read_text())["splits"]]
    assert trials.filter(step_size=0.0001, l2=1, seed=3)["mean_test_rmse"].to_list() == pytest.approx(alone, rel=1e-5)

    siita(GRID + " --inner_steps=2 --resume")
    assert executed[-1] == 48
