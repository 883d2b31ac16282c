"""`siita sweep`."""

import itertools
from pathlib import Path
from typing import Any

import jax
import polars as pl
from absl.flags import FlagValues

from siita_jax.backend.devices import is_writer
from siita_jax.cli import arguments, evaluate, protocols
from siita_jax.cli.runtime import devices_for
from siita_jax.errors import InputError, SiitaError
from siita_jax.evaluation import grids
from siita_jax.evaluation.evaluating import evaluated
from siita_jax.evaluation.finished import Finished
from siita_jax.evaluation.scoring import heading
from siita_jax.evaluation.trials import recipe_for
from siita_jax.figures.panels import draw_candidates
from siita_jax.files import write_json
from siita_jax.tables.writing.output import write_table


def _grid(flags: FlagValues) -> dict[str, list[Any]]:
    axes = {"rank": flags.ranks, "step_size": flags.step_sizes, "l2": flags.l2s} | arguments.lists(flags, "grid")
    return {name: list(map(arguments.literal, values)) for name, values in axes.items() if values}


def sweep(flags: FlagValues) -> None:
    devices, out, grid = devices_for(flags, everything=True), Path(flags.out), _grid(flags)
    data = protocols.dataset(flags, [flags.method])
    protocol, *others = protocols.protocols(flags, data, flags.method, protocols.scoring(flags))
    if others:
        raise InputError("A sweep needs one measure. For series, pass --scoring=hidden_runs or --scoring=forecasts.")
    points = [dict(zip(grid, values)) for values in itertools.product(*grid.values())]
    recipes = {recipe_for(protocol, flags.method, arguments.options(flags) | point): point for point in points}
    runs = protocol.runs(protocols.seeds(flags), flags.splits, protocols.USUAL_SPLITS)
    record, finished = protocols.record(flags, data), Finished(out / "finished", flags.resume)
    rows = grids.sweep(protocol, list(recipes), runs, finished, devices)
    if is_writer():
        table = [{name: str(value) for name, value in recipes[row["recipe"]].items()} | row for row in rows]
        table = [{name: value for name, value in row.items() if name != "recipe"} for row in table]
        write_table([pl.DataFrame(table, infer_schema_length=None)], out / "trials.csv")
    if not (ranked := grids.by_recipe(rows)):
        raise SiitaError(f"Every point of the grid diverged; see {out / 'trials.csv'}. Try lower step sizes.")
    pick, figures = next(iter(ranked.items()))
    if grids.is_compiled(protocol, pick):
        summary, tested = {}, "Its test RMSE: mean {mean_test_rmse:.4f}, final {final_test_rmse:.4f}.".format(**figures)
    else:
        found = evaluated(protocol, pick, runs, finished, devices if jax.process_count() > 1 else None)
        summary, tested = found.summary, evaluate.table(found)
    finished.report()
    if not is_writer():
        return
    labels = {own: ", ".join(f"{n}={v}" for n, v in point.items()) or "defaults" for own, point in recipes.items()}
    scores = {label: [own[key] for own in ranked.values()] for label, key in zip(("validation", "test"), figures)}
    measure = heading(next(iter(figures)).removeprefix("validation_"))
    draw_candidates(out / "sweep.png", [labels[own] for own in ranked], scores, measure)
    results = {"pick": dict(pick.options), **figures, **summary, "trials": len(rows), "reused_trials": finished.reused}
    write_json(out / "results.json", results | record)
    shown = {own: f"{score:.4f}" for own, score in zip(ranked, scores["validation"])}
    for recipe in dict.fromkeys([*ranked, *recipes]):
        print(f"{shown.get(recipe, 'diverged'):<10}", labels[recipe])
    print(f"Picked by the validation {measure} above: {labels[pick]}\n{tested}\nResults are in {out}")
