"""Attaching side tables to a schema's modes, and a user's tables as a `Dataset` to evaluate on."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from siita_jax.data.dataset import Dataset, even_growth
from siita_jax.data.events import Events
from siita_jax.data.features import read_side
from siita_jax.data.ids import positions
from siita_jax.data.reading import Reading, log
from siita_jax.data.schema import ModeReader, Schema
from siita_jax.errors import InputError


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


def table_dataset(
    source: Any,
    schema: Schema,
    sides: Mapping[str, Any],
    chosen: Mapping[str, Sequence[str]],
    reading: Reading,
    method: str,
) -> Dataset:
    """The time mode, if there is one, goes last. Ids that are numbers go in their order, others as they arrive."""
    with tempfile.TemporaryDirectory() as scratch:
        events = Events(source, schema, reading, Path(scratch))
        records = events.everything()
    schema = with_sides(events.schema, sides, reading, method == "nn_siita", chosen)
    order = sorted(range(len(schema.modes)), key=lambda n: n == schema.time)
    indices, matrices = [], []
    for number in order:
        mode = schema.modes[number]
        numbers = mode.ids.cast(pl.Float64, strict=False)
        ranking = np.argsort(numbers.fill_null(0).to_numpy() * (not numbers.has_nulls()), kind="stable")
        indices.append(np.argsort(ranking)[records["indices"][:, number]])
        side = mode.side
        matrices.append(
            side and side.for_rows(mode.ids.gather(ranking), len(side.features), method not in ("bayesian", "temporal"))
        )
    shape = tuple(schema.shape[number] for number in order)
    return Dataset(
        Path(events.name).name,
        tuple(schema.modes[number].name for number in order),
        shape,
        np.stack(indices, axis=1).astype(np.int32),
        records["value"],
        tuple(matrices),
        start=even_growth(shape),
        increment=even_growth(shape),
    )
