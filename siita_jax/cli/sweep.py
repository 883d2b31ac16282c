"""`siita sweep`."""

import itertools
from pathlib import Path
from typing import Any

import jax
import polars as pl
from absl.flags import FlagValues

from siita_jax.backend.devices import is_writer
from siita_jax.cli import arguments, kind_scores
from siita_jax.cli.runtime import devices_for
from siita_jax.errors import InputError, SiitaError
from siita_jax.evaluation import grids as sweeps
from siita_jax.evaluation.figures import draw_candidates
from siita_jax.evaluation.finished import Ledger
from siita_jax.evaluation.trials import Benchmark
from siita_jax.files import write_json
from siita_jax.learners.recipes import Recipe
from siita_jax.tables.writing.output import write_table


def _grid(flags: FlagValues) -> dict[str, list[Any]]:
    axes = {"rank": flags.ranks, "step_size": flags.step_sizes, "l2": flags.l2s} | arguments.lists(flags, "grid")
    return {name: list(map(arguments.literal, values)) for name, values in axes.items() if values}


def sweep(flags: FlagValues) -> None:
    devices, out, grid = devices_for(flags, everything=True), Path(flags.out), _grid(flags)
    if not all(seed.isdecimal() and int(seed) < 2**32 for seed in flags.seeds or ()):
        raise InputError(f"--seeds must be whole numbers from 0; got {','.join(flags.seeds)}.")
    seeds = list(dict.fromkeys(map(int, flags.seeds or [flags.seed])))
    points = [dict(zip(grid, values)) for values in itertools.product(*grid.values())]
    if flags.method in kind_scores.KIND_OF_METHOD:
        if arguments.has_own_split(flags):
            raise InputError(f"To tune {flags.method} with --test or --steps, use `siita compare` with --grid.")
        return kind_scores.sweep(flags, devices[:1] if jax.process_count() == 1 else devices, points, seeds)
    recipes = {Recipe.of(flags.method, arguments.options(flags) | point): point for point in points}
    benchmark = Benchmark(arguments.dataset(flags), flags.setting, flags.missing)
    rows = sweeps.sweep(
        benchmark, list(recipes), seeds, benchmark.splits(flags.splits), Ledger(out / "finished"), devices
    )
    if not is_writer():
        return

    def label(recipe: Recipe) -> str:
        return ", ".join(f"{name}={value}" for name, value in recipes[recipe].items()) or "defaults"

    ranked = sweeps.by_recipe(rows)
    table = [{name: str(value) for name, value in recipes[row["recipe"]].items()} | row for row in rows]
    write_table(
        [pl.DataFrame([{k: v for k, v in row.items() if k != "recipe"} for row in table], infer_schema_length=None)],
        out / "trials.csv",
    )
    if not ranked:
        raise SiitaError(f"Every point of the grid diverged; see {out / 'trials.csv'}. Try lower step sizes.")
    pick, figures = next(iter(ranked.items()))
    errors = {
        name: [means[key] for means in ranked.values()]
        for name, key in (("validation", "validation_rmse"), ("test", "mean_test_rmse"))
    }
    draw_candidates(out / "sweep.png", list(map(label, ranked)), errors)
    write_json(
        out / "results.json",
        {"pick": dict(pick.options), **figures, "trials": len(rows), **arguments.provenance(flags)},
    )
    for recipe in [*ranked, *(recipe for recipe in recipes if recipe not in ranked)]:
        print(f"{ranked[recipe]['validation_rmse']:<10.4f}" if recipe in ranked else "diverged  ", label(recipe))
    print(f"Picked by the validation RMSE above: {label(pick)}")
    print(
        "Its test RMSE: mean {mean_test_rmse:.4f}, final {final_test_rmse:.4f}.".format(**figures),
        f"Results are in {out}",
    )
