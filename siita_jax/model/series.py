"""A table of series on its way to the temporal learner: the plan for it, and its rows block by block."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import DivergenceError, InputError
from siita_jax.learners.temporal.cycles import cycles_of
from siita_jax.learners.temporal.learner import MOST_COVARIATES
from siita_jax.learners.temporal.state import NEVER, profiles_that_fit
from siita_jax.model import choosing, kinds, periodicity
from siita_jax.model.coding import Coding
from siita_jax.model.contents import Contents
from siita_jax.streams import temporal_jobs
from siita_jax.streams.mesh import mesh_of
from siita_jax.tables.entries import events as event_tables
from siita_jax.tables.entries.events import Events
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.reading import log

_PROFILE_CELLS_PER_READING = 8  # Emptier profiles would cost more than they could learn.
_LARGEST = 1e15  # In units; squares must fit a float32.
_MOST_TO_CALIBRATE = 2**16  # Over a thousand readings to each bin.
_ADVICE = "Rescale the values: those of different series must lie within a factor of 1e15."


def keys_of(schema: Schema, indices: np.ndarray) -> np.ndarray:
    """The rows of the id modes, and then the period. A lone series has row 0."""
    assert schema.time is not None
    periods = schema.modes[schema.time].ids.cast(pl.Int64).to_numpy()[indices[:, schema.time]]
    ids = np.delete(indices, schema.time, 1) if len(schema.modes) > 1 else np.zeros_like(indices)
    return np.column_stack([ids, periods])


def _with_time_features(schema: Schema, indices: np.ndarray, covariates: np.ndarray, most: int) -> np.ndarray:
    """The attributes of the time mode serve as further covariates, up to `most` in all."""
    assert schema.time is not None
    mode = schema.modes[schema.time]
    if mode.side is None:
        return covariates
    width = min(len(mode.side.features), max(most - covariates.shape[1], 0))
    return np.column_stack([covariates, mode.side.for_rows(mode.ids, width, False).toarray()[indices[:, schema.time]]])


def coded(contents: Contents, indices: np.ndarray, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The learner's keys and covariates."""
    coding = contents.coding
    assert coding is not None
    keys = keys_of(contents.schema, indices)
    keys[:, -1] = coding.steps(keys[:, -1])
    return keys, coding.covariates(_with_time_features(contents.schema, indices, covariates, len(coding.centres)))


def is_series(events: Events, options: Mapping[str, Any]) -> tuple[bool, str]:
    """And the reason."""
    schema = events.schema
    if schema.time is None:
        return False, "no mode is marked as a time"
    if schema.wide or len(schema.modes) == 1:
        return True, "each column is a series" if schema.wide else "the table is one series"
    if schema.covariates or options.get("periods") is not None:
        return True, f"{'covariates' if schema.covariates else 'periods'} were given"
    keys = keys_of(schema, events.some_series()["indices"])
    return choosing.is_made_of_series(keys[temporal_jobs.in_order(keys)])


def prepared(contents: Contents, events: Events) -> Contents:
    """With the coding and the transform that its first table calls for."""
    records, schema, kind = events.some_series(), contents.schema, contents.kind
    keys, values = keys_of(schema, records["indices"]), records["value"] - contents.offset
    order, sizes = temporal_jobs.in_order(keys), np.abs(values[values != 0])
    is_amount = not contents.offset and events.lowest >= 0 and schema.kind != "real"
    transform = choosing.transform_for(keys[order], values[order]) if is_amount else "none"
    unit = 2.0 ** round(np.log2(np.median(sizes))) if len(sizes) else 1.0
    kind = (
        kinds.as_logs(kind, values) if transform == "log" else dataclasses.replace(kind, transform=transform, unit=unit)
    )
    covariates = _with_time_features(schema, records["indices"], records["covariates"], MOST_COVARIATES)
    coding = Coding(
        origin=int(np.median(keys[:, -1])),
        centres=tuple(covariates.mean(0).tolist()),
        spreads=tuple(np.where(np.ptp(covariates, axis=0) > 0, covariates.std(0), 1).tolist()),
    )
    return dataclasses.replace(contents, coding=coding, kind=kind)


def numbers_of(contents: Contents, values: np.ndarray) -> np.ndarray:
    return contents.numbers(values).clip(-_LARGEST, _LARGEST)


def _with_chances(contents: Contents) -> Contents:
    _, outcomes, *_ = temporal_jobs.remembered(contents.state)
    some = np.arange(0, len(outcomes), len(outcomes) // _MOST_TO_CALIBRATE + 1)
    means, _ = temporal_jobs.without_itself(contents.settings, contents.state, some, contents.device_side)
    return dataclasses.replace(contents, kind=kinds.calibrated(contents.kind, means, outcomes[some]))


def _planned(contents: Contents, keys: np.ndarray, values: np.ndarray) -> Contents:
    """With the periods that these readings have, unless the user gave some."""
    assert contents.coding is not None
    assert contents.schema.time is not None
    time, periods = contents.schema.modes[contents.schema.time], contents.options.get("periods")
    if periods is None:
        periods = periodicity.periods_of(keys, values, str(time.unit), bool(time.calendar))
    if periods != contents.coding.periods or not contents.state.memory.count:
        log.info("Periods, in steps: %s.", periodicity.described(periods, str(time.unit)))
    series = int(temporal_jobs.starts_series(keys).sum())
    own_cycles = profiles_that_fit(cycles_of(periods), series, _PROFILE_CELLS_PER_READING * len(keys))
    return dataclasses.replace(
        contents, coding=dataclasses.replace(contents.coding, periods=periods, own_cycles=own_cycles)
    )


def block_rows(contents: Contents) -> int:
    return contents.step_rows or max(contents.options["memory"], event_tables.BATCH_ROWS)


def _learned(contents: Contents, columns: list[np.ndarray], afresh: bool, devices: Any) -> Contents:
    state, most = contents.state, max(contents.options["memory"], event_tables.BATCH_ROWS)
    contents = _planned(contents, *columns[:2]) if afresh else contents
    learn = temporal_jobs.fitted if afresh else functools.partial(temporal_jobs.learned, memory=most)
    after, is_finite = learn(
        contents.settings, state, columns, contents.device_side, contents.options["forgetting"], mesh_of(devices)
    )
    steps = np.int32(state.layout.steps) + 1
    if not is_finite:
        raise DivergenceError(int(steps), state, _ADVICE)
    contents = dataclasses.replace(
        contents, state=after._replace(layout=dataclasses.replace(after.layout, steps=steps))
    )
    return _with_chances(contents) if contents.kind.name == "binary" and not after.pending else contents


def refitted(contents: Contents) -> Contents:
    """Afresh from the memory."""
    return _learned(contents, temporal_jobs.remembered(contents.state), True, None)


def learn_block(contents: Contents, records: np.ndarray, devices: Any) -> Contents:
    """While the memory holds every reading, a refit starts over, and so may find periods that were too long before."""
    keys, covariates = coded(contents, records["indices"], records["covariates"])
    columns = [keys, numbers_of(contents, records["value"]), covariates, contents.entries(records).weights]
    state, most = contents.state, max(contents.options["memory"], event_tables.BATCH_ROWS)
    holds_all = int(state.sealed) == NEVER and int(state.memory.count) + len(keys) <= most
    afresh = holds_all and temporal_jobs.refit_is_due(state, len(keys))
    if afresh:
        columns = list(map(np.concatenate, zip(temporal_jobs.remembered(state), columns)))
    order = temporal_jobs.in_order(columns[0])
    columns = [column[order] for column in columns]
    del keys, covariates, order  # Learning needs the room.
    return _learned(contents, columns, afresh, devices)


def left_out(contents: Contents, values: np.ndarray) -> np.ndarray:
    """Which of these values are those of remembered readings that were too wild to count."""
    rows = contents.state.memory.rows
    wild = np.asarray(rows.values)[(np.asarray(rows.precision) == 0) & (np.asarray(rows.weights) > 0)]
    return np.isin(numbers_of(contents, values).astype(wild.dtype), wild)


def check_fits(schema: Schema, method: str) -> None:
    if method == "temporal" and schema.time is None:
        raise InputError('The temporal method needs a time. Mark one of the modes, like "date:day" or "date:time".')
    if method != "temporal" and schema.covariates:
        raise InputError('Covariates need the temporal method, and a mode marked as a time, like "date:week".')
    if method != "temporal" and len(schema.modes) == 1:
        raise InputError(f"{method} needs at least two modes; a lone series needs the temporal method.")
    if len(schema.covariates) > MOST_COVARIATES:
        raise InputError(f"There are {len(schema.covariates)} covariates; the limit is {MOST_COVARIATES}.")


def ids_of(contents: Contents, keys: np.ndarray) -> list[pl.Series]:
    """A column of ids per mode, from the learner's keys."""
    assert contents.coding is not None
    periods, rows = pl.Series(keys[:, -1].astype(np.int64) + contents.coding.origin).cast(pl.String), iter(keys.T)
    return [periods if mode.unit else mode.ids.gather(next(rows)) for mode in contents.schema.modes]


def values_of(contents: Contents, numbers: np.ndarray) -> np.ndarray:
    """Remembered readings, to the six digits that their numbers keep."""
    return pl.Series(contents.kind.decoded(numbers.astype(float))).round_sig_figs(6).to_numpy() + contents.offset
