"""`siita evaluate` and `siita backtest`."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from absl.flags import FlagValues

from siita_jax.backend.devices import is_writer
from siita_jax.cli import arguments, protocols
from siita_jax.cli.printing import aligned
from siita_jax.cli.runtime import devices_for, use_compilation_cache
from siita_jax.evaluation import backtesting
from siita_jax.evaluation.evaluating import Evaluation, evaluated
from siita_jax.evaluation.finished import Finished
from siita_jax.evaluation.models import AUTO
from siita_jax.evaluation.references import MEAN
from siita_jax.evaluation.scoring import heading
from siita_jax.evaluation.trials import average, recipe_for
from siita_jax.figures import tracks
from siita_jax.files import write_json
from siita_jax.tables.reading import log
from siita_jax.tables.writing.output import write_table
from siita_jax.tasks.choosing import FOR_SERIES


def _shown(name: str) -> str:
    return "running mean" if name == MEAN else name


def _cell(name: str, scores: list[float | None]) -> str:
    if None in scores:
        return ""
    mean = np.mean(numbers := np.array(scores))
    how = ".1%" if name == "coverage" else ".4f" if 0.01 < abs(mean) < 10 else ".4g"
    return f"{mean:{how}}" + (f" ± {numbers.std(ddof=1):{how}}" if len(scores) > 1 and "rmse" in name else "")


def table(found: Evaluation) -> str:
    names = list(next(iter(found.summary["scores"].values())))
    names = [name for name in names if name != "mean_rmse" or found.protocol.setting != "batch"]
    names = sorted(names, key=lambda name: (name != "mean_rmse", name.startswith("ndcg")))
    rows = [
        [_shown(method), *(_cell(name, [trial["measures"].get(name) for trial in trials]) for name in names)]
        for method, trials in found.trials.items()
    ]
    return aligned([[f"{found.protocol.title} ({found.own[0]['entries']:,} entries)", *map(heading, names)], *rows])


def _write_steps(out: Path, found: Evaluation) -> None:
    from siita_jax.figures.panels import Panel, draw_panels  # Its slow import has run beside the trials.

    protocol, seconds, tables = found.protocol, found.timings["step_seconds"], []
    for number, trial in enumerate(found.own):
        steps = pl.DataFrame(trial["steps"], {"test_entries": int, "rmse": float, "mae": float}, strict=False)
        own = [None] * len(steps) + seconds * (number == 0)  # A prequential curve lacks the first step.
        steps = steps.with_columns(seconds=pl.Series(own[-len(steps) :], dtype=pl.Float64))
        tables.append(steps.with_row_index("step", 1).select(pl.lit(number).alias("split"), pl.all()))
    write_table(tables, out / "steps.csv")
    errors = {_shown(name): average(trials)["rmse_per_step"] for name, trials in found.trials.items()}
    errors = {name: line * (len(tables[0]) if len(line) == 1 else 1) for name, line in errors.items()}
    step, times = (
        "pass" if protocol.setting == "batch" else "time step",
        {next(iter(errors)): np.multiply(1000, seconds)},
    )
    title = f"{protocol.data.name}, {protocol.title}"
    panels = [Panel(title, step, "test RMSE", errors), Panel("Learning time, first split", step, "ms", times)]
    draw_panels(out / "steps.png", panels)


def _results(found: list[Evaluation]) -> dict[str, Any]:
    """Series have two protocols, each under its own name."""
    if len(found) == 1:
        return found[0].summary
    parts = {own.protocol.scoring: own.summary for own in found}
    for part in parts.values():
        part["methods"] = [{"name": name} | scores for name, scores in part.pop("scores").items()]
    return {"horizon": found[0].protocol.run_length, **parts}


def evaluate(flags: FlagValues) -> None:
    devices, out = devices_for(flags), Path(flags.out)
    is_for_a_learner = flags["setting"].present and flags.scoring != "prequential" and not flags.steps
    method = flags.method or (AUTO if arguments.is_file(flags.data) and not is_for_a_learner else "bayesian")
    data = protocols.dataset(flags, [method])
    is_wide = data.source and data.source[1].wide and data.source[1].time is not None
    scoring = (
        "series"
        if is_wide and not (flags.scoring or flags["missing"].present or data.folds)
        else protocols.scoring(flags)
    )
    method = FOR_SERIES if scoring == "series" and not flags.method else method
    record, finished, found = protocols.record(flags, data), Finished(out / "finished", flags.resume), []
    tracks.prepare(out / "steps.png")
    for protocol in protocols.protocols(flags, data, method, scoring):
        runs = protocol.runs(protocols.seeds(flags), flags.splits, protocols.USUAL_SPLITS)
        found.append(
            evaluated(protocol, recipe_for(protocol, method, arguments.options(flags)), runs, finished, devices)
        )
    finished.report()
    if not is_writer():
        return
    write_json(out / "results.json", {"method": method, **_results(found), **record, "reused_trials": finished.reused})
    if not found[-1].protocol.is_ranked:
        _write_steps(out, found[-1])
    shape, timings = " × ".join(map(str, data.shape)), found[0].timings
    print("\n\n".join(map(table, found)))
    print(f"{method} on {data.name} ({shape}), over {len(found[0].own)} split(s).", end=" ")
    print(f"Learning took {timings['fit_seconds']:.2f} s a split, and compiling {timings['compile_seconds']:.1f} s.")
    print(f"Results are in {out}")


def backtest(flags: FlagValues) -> None:
    use_compilation_cache()
    about = arguments.about_the_table(flags)
    for name in backtesting.FILES:
        arguments.refuse_to_replace(str(Path(flags.out, name)), *flags.data, *about["side"].values())
    own: dict[str, Any] = {
        name: flags[name].value for name in ("start", "horizon", "forecasts", "out", "method", "seed")
    }
    options = arguments.options(flags, but=["start"])
    print(
        backtesting.backtest(
            flags.data, flags.modes, flags.value, reading=arguments.reading(flags), **own, **about, **options
        )
    )
    log.info("Wrote %s", flags.out)
