"""The periods to come, for every series."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.figures import tracks
from siita_jax.model.contents import Contents
from siita_jax.model.verbs import prediction
from siita_jax.tables.cells.frames import labelled
from siita_jax.tables.modes.schema import Mode, ModeReader, Schema
from siita_jax.tables.reading import Reading, log
from siita_jax.tables.typed import units

_BYTES_PER_ROW = 800  # The result is held in memory.
_FEWEST_TURNS = 4  # A time of the day or week counts as closed when it has been empty this often.
_HISTORY = 4  # A picture shows this many horizons of the past.


def next_periods(mode: Mode, horizon: int) -> np.ndarray:
    """Without the nights or weekends on which no series has ever had a reading."""
    (first, last), length = mode.usual_range, units.length(str(mode.unit))
    seen = mode.periods[(mode.periods >= first) & (mode.periods <= last)]
    for cycle in (7 * units.DAY, units.DAY) if mode.calendar and length else ():
        steps = int(cycle // (length or 1))
        if cycle % (length or 1) or np.ptp(seen) < _FEWEST_TURNS * steps:
            continue
        phases = np.unique((seen - seen.max() - 1) % steps)
        if len(phases) < steps and len(seen) >= 0.7 * len(phases) * np.ptp(seen) / steps:
            log.info("Left out the times of the %s that never have a reading.", "day" if cycle == units.DAY else "week")
            turns, within = np.divmod(np.arange(horizon), len(phases))
            return seen.max() + 1 + turns * steps + phases[within]
    return seen.max() + 1 + np.arange(horizon)


def check_horizon(horizon: Any) -> None:
    if not isinstance(horizon, int | float | np.integer | np.floating) or not horizon >= 1 or horizon % 1:
        raise InputError(f"The horizon is how many periods to forecast, from 1; got {horizon}.")


def check_size(rows: int, horizon: int | None = None) -> None:
    if rows > (most := limits.rows_that_fit(_BYTES_PER_ROW)):
        advice = (
            f"The longest that fits is --horizon={most * horizon // rows}" if horizon else "Use `predict` in pieces."
        )
        raise InputError(f"The forecast would have {rows:,} rows; the limit here is {most:,}. {advice}")


def _all_series(contents: Contents) -> pl.DataFrame:
    """Columns are named by the modes' numbers. A model that keeps no series has every combination of its ids."""
    schema = contents.schema
    numbers = [n for n in range(len(schema.modes)) if n != schema.time]
    if (known := contents.series) is None:
        check_size(math.prod(schema.shape[n] for n in numbers))
        rows = np.indices([schema.shape[n] for n in numbers]).reshape(len(numbers), -1)
    else:
        rows = known.T
    return pl.DataFrame({str(n): schema.modes[n].ids.gather(column) for n, column in zip(numbers, rows)})


def next_rows(contents: Contents) -> pl.DataFrame | None:
    """Each series with the period after the model's last."""
    if (time := contents.schema.time) is None:
        return None
    period = pl.DataFrame({str(time): [contents.schema.modes[time].usual_range[1] + 1]})
    return everyone.join(period, how="cross") if (everyone := _all_series(contents)).width else period


def _planned(schema: Schema, source: Any, reading: Reading) -> pl.DataFrame:
    """The table's times, those of its ids that it has, and its covariates."""
    assert schema.time is not None
    table, (time, *others) = schema.open(source, reading, [schema.modes[schema.time].name, *schema.covariates])
    places = {n: table.find(mode.name) for n, mode in enumerate(schema.modes) if table.has(mode.name)}
    readers = {
        (str(n), at): ModeReader(schema.modes[n], reading).read for n, at in (places | {schema.time: time}).items()
    }
    numbers = {(f"covariate {at}", at): r.read for at, r in zip(others, schema.covariate_readers(reading, table.marks))}
    pieces = [
        pl.DataFrame({name: read(piece[at]) for (name, at), read in [*readers.items(), *numbers.items()]})
        for piece in table.pieces()
    ]
    if not pieces:
        raise InputError(f"{table.name} has no rows to forecast.")
    return pl.concat(pieces)


def _cells(contents: Contents, horizon: int | None, source: Any, reading: Reading) -> pl.DataFrame:
    schema, everyone = contents.schema, _all_series(contents)
    assert schema.time is not None
    mode, time = schema.modes[schema.time], str(schema.time)
    check_size(max(len(everyone), 1) * (horizon or 0), horizon)
    periods = pl.Series(time, next_periods(mode, horizon or 0)).cast(pl.String)
    cells = periods.to_frame() if source is None else _planned(schema, source, reading)
    if source is not None and horizon:
        if (lacking := periods.filter(~periods.is_in(cells[time].implode()))).len():
            raise InputError(
                f"The planned table has no row for {mode.labels(lacking)[0]}, which is within the horizon."
            )
        cells = cells.filter(pl.col(time).is_in(periods.implode()))
    if given := [name for name in everyone.columns if name in cells.columns]:
        return cells if given == everyone.columns else everyone.join(cells, on=given, maintain_order="left_right")
    check_size(len(everyone) * len(cells))
    return everyone.join(cells, how="cross", maintain_order="left_right") if everyone.width else cells


def _draw(contents: Contents, ids: list[pl.Series], answers: dict[str, np.ndarray], path: str | Path) -> None:
    time = contents.schema.time or 0
    future = tracks.frame(contents.schema, ids, np.full(len(ids[0]), np.nan), answers)
    if contents.remembered:
        rows = contents.task.merged(contents.remembered)
        periods = contents.schema.modes[time].periods[rows.indices[:, time]]
        shown = np.unique(periods)[-max(_HISTORY * ids[time].n_unique(), 100) :]
        rows = rows.only(np.isin(periods, shown))
        past = [mode.ids.gather(index) for mode, index in zip(contents.schema.modes, rows.indices.T)]
        future = pl.concat([tracks.frame(contents.schema, past, rows.values), future])
    tracks.draw_if_possible(Path(path), contents.schema, future, "forecast")


def forecast(
    contents: Contents, horizon: int | None, source: Any, reading: Reading, interval: float | None, plot: Any
) -> pl.DataFrame:
    schema = contents.schema
    prediction.check_interval(contents, interval)
    if schema.time is None:
        raise InputError('A forecast needs a time. Fit the model with one of its modes marked, like "date:week".')
    if horizon is not None or source is None:
        check_horizon(horizon)
    if schema.covariates and source is None:
        raise InputError(
            f"A forecast needs the planned {', '.join(schema.covariates)}. Give them in a table, with --data."
        )
    cells = _cells(contents, horizon and int(horizon), source, reading)
    ids = [cells[str(n)] for n in range(len(schema.modes))]
    grown, rows = prediction.locate(contents, ids)
    covariates = cells.select("^covariate .*$").to_numpy() if schema.covariates else None
    belief = prediction.believed(grown, indices := np.stack(rows, 1), covariates)
    answers = grown.in_units(indices, belief, interval)
    if contents.value_range[0] >= 0 and schema.kind != "real":
        answers = {name: np.maximum(column, 0) for name, column in answers.items()}
    if plot is not None:
        _draw(contents, ids, grown.in_units(indices, belief, interval or tracks.INTERVAL), plot)
    if not contents.estimator.has_std:
        del answers["std"]
    columns = [mode.labels(column) for mode, column in zip(schema.modes, ids)]
    return labelled([*columns, *(pl.Series(name, column) for name, column in answers.items())])
