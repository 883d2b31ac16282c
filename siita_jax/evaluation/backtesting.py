"""`backtest`: how a deployed model would have done, with each period predicted before it was learned."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl

from siita_jax.datasets.table import Table, opened
from siita_jax.errors import InputError
from siita_jax.evaluation import scoring
from siita_jax.evaluation.models import Fitted
from siita_jax.evaluation.protocol import TRAIN, UNUSED
from siita_jax.evaluation.provenance import digest, provenance
from siita_jax.evaluation.runners import in_turn
from siita_jax.figures import tracks
from siita_jax.files import write_json
from siita_jax.learners.estimator import MODEL
from siita_jax.model.model import like
from siita_jax.model.verbs import prediction
from siita_jax.tables.cells.columns import listed
from siita_jax.tables.cells.frames import concatenated, labelled
from siita_jax.tables.cells.sources import steady
from siita_jax.tables.entries.events import progress
from siita_jax.tables.entries.panels import Cells
from siita_jax.tables.modes.schema import Mode, ModeReader
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tables.reading import Reading, with_meanings
from siita_jax.tables.writing.output import check_writable, write_table
from siita_jax.tasks import measures

FILES = "predictions.csv", "periods.csv", "periods.png", "results.json"
_SMOOTHED = 12  # The picture pools the latest periods, one in so many of all.


@dataclasses.dataclass(frozen=True)
class Backtest:
    """The results of `backtest`. Printing it shows the `scores`.

    Attributes:
      predictions: the scored rows, with `prediction` and, if the method has one, `std`.
      periods: for each period its `rows`, the `coverage` of the 90% intervals, and each answer's error.
      scores: each answer's error over all its rows; the model's is under "model".
      measure: "RMSE", or "log loss" for yes-or-no values.
      coverage: the share of all the values inside their 90% intervals, or None.
    """

    predictions: Any
    periods: Any
    scores: dict[str, float]
    measure: str
    coverage: float | None

    def __str__(self) -> str:
        held = "" if self.coverage is None else f"; 90% intervals held {self.coverage:.0%}"
        title = f"{self.measure} on {len(self.predictions):,} rows in {len(self.periods):,} periods{held}:"
        return "\n".join([title, *(f"  {score:<10.4g} {name}" for name, score in self.scores.items())])


def _first_period(mode: Mode, start: Any, reading: Reading) -> int:
    column = dataclasses.replace(listed(mode.name, [start]), place="--start, value")
    return int(ModeReader(mode, Reading(date_order=reading.date_order)).read_typed(column)[0])


def _as_written(shaped: Shaped, cells: Cells) -> list[pl.Series]:
    """The table's own columns, if it has a row for each cell."""
    schema, how = cells.schema, shaped.reading
    if shaped.across is None and not (how.repeats or how.absent or how.blank_ids == "skip"):
        columns = list(zip(*shaped.table.pieces()))[: shaped.table.own_width]
        return [
            concatenated([part.data for part in parts]).alias(name)
            for name, parts in zip(shaped.table.columns, columns)
        ]
    numbers = zip((*schema.covariates, schema.value), (*cells.covariates.T, cells.values))
    return [*map(Mode.labels, schema.modes, cells.ids), *(pl.Series(name, column) for name, column in numbers)]


def _answers(fitted: Fitted, rows: np.ndarray) -> pl.DataFrame:
    """The model's, and then the simple answers by their names."""
    grown, indices = prediction.locate(fitted.model._contents, fitted.table.cells.only(rows).ids)
    simple = grown.task.simple_answers(grown.past, np.stack(indices, 1)) if grown.past else {}
    return fitted.answers(rows).with_columns(**simple)


@dataclasses.dataclass(frozen=True)
class _Errors:
    """For each answer and period, the total loss and the number of rows scored."""

    time: Mode
    periods: np.ndarray
    measure: measures.Measure
    sums: Mapping[str, tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, scored: Cells, answers: pl.DataFrame, measure: measures.Measure) -> Self:
        assert scored.schema.time is not None
        periods, which = np.unique(scored.periods, return_inverse=True)
        losses = {own.name: measure.losses(scored.values, own.to_numpy()) for own in answers}
        sums = {n: (np.bincount(which, np.nan_to_num(x)), np.bincount(which, ~np.isnan(x))) for n, x in losses.items()}
        return cls(scored.schema.modes[scored.schema.time], periods, measure, sums)

    @np.errstate(invalid="ignore")
    def pooled(self, most: int) -> dict[str, Any]:
        """At each period, the errors over the latest `most`. They are NaN where an answer has no rows."""
        return {
            name: np.divide(*(np.convolve(own, np.ones(most))[: len(own)] for own in pair)) ** self.measure.power
            for name, pair in self.sums.items()
        }

    def draw(self, path: Path) -> None:
        from siita_jax.figures.panels import Panel, draw_panels  # Slow to import, and most calls draw nothing.

        width, x = -(-len(self.periods) // _SMOOTHED), tracks.on_axis(self.time, self.periods)
        spans = {"Each period" if width == 1 else f"The latest {width} periods": width, "All periods so far": len(x)}
        panels = [Panel(t, self.time.name, self.measure.name, self.pooled(n), x) for t, n in spans.items()]
        draw_panels(path, panels)


def _coverage(scored: Cells, answers: pl.DataFrame) -> pl.DataFrame:
    """For each period, its rows and the share of them inside their intervals, if there are any."""
    held = [pl.lit(pl.Series("coverage", scored.values)).is_between("low", "high")]
    rows = answers.select(*held * ("low" in answers.columns), period=scored.periods)
    return rows.group_by("period").agg(pl.len().cast(int).alias("rows"), pl.all().mean()).sort("period").drop("period")


def backtest(
    table: Any,
    modes: Sequence[str] | None = None,
    value: str | None = None,
    side: Mapping[str, Any] | None = None,
    *,
    start: Any,
    horizon: int = 1,
    forecasts: Sequence[str] = (),
    covariates: Sequence[str] = (),
    weight: str | None = None,
    out: str | Path | None = None,
    reading: Mapping[str, Any] | None = None,
    **options: Any,
) -> Backtest:
    """Fit a model to the rows before `start`. Then predict each later period, and only afterwards learn it.

    Args:
      table: in any form that `Model.fit` takes.
      modes: the id columns. One of them must be a time.
      value: the column of values.
      side: a side table for each of some modes, by the mode's name.
      start: a time in the first period to predict, written as a date or as the table's period number.
      horizon: how many periods are predicted between two updates.
      forecasts: columns with forecasts of your own, to score beside the model's. Their blanks are not scored.
      covariates: columns that vary by row, such as a price.
      weight: a column of weights. They count in the learning, and not in the errors.
      out: a folder for predictions.csv, periods.csv, results.json and the picture periods.png.
      reading: as for `Model.fit`.
      options: the other arguments of `Model.fit`.

    Returns:
      A `Backtest`, with the predictions, each period's errors, and the errors over all periods.

    Example:
      >>> table = {"step": range(40), "level": [1.0, 5.0] * 20}
      >>> len(backtest(table, ["step:step"], "level", start=37).periods)
      3
    """
    if not isinstance(horizon, int | np.integer) or horizon < 1:
        raise InputError(f"The horizon must be a whole number of periods from 1; got {horizon}.")
    check_writable(out and Path(out, FILES[0]))
    covariates, forecasts = ([names] if isinstance(names, str) else list(names) for names in (covariates, forecasts))
    how, about = with_meanings(reading, options), {"covariates": covariates, "weight": weight, "side": side} | options
    source = Table.read(shaped := opened(steady(table), modes, value, how, about, forecasts), about)
    cells, theirs = source.cells, [source.numbers(name) for name in forecasts]
    if not cells.schema.value:
        raise InputError("A backtest needs a --value. To score a log of events, use `siita evaluate --scoring=latest`.")
    if (schema := cells.schema).time is None:
        raise InputError('A backtest needs a time. Mark one of the modes, like "date:day" or "date:time".')
    time, periods, is_given = schema.modes[schema.time], cells.periods, ~np.isnan(cells.values)
    turns = (periods - _first_period(time, start, how)) // horizon
    if not (scored := np.flatnonzero(is_given & (turns >= 0))).size or not (is_given & (turns < 0)).any():
        first, last = time.labels(pl.Series([periods[is_given].min(initial=2**40), periods.max()]))
        raise InputError(
            f"A backtest needs rows before and after its start, {start}. The table has them from {first} to {last}."
        )

    part = np.select([~is_given, turns < 0], [UNUSED, TRAIN], turns + 1)
    fitted = Fitted(source, schema, np.flatnonzero(part == TRAIN))
    found = [_answers(fitted, rows) for rows in progress(in_turn(fitted, part), "backtest", unit=" updates")]
    answers = pl.concat(found, how="diagonal")[np.argsort(np.argsort(part[scored], kind="stable"))]
    own_columns = [answers[name] for name in ("prediction", "std") if name in answers.columns]
    predictions = labelled([*(column.gather(scored) for column in _as_written(shaped, cells)), *own_columns])
    rivals = [answers["prediction"].alias(MODEL), *answers.drop("prediction", "std", "low", "high", strict=False)]
    rivals += [pl.Series(name, column[scored]) for name, column in zip(forecasts, theirs)]
    errors = _Errors.of(cells.only(scored), labelled(rivals), fitted.model._contents.task.measure)
    held = _coverage(cells.only(scored), answers)
    columns = (pl.Series(name, own, nan_to_null=True) for name, own in errors.pooled(1).items())
    by_period = labelled([time.labels(pl.Series(errors.periods)), *held, *columns])
    if out is not None:
        for name, frame in zip(FILES, (predictions, by_period)):
            write_table([frame], Path(out, name))
        errors.draw(Path(out, FILES[2]))
        scores = scoring.of_values(fitted.model._contents.kind.name, cells.values[scored], answers)
        record = provenance(digest(cells.series, periods, cells.values, cells.covariates))
        write_json(Path(out, FILES[3]), {"start": str(start), "horizon": int(horizon), "scores": scores} | record)
    return Backtest(
        like(table, predictions),
        like(table, by_period),
        {name: float(own[-1]) for name, own in errors.pooled(len(by_period)).items()},
        errors.measure.name,
        float(np.average(held["coverage"], weights=held["rows"])) if "coverage" in held else None,
    )
