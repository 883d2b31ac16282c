"""`backtest`: how a deployed model would have done, with each period predicted before it was learned."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.evaluation import tracks
from siita_jax.model.model import Model, answers_to, like
from siita_jax.model.verbs import prediction
from siita_jax.tables.cells.columns import listed
from siita_jax.tables.cells.frames import concatenated, labelled
from siita_jax.tables.cells.sources import steady
from siita_jax.tables.entries.events import progress
from siita_jax.tables.entries.panels import Cells, joined, read_pieces
from siita_jax.tables.entries.tidying import tidied
from siita_jax.tables.modes.naming import open_new
from siita_jax.tables.modes.schema import Mode, ModeReader
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tables.reading import Reading, quietly, with_meanings
from siita_jax.tables.writing.output import check_writable, write_table
from siita_jax.tasks import measures

FILES = "predictions.csv", "periods.csv", "periods.png"
MODEL = "model"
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


def _answers(model: Model, cells: Cells, table: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """`predict`'s columns, and then the simple answers by their names."""
    contents = model._contents
    has_intervals = contents.estimator.has_std and contents.task.measure is measures.RMSE
    found = answers_to(model, table, measures.INTERVAL if has_intervals else None)
    grown, rows = prediction.locate(contents, cells.ids)
    return found | dict(grown.task.simple_answers(grown.past, np.stack(rows, 1)) if grown.past else {})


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
        from siita_jax.evaluation import figures  # Slow to import, and most calls draw nothing.

        width, x = -(-len(self.periods) // _SMOOTHED), tracks.on_axis(self.time, self.periods)
        spans = {"Each period" if width == 1 else f"The latest {width} periods": width, "All periods so far": len(x)}
        panels = [figures.Panel(t, self.time.name, self.measure.name, self.pooled(n), x) for t, n in spans.items()]
        figures.draw_panels(path, panels)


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
    """Fit a model to the rows before `start`. Then predict each later period, and only then learn it by `update`.

    Args:
      table, modes, value, side, covariates, weight, reading: as for `Model.fit`. One of the modes must be a time.
      start: a time in the first period to predict, written as a date or as the table's period number.
      horizon: how many periods are predicted between two updates.
      forecasts: columns with forecasts of your own, to score beside the model's. Their blanks are not scored.
      out: a folder for predictions.csv, periods.csv and the picture periods.png.
      options: the other arguments of `Model.fit`.

    Returns:
      A `Backtest`, with the predictions, each period's errors, and the errors over all periods. Weights count in
      the learning, and not in the errors.
    """
    if not isinstance(horizon, int | np.integer) or horizon < 1:
        raise InputError(f"The horizon must be a whole number of periods from 1; got {horizon}.")
    check_writable(out and Path(out, FILES[0]))
    covariates, forecasts = ([names] if isinstance(names, str) else list(names) for names in (covariates, forecasts))
    extras, how = (
        list(dict.fromkeys([*covariates, *filter(None, [weight]), *forecasts])),
        with_meanings(reading, options),
    )
    shaped = open_new(steady(table), modes, value, how, extras, kind=options.get("kind"))
    cells = joined(list(read_pieces(tidied(shaped))))
    if (schema := cells.schema).time is None:
        raise InputError('A backtest needs a time. Mark one of the modes, like "date:day" or "date:time".')
    if words := [name for name in (weight, *forecasts) if name in schema.categories]:
        raise InputError(f'The column "{words[0]}" must hold numbers.')
    time, periods, is_given = schema.modes[schema.time], cells.periods, ~np.isnan(cells.values)
    turns = (periods - _first_period(time, start, how)) // horizon
    if not (scored := np.flatnonzero(is_given & (turns >= 0))).size or not (is_given & (turns < 0)).any():
        first, last = time.labels(pl.Series([periods[is_given].min(initial=2**40), periods.max()]))
        raise InputError(
            f"A backtest needs rows before and after its start, {start}. The table has them from {first} to {last}."
        )

    def as_table(own: Cells) -> dict[str, Any]:
        return own.as_table(**({"repeats": "sum"} if how.repeats == "sum" else {}))

    named = schema.as_arguments()
    named |= {"covariates": named["covariates"][: len(covariates)], "weight": weight}
    model = Model.fit(**as_table(cells.only(is_given & (turns < 0))), side=side, **named, **options)
    order, found = scored[np.argsort(turns[scored], kind="stable")], []
    for rows in progress(np.split(order, 1 + np.flatnonzero(np.diff(turns[order]))), "backtest", unit=" updates"):
        with quietly():
            found.append(pl.DataFrame(_answers(model, own := cells.only(rows), settled := as_table(own))))
            model.update(**settled, force=True)
    answers = pl.concat(found, how="diagonal")[np.argsort(order)]
    own_columns = [answers[name] for name in ("prediction", "std") if name in answers.columns]
    predictions = labelled([*(column.gather(scored) for column in _as_written(shaped, cells)), *own_columns])
    rivals = [answers["prediction"].alias(MODEL), *answers.drop("prediction", "std", "low", "high", strict=False)]
    rivals += [pl.Series(name, cells.covariates[scored, extras.index(name)]) for name in forecasts]
    errors = _Errors.of(cells.only(scored), labelled(rivals), model._contents.task.measure)
    held = _coverage(cells.only(scored), answers)
    columns = (pl.Series(name, own, nan_to_null=True) for name, own in errors.pooled(1).items())
    by_period = labelled([time.labels(pl.Series(errors.periods)), *held, *columns])
    if out is not None:
        for name, frame in zip(FILES, (predictions, by_period)):
            write_table([frame], Path(out, name))
        errors.draw(Path(out, FILES[2]))
    return Backtest(
        like(table, predictions),
        like(table, by_period),
        {name: float(own[-1]) for name, own in errors.pooled(len(by_period)).items()},
        errors.measure.name,
        float(np.average(held["coverage"], weights=held["rows"])) if "coverage" in held else None,
    )
