"""How long a user waits: whole commands in floors, a model that grows, and warm learning beside peers."""

import functools
import hashlib
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import polars as pl

import siita_jax as sj
from experiments import report
from experiments.benchmarks import board, peer_methods, peers, tasks
from experiments.benchmarks.harness import ROOT, best_seconds, in_process, run_python
from experiments.extra_data import untimed_movielens_1m

_REPEATS = 3
_QUICK_EFFORT = 0.25
_SMALL_STEP = 256
_FORECAST = "--data=docs/examples/meters.csv --horizon=24 --interval=0.9"
_FLOOR = "import jax, polars; jax.devices()"
_NOTE = f"""\
A floor is the time of `python -c "{_FLOOR}"`. With an empty cache a command compiles all that
it runs. Each command takes turns with its own floor, and each time is the shortest of three."""


def _commands(scratch: Path, quick: bool) -> tuple[list[list[str]], float]:
    data = sj.load_dataset("synthetic" if quick else "ml-100k")
    pl.DataFrame({**dict(zip("uit", data.indices.T)), "y": data.values}).write_csv(scratch / "ratings.csv")
    series = ROOT / "docs/examples/meters.csv" if quick else scratch / "metro.csv"
    if not quick:
        tasks.gaps("hangzhou-metro", "random40").train.pivot("station", index="time").sort("time").write_csv(series)
    fit = f"fit --data={scratch}/ratings.csv --modes=u,i,t:step --value=y --model={scratch}/m --overwrite"
    commands = {
        f"siita fit, {data.name}": fit,
        f"siita fill, {'meters' if quick else 'hangzhou-metro'}": f"fill --data={series} --out={scratch}/filled.csv",
        "siita forecast, as in the README": f"forecast {_FORECAST} --out={scratch}/next.csv --plot={scratch}/next.png",
        "siita evaluate": f"evaluate --out={scratch}/evaluated",
        "siita inspect": f"inspect --model={scratch}/m",
    }
    times = np.zeros((_REPEATS, len(commands), 2, 2))  # The last axis has the floor, and then the command.
    for repeat, number, is_full in np.ndindex(times.shape[:-1]):
        with mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=str(scratch / f"cache-{repeat}-{number}")):
            runs = ("-c", _FLOOR), ("-m", "siita_jax", *list(commands.values())[number].split())
            times[repeat, number, is_full] = [run_python(*arguments)[1] for arguments in runs]
    best = times.min(0)
    rows = [[name, *(f"{s / floor:.2f} ({s:.1f} s)" for floor, s in own)] for name, own in zip(commands, best)]
    floor = float(np.median(best[..., 0]))
    return [*rows, ["the floor", f"1 ({floor:.1f} s)", "–"]], floor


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
        f"In one process without a cache, a first fit of 2,000 rows took {first:.1f} s. While the ids then grew "
        f"thirtyfold, 29 daily updates of as many rows took {sum(updates):.1f} s together, refits included: "
        f"{sum(updates) / first:.1f} times the first fit. They compiled {result['programs']} programs, and the slowest "
        f"took {max(updates):.1f} s."
    )


def _warm(scratch: Path, quick: bool) -> list[list[str]]:
    small, large = [sj.load_dataset()] * 2 if quick else (sj.load_dataset("ml-100k"), untimed_movielens_1m())
    stream, matrix = (peers.stored_split(scratch / f"{n}.npz", data)[0] for n, data in enumerate((small, large)))
    river = peers.measure("river", stream, {"rate": 0.025, "l2": 0.02}, _REPEATS)
    contests = {
        **{
            f"One pass over {small.name} at effort {e:g}; river": (
                peers.measure("bayesian", stream, {"effort": e}, 6),
                river,
            )
            for e in (1.0, _QUICK_EFFORT)
        },
        f"One step of all {large.name} at effort {_QUICK_EFFORT}; cmfrec": (
            peers.measure("bayesian", matrix, {"effort": _QUICK_EFFORT}, 1 + _REPEATS),
            peers.measure("cmfrec", matrix, {"factors": 10, "l2": 12.0, "side": False}, _REPEATS),
        ),
        f"One step of all {large.name}; the same on one core": (
            peers.measure("bayesian", matrix, {}, 1 + _REPEATS),
            peers.measure("bayesian", matrix, {}, 1 + _REPEATS, one_core=True),
        ),
    }
    return [
        [
            name,
            *(f"{r['rmse']:.4f} in {r['fit_seconds']:.2f} s" for r in (ours, other)),
            f"{other['fit_seconds'] / ours['fit_seconds']:.2f}×",
        ]
        for name, (ours, other) in contests.items()
    ]


def _second_core() -> str:
    """A shared machine may not really give two cores at once."""
    blocks = [bytes(2**22)] * 4

    def seconds(threads: int) -> float:
        with ThreadPoolExecutor(threads) as pool:
            return best_seconds(lambda: [len(list(pool.map(hashlib.sha256, blocks))) for _ in range(50)], _REPEATS)

    gain = seconds(1) / seconds(2)
    return f"As a yardstick for the last row, a second thread sped up short jobs of plain hashing by {gain:.2f}×."


def _loops_of_steps(quick: bool) -> list[list[str]]:
    data, learner = sj.load_dataset("synthetic" if quick else "ml-100k"), sj.bayesian_siita()
    order, weeks = np.argsort(data.indices[:, -1], kind="stable"), data.steps("streaming")
    indices, values, weeks = data.indices[order], data.values[order], weeks[order]

    def loop(labels: np.ndarray, side: Any, advance: Any = learner.step) -> tuple[Callable[[], Any], Callable[[], Any]]:
        start = learner.init(jax.random.key(0), data.shape, side)
        steps = [sj.Entries(indices[labels == n], values[labels == n]) for n in range(labels.max() + 1)]
        return (
            lambda: functools.reduce(lambda now, step: advance(now, step, side)[0], steps, start),
            functools.partial(sj.run_stream, learner, start, sj.Stream.from_steps(steps), side),
        )

    river, _ = peer_methods.river(peer_methods.Problem(list(data.shape), indices, values, weeks, []), 0.025, 0.02)
    small = loop(np.arange(len(order)) // _SMALL_STEP, None, jax.jit(learner.step))[0]
    contests = {
        f"{data.name} in jitted steps of {_SMALL_STEP}; river": (small, river),
        f"{data.name} by week, with its features; `run_stream`": loop(weeks, data.side),
    }
    rows = []
    for name, pair in contests.items():
        ours, other = np.transpose([[best_seconds(action, 1) for action in pair] for _ in range(2 * _REPEATS)])
        rows.append(
            [name, f"{ours[0]:.2f}", f"{ours.min():.2f}", f"{other.min():.2f}", f"{other.min() / ours.min():.2f}×"]
        )
    return rows


def _efforts(floor: float, quick: bool) -> list[list[str]]:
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
        figures = f"{usual:.4g} in {slow:.1f} s", f"{slow / floor:.1f}", f"{hasty:.4g} in {fast:.1f} s"
        found.append([row.task.name, row.measure, *figures, f"{fast / slow:.2f}"])
    return found


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    commands, floor = _commands(scratch, quick)
    return [
        "# Waiting",
        _NOTE,
        report.table(["Command", "Floors, empty cache", "Floors, full cache"], commands),
        _growth(),
        "## Effort",
        "A warm `Model.fit` of some tables that take long, with its test score. The check-ins have almost no pattern.",
        report.table(
            ["Data", "Measure", "Effort 1", "Floors", f"Effort {_QUICK_EFFORT}", "Share of the time"],
            _efforts(floor, quick),
        ),
        "## The bare learner",
        "Warm learning by `bayesian_siita`, with its test RMSE on a fifth of the cells. Nobody's conversion of the "
        "data is timed; [the board](board.md) has `Model.fit`, which reads a table too.",
        report.table(["Ours; the other", "Ours", "The other", "Our speed ÷ its"], _warm(scratch, quick)),
        _second_core(),
        "Python loops of `step`, each run twelve times. "
        "A loop [is compiled](../scale.md#compilation) once it has run long enough.",
        report.table(
            ["Ours; the other", "Second run, s", "Best run, s", "The other, s", "Our speed ÷ its"],
            _loops_of_steps(quick),
        ),
    ]
