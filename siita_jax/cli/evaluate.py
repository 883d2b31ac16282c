"""`siita evaluate`."""

import shutil
from pathlib import Path
from typing import Any

import polars as pl
from absl.flags import FlagValues
from tqdm import tqdm

from siita_jax.backend.devices import is_writer
from siita_jax.cli import arguments, kind_scores, series_verbs
from siita_jax.cli.printing import aligned
from siita_jax.cli.runtime import devices_for
from siita_jax.errors import DivergenceError, InputError
from siita_jax.evaluation import tracks
from siita_jax.evaluation.finished import Ledger
from siita_jax.evaluation.runner import average, runner_for
from siita_jax.evaluation.trials import Benchmark
from siita_jax.files import write_json
from siita_jax.learners.recipes import Recipe
from siita_jax.tables.reading import log
from siita_jax.tables.writing.output import write_table


def _table(methods: dict[str, dict[str, Any]], splits: int) -> str:
    rows = [["", "mean RMSE", "final RMSE", "MAE", "90% intervals cover"]]
    for name, figures in methods.items():
        errors = [
            f"{figures[key]:.4f}" + f" ± {figures[f'{key}_std']:.4f}" * (splits > 1)
            for key in ("mean_test_rmse", "final_test_rmse")
        ]
        coverage = "" if figures["coverage_90"] is None else f"{figures['coverage_90']:.1%}"
        rows.append([name, *errors, f"{figures['final_test_mae']:.4f}", coverage])
    return aligned(rows)


def _write(out: Path, flags: FlagValues, results: dict[str, Any], trials: list[dict[str, Any]]) -> None:
    from siita_jax.evaluation.figures import Panel, draw_panels  # Its slow import has run beside the trials.

    write_json(out / "results.json", results)
    tables = []
    for number, trial in enumerate(trials):
        table = pl.DataFrame(trial["steps"], dict.fromkeys(("test_entries", "rmse", "mae", "coverage"), pl.Float64))
        seconds = pl.Series(results["step_seconds"] if number == 0 else [], dtype=pl.Float64)
        table = table.with_columns(
            pl.col("test_entries").cast(pl.Int64), seconds=seconds.extend_constant(None, table.height)[: table.height]
        )
        tables.append(table.with_row_index("step", 1).select(pl.lit(number).alias("split"), pl.all()))
    write_table(tables, out / "steps.csv")
    step, mean = "pass" if flags.setting == "batch" else "time step", results["running_mean"]["rmse_per_step"]
    errors = {
        flags.method: results["rmse_per_step"],
        "running mean": mean * (len(results["rmse_per_step"]) // len(mean)),
    }
    times = {flags.method: [1000 * seconds for seconds in results["step_seconds"]]}
    title = f"{results['data']}, {flags.setting}"
    draw_panels(
        out / "steps.png",
        [Panel(title, step, "test RMSE", errors), Panel("Learning time, first split", step, "ms", times)],
    )


def evaluate(flags: FlagValues) -> None:
    if flags.scoring not in ("held_out", "prequential", "series", "latest"):
        raise InputError(f"--scoring must be held_out, prequential, series or latest; got {flags.scoring}.")
    is_plain = flags.scoring in ("held_out", "prequential") and flags.method not in (
        "auto",
        *kind_scores.KIND_OF_METHOD,
    )
    is_plain &= not (flags.covariates or flags.horizon or flags.holidays or flags.bounds or flags.kind or flags.weight)
    if arguments.has_own_split(flags) and not (is_plain and flags.value):
        raise InputError(
            "--test and --steps serve one learner on plain values. For other measures, use `siita compare`."
        )
    if flags.scoring == "latest":
        return kind_scores.evaluate(flags)
    is_file = arguments.is_file(flags.data)
    lacks_value = (
        is_file
        and flags.value is None
        and not {".tns", ".npy", ".npz", ".mat"} & set(Path(flags.data.lower()).suffixes)
    )
    is_wide = lacks_value and len(flags.modes or ()) < 2
    if flags.scoring == "series" or is_wide or flags.covariates or flags.horizon or flags.holidays or flags.bounds:
        return series_verbs.evaluate(flags)
    if lacks_value or flags.kind or flags.weight or flags.method in ("auto", *kind_scores.KIND_OF_METHOD):
        if not is_file and (flags.kind or flags.weight or flags.method == "auto"):
            raise InputError(f"--kind, --weight and --method={flags.method} need a file in --data; got {flags.data}.")
        return kind_scores.evaluate(flags)
    if any(":" in mode for mode in flags.modes or ()):
        log.info("This scores single entries. For gaps and forecasts in series, pass --scoring=series.")
    devices, out = devices_for(flags), Path(flags.out)
    recipe = Recipe.of(flags.method, arguments.options(flags))
    recipe.check_serves(flags.setting)
    benchmark = Benchmark(arguments.dataset(flags), flags.setting, flags.missing, flags.scoring == "prequential")
    runner, reference, ledger = (
        runner_for(benchmark, recipe, devices),
        runner_for(benchmark, Recipe("mean")),
        Ledger(out / ".finished"),
    )
    out.mkdir(parents=True, exist_ok=True)

    tracks.prepare(out / "steps.png")
    first = benchmark.split(flags.seed, 0)
    log.info("Compiling %s, unless it is cached…", flags.method)
    compile_seconds = runner.compile_seconds(first)
    trials: list[dict[str, Any]] = []
    references: list[dict[str, Any]] = []
    for number in tqdm(
        range(benchmark.splits(flags.splits)),
        desc=f"{flags.method} on {benchmark.dataset.name}",
        unit="split",
        disable=not is_writer(),
    ):
        split = benchmark.split(flags.seed, number) if number else first
        trials.append(ledger.remember(recipe, (benchmark.identity, flags.seed, number), runner.trial, split))
        references.append(reference.trial(split))
        for learned, name in ((trials[-1], recipe), (references[-1], Recipe("mean"))):
            if learned["diverged_at"]:
                raise DivergenceError(learned["diverged_at"], None, name.build().advice)
    results = {
        "data": benchmark.dataset.name,
        **average(trials),
        **runner.timings(first),
        "compile_seconds": compile_seconds,
        "running_mean": average(references),
        "splits": [{name: value for name, value in trial.items() if name != "steps"} for trial in trials],
        **arguments.provenance(flags),
    }
    can_read_again = is_file and flags.data != "-" and not Path(flags.data).is_fifo()
    if can_read_again and flags.scoring == "held_out" and not (flags["method"].present or flags.test):
        results |= kind_scores.scores(flags, devices, unless_real=True)
    if is_writer():
        _write(out, flags, results, trials)
        shutil.rmtree(out / ".finished", ignore_errors=True)
        shape = " × ".join(map(str, benchmark.dataset.shape))
        print(f"{benchmark.dataset.name} ({shape}), {flags.setting}, {flags.scoring} scoring, {len(trials)} split(s)")
        print(_table({flags.method: results, "running mean": results["running_mean"]}, len(trials)))
        print(f"Learning took {results['fit_seconds']:.2f} s a split, and compiling {compile_seconds:.1f} s.")
        if "scores" in results:
            print(f"The default, as `siita fit` learns it:\n{kind_scores.table(results)}")
        print(f"Results are in {out}")
