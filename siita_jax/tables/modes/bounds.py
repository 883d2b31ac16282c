"""The lowest and the highest value that a user allows, for all series or for those with a given id."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from siita_jax.errors import InputError
from siita_jax.tables.modes.schema import Bound, Schema


def _bound(name: str | None, given: Any) -> Bound:
    try:
        ends = given.split(":") if isinstance(given, str) else given
        low, high = (None if end is None or end == "" or np.isinf(float(end)) else float(end) for end in ends)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (-np.inf if low is None else low) <= (np.inf if high is None else high):
        raise InputError(f"Bounds are a lowest and a highest value, like 0:100, 0: or humidity=0:100; got {given!r}.")
    return name or "", low, high


def parsed(given: Any) -> tuple[Bound, ...]:
    """From a pair, a mapping of ids to pairs, or texts like "0:100" and "humidity=0:100". Those for all come first."""
    if given is None:
        return ()
    given = [given] if isinstance(given, str) else given
    if isinstance(given, Mapping):
        named = [(None if name is None else str(name), ends) for name, ends in given.items()]
    elif isinstance(given, list | tuple) and all(isinstance(text, str) and ":" in text for text in given):
        named = [text.rpartition("=")[::2] for text in given]
    else:
        named = [(None, given)]
    return tuple(sorted((_bound(*pair) for pair in named), key=lambda bound: bound[0]))


def check_names(schema: Schema) -> None:
    for name, *_ in schema.bounds:
        if name not in ("", schema.value) and not any(name in mode.ids for mode in schema.modes if not mode.unit):
            raise InputError(f'The bounds name "{name}", which is neither a series, an id nor the column of values.')


def of_cells(schema: Schema, indices: np.ndarray) -> np.ndarray:
    """The floors and the ceilings, (2, cells), with NaN for none. A bound for an id replaces that for all."""
    found = np.full((len(indices), 2), np.nan)
    for name, *ends in sorted(schema.bounds, key=lambda bound: bound[0] not in ("", schema.value)):
        own = [(mode.ids == name).to_numpy()[rows] for mode, rows in zip(schema.modes, indices.T) if not mode.unit]
        found[np.any(own, 0) | (name in ("", schema.value))] = np.array(ends, float)
    return found.T
