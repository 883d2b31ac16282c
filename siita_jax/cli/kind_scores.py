"""`siita evaluate` by the scores that suit a table's kind."""

from pathlib import Path
from typing import Any

import numpy as np
from absl.flags import FlagValues

from siita_jax.cli import arguments
from siita_jax.cli.printing import aligned
from siita_jax.cli.runtime import devices_for
from siita_jax.errors import InputError
from siita_jax.files import write_json
from siita_jax.model import scoring
from siita_jax.streams.mesh import is_writer
from siita_jax.tables.cells.sources import steady
from siita_jax.tables.modes.naming import new_schema
from siita_jax.tables.reading import Reading, quietly


def scores(flags: FlagValues, devices: Any, unless_real: bool) -> dict[str, Any]:
    """The `kind` and, by method, the mean `scores` over the splits."""
    if flags.k < 1 or not 0 < flags.missing < 1:
        raise InputError(f"--k must be at least 1, and --missing between 0 and 1; got {flags.k} and {flags.missing}.")
    how, about = Reading.of(arguments.reading(flags)), {"kind": flags.kind, "weight": flags.weight}
    with quietly():
        source = steady(flags.data)
        schema = new_schema(source, flags.modes, flags.value, how, **about, may_lack_value=True)
        kind, schema, records = scoring.read(source, schema, how)
        if kind == "real" and unless_real:
            return {}
        options = {
            "side": arguments.pairs(flags, "side"),
            "side_columns": arguments.lists(flags, "side_columns"),
            "method": flags.method if flags["method"].present else "auto",
            "devices": devices,
            **arguments.options(flags),
        }
        splits = [
            scoring.held_out(kind, schema, records, flags.missing, flags.k, (flags.seed, number), **options)
            for number in range(flags.splits)
        ]
    means = {m: {name: float(np.mean([s[m][name] for s in splits])) for name in own} for m, own in splits[0].items()}
    return {"kind": kind, "scores": means}


def table(results: dict[str, Any]) -> str:
    names = [name.replace("_", " ") for name in results["scores"]["siita"]]
    rows = [[method, *(f"{score:.4g}" for score in own.values())] for method, own in results["scores"].items()]
    return aligned([[f"kind: {results['kind']}", *names], *rows])


def evaluate(flags: FlagValues) -> None:
    results = scores(flags, devices_for(flags), unless_real=False)
    if is_writer():
        Path(flags.out).mkdir(parents=True, exist_ok=True)
        write_json(Path(flags.out) / "results.json", results | arguments.provenance(flags))
        print(f"{table(results)}\nResults are in {flags.out}")
