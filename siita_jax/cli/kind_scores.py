"""`siita evaluate` by the scores that suit a table's kind."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from absl.flags import FlagValues

from siita_jax.backend.devices import is_writer
from siita_jax.cli import arguments
from siita_jax.cli.printing import aligned
from siita_jax.cli.runtime import devices_for
from siita_jax.errors import InputError
from siita_jax.files import write_json
from siita_jax.model.planning import with_knowledge
from siita_jax.model.verbs.evaluation import Table
from siita_jax.tables.modes.naming import open_new
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tables.reading import Reading, quietly
from siita_jax.tables.writing.output import write_table
from siita_jax.tasks.task import Scores, Test

_USUAL: dict[str, Any] = {
    "k": 10,
    "kind": None,
    "weight": None,
    "scoring": "held_out",
}  # `siita sweep` lacks these flags.
KIND_OF_METHOD = {"logistic": "binary", "implicit": "implicit"}


def _of_data_set(flags: FlagValues, kind: str) -> tuple[Shaped, dict[str, Any]]:
    """Its entries as clicks, or its values as "above the mean or not"; and its side matrices."""
    data = arguments.dataset(flags)
    table = dict(zip(data.modes, data.indices.T)) | {"value": kind == "implicit" or data.values > data.values.mean()}
    modes = [*data.modes[:2], *(f"{mode}:step" for mode in data.modes[2:])]
    side = {mode: matrix for mode, matrix in zip(data.modes, data.side) if matrix is not None}
    return open_new(table, modes, "value", Reading(time_numbers="periods"), kind=kind), {"side": side}


def scorer(flags: FlagValues, devices: Any) -> tuple[str, Callable[..., Scores]]:
    """The table's kind, and a function from seeds and options to each method's mean scores over the splits."""
    given = _USUAL | flags.flag_values_dict()
    k, kind, weight, is_latest = given["k"], given["kind"], given["weight"], given["scoring"] == "latest"
    if k < 1 or not 0 < flags.missing < 1:
        raise InputError(f"--k must be at least 1, and --missing between 0 and 1; got {k} and {flags.missing}.")
    kind, how = kind or KIND_OF_METHOD.get(flags.method), Reading.of(arguments.reading(flags))
    with quietly():
        if arguments.is_file(flags.data):
            shaped = open_new(flags.data, flags.modes, flags.value, how, kind=kind, weight=weight, may_lack_value=True)
            sides = {"side": arguments.pairs(flags, "side"), "side_columns": arguments.lists(flags, "side_columns")}
        else:
            shaped, sides = _of_data_set(flags, kind or "implicit")
        table = Table.read(shaped.with_schema(with_knowledge(shaped.schema, None, None, (flags.users, flags.items))))
    kind, schema = table.task.kind.name, table.task.schema
    if is_latest and (kind != "implicit" or schema.time is None or len(schema.modes) != 3):
        raise InputError("--scoring=latest needs events with a user, an item and a time, and --kind=implicit.")
    method = flags.method if flags["method"].present else "auto"
    shared = {"method": method, "kind": kind, "devices": devices, **sides, **arguments.options(flags)}

    def mean_scores(seeds: Sequence[int], **options: Any) -> Scores:
        tests = [
            Test(is_latest, flags.missing, (seed, n), k=k)
            for seed in seeds
            for n in range(1 if is_latest else flags.splits)
        ]
        with quietly():
            splits = [table.scores(test, **shared | options)[1] for test in tests]
        return {m: {name: float(np.mean([s[m][name] for s in splits])) for name in own} for m, own in splits[0].items()}

    return kind, mean_scores


def scores(flags: FlagValues, devices: Any, unless_real: bool) -> dict[str, Any]:
    kind, mean_scores = scorer(flags, devices)
    return {} if kind == "real" and unless_real else {"kind": kind, "scores": mean_scores([flags.seed])}


def table(results: dict[str, Any]) -> str:
    names = [name.replace("_", " ") for name in results["scores"]["siita"]]
    rows = [[method, *(f"{score:.4g}" for score in own.values())] for method, own in results["scores"].items()]
    return aligned([[f"kind: {results['kind']}", *names], *rows])


def sweep(flags: FlagValues, devices: Any, points: list[dict[str, Any]], seeds: Sequence[int]) -> None:
    """The learners of events take turns through `Model.fit`, since squared errors cannot judge them."""
    kind, mean_scores = scorer(flags, devices)
    measure, sign = ("log_loss", 1) if kind == "binary" else ("ndcg_at_10", -1)
    found = [mean_scores(seeds, validation=True, **point)["siita"][measure] for point in points]
    ranked = sorted(zip(found, points), key=lambda pair: sign * pair[0])
    results = {"kind": kind, "pick": ranked[0][1], "scores": mean_scores(seeds, **ranked[0][1])}
    if is_writer():
        rows = [{name: str(value) for name, value in p.items()} | {f"validation_{measure}": s} for s, p in ranked]
        write_table([pl.DataFrame(rows)], Path(flags.out) / "trials.csv")
        write_json(Path(flags.out) / "results.json", results | arguments.provenance(flags))
        lines = [[*map(str, point.values()), f"{score:.4f}"] for score, point in ranked]
        print(aligned([list(rows[0]), *lines]))
        print(f"On the test rows, the first of these scores:\n{table(results)}\nResults are in {flags.out}")


def evaluate(flags: FlagValues) -> None:
    results = scores(flags, devices_for(flags), unless_real=False)
    if is_writer():
        Path(flags.out).mkdir(parents=True, exist_ok=True)
        write_json(Path(flags.out) / "results.json", results | arguments.provenance(flags))
        print(f"{table(results)}\nResults are in {flags.out}")
