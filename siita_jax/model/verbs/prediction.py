"""Predictions for cells named by a user's ids, seen before or not."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.backend.keys import groups
from siita_jax.errors import InputError
from siita_jax.learners.estimator import Belief
from siita_jax.learners.observations import Observations
from siita_jax.model.contents import Contents
from siita_jax.tables.cells.columns import listed
from siita_jax.tables.cells.formulas import restored
from siita_jax.tables.cells.frames import distinct_names
from siita_jax.tables.entries.events import progress
from siita_jax.tables.modes.ids import NO_IDS, extended, positions
from siita_jax.tables.modes.schema import Mode, ModeReader, Schema
from siita_jax.tables.reading import Reading, log

_HORIZON = 256  # Periods ahead beyond which the latest one says nothing more.


def _with_periods(mode: Mode, wanted: pl.Series) -> pl.Series:
    """The mode's ids and then each period to come, so that a row's distance from the last is its time ahead.

    A past period that was never seen, or a far one, goes beyond the horizon.
    """
    if (positions(mode.ids, wanted) >= 0).all():
        return mode.ids
    return extended(mode.ids, pl.Series(mode.usual_range[1] + 1 + np.arange(_HORIZON)).cast(pl.String))[0]


def locate(contents: Contents, ids: Sequence[pl.Series]) -> tuple[Contents, list[np.ndarray]]:
    """A copy of the model with a row for each of these ids, one series per mode, and those rows."""
    modes, rows = [], []
    for mode, wanted in zip(contents.schema.modes, ids):
        known, found = extended(_with_periods(mode, wanted) if mode.unit else mode.ids, wanted)
        modes.append(mode if known is mode.ids else dataclasses.replace(mode, ids=known))
        rows.append(found)
    return contents.asked_about(dataclasses.replace(contents.schema, modes=tuple(modes))), rows


def row_of(mode: Mode, wanted: Any) -> int:
    """The row of an id that the model must know, by that very spelling."""
    row = int(positions(mode.ids, ModeReader(mode, Reading(ids="exact")).read(listed(mode.name, [wanted])))[0])
    if row < 0:
        raise InputError(f'The model has no entry with the {mode.name} "{wanted}".')
    return row


def believed(contents: Contents, indices: np.ndarray, covariates: np.ndarray | None, with_std: bool = True) -> Belief:
    if covariates is None and contents.schema.covariates:
        names = ", ".join(contents.schema.covariates)
        raise InputError(f"The model needs the covariates {names} for every cell. Give them in a table to `predict`.")
    belief = contents.believed(Observations.at(indices, covariates), with_std)
    if not np.isfinite(belief.mean).all():
        raise InputError("The model's predictions overflow. Fit it again with a lower step size or rescaled values.")
    return belief


def check_interval(contents: Contents | None, interval: float | None) -> None:
    if interval is not None and not 0 < interval < 1:
        raise InputError(f"An interval is a share between 0 and 1, such as 0.9; got {interval}.")
    if interval is not None and contents is not None and not contents.estimator.has_std:
        raise InputError(
            f"{contents.estimator.name} has no error bars, so it gives no interval. Use the default method."
        )


def values(contents: Contents, indices: np.ndarray) -> np.ndarray:
    return contents.in_units(indices, believed(contents, indices, None, contents.kind.transform != "none"))[
        "prediction"
    ]


def added_columns(contents: Contents, interval: float | None) -> list[str]:
    return ["prediction", *["std"] * contents.estimator.has_std, "unseen", *(["low", "high"] if interval else [])]


def unseen_modes(schema: Schema, rows: Sequence[np.ndarray]) -> pl.Series:
    """For each cell, the names of the modes whose id is new, or null. A pair knows its ids in both roles."""
    cases = np.zeros(len(rows[0]), np.int64)
    for number, (mode, own) in enumerate(zip(schema.modes, rows)):
        if mode.is_plain:
            cases |= (own >= len(mode.ids) if number in schema.pair else mode.is_unseen(own)) << number
    distinct, which = np.unique(cases, return_inverse=True)
    names = ["|".join(mode.name for n, mode in enumerate(schema.modes) if case >> n & 1) or None for case in distinct]
    return pl.Series("unseen", np.array(names, object)[which].tolist(), pl.String)


def _with_new_series(contents: Contents, unseen: pl.Series, indices: np.ndarray) -> pl.Series:
    """Known ids that have never made a series together are marked like "store+brand"."""
    schema, known = contents.schema, contents.series
    numbers = [n for n in range(len(schema.modes)) if n != schema.time]
    if known is None or len(numbers) < 2:
        return unseen
    series, modes = groups(np.vstack([known, indices[:, numbers]])), [schema.modes[n] for n in numbers]
    is_new = ~np.isin(series[len(known) :], series[: len(known)])
    is_new &= ~np.any([mode.is_unseen(indices[:, n]) for n, mode in zip(numbers, modes)], 0)
    mark = pl.when(pl.Series(is_new)).then(pl.lit("+".join(mode.name for mode in modes)))
    return pl.select(
        unseen=pl.concat_str([mark, unseen], separator="|", ignore_nulls=True).replace("", None)
    ).to_series()


def predict_pieces(
    contents: Contents, source: Any, reading: Reading, clip: bool, interval: float | None
) -> Iterator[pl.DataFrame]:
    """The table's rows with `added_columns`. `unseen` names the modes whose id is new."""
    check_interval(contents, interval)
    schema, modes = contents.schema, contents.schema.modes
    table, places = schema.open(source, reading, [*(mode.name for mode in modes), *schema.covariates])
    readers = [ModeReader(mode, reading) for mode in modes]
    numbers = dict(zip(places[len(modes) :], schema.covariate_readers(reading, table.marks)))
    added = added_columns(contents, interval)
    own_names = table.columns[: table.own_width]
    names = distinct_names([*(restored(pl.Series(own_names)) if table.is_text else own_names), *added])
    rows_read = rows_unseen = 0
    for piece in progress(table.pieces(), "predicting", unit=" pieces"):
        grown, rows = locate(contents, [reader.read(piece[place]) for reader, place in zip(readers, places)])
        covariates = np.column_stack([r.read(piece[place]) for place, r in numbers.items()]) if numbers else None
        indices = np.stack(rows, axis=1)
        results = grown.in_units(indices, believed(grown, indices, covariates), interval, clip)
        unseen = _with_new_series(contents, unseen_modes(schema, rows), indices)
        rows_read, rows_unseen = rows_read + len(unseen), rows_unseen + unseen.count()
        results["unseen"] = unseen
        given = [restored(column.data) if table.is_text else column.data for column in piece[: table.own_width]]
        yield pl.DataFrame(dict(zip(names, [*given, *map(results.get, added)])))
    if not rows_read:
        yield pl.DataFrame(dict.fromkeys(names, NO_IDS))
    log.info("Predicted %s rows; %s have an id that the model has not seen.", f"{rows_read:,}", f"{rows_unseen:,}")
