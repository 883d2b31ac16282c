"""A user's tables as a `Dataset` to evaluate on."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from siita_jax.datasets.dataset import Dataset, even_growth
from siita_jax.tables.entries.events import Events
from siita_jax.tables.entries.tidying import tidied
from siita_jax.tables.modes.attaching import with_sides
from siita_jax.tables.modes.shapes import Shaped


def table_dataset(
    shaped: Shaped,
    sides: Mapping[str, Any],
    chosen: Mapping[str, Sequence[str]],
    method: str,
) -> Dataset:
    """The time mode, if there is one, goes last. Ids that are numbers go in their order, others as they arrive."""
    with tempfile.TemporaryDirectory() as scratch:
        events = Events(tidied(shaped), Path(scratch))
        records = events.everything()
    schema = with_sides(events.schema, sides, shaped.reading, method == "nn_siita", chosen)
    order = sorted(range(len(schema.modes)), key=lambda n: n == schema.time)
    indices, matrices = [], []
    for number in order:
        mode = schema.modes[number]
        numbers = mode.ids.cast(pl.Float64, strict=False)
        ranking = np.argsort(numbers.fill_null(0).to_numpy() * (not numbers.has_nulls()), kind="stable")
        indices.append(np.argsort(ranking)[records["indices"][:, number]])
        side = mode.side
        matrices.append(
            side
            and side.for_rows(
                mode.ids.gather(ranking),
                len(side.features),
                method not in ("bayesian", "temporal", "logistic", "implicit"),
            )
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
