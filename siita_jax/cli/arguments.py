"""From flags to the values that the library takes."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from absl.flags import FlagValues

from siita_jax.cli.flags import LEARNER_OPTIONS, READING
from siita_jax.datasets.public import NAMES
from siita_jax.errors import InputError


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


def about_the_table(flags: FlagValues) -> dict[str, Any]:
    """Those arguments of `Model.fit` that describe the table, as far as this verb has them."""
    names = "covariates", "kind", "weight", "bounds", "holidays", "users", "items"
    sides = {"side": pairs(flags, "side"), "side_columns": lists(flags, "side_columns")}
    return {name: flags[name].value for name in names if name in flags} | sides


def refuse_unused(flags: FlagValues, names: Iterable[str], reason: str) -> None:
    for name in names:
        if name in flags and flags[name].present:
            raise InputError(f"--{name} cannot be used {reason}.")
