"""Attaching side tables to a schema's modes."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.modes.features import read_side
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.schema import Mode, ModeReader, Schema
from siita_jax.tables.reading import Reading, log


def _ids_of_rows(schema: Schema, mode: Mode, appended: int, count: int) -> pl.Series:
    """For a side matrix of `count` rows. They follow an array's rows, and otherwise belong to the ids 0, 1, 2, …."""
    if not schema.habits.get("is_array") or mode.calendar:
        return pl.Series(mode.name, np.arange(count)).cast(pl.String)
    if mode.side and count < len(mode.ids) and count not in (appended, len(mode.side.ids)):
        raise InputError(
            f'The side matrix of "{mode.name}" has {count:,} rows. It needs one for each of the {len(mode.ids):,} ids'
            + f", or for each of the {appended:,} appended ones" * bool(appended)
            + "."
        )
    first = mode.ids.cast(pl.Int64, strict=False).fill_null(0).to_numpy().max() + 1
    coming = first + np.arange(max(count - len(mode.ids), 0))
    ids = mode.ids[-count:] if count == appended else pl.concat([mode.ids, pl.Series(coming).cast(pl.String)])[:count]
    return ids.alias(mode.name)


def with_sides(
    schema: Schema,
    sources: Mapping[str, Any] | None,
    reading: Reading,
    non_negative: bool,
    chosen: Mapping[str, Sequence[str]] | None = None,
    must_match: bool = True,
    appended: Mapping[int, int] | None = None,
) -> Schema:
    """`chosen` picks each table's columns, and is None once a model's encoding is fixed.

    `appended` says how many rows an array has just added to a mode.
    """
    tables = {schema.find(name): source for name, source in (sources or {}).items()}
    picks = {schema.find(name): c.split(",") if isinstance(c, str) else c for name, c in (chosen or {}).items()}
    for number in picks.keys() - tables.keys():
        raise InputError(f'Side columns were chosen for "{schema.modes[number].name}", which has no side table.')
    for number, source in tables.items():
        mode = schema.modes[number]
        if chosen is None and mode.side is None:
            raise InputError(f'The model was fitted without features for "{mode.name}"; fit it again to add them.')
        side = read_side(
            source,
            mode.name,
            mode.ids,
            mode.side,
            picks.get(number, ()),
            reading.for_other_files(),
            non_negative,
            ModeReader(mode, reading).read,
            functools.partial(_ids_of_rows, schema, mode, (appended or {}).get(number, 0)),
            must_match,
        )
        if mode.side is None:
            log.info('Features of "%s":\n  %s', mode.name, "\n  ".join(side.describe()))
        if lacking := int((positions(side.ids, mode.ids) < 0).sum()):
            log.info(
                '%s of %s ids of "%s" have no row in the side table, so only their entries describe them.',
                f"{lacking:,}",
                f"{len(mode.ids):,}",
                mode.name,
            )
        schema = schema.with_mode(number, side=side)
    return schema
