"""`forecast`: a table of series in, its next periods out, with no model to keep."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from siita_jax.figures import tracks
from siita_jax.model.model import Model, like
from siita_jax.model.verbs.forecasting import check_horizon, check_size
from siita_jax.model.verbs.prediction import check_interval
from siita_jax.tables.cells.frames import is_array
from siita_jax.tables.cells.sources import steady
from siita_jax.tables.entries.panels import joined, read_pieces
from siita_jax.tables.modes.naming import open_new
from siita_jax.tables.reading import quietly, with_meanings
from siita_jax.tasks import choosing

_LONG_HORIZON = 10_000  # Beyond this the table is read twice, so that a refusal does not wait for the fit.


def forecast(
    table: Any,
    horizon: int,
    modes: Sequence[str] | None = None,
    value: str | None = None,
    side: Mapping[str, Any] | None = None,
    *,
    covariates: Sequence[str] = (),
    interval: float | None = None,
    plot: str | Path | None = None,
    reading: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Fit a table of series, and forecast each of them.

    Without `modes` and `value`, the table is wide: a column or a pandas index of times, and a column for each series.

    Args:
      table: in any form that `Model.fit` takes.
      horizon: how many periods to forecast.
      modes: the id columns of a long table. One of them must be a time.
      value: its column of values.
      side: a side table for each of some modes, by the mode's name.
      covariates: columns such as a price. The table then needs rows for the coming periods, with blank values.
      interval: a share such as 0.9, to add `low` and `high`.
      plot: a .png file in which to draw some series, with their readings, forecasts and bands.
      reading: as for `Model.fit`.
      options: other arguments of `Model.fit`, such as `bounds` and `holidays`.

    Returns:
      A frame with a row for each series and each of the next periods, with `prediction` and `std`.

    Example:
      >>> table = {"step": range(40), "level": [1.0, 5.0] * 20}
      >>> forecast(table, 2, ["step:step"], "level", periods=2)["prediction"].round().to_list()
      [1.0, 5.0]
    """
    check_horizon(horizon)
    check_interval(None, interval)
    tracks.prepare(plot)
    table = steady(table.to_frame() if hasattr(table, "to_frame") else table)
    if horizon > _LONG_HORIZON and not is_array(table):
        with quietly():
            shaped = open_new(table, modes, value, with_meanings(reading, dict(options)), covariates)
            check_size(int(horizon) * (1 + int(joined(list(read_pieces(shaped))).series.max())), int(horizon))
    options = {"method": choosing.FOR_SERIES} | options
    model = Model.fit(table, modes, value, side, covariates=covariates, reading=reading, **options)
    planned = table if covariates else None
    return like(table, model.forecast(horizon, planned, interval=interval, plot=plot, reading=reading))
