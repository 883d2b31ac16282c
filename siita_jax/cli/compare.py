"""`siita compare`."""

from collections.abc import Mapping
from typing import Any

from absl.flags import FlagValues

from siita_jax.backend.devices import is_writer
from siita_jax.cli import arguments, protocols
from siita_jax.cli.runtime import devices_for
from siita_jax.errors import InputError
from siita_jax.evaluation import comparing
from siita_jax.evaluation.models import AUTO
from siita_jax.files import write_json
from siita_jax.learners.recipes import METHODS, constructor_of, takes
from siita_jax.tasks.choosing import DEFAULTS


def _takes(method: str, option: str) -> bool:
    return any(takes(own, option) for own in (DEFAULTS if method == AUTO else [method]))


def by_method(given: Mapping[str, Any], methods: list[str], only_own: bool) -> dict[str, dict[str, Any]]:
    """From METHOD.NAME or NAME to each method's options. A bare name is for all that take it."""
    found: dict[str, dict[str, Any]] = {}
    own = [method for method in methods if method not in (AUTO, *METHODS)] if only_own else []
    for key, value in given.items():
        named, _, name = key.rpartition(".")
        chosen = (
            [m for m in methods if named in (m, m.partition(":")[2])]
            if named
            else [m for m in own or methods if _takes(m, name)]
        )
        if not chosen:
            raise InputError(f'"{key}" names no option of the methods {", ".join(methods)}.')
        for method in chosen:
            found.setdefault(method, {})[name] = value
    return found


def grids(flags: FlagValues) -> dict[str, dict[str, Any]]:
    values = {key: list(map(arguments.literal, texts)) for key, texts in arguments.lists(flags, "grid").items()}
    return by_method(values, flags.methods, only_own=True)


def compare(flags: FlagValues) -> None:
    devices, fixed = devices_for(flags), arguments.pairs(flags, "option")
    try:
        missing = list(map(float, flags.missing))
    except ValueError as error:
        raise InputError(f"--missing takes shares like 0.2: {error}.") from None
    found = comparing.compare(
        data := protocols.dataset(flags, flags.methods),
        flags.methods,
        grids=grids(flags),
        options=by_method({key: arguments.literal(text) for key, text in fixed.items()}, flags.methods, False),
        rank=flags.rank and arguments.literal(flags.rank),
        candidates=flags.candidates,
        settings=protocols.setting(flags, data),
        missing=missing,
        scoring=protocols.scoring(flags),
        horizon=flags.horizon,
        splits=flags.splits,
        seeds=protocols.seeds(flags),
        measures={name.partition(":")[2]: constructor_of(name) for name in flags.measures},
        higher_is_better=flags.higher_is_better,
        pick_by=flags.pick_by,
        out=flags.out,
        resume=flags.resume,
        devices=devices,
    )
    if is_writer():
        write_json(f"{flags.out}/results.json", {"flags": flags.flag_values_dict(), "seed": flags.seed} | found.record)
        print(f"{found.markdown}\nResults are in {flags.out}")
