"""statsforecast's forecasters. Its pins may clash with ours, so this file is also a script for another interpreter,
which `SIITA_STATSFORECAST_PYTHON` names."""

import os
import pickle
import subprocess
import sys
from typing import Any

import numpy as np


def forecast(task: Any, method: str) -> Any:
    from experiments.benchmarks import rivals

    ids = task.ids[:-1]
    past = task.train.sort("time").group_by(ids).agg("value")
    asked = task.test.with_row_index().sort("time").group_by(ids).agg("index").join(past, on=ids)
    job = method, rivals.season(task), asked["value"].to_list(), asked["index"].list.len().to_list()
    python = os.environ.get("SIITA_STATSFORECAST_PYTHON", sys.executable)
    found = subprocess.run([python, "-P", __file__], input=pickle.dumps(job), stdout=subprocess.PIPE, check=True).stdout
    return (
        asked.select("index")
        .explode("index")
        .with_columns(found=np.array(pickle.loads(found)))
        .sort("index")["found"]
        .to_numpy()
    )


def _one(method: str, season: int, values: list[float], horizon: int) -> list[float]:

    from statsforecast import models

    return list(
        getattr(models, method)(season_length=season).forecast(np.array(values, float), horizon)["mean"].tolist()
    )


if __name__ == "__main__":
    import functools
    import multiprocessing

    name, length, series, horizons = pickle.load(sys.stdin.buffer)
    with multiprocessing.Pool(len(os.sched_getaffinity(0))) as pool:
        parts = pool.starmap(functools.partial(_one, name, length), zip(series, horizons), 16)
    pickle.dump([value for part in parts for value in part], sys.stdout.buffer)
