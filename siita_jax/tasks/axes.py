"""A table's modes, as the estimators and the tasks take them."""

import itertools
from collections.abc import Sequence
from typing import Any

import scipy

from siita_jax.algebra.smoothness import Basis
from siita_jax.backend.compilation import bucket
from siita_jax.learners.observations import Axes, Time
from siita_jax.tables.modes.ids import positions
from siita_jax.tables.modes.schema import Mode, Schema
from siita_jax.tables.typed import calendar, units


def _side(mode: Mode, basis: Basis | None, constant_feature: bool) -> tuple[Any, int]:
    """The side matrix, and its columns in use. Spare ones let new categories arrive without a new compilation."""
    if (side := mode.attributes) is None or (basis and not basis.projection.size):
        return None, 0
    if basis is None:
        return side.for_rows(mode.ids, bucket(count := len(side.features), 32), constant_feature), count
    points = side.for_rows(mode.ids, basis.landmarks.shape[1], False)
    matrix = scipy.sparse.csr_array(basis(points) * (positions(side.ids, mode.ids) >= 0)[:, None])
    matrix.resize((len(mode.ids), bucket(count := matrix.shape[1], 32)))
    return matrix, count


def axes_of(schema: Schema, constant_feature: bool = False, bases: Sequence[Basis | None] = ()) -> Axes:
    side, features = zip(*(_side(*pair, constant_feature) for pair in itertools.zip_longest(schema.modes, bases)))
    time = None
    if schema.time is not None:
        mode = schema.modes[schema.time]
        periods, unit, days = mode.periods, str(mode.unit), {}
        if mode.calendar:
            periods = calendar.on_the_clock(periods, unit, mode.clock_zone)
            days = calendar.special_days(periods, unit, mode.holidays)
        time = Time(schema.time, periods, units.length(unit), bool(mode.calendar), days)
    categorical = tuple(name in schema.categories for name in schema.covariates)
    return Axes(schema.shape, list(side), features, time, categorical, pair=schema.pair, bases=tuple(bases))
