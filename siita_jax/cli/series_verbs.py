"""The verbs for tables of series, and their side of `siita evaluate`."""

from pathlib import Path
from typing import Any

from absl.flags import FlagValues

from siita_jax.backend.devices import is_writer
from siita_jax.cli import arguments
from siita_jax.cli.flags import WITHOUT_A_MODEL
from siita_jax.cli.printing import aligned
from siita_jax.cli.runtime import devices_for, use_compilation_cache
from siita_jax.errors import InputError
from siita_jax.files import write_json
from siita_jax.model.model import Model
from siita_jax.model.verbs import filling, table_forecast
from siita_jax.model.verbs.evaluation import Table
from siita_jax.tables.modes.naming import open_new
from siita_jax.tables.reading import Reading, log, quietly
from siita_jax.tables.writing.output import check_writable, write_table
from siita_jax.tasks.choosing import FOR_SERIES
from siita_jax.tasks.task import Scores, Test

_USUAL_RUN = 12  # Where the table has no period.


def _fitting(flags: FlagValues) -> dict[str, Any]:
    sides = {"side": arguments.pairs(flags, "side"), "side_columns": arguments.lists(flags, "side_columns")}
    known = {"kind": flags.kind, "bounds": flags.bounds, "holidays": flags.holidays}
    return {**sides, **known, "seed": flags.seed, **arguments.options(flags)}


def fill(flags: FlagValues) -> None:
    use_compilation_cache()
    for output in (flags.out, flags.plot):
        arguments.refuse_to_replace(output, flags.data, *arguments.pairs(flags, "side").values())
    filling.fill(
        flags.data,
        flags.modes,
        flags.value,
        covariates=flags.covariates,
        add_times=flags.add_times,
        max_gap=flags.max_gap,
        mark=flags.mark,
        interval=flags.interval,
        check=flags.check,
        plot=flags.plot,
        out=flags.out or "-",
        reading=arguments.reading(flags),
        **_fitting(flags),
    )


def forecast(flags: FlagValues) -> None:
    use_compilation_cache()
    side = arguments.pairs(flags, "side")
    for output in (flags.out, flags.plot):
        arguments.refuse_to_replace(output, flags.model, flags.data, *side.values())
    check_writable(flags.out)
    asked = {"interval": flags.interval, "plot": flags.plot, "reading": arguments.reading(flags)}
    if flags.model is None:
        if flags.horizon is None or flags.data is None:
            raise InputError("siita forecast needs a --horizon, and a table in --data or a --model.")
        named = {"modes": flags.modes, "value": flags.value, "covariates": flags.covariates}
        table = table_forecast.forecast(flags.data, flags.horizon, **named, **asked, **_fitting(flags))
    elif unused := [flag.name for flag in WITHOUT_A_MODEL if flags[flag.name].present]:
        raise InputError(
            f"--{unused[0]} says how to learn a table, but --model has learned one. Leave one of them out."
        )
    elif flags.horizon is None and flags.data is None:
        raise InputError("siita forecast needs --horizon, a table of planned rows in --data, or both.")
    else:
        table = Model.load(flags.model).forecast(flags.horizon, flags.data, side, **asked)
    write_table([table], flags.out)


def outliers(flags: FlagValues) -> None:
    use_compilation_cache()
    arguments.refuse_to_replace(flags.out, flags.model, flags.data)
    write_table([Model.load(flags.model).outliers(flags.data, flags.k, reading=arguments.reading(flags))], flags.out)


def _table(title: str, readings: int, scores: Scores) -> str:
    rows = [[f"{title} ({readings:,} readings)", "RMSE", "MAE", "90% intervals cover", "MASE"]]
    formats = {"rmse": ".4g", "mae": ".4g", "coverage": ".1%", "mase": ".3f"}
    for name, own in scores.items():
        rows.append(
            [name, *("" if own[measure] is None else format(own[measure], how) for measure, how in formats.items())]
        )
    return aligned(rows)


def evaluate(flags: FlagValues) -> None:
    devices, how = devices_for(flags), Reading.of(arguments.reading(flags))
    shaped = open_new(flags.data, flags.modes, flags.value, how, flags.covariates)
    if shaped.schema.time is None:
        raise InputError('--scoring=series needs a mode marked as a time, like "date:day".')
    if flags.horizon is not None and flags.horizon < 1:
        raise InputError(f"--horizon must be at least 1; got {flags.horizon}.")
    with quietly():
        table = Table.read(shaped, FOR_SERIES)
    times, periods = table.task.schema.modes[shaped.schema.time].periods, table.task.axes.cycles
    usual = int((times > times.max() - periods[0]).sum()) if periods else _USUAL_RUN
    horizon = flags.horizon or max(min(usual, len(times) // 8), 1)
    options = {"method": flags.method if flags["method"].present else FOR_SERIES, "devices": devices, **_fitting(flags)}
    log.info("Hiding runs of %d times, and then forecasting as many…", horizon)
    with quietly():
        found = {
            name: table.scores(Test(is_latest, seed=(flags.seed, 0), horizon=horizon), **options)
            for name, is_latest in (("hidden runs", False), ("forecasts", True))
        }
    found = {name: (readings, scores) for name, (readings, scores) in found.items() if readings}
    if is_writer():
        results = {
            name.replace(" ", "_"): {"readings": readings, "methods": [{"name": m} | own for m, own in scores.items()]}
            for name, (readings, scores) in found.items()
        }
        Path(flags.out).mkdir(parents=True, exist_ok=True)
        write_json(Path(flags.out) / "results.json", {"horizon": horizon, **results, **arguments.provenance(flags)})
        print("\n\n".join(_table(f"{name} of {horizon}", *scores) for name, scores in found.items()))
        print(f"Results are in {flags.out}")
