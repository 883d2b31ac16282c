"""How much of a planted tensor must be seen for it to be recovered, for orders 2 to 5."""

import functools
import importlib.util
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl
import threadpoolctl

import siita_jax as sj
from experiments import report
from experiments.benchmarks import rivals, tasks
from experiments.benchmarks.harness import timed
from experiments.benchmarks.streams import Planted
from experiments.benchmarks.tasks import Task
from siita_jax.algebra.alternating import values_at
from siita_jax.cli.runtime import use_compilation_cache
from siita_jax.figures.panels import Panel, draw_panels
from siita_jax.tables.reading import log, quietly

_RANK = 4
_SHAPES = ((100, 100), (30, 30, 30), (14, 14, 14, 14), (8, 8, 8, 8, 8))
_PER_PARAMETER = (1.5, 3, 5, 8)
_LARGE = (
    ((20_000, 5000), 8, 10**6),
    ((2000, 1500, 100), 8, 10**6),
    ((5000, 4000, 300), 8, 10**6),
    ((500, 400, 300), 6, 300_000),
    ((500, 400, 100, 50), 6, 10**6),
)
_SEEDS, _PENALTIES = (0, 1, 2), (4.0, 15.0, 40.0)
_ALS_RANK, _ALS_SWEEPS = 12, 80
_NOTE = f"""\
How much of a tensor must be seen before it can be completed? Each tensor here has rank {_RANK}, standard normal
factors and noise of 0.1. So an RMSE near 0.1 on the unseen cells means that it was recovered. Each figure is one fit.

TensorLy's CP takes the better of ranks {_RANK} and 10 on a validation part. Plain ALS is ridge CP at rank {_ALS_RANK},
with {_ALS_SWEEPS} sweeps from one random start. Its penalty starts at 4, and falls by 7% a sweep, down to 0.3."""


def default(task: Task) -> np.ndarray:
    return sj.Model.fit(task.train, task.modes, task.value).predict(task.test)["prediction"].to_numpy()


def plain_als(task: Task) -> np.ndarray:
    (known, asked), values = (rows[task.ids].to_numpy().T for rows in (task.train, task.test)), task.train["value"]
    random = np.random.default_rng(0)
    factors = [random.normal(size=(rows + 1, _ALS_RANK)) for rows in np.hstack([known, asked]).max(1)]
    for sweep in range(_ALS_SWEEPS):
        for mode, factor in enumerate(factors):
            others = np.prod([f[index] for n, (f, index) in enumerate(zip(factors, known)) if n != mode], 0)
            for row in range(len(factor)):
                own = others[is_own := known[mode] == row]
                ridge = max(4 * 0.93**sweep, 0.3) * np.eye(_ALS_RANK)
                factor[row] = np.linalg.solve(own.T @ own + ridge, own.T @ values.to_numpy()[is_own])
    return np.prod([factor[index] for factor, index in zip(factors, asked)], 0).sum(1)


def _fitted(train: Planted, test: Planted, seed: int) -> tuple[float, float]:
    """The default's error, and its seconds."""
    modes = list("abcd"[: len(train.shape)])
    table = pl.DataFrame({**dict(zip(modes, train.indices.T)), "value": train.values})
    with quietly():
        model, seconds = timed(lambda: sj.Model.fit(table, modes, "value", seed=seed))
    return test.error(model.predict(dict(zip(modes, test.indices.T)))["prediction"]), seconds


def _als_seconds(train: Planted, test: Planted, penalty: float, seed: int, goal: float) -> float:
    """Until its test error reaches the `goal`, with its sorting and without the scoring."""
    from experiments.benchmarks.compiled_als import sweeps

    seconds, found = 0.0, sweeps(train.indices, train.values, penalty, seed)
    with threadpoolctl.threadpool_limits(1):
        for _ in range(_ALS_SWEEPS):
            factors, taken = timed(found.__next__)
            seconds += taken
            if test.error(values_at(factors, test.indices)) < goal:
                return seconds
    return math.inf


def _at_size(quick: bool) -> list[str]:
    rows, race = [], ""
    for shape, rank, count in [((200, 150, 100), 5, 100_000)] if quick else _LARGE:
        train, test = Planted.of(shape, rank, count + 10_000).split()
        errors, seconds = np.transpose([_fitted(train, test, seed) for seed in (0, *_SEEDS)][1:])
        rows.append(
            [" × ".join(map(str, shape)), rank, f"{count:,}", f"{errors.max():.3f}", f"{np.median(seconds):.2f}"]
        )
        if len(shape) == 3 and not race and importlib.util.find_spec("numba"):
            times = [
                [_als_seconds(train, test, p, s, 1.02 * errors.max()) for s in (0, *_SEEDS)][1:] for p in _PENALTIES
            ]
            als = np.median(times, 1).min()
            race = (
                f"On {rows[-1][0]}, ALS at rank 12 in numba, on one thread, comes within 2% of that error in "
                f"{als:.2f} s. It starts at random, with the best of {len(_PENALTIES)} penalties, and is told when to "
                f"stop. The default takes {np.median(seconds) / als:.1f} times as long, with its reading, its check "
                "and its error bars."
            )
    header = ["Shape", "Rank", "Entries", "Worst RMSE", "Warm fit, s"]
    note = "This is the default on larger tensors of the same kind. Each time is the median over three seeds."
    return ["## Large tensors", note, report.table(header, rows), *filter(None, [race])]


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    use_compilation_cache()
    methods: dict[str, Callable[[Task], np.ndarray]] = {
        "default": default,
        "TensorLy's CP": functools.partial(rivals.plain_cp, ranks=(_RANK, 10), iterations=300),
        "plain ALS": plain_als,
        "the mean": rivals.mean,
    }
    rows, panels = [], []
    for shape in _SHAPES[: 2 if quick else None]:
        shares = [count * _RANK * sum(shape) / math.prod(shape) for count in _PER_PARAMETER]
        errors: dict[str, list[float]] = {name: [] for name in methods}
        for share in shares:
            task = tasks.thin(shape, _RANK, share, most=3000)
            log.info("%s", task.name)
            for name, method in methods.items():
                with quietly():
                    errors[name].append(float(np.sqrt(np.mean((method(task) - task.test["value"].to_numpy()) ** 2))))
            rows.append([" × ".join(map(str, shape)), f"{share:.1%}", *(f"{own[-1]:.3f}" for own in errors.values())])
        panels.append(Panel(rows[-1][0], "per cent of cells seen", "RMSE", errors, [100 * s for s in shares], log=True))
    out.mkdir(parents=True, exist_ok=True)
    draw_panels(out / "recovery.png", panels)
    picture = "![The error against the share of cells seen](recovery.png)"
    return [
        "# Recovering planted tensors",
        _NOTE,
        picture,
        report.table(["Shape", "Seen", *methods], rows),
        *_at_size(quick),
    ]
