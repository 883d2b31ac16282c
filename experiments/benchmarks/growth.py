"""How the default's time grows with a table of series or of clicks."""

import functools
from pathlib import Path

import numpy as np
import polars as pl

import siita_jax as sj
from experiments import report
from experiments.benchmarks.harness import best_seconds, in_process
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


def _growth(series: int, steps: int) -> list[list[str]]:
    shapes = [(series, steps), (10 * series, steps), (series, 10 * steps)]
    tables = [generated(rows, length, rows * length * 4 // 5) for rows, length in shapes]
    seconds = [best_seconds(lambda t=table: sj.Model.fit(t, MODES, "value") and None, 1) for table in tables]  # type: ignore[misc]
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


def blocks(scratch: Path, quick: bool) -> list[str]:
    use_compilation_cache()
    clicks = [row for n in (2, 3) for row in _clicks(200 if quick else 4000, ["user", "item", "day:step"][:n])]
    large = [(100, 1000, 10**4)] if quick else [(1250, 10_000, 10**7), (100_000, 10_000, 10**7)]
    return [
        "## Series",
        "Each row is a warm `Model.fit` of generated series, with a fifth of the cells missing.",
        report.table(["Series × steps", "Seconds", "Growth"], _growth(*((20, 100) if quick else (200, 1000)))),
        "The next rows are `siita fit` as a whole process.",
        report.table(["Series × steps", "Entries", "Seconds", "Peak MB"], [_memory(scratch, *size) for size in large]),
        "## Clicks",
        "Each row is a warm `Model.fit` of generated clicks. The cells grow a hundredfold, and the entries tenfold.",
        report.table(["Users × items", "Entries", "Seconds", "Growth"], clicks),
    ]
