"""`fill`: a table with holes in, the same table without holes out."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from siita_jax.errors import InputError
from siita_jax.evaluation import tracks
from siita_jax.limits import DEFAULT_MEMORY
from siita_jax.model import choosing
from siita_jax.model.verbs import assessment
from siita_jax.model.verbs.prediction import check_interval
from siita_jax.tables.cells.frames import is_array, is_pandas
from siita_jax.tables.cells.sources import steady
from siita_jax.tables.entries.panels import Cells
from siita_jax.tables.modes.naming import open_new
from siita_jax.tables.reading import Reading, log, quietly, without_note
from siita_jax.tables.writing.holes import Holed
from siita_jax.tables.writing.output import is_typed_output, write_table


def _gap_lengths(cells: Cells) -> np.ndarray:
    """For each cell, how many of the table's times in a row its series has no reading at."""
    times, place = np.unique(cells.periods, return_inverse=True)
    places = cells.series * (len(times) + 1) + place
    ends = (len(times) + 1) * np.arange(cells.series.max() + 2) - 1
    given = np.union1d(places[~np.isnan(cells.values)], ends)
    after = np.searchsorted(given, places)
    return np.where(given[after] == places, 0, given[after] - given[after - 1] - 1)


def _answers(
    cells: Cells, fit: assessment.Fit, interval: float | None, check: bool, max_gap: int | None
) -> dict[str, np.ndarray]:
    """For every cell, and NaN where it is given or stays empty."""
    given = ~np.isnan(cells.values)
    holes = ~given if max_gap is None else ~given & (_gap_lengths(cells) <= max_gap)
    if left := int((~given & ~holes).sum()):
        log.info("Left %s cells empty, in gaps longer than %d.", f"{left:,}", max_gap)
    if not given.any():
        raise InputError("The table has no value to fill its holes from.")
    answers = {name: np.full(len(holes), np.nan) for name in ("prediction", "low", "high")}
    if holes.any():
        with without_note("Check: %s", not check):
            model = fit(cells.only(given))
        with quietly():
            found = assessment.predicted(model, cells.only(holes), interval)
        for name in found.keys() & answers.keys():
            answers[name][holes] = found[name].clip(0 if np.nanmin(cells.values) >= 0 else -np.inf)
    if empty := int((np.bincount(cells.series, given) == 0).sum() if cells.schema.wide else 0):
        log.info("%d column(s) have no reading at all, and are filled like a typical series.", empty)
    log.info("Filled %s of %s cells.", f"{holes.sum():,}", f"{len(holes):,}")
    return answers


def fill(
    table: Any,
    modes: Sequence[str] | None = None,
    value: str | None = None,
    side: Mapping[str, Any] | None = None,
    *,
    covariates: Sequence[str] = (),
    add_times: bool = False,
    max_gap: int | None = None,
    mark: bool = False,
    interval: float | None = None,
    check: bool = True,
    plot: str | Path | None = None,
    out: str | Path | None = None,
    seed: int = 0,
    reading: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """`table` with its blank values filled, and every given cell as it was.

    Without `modes` and `value` the table is wide: a column or a pandas index of times, and a column for each
    series. A pandas frame or series comes back as one, a matrix with a row per time as a matrix, and any other table
    as a polars frame.

    Args:
      add_times: add a row for each time that is absent between the first and the last, and sort by time.
      max_gap: leave a gap wholly empty if it spans more of the table's times than this.
      mark: add a column `filled` that says which cells were; in a wide table, `NAME_filled`.
      interval: a share such as 0.9, to add `low` and `high`; in a wide table, `NAME_low` and `NAME_high`.
      check: log how good the filling is likely to be.
      plot: a picture to draw, of some series with their readings, fills and bands.
      out: a file to write the table to instead.
      options: as for `Model.fit`, such as `bounds` and `holidays`.
    """
    given: dict[str, Any] = options | {
        "add_times": add_times,
        "max_gap": max_gap,
        "mark": mark,
        "interval": interval,
        "check": check,
        "plot": plot,
        "out": out,
    }
    if hasattr(table, "to_frame") and hasattr(table, "iloc"):
        filled = fill(table.to_frame(), modes, value, side, covariates=covariates, seed=seed, reading=reading, **given)
        return filled if filled is None or interval or mark else filled.iloc[:, 0].rename(table.name)
    if is_array(table):
        if table.ndim not in (1, 2):
            raise InputError(f"An array to fill has a row per time and a column per series; got {table.ndim} modes.")
        matrix: np.ndarray = np.ma.filled(np.ma.asarray(table, float), np.nan).reshape(len(table), -1)
        columns = {"step": np.arange(len(matrix)), **{str(n): column for n, column in enumerate(matrix.T)}}
        filled = fill(columns, ["step:step"], None, side, seed=seed, **given)
        return (
            None
            if filled is None
            else filled[:, 1:].to_numpy().reshape((len(table), -1) if interval or mark else table.shape)
        )

    how, table = Reading.of(reading), steady(table)
    check_interval(None, interval)
    tracks.check_path(plot)
    holed = Holed.read(open_new(table, modes, value, how, covariates))
    if max_gap is not None and not (isinstance(max_gap, int | np.integer) and max_gap >= 0):
        raise InputError(f"max_gap is a whole number of times, from 0; got {max_gap}.")
    if (add_times or plot or max_gap is not None) and holed.schema.time is None:
        raise InputError('Adding times, limiting gaps and drawing need a mode marked as a time, like "date:day".')
    holed = holed.with_absent_times() if add_times else holed
    cells = holed.cells
    if cells.schema.wide:
        options = {"method": choosing.FOR_SERIES} | options
    if options.get("method", "auto") in ("auto", choosing.FOR_SERIES) and len(cells.values) > DEFAULT_MEMORY:
        options = {"memory": len(cells.values)} | options  # A gap is filled from the readings around it.
    fit = assessment.fitter(side=side, seed=seed, **options)
    answers = _answers(cells, fit, interval or (tracks.INTERVAL if plot else None), check, max_gap)
    if plot is not None:
        tracks.draw(Path(plot), cells.schema, tracks.frame(cells.schema, cells.ids, cells.values, answers), "filled")
    answers = answers if interval else {"prediction": answers["prediction"]}
    if out is not None:
        as_written = not is_typed_output(out)
        return write_table([holed.filled(answers, as_written, mark)], out)
    filled = holed.filled(answers, False, mark)
    return holed.like_pandas(table, filled) if is_pandas(table) else filled
