"""From a command line to a verb's flag values, or to its help."""

import logging
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from siita_jax.cli.flags import VERBS, Flag, Verb
from siita_jax.errors import InputError


def overview() -> str:
    verbs = [f"  {name:<11}{verb.summary}" for name, verb in VERBS.items()]
    more = "`siita help VERB` gives an example and the flags, and `siita --version` the version."
    return "\n".join(["Usage: siita VERB [--flag=value ...]", "", *verbs, "", more])


def _explained(flag: Flag, is_required: bool) -> str:
    has_default = flag.default or str(flag.default) == "0"
    return f"  --{flag.name:<20}{flag.help}" + (
        " (required)" if is_required else f" [{flag.default}]" * bool(has_default)
    )


def usage(command: str, verb: Verb) -> str:
    lines = [f"{command} {verb.example}", "", verb.summary]
    for title, group in verb.groups.items():
        lines += ["", f"{title}:", *(_explained(flag, flag.name in verb.required) for flag in group)]
    return "\n".join([*lines, "", "Defaults are in [brackets]. --flagfile=FILE reads flags from a file."])


def _typed_values(name: str, arguments: Sequence[str]) -> list[str]:
    """The values that a flag is given on the command line itself."""
    parts = [(*argument.partition("="), following) for argument, following in zip(arguments, [*arguments[1:], ""])]
    return [
        value if equals else following for flag, equals, value, following in parts if flag in (f"--{name}", f"-{name}")
    ]


def parse(command: str, verb: Verb, arguments: Sequence[str]) -> flags.FlagValues:
    """Print the help and exit if it is asked for."""
    values = flags.FlagValues()
    for group in verb.groups.values():
        for flag in group:
            flag.define(flag.name, flag.default, flag.help, flag_values=values)
    if {"--help", "-h", "--helpfull"} & set(arguments):
        print(values.get_help(include_special_flags=False) if "--helpfull" in arguments else usage(command, verb))
        raise SystemExit(0)
    try:
        stray = values([command, *arguments])[1:]
    except flags.Error as error:
        raise InputError(f"{error} (see `{command} --help`)") from None
    typed = _typed_values("data", arguments)
    if typed and isinstance(values["data"], flags.MultiFlag):  # The command line overrides a flag file.
        values["data"].value = typed
    elif len(typed) > 1:
        logging.getLogger("siita_jax").warning("Only the last --data is read. A pattern or a folder can name several.")
    for name in {"model", "out", "plot"} & set(values):
        if (path := values[name].value) and path.startswith("~"):
            values[name].value = str(Path(path).expanduser())
    if stray:
        raise InputError(f'"{stray[0]}" is not a flag; write --name=value.')
    if missing := [f"--{name}" for name in verb.required if values[name].value is None]:
        raise InputError(f"{command} needs {' and '.join(missing)}.")
    for name, lowest in {"splits": 1, "seed": 0, "devices": 1, "processes": 1, "process": 0}.items():
        number = values[name].value if name in values else None
        if number is not None and not lowest <= number < 2**32:
            raise InputError(f"--{name} must be at least {lowest}, and below 2³²; got {number}.")
    return values
