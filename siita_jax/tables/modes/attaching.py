"""Attaching side tables to a schema's modes."""

from collections.abc import Mapping, Sequence
from typing import Any

from siita_jax.errors import InputError
from siita_jax.tables.modes.features import read_side
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.schema import ModeReader, Schema
from siita_jax.tables.reading import Reading, log


def with_sides(
    schema: Schema,
    sources: Mapping[str, Any] | None,
    reading: Reading,
    non_negative: bool,
    chosen: Mapping[str, Sequence[str]] | None = None,
    must_match: bool = True,
) -> Schema:
    """`chosen` picks each table's columns, and is None once a model's encoding is fixed."""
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
            must_match,
        )
        if mode.side is None:
            log.info('Features of "%s":\n  %s', mode.name, "\n  ".join(side.describe()))
        if lacking := int((positions(side.ids, mode.ids) < 0).sum()):
            log.info('%s of %s ids of "%s" have no features.', f"{lacking:,}", f"{len(mode.ids):,}", mode.name)
        schema = schema.with_mode(number, side=side)
    return schema
