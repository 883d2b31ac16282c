"""A table's modes, as the estimators and the tasks take them."""

from siita_jax.backend.compilation import bucket
from siita_jax.learners.observations import Axes, Time
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.typed import calendar, units


def axes_of(schema: Schema, constant_feature: bool = False) -> Axes:
    """Spare columns in the side matrices let new categories arrive without a new compilation."""
    features = tuple(len(mode.side.features) if mode.side else 0 for mode in schema.modes)
    side = [
        mode.side and mode.side.for_rows(mode.ids, bucket(count, 32), constant_feature)
        for mode, count in zip(schema.modes, features)
    ]
    time = None
    if schema.time is not None:
        mode = schema.modes[schema.time]
        periods, unit, days = mode.periods, str(mode.unit), {}
        if mode.calendar:
            periods = calendar.on_the_clock(periods, unit, mode.clock_zone)
            days = calendar.special_days(periods, unit, mode.holidays)
        time = Time(schema.time, periods, units.length(unit), bool(mode.calendar), days)
    return Axes(schema.shape, side, features, time, tuple(name in schema.categories for name in schema.covariates))
