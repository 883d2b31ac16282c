"""`fill`: a table with holes in, the same table without holes out."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from siita_jax.backend.keys import groups
from siita_jax.errors import InputError
from siita_jax.figures import tracks
from siita_jax.limits import DEFAULT_MEMORY
from siita_jax.model.learning import DOUBTED
from siita_jax.model.model import Model, answers_to
from siita_jax.model.verbs import completion
from siita_jax.model.verbs.prediction import check_interval
from siita_jax.tables.cells.frames import is_pandas
from siita_jax.tables.cells.sources import steady
from siita_jax.tables.cells.tensors import Tensor
from siita_jax.tables.entries.panels import Cells
from siita_jax.tables.modes.arrays import smooth_axis
from siita_jax.tables.modes.naming import open_new, opened
from siita_jax.tables.reading import Reading, check_shown, log, quietly, with_meanings, without_places
from siita_jax.tables.writing import stamps
from siita_jax.tables.writing.holes import Holed
from siita_jax.tables.writing.output import check_writable, is_typed_output, write_table
from siita_jax.tasks import choosing

_MOST_WARNINGS = 8


def _gap_lengths(cells: Cells) -> np.ndarray:
    """For each cell, how many of the table's times in a row its series has no reading at."""
    times, place = np.unique(cells.periods, return_inverse=True)
    places = cells.series * (len(times) + 1) + place
    ends = (len(times) + 1) * np.arange(cells.series.max() + 2) - 1
    given = np.union1d(places[~np.isnan(cells.values)], ends)
    after = np.searchsorted(given, places)
    return np.where(given[after] == places, 0, given[after] - given[after - 1] - 1)


def _parts(cells: Cells, blanks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the sum of its cell's given rows, and the number of its blank ones."""
    cell = groups(np.column_stack([cells.series, cells.periods]))
    return np.bincount(cell, np.nan_to_num(cells.values))[cell], np.bincount(cell, blanks)[cell]


def _report_doubts(holed: Holed, model: Model) -> None:
    contents, values = model._contents, holed.cells.values
    doubted = rows.values[contents.trust_in(rows) < 1] if (rows := contents.remembered) else np.zeros(0)
    for cell in np.flatnonzero(np.isin(values, doubted))[:_MOST_WARNINGS]:
        (place, column), value = holed.place_of(int(cell)), values[cell]
        log.warning(
            DOUBTED + " It stays as it is; to fill it, pass --missing_values=%.10g", place, value, column, value
        )


def _note_odd_times(holed: Holed) -> None:
    cells = holed.cells
    if cells.schema.time is None:
        return
    mode = dataclasses.replace(cells.schema.modes[cells.schema.time], ids=cells.ids[cells.schema.time].unique())
    first, last = mode.usual_range
    if (is_far := (cells.periods < first) | (cells.periods > last)).any():
        place, _ = holed.place_of(int(is_far.argmax()))
        log.warning('%s: the time in column "%s" is far from all the others.', place, mode.name)
    elif holed.shaped.keys[cells.schema.time] is not None and (absent := stamps.count_absent(mode.periods, mode)):
        log.info("%s times are absent between the first and the last. To add them, pass --add_times.", f"{absent:,}")


def _answers(
    holed: Holed, options: dict[str, Any], interval: float | None, check: bool, max_gap: int | None
) -> dict[str, np.ndarray]:
    """For every cell, and NaN where it is given or stays empty."""
    cells, reading = holed.cells, holed.shaped.reading
    skips, are_zeros = reading.blank_ids == "skip", holed.is_added & bool(reading.absent)
    counts = np.all([(ids != "").to_numpy() | (not skips) for ids in cells.ids], 0)
    given, blanks = counts & ~np.isnan(cells.values), counts & np.isnan(cells.values) & ~are_zeros
    holes = blanks if max_gap is None else blanks & (_gap_lengths(cells) <= max_gap)
    if left := int((blanks & ~holes).sum()):
        log.info("Left %s cells empty, in gaps longer than %d.", f"{left:,}", max_gap)
    if not given.any():
        raise InputError("The table has no value to fill its holes from.")
    answers = {name: np.where(are_zeros, 0, np.nan) for name in ("prediction", "low", "high")}
    if holes.any():
        # Of a sum with a blank part, only the other parts are known. And a blank is not absent.
        known, parts = _parts(cells, blanks) if reading.repeats == "sum" else (np.zeros(len(blanks)), 1 * blanks)
        learned = dataclasses.replace(cells, values=np.where(parts, np.nan, cells.values))
        learned = learned.only(given | (blanks & bool(reading.absent)))
        table = learned.as_table(repeats=reading.repeats, absent=reading.absent)
        with check_shown(check), without_places():
            model = Model.fit(**table, **cells.schema.as_arguments() | options)
        _report_doubts(holed, model)
        with quietly(), without_places():
            found = answers_to(model, cells.only(holes).as_table(), interval)
        for name in found.keys() & answers.keys():
            shares = (found[name] - known[holes]) / parts[holes]
            answers[name][holes] = shares.clip(0 if np.nanmin(cells.values) >= 0 else -np.inf)
    if empty := int((np.bincount(cells.series, given) == 0).sum() if cells.schema.wide else 0):
        log.info("%d column(s) have no reading at all, and are filled like a typical series.", empty)
    log.info("Filled %s of %s cells.", f"{(holes | are_zeros).sum():,}", f"{len(holes):,}")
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
    """Fill the blank values of a table or a tensor. Every given cell stays as it was.

    Without `modes` and `value`, the table is wide. It then has a column or a pandas index of times, and a column for
    each series. It may also have a column of names, and one for each measure.

    Args:
      table: a table or a tensor, in any form that `Model.fit` takes.
      modes: the id columns of a long table.
      value: its column of values.
      side: a side table for each of some modes, by the mode's name.
      covariates: columns that vary by row, such as a price.
      add_times: add a row for each time that is absent between the first and the last, and sort by time.
      max_gap: leave a gap wholly empty if it spans more of the table's times than this.
      mark: add a column `filled` that marks the filled cells. A wide table gets a `NAME_filled` for each series.
      interval: a share such as 0.9, to add `low` and `high`. A wide table gets `NAME_low` and `NAME_high`.
      check: log how good the filling is likely to be.
      plot: a .png file in which to draw some series, with their readings, fills and bands.
      out: a file to write the table to, in place of returning it.
      seed: the seed of every random choice.
      reading: as for `Model.fit`.
      options: other arguments of `Model.fit`, such as `bounds` and `holidays`.

    Returns:
      The filled table. A pandas frame or series comes back as one, a matrix as a matrix, and any other table as a
      polars frame. A tensor comes back in its own type, or with an `interval` as `(filled, low, high)`.

    Example:
      >>> table = {"step": range(40), "level": [None if n == 20 else 2.0 * n for n in range(40)]}
      >>> round(fill(table, ["step:step"], "level")["level"][20])
      40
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
    source = opened(table, modes, value, Reading.of(reading))
    if isinstance(source, Tensor):
        is_matrix = source.is_dense and len(source.shape) <= 2 and not (modes or source.dims or source.first)
        if not is_matrix or (len(source.shape) == 2 and smooth_axis(source) == 1 and not (interval or mark)):
            return completion.completed(
                source, modes, value, side, covariates=covariates, seed=seed, reading=reading, **given
            )
        matrix = np.full(source.shape, np.nan)
        matrix[*source.indices.T] = source.values
        columns = {
            "step": np.arange(len(matrix)),
            **{str(n): column for n, column in enumerate(matrix.reshape(len(matrix), -1).T)},
        }
        as_array = completion.is_array_file(out)
        given["out"] = None if as_array else out
        filled = fill(columns, ["step:step"], None, side, seed=seed, **given)
        if filled is None:
            return None
        found = filled[:, 1:].to_numpy().reshape((len(matrix), -1) if interval or mark else source.shape)
        return completion.save(found, out) if as_array else found if interval or mark else source.like(found)
    table = source

    how, table = with_meanings(reading, options), steady(table)
    check_writable(out)
    check_interval(None, interval)
    tracks.prepare(plot)
    holed = Holed.read(open_new(table, modes, value, how, covariates))
    if max_gap is not None and not (isinstance(max_gap, int | np.integer) and max_gap >= 0):
        raise InputError(f"max_gap is a whole number of times, from 0; got {max_gap}.")
    if (add_times or plot or max_gap is not None) and holed.schema.time is None:
        raise InputError('Adding times, limiting gaps and drawing need a mode marked as a time, like "date:day".')
    holed = holed.with_absent_times() if add_times else holed
    cells = holed.cells
    _note_odd_times(holed)
    if cells.schema.wide and cells.schema.time is not None:
        options = {"method": choosing.FOR_SERIES} | options
    if options.get("method", "auto") in ("auto", choosing.FOR_SERIES) and len(cells.values) > DEFAULT_MEMORY:
        options = {"memory": len(cells.values)} | options  # A gap is filled from the readings around it.
    answers = _answers(
        holed,
        options | {"side": holed.attributes | dict(side or {}), "seed": seed},
        interval or (tracks.INTERVAL if plot else None),
        check,
        max_gap,
    )
    if plot is not None:
        tracks.draw_if_possible(
            Path(plot), cells.schema, tracks.frame(cells.schema, cells.ids, cells.values, answers), "filled"
        )
    answers = answers if interval else {"prediction": answers["prediction"]}
    if out is not None:
        frame = holed.filled(answers, not is_typed_output(out), mark)
        return write_table([frame], out, holed.shaped.table.marks.delimiter, holed.title)
    filled = holed.filled(answers, False, mark)
    return holed.like_pandas(table, filled) if is_pandas(table) else filled
