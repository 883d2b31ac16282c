"""The default's speed on series and on clicks: beside peers, per update, and as the table grows."""

import copy
import functools
import importlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import siita_jax as sj
from experiments import report
from experiments.benchmarks import boosting, rankers
from experiments.benchmarks.harness import best_seconds, in_process
from experiments.benchmarks.tasks import baskets, gaps
from siita_jax.cli.runtime import use_compilation_cache

MODES = ["series", "time:step"]


def generated(series: int, steps: int, entries: int) -> pl.DataFrame:
    """Random cells of series that share a period of 24 and a random walk."""
    random = np.random.default_rng(0)
    row, step = np.divmod(random.choice(series * steps, entries, replace=False), steps)
    shift, loading, walk = (
        random.uniform(0, 3, series),
        random.normal(size=series),
        random.normal(0, 0.1, steps).cumsum(),
    )
    value = np.sin(np.pi * step / 12 + shift[row]) + loading[row] * walk[step] + random.normal(0, 0.2, entries)
    return pl.DataFrame({"series": row, "time": step, "value": value})


def _rivals(train: pl.DataFrame, modes: list[str], value: str) -> dict[str, Any]:
    design = boosting.around(train, train, modes, value)
    rivals = {"LightGBM's fit, features ready": lambda: boosting.trained(design)}
    if reference := os.environ.get("SIITA_DENSE_REFERENCE"):
        module, name = reference.split(":")
        rows, steps = (np.unique(train[mode.split(":")[0]].to_numpy(), return_inverse=True)[1] for mode in modes)
        matrix = np.full((rows.max() + 1, steps.max() + 1), np.nan)
        matrix[rows, steps] = train[value]
        fit = getattr(importlib.import_module(module), name)
        rivals["a dense NumPy fit of the model"] = lambda: fit(matrix, (108, 756)) and None
    return rivals


def _on_the_metro() -> list[list[str]]:
    task = gaps("hangzhou-metro", "random40")
    train, modes, value = task.train, task.modes, str(task.value)
    is_last_hour = pl.col("time").dt.truncate("1h") == pl.col("time").max().dt.truncate("1h")
    before, hour = sj.Model.fit(train.filter(~is_last_hour), modes, value), train.filter(is_last_hour)
    actions = {
        "`Model.fit`": lambda: sj.Model.fit(train, modes, value) and None,
        "`update` with an hour": lambda: copy.copy(before).update(hour) and None,
        **_rivals(train, modes, value),
    }
    seconds = {name: best_seconds(action, 4) for name, action in actions.items()}
    return [[name, f"{s:.3f}", f"{s / seconds['`Model.fit`']:.2f}×"] for name, s in seconds.items()]


def _on_groceries() -> list[list[str]]:
    task = baskets(False)
    fit = functools.partial(sj.Model.fit, task.train, task.modes)
    model, households = fit(), task.train.select("household").unique()
    actions = {
        "`Model.fit`, with its check": fit,
        "`recommend`, ten for every household": lambda: model.recommend("product", households, 10),
        "five settings of `implicit`'s ALS": lambda: rankers.every_als(task),
    }
    seconds = {name: best_seconds(lambda a=action: (a(), None)[1], 1) for name, action in actions.items()}  # type: ignore[misc]
    return [[name, f"{s:.2f}", f"{s / next(iter(seconds.values())):.2f}×"] for name, s in seconds.items()]


def _growth(series: int, steps: int) -> list[list[str]]:
    shapes = [(series, steps), (10 * series, steps), (series, 10 * steps)]
    tables = [generated(rows, length, rows * length * 4 // 5) for rows, length in shapes]
    seconds = [best_seconds(lambda t=table: sj.Model.fit(t, MODES, "value") and None, 2) for table in tables]  # type: ignore[misc]
    return [[f"{n:,} × {m:,}", f"{s:.2f}", f"{s / seconds[0]:.1f}×"] for (n, m), s in zip(shapes, seconds)]


def _clicks(users: int, modes: list[str]) -> list[list[str]]:
    """Each user has 20 items, from one of ten groups; there are half as many items as users."""
    random, seconds = np.random.default_rng(0), []
    for count in (users, 10 * users):
        user = np.arange(count).repeat(20)
        item = (random.random(len(user)) ** 3 * (count // 20)).astype(int) * 10 + user % 10
        table = dict(zip(("user", "item", "day")[: len(modes)], (user, item, random.integers(0, 100, len(user)))))
        fit = functools.partial(sj.Model.fit, table, modes)
        seconds.append(best_seconds(lambda f=fit: f() and None, 1))  # type: ignore[misc]
    return [
        [
            f"{n:,} × {n // 2:,}" + ", over 100 days" * (len(modes) > 2),
            f"{20 * n:,}",
            f"{s:.1f}",
            f"{s / seconds[0]:.1f}×",
        ]
        for n, s in zip((users, 10 * users), seconds)
    ]


def _memory(scratch: Path, series: int, steps: int, entries: int) -> list[str]:
    generated(series, steps, entries).write_parquet(scratch / "large.parquet")
    flags = f"--data={scratch}/large.parquet", f"--modes={','.join(MODES)}", "--value=value", f"--model={scratch}/m"
    result = in_process("experiments.benchmarks.scale:command", "fit", *flags, "--overwrite")
    return [f"{series:,} × {steps:,}", f"{entries:,}", f"{result['process_seconds']:.0f}", f"{result['peak_mb']:.0f}"]


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    use_compilation_cache()
    header = ["Work", "Seconds", "÷ the fit"]
    real = (
        []
        if quick
        else ["Warm, on hangzhou-metro with 40% of its cells hidden:", report.table(header, _on_the_metro())]
    )
    real += [] if quick else ["Warm, on a year of groceries:", report.table(header, _on_groceries())]
    clicks = [row for n in (2, 3) for row in _clicks(200 if quick else 4000, ["user", "item", "day:step"][:n])]
    large = [(100, 1000, 10**4)] if quick else [(1250, 10_000, 10**7), (100_000, 10_000, 10**7)]
    return [
        "# Speed on series and clicks",
        *real,
        "A warm `Model.fit` of generated series, with a fifth of the cells missing:",
        report.table(["Series × steps", "Seconds", "Growth"], _growth(*((20, 100) if quick else (200, 1000)))),
        "A warm `Model.fit` of generated clicks, with its choice of settings; the cells grow a hundredfold:",
        report.table(["Users × items", "Entries", "Seconds", "Growth"], clicks),
        "`siita fit` as a whole process, on generated series:",
        report.table(["Series × steps", "Entries", "Seconds", "Peak MB"], [_memory(scratch, *size) for size in large]),
    ]
