"""A user's tables as a `Dataset` to evaluate on."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from siita_jax.datasets.dataset import Dataset, even_growth
from siita_jax.errors import InputError
from siita_jax.tables.entries.events import Events
from siita_jax.tables.entries.tidying import tidied
from siita_jax.tables.modes.attaching import with_sides
from siita_jax.tables.modes.shapes import Shaped


def table_dataset(
    shaped: Shaped,
    sides: Mapping[str, Any],
    chosen: Mapping[str, Sequence[str]],
    methods: Sequence[str],
    test: Sequence[str] = (),
    steps: str | None = None,
) -> Dataset:
    """The time mode, if there is one, goes last. Ids that are numbers go in their order, others as they arrive.

    The `test` and `steps` columns must have been opened as covariates.
    """
    with tempfile.TemporaryDirectory() as scratch:
        events = Events(tidied(shaped), Path(scratch))
        records = events.everything()
    schema = with_sides(events.schema, sides, shaped.reading, "nn_siita" in methods, chosen)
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
                not set(methods) <= {"bayesian", "temporal", "logistic", "implicit"},
            )
        )
    shape = tuple(schema.shape[number] for number in order)
    columns = dict(zip(schema.covariates, records["covariates"].T))
    for name in [*test, *filter(None, [steps])]:
        if name in schema.categories or np.isnan(columns[name]).any():
            raise InputError(f'Column "{name}" of {events.name} needs a number in every row.')
        if name in test and set(columns[name]) != {0, 1}:
            raise InputError(f'Column "{name}" of {events.name} must be 1 on the test rows, and 0 on the others.')
    return Dataset(
        Path(events.name).name,
        tuple(schema.modes[number].name for number in order),
        shape,
        np.stack(indices, axis=1).astype(np.int32),
        records["value"],
        tuple(matrices),
        start=even_growth(shape),
        increment=even_growth(shape),
        folds=tuple(columns[name] == 1 for name in test),
        arrival=None if steps is None else np.unique(columns[steps], return_inverse=True)[1],
    )
