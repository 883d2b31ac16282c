"""The verbs that work on a model file."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl
from absl.flags import FlagValues

from siita_jax.backend.devices import is_writer, wait_for_all
from siita_jax.cli import arguments
from siita_jax.cli.runtime import devices_for, use_compilation_cache
from siita_jax.errors import InputError
from siita_jax.model.file.archive import checkpoint_of, locked
from siita_jax.model.model import Model
from siita_jax.tables.reading import log
from siita_jax.tables.writing.output import check_writable, write_table


@contextlib.contextmanager
def _learning(flags: FlagValues) -> Iterator[dict[str, Any]]:
    """Hold the model's lock from reading it to saving it; yields what `fit` and `update` both take."""
    devices, checkpoint = devices_for(flags), checkpoint_of(flags.model)
    with locked(Path(flags.model)) if is_writer() else contextlib.nullcontext():
        wait_for_all()
        yield {
            "reading": arguments.reading(flags),
            "devices": devices,
            "checkpoint": checkpoint,
            "checkpoint_seconds": flags.checkpoint_seconds,
        }


def fit(flags: FlagValues) -> None:
    arguments.refuse_to_replace(flags.model, *flags.data, *arguments.pairs(flags, "side").values())
    with _learning(flags) as shared:
        if Path(flags.model).exists() and not flags.overwrite:
            raise InputError(f"{flags.model} exists. Pass --overwrite to replace it, or use `siita update`.")
        model = Model.fit(
            flags.data,
            flags.modes,
            flags.value,
            **arguments.about_the_table(flags),
            method=flags.method,
            seed=flags.seed,
            setting=flags.setting,
            step_rows=flags.step_rows,
            **shared,
            **arguments.options(flags),
        )
        if is_writer():
            model.save(flags.model, overwrite=True)


def update(flags: FlagValues) -> None:
    if not flags.data and not flags.side:
        raise InputError("siita update needs --data, --side or both.")
    with _learning(flags) as shared:
        model = Model.load(flags.model).update(
            flags.data,
            arguments.pairs(flags, "side"),
            force=flags.force,
            replace=flags.replace,
            strict=flags.strict,
            append=flags.append,
            **shared,
        )
        if is_writer():
            model.save(flags.model)


def predict(flags: FlagValues) -> None:
    use_compilation_cache()
    side = arguments.pairs(flags, "side")
    arguments.refuse_to_replace(flags.out, flags.model, flags.data, *side.values())
    Model.load(flags.model).predict(
        flags.data,
        side,
        clip=flags.clip,
        interval=flags.interval,
        out=flags.out or "-",
        reading=arguments.reading(flags),
    )


def _drawing(flags: FlagValues) -> dict[str, Any]:
    use_compilation_cache()
    side = arguments.pairs(flags, "side")
    arguments.refuse_to_replace(flags.out, flags.model, flags.data, *side.values())
    check_writable(flags.out)
    return {"n": flags.n, "noise": flags.noise, "seed": flags.seed, "side": side, "reading": arguments.reading(flags)}


def sample(flags: FlagValues) -> None:
    how = _drawing(flags)
    found = Model.load(flags.model).sample(flags.data, **how)
    draws = pl.DataFrame(found.T, [f"draw_{n + 1}" for n in range(len(found))], orient="row")
    write_table([draws.with_row_index("row", 1)], flags.out)


def totals(flags: FlagValues) -> None:
    how = _drawing(flags) | {"interval": flags.interval, "above": flags.above}
    write_table([Model.load(flags.model).totals(flags.data, flags.by, **how)], flags.out)


def trajectory(flags: FlagValues) -> None:
    use_compilation_cache()
    arguments.refuse_to_replace(flags.out, flags.model)
    arguments.refuse_to_replace(flags.plot, flags.model)
    write_table([Model.load(flags.model).trajectory(flags.mode, flags.id, plot=flags.plot)], flags.out)


def recommend(flags: FlagValues) -> None:
    use_compilation_cache()
    side, given = (
        arguments.pairs(flags, "side"),
        {mode: [id_] for mode, id_ in arguments.pairs(flags, "given").items()},
    )
    if bool(given) == bool(flags.data):
        raise InputError("siita recommend needs either --given=MODE=ID or a table of queries in --data.")
    arguments.refuse_to_replace(flags.out, flags.model, flags.data, flags.exclude, *side.values())
    best = Model.load(flags.model).recommend(
        flags.along,
        flags.data or given,
        flags.k,
        exclude=flags.exclude,
        without=flags.without,
        new_only=flags.new_only,
        side=side,
        clip=flags.clip,
        reading=arguments.reading(flags),
    )
    write_table([best], flags.out)


def similar(flags: FlagValues) -> None:
    use_compilation_cache()
    arguments.refuse_to_replace(flags.out, flags.model)
    write_table([Model.load(flags.model).similar(flags.mode, flags.id, flags.k)], flags.out)


def forget(flags: FlagValues) -> None:
    use_compilation_cache()
    if [flags.mode is None, flags.id is None] != [flags.data is not None] * 2:
        raise InputError("siita forget needs either --mode and --id, or a table of cells in --data.")
    with locked(Path(flags.model)):
        model, reading = Model.load(flags.model), arguments.reading(flags)
        model = model.forget_cells(flags.data, reading=reading) if flags.data else model.forget(flags.mode, flags.id)
        model.save(flags.model)


def clusters(flags: FlagValues) -> None:
    use_compilation_cache()
    arguments.refuse_to_replace(flags.out, flags.model)
    table = Model.load(flags.model).clusters(flags.mode, flags.top, flags.category)
    write_table([table], flags.out)
    if flags.category:
        log.info("Average purity: %.3f", table[:, -1].mean())
