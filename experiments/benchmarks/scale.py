"""How time and memory grow with the entries, the rows and the devices."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl

import siita_jax as sj
from experiments import report
from experiments.benchmarks import growth, sharding
from experiments.benchmarks.harness import best_seconds, in_process
from siita_jax.backend.compilation import Program
from siita_jax.cli.main import dispatch
from siita_jax.datasets.synthetic import planted
from siita_jax.streams.scan import scan_stream

FULL_YELP = (70_000, 15_000, 108)
STEP = 1000


def command(*arguments: str) -> None:
    dispatch(arguments)


def _commands(scratch: Path, counts: tuple[int, int]) -> list[list[Any]]:
    for count in counts:
        data = planted(FULL_YELP, count)
        table = pl.DataFrame({**dict(zip(data.modes, data.indices.T)), "value": data.values})
        table.write_parquet(scratch / f"{count}.parquet")
    table.write_csv(scratch / f"{count}.csv", float_precision=4)
    rows = []
    for method in ("bayesian", "siita"):
        fit = (
            "fit",
            "--modes=user,item,time:step",
            "--value=value",
            f"--method={method}",
            f"--model={scratch}/m",
            "--step_rows=1048576",
            "--overwrite",
        )
        predict = "predict", f"--model={scratch}/m", f"--out={scratch}/predictions.parquet"
        runs = [(fit, counts[0], "parquet"), (fit, counts[1], "parquet"), (predict, counts[1], "parquet")]
        runs += [(fit, counts[1], "csv")] if method == "siita" else []
        in_process(f"{__name__}:command", *fit, f"--data={scratch}/{counts[0]}.parquet")  # Fills the cache.
        results = [
            in_process(f"{__name__}:command", *verb, f"--data={scratch}/{count}.{kind}") for verb, count, kind in runs
        ]
        for (verb, count, kind), result in zip(runs, results):
            ratio = (
                f"{result['process_seconds'] / results[0]['process_seconds']:.1f}×"
                if verb is fit and kind == "parquet"
                else None
            )
            rows.append(
                [
                    method,
                    f"{verb[0]}, {kind}",
                    f"{count:,}",
                    f"{result['process_seconds']:.1f}",
                    ratio,
                    f"{result['peak_mb']:.0f}",
                ]
            )
    return rows


def _step_seconds(rows: int, steps: int) -> float:
    """The time of a stream's second half, which leaves out copying the state in and the first steps' extra sweeps."""
    data, learner = planted((rows // 2, rows // 2, 10), 2 * steps * STEP), sj.bayesian_siita()
    entries = sj.Entries(data.indices, data.values.astype(np.float32))
    stream = sj.Stream.from_labels(entries, np.arange(2 * steps * STEP) // STEP)
    state = learner.init(jax.random.key(0), data.shape)
    scan = Program(lambda state, stream: scan_stream(learner, state, stream, [None] * 3, None)[0])
    whole, half = (best_seconds(functools.partial(scan, state, part), 2) for part in (stream, stream.only(0, steps)))
    return (whole - half) / steps


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    commands = _commands(scratch, (10**4, 10**5) if quick else (10**6, 10**7))
    sizes = (1000, 10_000) if quick else (10_000, 1_000_000)
    small, large = (_step_seconds(rows, 20 if quick else 125) for rows in sizes)
    steps = [
        [f"{rows:,}", f"{1000 * seconds:.1f}", f"{seconds / small:.2f}×"]
        for rows, seconds in zip(sizes, (small, large))
    ]
    return [
        "# Large tables",
        "## Ratings in one pass",
        "Each row is a whole command, with `--step_rows` for a fit. The entries are generated, and come in random "
        f"order. The tensor has the shape of the paper's full YELP, {' × '.join(f'{n:,}' for n in FULL_YELP)}.",
        report.table(["Method", "Command", "Entries", "Seconds", "Growth", "Peak MB"], commands),
        f"The next table times a `bayesian` step of {STEP:,} entries in a compiled stream, as the model grows. The "
        "periodic refits of the priors are averaged in.",
        report.table(["Rows in the model", "ms per step", "Ratio"], steps),
        *growth.blocks(scratch, quick),
        *sharding.blocks(quick),
    ]
