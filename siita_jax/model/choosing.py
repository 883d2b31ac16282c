"""The choice of a method. Nothing else in `model/` asks which one a model has."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from siita_jax.backend.keys import in_order, series_numbers, starts_series
from siita_jax.errors import InputError
from siita_jax.learners.recipes import Recipe, estimator_of
from siita_jax.learners.temporal.learner import MOST_COVARIATES
from siita_jax.model.contents import axes_of
from siita_jax.tables.entries.events import Events
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.reading import log

FOR_SERIES = "temporal"
DEFAULTS = ("temporal", "bayesian", "logistic", "implicit")
_FOR_KIND = {"binary": "logistic", "implicit": "implicit"}
_ENOUGH_TIMES = 8  # With fewer, a series has no neighbours or seasons to learn from.
_DENSE = 0.7  # A table this full is made of series even if it is short,
_FEWEST_TIMES = 3  # down to this many times.
_PERSISTENT = 0.9  # Independent readings have a ratio of 1.


def for_kind(kind: str) -> str:
    """The method for a table that is not made of series."""
    return _FOR_KIND.get(kind, "bayesian")


def full_recipe(method: str, options: Mapping[str, Any]) -> Recipe:
    """With its defaults written out."""
    family = estimator_of(method)
    given = dict(Recipe.of(method, options).options)
    return Recipe.of(method, family.default_options(method, given) | given)


def _persists(series: np.ndarray, values: np.ndarray) -> bool:
    """Whether a reading is clearly nearer to the next than to its series' others, by von Neumann's ratio of ranks."""
    ranks, counts = np.unique(values, return_inverse=True)[1].astype(float), np.bincount(series)
    squares = np.bincount(series, (ranks - (np.bincount(series, ranks) / counts)[series]) ** 2).sum()
    is_pair = np.diff(series) == 0
    jumps = (np.diff(ranks)[is_pair] ** 2).sum()
    return bool(jumps < 2 * squares * (_PERSISTENT - 2 / np.sqrt(is_pair.sum())))


def is_made_of_series(keys: np.ndarray, values: np.ndarray) -> tuple[bool, str]:
    """And the reason. Keys are rows of ids and then a period, in dictionary order."""
    series = series_numbers(keys)
    is_new_time = starts_series(keys) | (keys[:, -1] != np.roll(keys[:, -1], 1))
    times = np.bincount(series, is_new_time)
    usual, all_times = int(np.median(times[series])), len(np.unique(keys[:, -1]))
    found = usual >= _ENOUGH_TIMES or usual >= max(_FEWEST_TIMES, _DENSE * all_times)
    if not found and usual >= _FEWEST_TIMES and _persists(series[is_new_time], values[is_new_time]):
        return True, "a reading is much like the one before it with the same ids"
    return found, f"a typical row's ids occur at {'' if found else 'only '}{usual:,} of {all_times:,} times"


def _is_series(events: Events, options: Mapping[str, Any]) -> tuple[bool, str]:
    schema = events.schema
    if schema.time is None:
        return False, "no mode is marked as a time"
    if schema.wide or len(schema.modes) == 1:
        return True, "each column is a series" if schema.wide else "the table is one series"
    if schema.covariates or options.get("periods") is not None:
        return True, f"{'covariates' if schema.covariates else 'periods'} were given"
    rows = events.some_series()
    order = in_order(keys := axes_of(schema).keys(rows["indices"]))
    return is_made_of_series(keys[order], rows["value"][order])


def chosen(events: Events, kind: str, options: Mapping[str, Any]) -> str:
    schema = events.schema
    must_be_series = schema.wide or len(schema.modes) == 1 or schema.covariates or options.get("periods") is not None
    # The learners of events do not forget.
    is_event = kind in _FOR_KIND and (schema.kind or options.get("forgetting") in (None, 1))
    if kind == "implicit" and is_event and (schema.kind or not must_be_series):
        method, reason = "implicit", "the rows say only what happened" if schema.kind else "every value is 1"
    else:
        found, reason = _is_series(events, options)
        method = "temporal" if found else "logistic" if is_event else "bayesian"
        reason += ", and the values are 0 or 1" * (method == "logistic")
    log.info("Chose the method %s: %s.", method, reason)
    return method


def check_fits(schema: Schema, method: str) -> None:
    is_series = estimator_of(method).is_series
    if is_series and schema.time is None:
        raise InputError(f'The {method} method needs a time. Mark one of the modes, like "date:day" or "date:time".')
    if not is_series and schema.covariates:
        raise InputError('Covariates need the temporal method, and a mode marked as a time, like "date:week".')
    if not is_series and len(schema.modes) == 1:
        raise InputError(f"{method} needs at least two modes; a lone series needs the temporal method.")
    if len(schema.covariates) > MOST_COVARIATES:
        raise InputError(f"There are {len(schema.covariates)} covariates; the limit is {MOST_COVARIATES}.")
