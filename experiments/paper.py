"""Running a choice of the paper's experiments into one report."""

import functools
import importlib
from collections.abc import Sequence
from pathlib import Path

import polars as pl
from absl.flags import FlagValues

from experiments import report
from experiments.benchmarks.harness import measured_by
from experiments.grid import Grid
from siita_jax.cli import compare, protocols
from siita_jax.cli.runtime import use_compilation_cache
from siita_jax.errors import InputError
from siita_jax.evaluation.finished import Finished
from siita_jax.files import atomic_write, write_json
from siita_jax.learners.recipes import Recipe
from siita_jax.tables.writing.output import write_table


def _grid(flags: FlagValues) -> Grid:
    data, missing, ranks, splits = (
        (["synthetic"], [0.2], [3], 2) if flags.quick else (["ml-100k", "yelp"], [0.2, 0.5, 0.8], [3, 5, 10], 10)
    )
    for method in flags.methods:
        if method == "auto":
            raise InputError("The report needs an error after each step, which auto lacks. Use `siita compare`.")
        Recipe.of(method)
    try:
        numbers = tuple(map(float, flags.missing or missing)), tuple(map(int, flags.ranks or ranks))
    except ValueError as error:
        raise InputError(f"--missing takes shares like 0.2, and --ranks whole numbers: {error}.") from None
    return Grid(
        Path(flags.out),
        tuple(flags.data or data),
        *numbers,
        flags.splits or splits,
        flags.seed,
        tuple(flags.methods),
        flags.quick,
        flags.data_dir,
        functools.cache(lambda name: protocols.file_dataset(flags, name, ["siita"])),
        compare.grids(flags),
        finished=Finished(Path(flags.out) / "cells", flags.resume),
    )


def run(names: Sequence[str], flags: FlagValues) -> None:
    use_compilation_cache()
    grid = _grid(flags)
    sections = [importlib.import_module(f"experiments.{name}").run(grid) for name in names]
    introduction = f"""\
This report reruns the experiments of Nimishakavi, Mishra, Gupta and Talukdar (2018), beside their published figures.

- Each figure is the test RMSE, averaged over the time steps and over {grid.splits} splits with seed {grid.seed}.
- A *case* is one data set, share of missing entries and rank.
- In each case, SIITA and each baseline try six settings. The one with the lowest validation error runs on every split.
- `bayesian` runs with its defaults, whatever the rank of the case.
- All methods are offered the paper's side information.
- In the batch setting, a curve's last point is the model that is kept. It goes on from the best pass.
- `post` is newer than the paper. As published it has no offsets, so it does badly where rows have few entries.
- Times are for learning alone with the picked setting, after compiling. Each is one run, so ratios near 1 are ties.
- The plots of time leave out a step that was too quick to measure.

The first table counts the cases in which each of the paper's claims held."""
    command = f"python launch.py --experiment={','.join(flags.experiment or ['all'])} --splits={grid.splits}"
    closing = measured_by(command + " --quick" * flags.quick)
    grid.finished.report()
    write_json(grid.out / "results.json", {"flags": flags.flag_values_dict(), "data": grid.records})
    if grid.rows:
        write_table(
            [pl.concat(grid.curves, how="diagonal_relaxed").unique(maintain_order=True)], grid.out / "curves.csv"
        )
        write_table([pl.concat(grid.rows, how="diagonal_relaxed").unique(maintain_order=True)], grid.out / "splits.csv")
    with atomic_write(grid.out / "report.md") as file:
        file.write(f"{report.document(introduction, sections)}\n{closing}\n".encode())
    print(f"The report is {grid.out / 'report.md'}")
