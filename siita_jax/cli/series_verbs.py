"""The verbs for tables of series."""

from typing import Any

from absl.flags import FlagValues

from siita_jax.cli import arguments
from siita_jax.cli.flags import WITHOUT_A_MODEL
from siita_jax.cli.runtime import use_compilation_cache
from siita_jax.errors import InputError
from siita_jax.model.model import Model
from siita_jax.model.verbs import filling, table_forecast
from siita_jax.tables.writing.output import check_writable, write_table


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
