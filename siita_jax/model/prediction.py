"""Predictions for cells named by a user's ids, seen before or not."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.data.events import progress
from siita_jax.data.frames import distinct_names
from siita_jax.data.ids import NO_IDS, extended, positions
from siita_jax.data.reading import Reading, log
from siita_jax.data.schema import Mode, ModeReader
from siita_jax.errors import InputError
from siita_jax.model.contents import Contents

_HORIZON = 256  # Periods ahead beyond which the latest one says nothing more.


def _with_periods(mode: Mode, wanted: pl.Series) -> pl.Series:
    """The mode's ids and then each period to come, so that a row's distance from the last is its time ahead.

    A past period that was never seen, or a far one, goes beyond the horizon.
    """
    new = wanted.filter(positions(mode.ids, wanted) < 0).cast(pl.Int64)
    if new.is_empty():
        return mode.ids
    latest = mode.ids.cast(pl.Int64).to_numpy().max()
    return pl.concat([mode.ids, pl.Series(latest + 1 + np.arange(_HORIZON)).cast(pl.String)])


def locate(contents: Contents, ids: Sequence[pl.Series]) -> tuple[Contents, list[np.ndarray]]:
    """A copy of the model with a row for each of these ids, one series per mode, and those rows."""
    modes, rows = [], []
    for mode, wanted in zip(contents.schema.modes, ids):
        known, found = extended(_with_periods(mode, wanted) if mode.unit else mode.ids, wanted)
        modes.append(dataclasses.replace(mode, ids=known))
        rows.append(found)
    schema = dataclasses.replace(contents.schema, modes=tuple(modes))
    return contents if schema.shape == contents.schema.shape else contents.grown(schema), rows


def values(contents: Contents, indices: np.ndarray, clip: bool) -> np.ndarray:
    predictions = np.asarray(contents.learner.predict(contents.state, indices, contents.side), np.float64)
    if not np.isfinite(predictions).all():
        raise InputError("The model's predictions overflow. Fit it again with a lower step size or rescaled values.")
    predictions = predictions + contents.offset
    return predictions.clip(*contents.value_range) if clip else predictions


def predict_pieces(contents: Contents, source: Any, reading: Reading, clip: bool) -> Iterator[pl.DataFrame]:
    """The table's rows with `prediction`, `std` where there is one, and `unseen`: the modes whose id is new."""
    modes = contents.schema.modes
    table, places = contents.schema.open(source, reading, [mode.name for mode in modes])
    readers = [ModeReader(mode, reading) for mode in modes]
    added = ["prediction", *(["std"] if contents.learner.predict_std else []), "unseen"]
    names = distinct_names([*table.columns, *added])
    rows_read = rows_unseen = 0
    for piece in progress(table.pieces(), "predicting", unit=" pieces"):
        grown, rows = locate(contents, [reader.read(piece[place]) for reader, place in zip(readers, places)])
        indices = np.stack(rows, axis=1)
        results = [values(grown, indices, clip)]
        if contents.learner.predict_std:
            results.append(np.asarray(contents.learner.predict_std(grown.state, indices, grown.side), np.float64))
        new = [pl.when(pl.Series(r >= len(mode.ids))).then(pl.lit(mode.name)) for mode, r in zip(modes, rows)]
        unseen = pl.select(pl.concat_str(new, separator="|", ignore_nulls=True).replace("", None)).to_series()
        rows_read, rows_unseen = rows_read + len(unseen), rows_unseen + unseen.count()
        yield pl.DataFrame(dict(zip(names, [*(column.data for column in piece), *results, unseen])))
    if not rows_read:
        yield pl.DataFrame(dict.fromkeys(names, NO_IDS))
    log.info("Predicted %s rows; %s have an id that the model has not seen.", f"{rows_read:,}", f"{rows_unseen:,}")
