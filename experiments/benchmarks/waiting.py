"""How long a user waits: whole commands, a model that grows, and what a lower effort saves."""

import copy
import functools
import os
import time
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import polars as pl

import siita_jax as sj
from experiments import report
from experiments.benchmarks import board, tasks
from experiments.benchmarks.harness import ROOT, best_seconds, in_process, run_python, timed
from siita_jax.cli.runtime import use_compilation_cache
from siita_jax.tables.reading import quietly

_REPEATS = 2
_QUICK_EFFORT = 0.25
_FORECAST = "--data=docs/examples/meters.csv --horizon=24 --interval=0.9"
_IMPORT = "import jax, polars; jax.devices()"
_NOTE = f"""\
Each command is a new process. With an empty cache, it compiles all that it runs. With a full cache, it only traces its
programs. Each time is the shorter of two runs.

The figure in brackets is a multiple of the time to start Python and import the libraries, which is measured in turn
with each command: `python -c "{_IMPORT}"`."""


def _commands(scratch: Path, quick: bool) -> list[list[str]]:
    data = sj.load_dataset("synthetic" if quick else "ml-100k")
    ratings = pl.DataFrame({**dict(zip("uit", data.indices.T)), "y": data.values}).sort("t")
    for name, rows in {"ratings": ratings[:-2000], "first": ratings[-2000:-1000], "later": ratings[-1000:]}.items():
        rows.write_csv(scratch / f"{name}.csv")
    series = ROOT / "docs/examples/meters.csv" if quick else scratch / "metro.csv"
    if not quick:
        tasks.gaps("hangzhou-metro", "random40").train.pivot("station", index="time").sort("time").write_csv(series)
    model = f"--model={scratch}/m"
    commands = {
        f"fit, {data.name}": f"fit {model} --data={scratch}/ratings.csv --modes=u,i,t:step --value=y --overwrite",
        "the first update, 1,000 rows": f"update {model} --data={scratch}/first.csv",
        "a later update, 1,000 rows": f"update {model} --data={scratch}/later.csv",
        "inspect": f"inspect {model}",
        f"fill, {'meters' if quick else 'hangzhou-metro'}": f"fill --data={series} --out={scratch}/filled.csv",
        "forecast, as in the README": f"forecast {_FORECAST} --out={scratch}/next.csv --plot={scratch}/next.png",
        "evaluate": f"evaluate --out={scratch}/evaluated",
    }
    times = np.zeros((_REPEATS, 2, len(commands), 2))  # The last axis has the imports, and then the command.
    for repeat, is_full, number in np.ndindex(times.shape[:-1]):
        with mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=str(scratch / f"cache-{repeat}-{number}")):
            runs = ("-c", _IMPORT), ("-m", "siita_jax", *list(commands.values())[number].split())
            times[repeat, is_full, number] = [run_python(*arguments)[1] for arguments in runs]
    best = times.min(0).swapaxes(0, 1)
    return [[name, *(f"{s:.1f} s ({s / start:.1f})" for start, s in own)] for name, own in zip(commands, best)]


def growing() -> dict[str, Any]:
    """Day d has 2,000 ratings by 1,000·d users of 300·d items."""
    seconds: list[float] = []
    random, programs = np.random.default_rng(0), []
    users, items = random.normal(size=(30_000, 2)), random.normal(size=(9_000, 2))
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: programs.append(len(seconds)) if event.endswith("backend_compile_duration") else None
    )
    for day in range(1, 31):
        user, item = random.integers(0, 1000 * day, 2000), random.integers(0, 300 * day, 2000)
        table = {"user": user, "item": item, "y": (users[user] * items[item]).sum(1) + random.normal(0, 0.3, 2000)}
        began = time.perf_counter()
        if day == 1:
            model = sj.Model.fit(table, ["user", "item"], "y")
        else:
            model.update(table)
        seconds.append(time.perf_counter() - began)
    return {"seconds": seconds, "programs": sum(day > 0 for day in programs)}


def _growth() -> str:
    with mock.patch.dict(os.environ, JAX_ENABLE_COMPILATION_CACHE="false"):
        result = in_process("experiments.benchmarks.waiting:growing")
    first, *updates = result["seconds"]
    return (
        f"In one process without a cache, a first fit of 2,000 rows took {first:.1f} s. Then 29 daily updates of as "
        f"many rows made the ids grow thirtyfold. They took {sum(updates):.1f} s together, refits included, and "
        f"compiled {result['programs']} programs. The slowest took {max(updates):.1f} s."
    )


def _after_a_fit() -> str:
    metro, baskets = tasks.gaps("hangzhou-metro", "random40"), tasks.baskets(False)
    is_last = pl.col("time").dt.truncate("1h") == pl.col("time").max().dt.truncate("1h")
    of_series = functools.partial(sj.Model.fit, metro.train.filter(~is_last), metro.modes, metro.value)
    of_clicks = functools.partial(sj.Model.fit, baskets.train, baskets.modes)
    series, clicks, households = of_series(), of_clicks(), baskets.train.select("household").unique()
    update = best_seconds(lambda: copy.copy(series).update(metro.train.filter(is_last))) / best_seconds(of_series, 2)
    recommend = best_seconds(lambda: clicks.recommend("product", households, 10), 2) / timed(of_clicks)[1]
    return (
        f"On the metro's series, an update with an hour of readings takes {update:.0%} of the fit's time. On a year of "
        f"groceries, recommending ten products to every household takes {recommend:.0%} of the fit's time."
    )


def _efforts(quick: bool) -> list[list[str]]:
    rows = [board.Row(tasks.planted(), "RMSE")]
    if not quick:
        of_numbers = (
            tasks.small("check_ins", list("abc"), "value", "test"),
            tasks.small("access", ["user", "action", "resource"], "value", "test"),
            tasks.large_ratings()[1],
            tasks.affinities("new_targets"),
            tasks.promotions(),
        )
        rows = [*(rows[0]._replace(task=task) for task in of_numbers), board.Row(tasks.baskets(False), "NDCG@10")]
    found = []
    for row in rows:
        (usual, slow), (hasty, fast) = (board.warm_fit(row, effort=effort) for effort in (1.0, _QUICK_EFFORT))
        found.append([row.task.name, row.measure, f"{hasty / usual - 1:+.1%}", f"{fast / slow:.0%}"])
    return found


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    commands = report.table(["Command", "Empty cache", "Full cache"], _commands(scratch, quick))
    growth = _growth()
    use_compilation_cache()
    with quietly():
        after_a_fit = [] if quick else [_after_a_fit()]
    return [
        "# How long you wait",
        "## Commands",
        _NOTE,
        commands,
        "## Updates and recommendations",
        growth,
        *after_a_fit,
        "## A lower effort",
        f"This is what `effort={_QUICK_EFFORT}` does to a warm fit of some slow tables, beside the default effort. "
        "A higher RMSE is worse, and a higher NDCG is better. [The board](board.md) has the default's own figures.",
        report.table(["Data", "Measure", "Change in the score", "Share of the time"], _efforts(quick)),
    ]
