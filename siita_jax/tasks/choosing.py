"""The choice of a table's method, and with it of its task."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from siita_jax.backend.keys import in_order, series_numbers, starts_series
from siita_jax.errors import InputError
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.learners.recipes import Method, estimator_of, name_of
from siita_jax.learners.temporal.learner import MOST_COVARIATES
from siita_jax.tables.entries.events import Events
from siita_jax.tables.modes import pairs
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.reading import log
from siita_jax.tables.typed.extremes import kinds_that_fit
from siita_jax.tasks import kinds, nearby
from siita_jax.tasks.axes import axes_of
from siita_jax.tasks.cells.task import CellTask
from siita_jax.tasks.events.task import EventTask
from siita_jax.tasks.series.task import SeriesTask
from siita_jax.tasks.task import Task

TASKS: dict[str, type[Task]] = {"cells": CellTask, "series": SeriesTask, "events": EventTask}
FOR_SERIES, FOR_ONE_MODE = "temporal", "mean"
DEFAULTS = ("temporal", "bayesian", "logistic", "implicit")
_FOR_KIND = {"binary": "logistic", "implicit": "implicit"}
_ENOUGH_TIMES = 8  # With fewer, a series has no neighbours or seasons to learn from.
_DENSE, _FEWEST_TIMES = 0.7, 3  # A table this full is made of series, even with as few times as this.
_SELDOM = 0.25  # Pairs that meet at a smaller share of the times are known best by their meetings with others.
_FAR_FROM_ZERO = 100  # Times the range; float32 has then lost two of its seven digits.
_PERSISTENT = 0.9  # Independent readings have a ratio of 1.


class Remembered:
    """A memory's rows, as far as `method_and_kind` asks for `Events`."""

    name = "the memory"

    def __init__(self, schema: Schema, rows: Observations, weight_unit: float) -> None:
        weights = (rows.weights * weight_unit).round(6) if schema.weight else None
        self.schema, self.kinds = schema, kinds_that_fit(rows.values, None, None, weights)
        self.lowest, self.highest = float(rows.values.min()), float(rows.values.max())
        self._records = {"indices": rows.indices, "value": rows.values, "weight": rows.weights[:, None]}

    def some_rows(self) -> dict[str, np.ndarray]:
        return self._records

    some_series = some_rows


def for_kind(kind: str) -> str:
    """The method for a table that is not made of series."""
    return _FOR_KIND.get(kind, "bayesian")


def _persists(series: np.ndarray, values: np.ndarray) -> bool:
    """Whether a reading is clearly nearer to the next than to its series' others, by von Neumann's ratio of ranks."""
    ranks, counts = np.unique(values, return_inverse=True)[1].astype(float), np.bincount(series)
    squares = np.bincount(series, (ranks - (np.bincount(series, ranks) / counts)[series]) ** 2).sum()
    is_pair = np.diff(series) == 0
    jumps = (np.diff(ranks)[is_pair] ** 2).sum()
    return bool(jumps < 2 * squares * (_PERSISTENT - 2 / np.sqrt(is_pair.sum())))


def is_made_of_series(keys: np.ndarray, values: np.ndarray, is_paired: bool = False) -> tuple[bool, str]:
    """Also returns the reason. Keys are rows of ids and then a period, in dictionary order."""
    series = series_numbers(keys)
    is_new_time = starts_series(keys) | (keys[:, -1] != np.roll(keys[:, -1], 1))
    times = np.bincount(series, is_new_time)
    usual, all_times = int(np.median(times[series])), len(np.unique(keys[:, -1]))
    if is_paired and usual < _SELDOM * all_times:
        return False, f"two modes hold the same ids, and a typical pair meets at only {usual:,} of {all_times:,} times"
    found = usual >= _ENOUGH_TIMES or usual >= max(_FEWEST_TIMES, _DENSE * all_times)
    if not found and usual >= _FEWEST_TIMES and _persists(series[is_new_time], values[is_new_time]):
        return True, "a reading is much like the one before it with the same ids"
    return found, f"the same ids typically recur at {'' if found else 'only '}{usual:,} of the {all_times:,} times"


def _is_series(events: Events | Remembered, options: Mapping[str, Any]) -> tuple[bool, str]:
    schema = events.schema
    if schema.time is None:
        return False, "no mode is marked as a time"
    if schema.wide or len(schema.modes) == 1:
        return True, "each column is a series" if schema.wide else "the table is one series"
    if options.get("periods") is not None:
        return True, "periods were given"
    rows = events.some_series()
    order = in_order(keys := axes_of(schema).keys(rows["indices"]))
    return is_made_of_series(keys[order], rows["value"][order], bool(pairs.found(schema, rows["indices"])))


def _chosen(events: Events | Remembered, kind: str, options: Mapping[str, Any]) -> str:
    schema = events.schema
    must_be_series = schema.wide or len(schema.modes) == 1 or options.get("periods") is not None
    # The learners of events do not forget.
    is_event = kind in _FOR_KIND and (schema.kind or options.get("forgetting") in (None, 1))
    if nearby.is_lone(schema):
        method, reason = FOR_ONE_MODE, "the table has one mode, whose ids are kriged from each other"
    elif kind == "implicit" and is_event and (schema.kind or not (must_be_series or schema.covariates)):
        method, reason = "implicit", "the rows say only what happened" if schema.kind else "every value is 1"
    else:
        found, reason = _is_series(events, options)
        method = "temporal" if found else "logistic" if is_event else "bayesian"
        reason += ", and the values are 0 or 1" * (method == "logistic")
    log.info("Chose the method %s, because %s.", method, reason)
    return method


def _check_fits(schema: Schema, method: Method) -> None:
    task = estimator_of(method).task
    if task == "series" and schema.time is None:
        raise InputError(f'The {method} method needs a time. Mark one of the modes, like "date:day" or "date:time".')
    if schema.covariates and task == "events":
        raise InputError(
            "A table of events has covariates only where something happened, so their effect cannot be learned. "
            "Make such a column one of the --modes, or give the rows where nothing happened too, with the value 0."
        )
    if schema.covariates and not estimator_of(method).takes_covariates:
        raise InputError(f"{name_of(method)} takes no covariates. Use the default method.")
    if task != "series" and len(schema.modes) == 1 and (method != FOR_ONE_MODE or schema.time is not None):
        raise InputError(f"{name_of(method)} needs at least two modes. Use the default method.")
    if task != "events" and any(schema.roles):
        raise InputError(
            "--users and --items name the modes of a table of events. Pass --kind=implicit, or leave them out."
        )
    if len(schema.covariates) > MOST_COVARIATES:
        raise InputError(f"There are {len(schema.covariates)} covariates; the limit is {MOST_COVARIATES}.")


def method_and_kind(events: Events | Remembered, method: Method, options: Mapping[str, Any]) -> tuple[Method, Kind]:
    schema, sample = events.schema, events.some_rows()
    name = schema.kind or kinds.guessed(events.kinds, events.lowest, events.highest, sample["value"])
    method = _chosen(events, name, options) if method == "auto" else method
    _check_fits(schema, method)
    family = estimator_of(method)
    if (schema.kind and name not in family.kinds) or family.kinds[0] not in events.kinds:
        raise InputError(f"{name_of(method)} cannot learn values of the kind {name}. Use the default method.")
    weights = sample["weight"].prod(1)
    weight_unit = float(weights.sum() / max(np.count_nonzero(weights), 1))
    if not weight_unit:
        raise InputError(f'Every weight in column "{schema.weight}" of {events.name} is 0.')
    weight_unit = 1.0 if method == "implicit" else weight_unit  # Its rows add up, and have no noise to set a scale.
    kind = Kind(name if name in family.kinds else family.kinds[0], weight_unit=weight_unit)
    # float32 keeps seven digits, so values far from zero for their range are shifted first.
    middle = (events.lowest + events.highest) / 2
    if family.is_scale_free and not kind.is_chance and abs(middle) > _FAR_FROM_ZERO * (events.highest - events.lowest):
        kind = dataclasses.replace(kind, offset=middle)
    return method, kind
