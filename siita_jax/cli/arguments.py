"""From flags to the values that the library takes."""

import importlib.metadata
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl.flags import FlagValues

from siita_jax.cli.flags import LEARNER_OPTIONS, READING
from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.from_table import table_dataset
from siita_jax.datasets.public import NAMES, load_dataset
from siita_jax.errors import InputError
from siita_jax.tables.modes.naming import open_new
from siita_jax.tables.reading import Reading


def pairs(flags: FlagValues, name: str) -> dict[str, str]:
    """The KEY=VALUE pairs of a repeated flag."""
    found: dict[str, str] = {}
    for text in flags[name].value or ():
        key, equals, value = text.partition("=")
        if not (key and equals and value) or key in found:
            raise InputError(f"--{name}={text} should look like --{name}=NAME=VALUE, with each name given once.")
        found[key] = value
    return found


def lists(flags: FlagValues, name: str) -> dict[str, Sequence[str]]:
    return {key: value.split(",") for key, value in pairs(flags, name).items()}


def literal(text: str) -> Any:
    """A whole number, a real one, a truth value, a rank like 10x10x2, or else the text."""
    if (parts := text.replace("x", ",").split(","))[1:] and all(part.strip().isdecimal() for part in parts):
        return tuple(map(int, parts))
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def options(flags: FlagValues, but: Sequence[str] = ()) -> dict[str, Any]:
    """The learner's, `but` for the names that mean something else to this verb."""
    given = {
        flag.name: flags[flag.name].value for flag in LEARNER_OPTIONS if flag.name in flags and flag.name not in but
    }
    given |= pairs(flags, "option")
    return {name: literal(v) if isinstance(v, str) else v for name, v in given.items() if v is not None}


def reading(flags: FlagValues) -> dict[str, Any]:
    return {flag.name: flags[flag.name].value for flag in READING}


def refuse_to_replace(output: str | None, *inputs: str | None) -> None:
    for path in filter(None, inputs):
        if output and Path(output).resolve() == Path(path).expanduser().resolve():
            raise InputError(f"{output} is also an input; choose another name to write to.")


def is_file(name: str) -> bool:
    """Or a folder, a pattern or standard input, rather than the name of a data set."""
    return name not in NAMES and (name == "-" or Path(name).expanduser().exists() or bool(set("*?[") & set(name)))


def has_own_split(flags: FlagValues) -> bool:
    return bool(flags.test or flags.steps)


def file_dataset(flags: FlagValues, name: str, methods: Sequence[str], may_lack_value: bool = False) -> Dataset:
    """With side matrices that suit these methods."""
    if not is_file(name):
        raise InputError(f"--data={name} is neither a file nor one of {', '.join(NAMES)}.")
    marks, how = [*flags.test, *filter(None, [flags.steps])], Reading(**reading(flags))
    shaped = open_new(name, flags.modes, flags.value, how, marks, may_lack_value=may_lack_value)
    return table_dataset(shaped, pairs(flags, "side"), lists(flags, "side_columns"), methods, flags.test, flags.steps)


def dataset(flags: FlagValues, methods: Sequence[str] = ()) -> Dataset:
    """For these methods, or else for `--method`."""
    if flags.data not in NAMES:
        data = file_dataset(flags, flags.data, methods or [flags.method], may_lack_value=bool(methods))
    elif flags.modes or flags.value or flags.side or has_own_split(flags):
        raise InputError(f"--modes, --value, --side, --test and --steps describe a file; {flags.data} has its own.")
    else:
        data = load_dataset(flags.data, flags.data_dir)
    return data if flags.features is None else data.with_features([m for m in flags.features if m != "none"])


def provenance(flags: FlagValues) -> dict[str, Any]:
    packages = "siita-jax", "jax", "jaxlib", "optax", "numpy", "scipy"
    versions = {"python": platform.python_version()} | {name: importlib.metadata.version(name) for name in packages}
    return {"flags": flags.flag_values_dict(), "seed": flags.seed, "versions": versions}
