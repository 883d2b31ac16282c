"""From flags to a data set and the protocols to test it under. A flag that would have no effect is refused."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from absl.flags import FlagValues

from siita_jax.cli import arguments
from siita_jax.cli.flags import ABOUT_THE_VALUES, COLUMNS, OWN_SPLIT, READING
from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.from_table import table_dataset
from siita_jax.datasets.public import NAMES, load_dataset
from siita_jax.errors import InputError
from siita_jax.evaluation.protocol import Protocol, scorings
from siita_jax.evaluation.provenance import data_digest, provenance
from siita_jax.evaluation.trials import is_model
from siita_jax.tables.reading import Reading, log

_KIND_OF_METHOD = {"logistic": "binary", "implicit": "implicit"}
USUAL_SPLITS = 3


def file_dataset(flags: FlagValues, name: str, methods: Sequence[str]) -> Dataset:
    """With side matrices that suit these methods."""
    if not arguments.is_file(name):
        raise InputError(f"--data={name} is neither a file nor one of {', '.join(NAMES)}.")
    about, how = arguments.about_the_table(flags), Reading(**arguments.reading(flags))
    about["kind"] = about.get("kind") or (_KIND_OF_METHOD.get(methods[0]) if len(methods) == 1 else None)
    return table_dataset(name, flags.modes, flags.value, how, methods, flags.test, flags.steps, **about)


def _named_dataset(flags: FlagValues, methods: Sequence[str]) -> Dataset:
    of_files = (flag.name for flag in (*COLUMNS, *ABOUT_THE_VALUES, *OWN_SPLIT, *READING))
    arguments.refuse_unused(flags, of_files, f"with {flags.data}, since it describes a file")
    data = load_dataset(flags.data, flags.data_dir)
    if list(methods) == ["logistic"]:
        log.info("For this method, a value counts as a yes if it is above the mean.")
        return dataclasses.replace(data, values=1.0 * (data.values > data.values.mean()))
    return dataclasses.replace(data, values=np.ones(len(data.values))) if list(methods) == ["implicit"] else data


def dataset(flags: FlagValues, methods: Sequence[str]) -> Dataset:
    if flags.data in NAMES:
        data = _named_dataset(flags, methods)
    else:
        arguments.refuse_unused(flags, ["data_dir"], "with a file")
        data = file_dataset(flags, flags.data, methods)
    if data.folds or flags.scoring not in (None, "held_out", "latest"):
        arguments.refuse_unused(flags, ["missing"], "here: only random splits and --scoring=latest hold out a share")
    if np.all(np.equal(flags.setting, "batch")):
        arguments.refuse_unused(flags, ["steps"], "in the batch setting, where all entries come at once")
    return data if flags.features is None else data.with_features([m for m in flags.features if m != "none"])


def scoring(flags: FlagValues) -> str:
    return flags.scoring or ("held_out" if flags.horizon is None else "series")


def setting(flags: FlagValues, data: Dataset) -> Any:
    """By default, a table with a time is predicted and then learned in the order of that time."""
    is_in_time = flags.scoring == "prequential" and data.source and data.source[1].time is not None
    return "streaming" if is_in_time and not flags["setting"].present else flags.setting


def protocols(flags: FlagValues, data: Dataset, method: str, scoring: str) -> list[Protocol]:
    """For one method. A `Model` learns all the training rows at once, unless they are to come in steps."""
    found = [
        Protocol(data, setting(flags, data), own, flags.missing, flags.horizon, flags.k) for own in scorings(scoring)
    ]
    if not found[0].is_ranked:
        arguments.refuse_unused(flags, ["k"], "here: it is for rankings of events")
    if not is_model(found[0], method) or found[0].scoring == "prequential" or data.arrival is not None:
        return found
    if flags.setting != "batch":
        reason = (
            f"here: {method} learns all the training rows at once, unless you pass --steps or --scoring=prequential"
        )
        arguments.refuse_unused(flags, ["setting"], reason)
    return [dataclasses.replace(own, setting="batch") for own in found]


def seeds(flags: FlagValues) -> list[int]:
    if not all(seed.isdecimal() and int(seed) < 2**32 for seed in flags.seeds or ()):
        raise InputError(f"--seeds must be whole numbers from 0; got {','.join(flags.seeds)}.")
    if flags.seeds:
        arguments.refuse_unused(flags, ["seed"], "beside --seeds")
    return list(dict.fromkeys(map(int, flags.seeds or [flags.seed])))


def record(flags: FlagValues, data: Dataset) -> dict[str, Any]:
    return {"data": data.name, "flags": flags.flag_values_dict(), "seed": flags.seed} | provenance(data_digest(data))
