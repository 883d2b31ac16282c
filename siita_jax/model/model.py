"""`Model`: the Python interface to a user's own tables."""

import functools
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np
import polars as pl

from siita_jax.backend.threads import refuse_after_fork
from siita_jax.errors import InputError
from siita_jax.learners.base import Decomposition, Learner
from siita_jax.learners.recipes import estimator_of
from siita_jax.model import learning, planning, updating
from siita_jax.model.contents import Contents, Given, Predictor
from siita_jax.model.default import DEFAULT
from siita_jax.model.file import archive, storage
from siita_jax.model.learning import Running
from siita_jax.model.verbs import (
    clustering,
    correction,
    description,
    factors,
    forecasting,
    forgetting,
    outliers,
    prediction,
    recommendation,
    sampling,
    trajectories,
)
from siita_jax.tables.cells.frames import is_pandas
from siita_jax.tables.cells.sources import steady
from siita_jax.tables.entries import tidying
from siita_jax.tables.entries.events import Events
from siita_jax.tables.modes import arrays
from siita_jax.tables.modes.attaching import with_sides
from siita_jax.tables.modes.naming import open_more, open_new
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.reading import Reading, log, with_meanings
from siita_jax.tables.writing.output import write_table
from siita_jax.tasks import choosing

Method = TypeVar("Method", bound=Callable[..., Any])


def _plain(option: Any) -> Any:
    """NumPy's numbers as Python's."""
    if isinstance(option, list | tuple):
        return type(option)(map(_plain, option))
    return option.tolist() if hasattr(option, "tolist") else option


def like(source: Any, frame: pl.DataFrame) -> Any:
    """A pandas frame for those who gave one."""
    if not is_pandas(source) or is_pandas(frame):
        return frame
    return type(source)({series.name: series.to_numpy() for series in frame})


def _one_at_a_time(method: Method) -> Method:
    @functools.wraps(method)
    def locked(self: "Model", *arguments: Any, **keywords: Any) -> Any:
        refuse_after_fork()
        with self._lock:
            return method(self, *arguments, **keywords)

    return cast(Method, locked)


class Model:
    """A model of your own table, which knows its ids, times and side tables. Make one with `Model.fit` or `Model.load`.

    A table is a path or a list of paths, a pandas or polars frame, a dict of columns or a list of records. An answer is
    a pandas frame if the table that you asked about was one, and otherwise a polars frame. Notes on how each table was
    read go to the `siita_jax` logger, at the level INFO.

    Example:
      >>> rows = [{"shop": s, "item": i, "price": 10.0 * s + i} for s in range(20) for i in range(10)]
      >>> model = Model.fit(rows[:-1], ["shop", "item"], "price")
      >>> round(model.predict({"shop": [19], "item": [9]})["prediction"][0], -1)
      200.0
    """

    def __init__(self, contents: Contents, revision: str | None = None, checkpoint: Path | None = None) -> None:
        self._contents, self._revision, self._lock = contents, revision, threading.RLock()
        self._checkpoints = {checkpoint} if checkpoint else set()  # They hold its entries, until it is saved.

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._contents, self._revision)

    @classmethod
    def fit(
        cls,
        data: Any,
        modes: Sequence[str] | None = None,
        value: str | None = None,
        side: Mapping[str, Any] | None = None,
        *,
        side_columns: Mapping[str, Sequence[str]] | None = None,
        covariates: Sequence[str] = (),
        kind: str | None = None,
        weight: str | None = None,
        bounds: Any = None,
        holidays: str | None = None,
        users: str | None = None,
        items: str | None = None,
        method: str | Callable[..., Learner] = "auto",
        setting: str = "streaming",
        step_rows: int | None = None,
        seed: int = 0,
        reading: Mapping[str, Any] | None = None,
        devices: Sequence[jax.Device] | None = None,
        checkpoint: str | Path | None = None,
        checkpoint_seconds: float = 60.0,
        predictor: Predictor = DEFAULT,
        **options: Any,
    ) -> "Model":
        """Learn a table, or a tensor in any form that docs/arrays.md lists.

        With neither `modes` nor `value`, the table is wide: a column of times or names, and a column for each series.

        Args:
          data: the table or the tensor.
          modes: the id columns. "date:week" or "date:time" marks a time, and "depth:number" a mode of numbers.
          value: the column of values. Without one, each row is an event, such as a click.
          side: a side table for each of some modes, by the mode's name.
          side_columns: the attributes to use, by the mode's name. Each is written "column" or "column:kind".
          covariates: columns that vary by row, such as a price. Predictions then need them too. Write "column:category"
            for categories that are numbered.
          kind: "real", "binary", "count", "positive" or "implicit". By default it is found from the values.
          weight: a column that says how many observations each row stands for.
          bounds: the lowest and the highest answer, like `(0, 100)`; or those of some series, `{"rain": (0, None)}`.
          holidays: a country like "US", or a region like "US-CA", whose holidays may have effects in series.
          users: in a table of events, the mode of the users. By default it is found from the data.
          items: in a table of events, the mode of the items.
          method: "auto" chooses among "temporal", "logistic", "implicit" and "bayesian". You may also name one of
            those, "siita" or "nn_siita", or pass any function that returns a `Learner`.
          setting: "batch" makes passes until a validation error stops falling.
          step_rows: learn in one pass, with a step for each period and at most this many rows in a step.
          seed: the seed of every random choice.
          reading: settles what a file leaves ambiguous, as in `{"date_order": "dmy"}`. docs/files.md lists the keys.
          devices: several JAX devices, among which the work is shared.
          checkpoint: a file from which the same call resumes if it is interrupted. `save` removes it.
          checkpoint_seconds: how often that file is written.
          predictor: other parts around the learner, for an ablation; see docs/contributing.md.
          options: the method's own, such as `rank`, `effort` or `memory`. Also `missing_values`, `blank_ids`, `ids`,
            `repeats` and `absent`, which may be keys of `reading` too.

        Returns:
          The fitted model.
        """
        refuse_after_fork()
        seed, step_rows, options = _plain(seed), _plain(step_rows), {name: _plain(v) for name, v in options.items()}
        if not isinstance(seed, int) or not 0 <= seed < 2**63:
            raise InputError(f"`seed` must be a whole number from 0; got {seed}.")
        how, data = with_meanings(reading, options), steady(data)
        planning.check_options(method, setting, options)
        about: dict[str, Any] = {"kind": kind, "weight": weight}
        if step_rows is not None and step_rows < 1:
            raise InputError(f"step_rows must be at least 1; got {step_rows}.")
        shaped = open_new(data, modes, value, how, covariates, **about, may_lack_value=True)
        shaped = shaped.with_schema(planning.with_knowledge(shaped.schema, bounds, holidays, (users, items)))
        running = Running(devices, Path(checkpoint) if checkpoint else None, checkpoint_seconds)
        with tempfile.TemporaryDirectory() as scratch:
            events = Events(tidying.tidied(shaped), Path(scratch))
            tidying.suggest(events, how)
            given = Given(method, options)
            method, values = choosing.method_and_kind(events, method, options)
            non_negative = estimator_of(method).needs_non_negative_features
            schema = with_sides(events.schema, side, how, non_negative, side_columns or {})
            contents = planning.started(predictor, events, schema, method, values, setting, step_rows, seed, given)
            if setting == "batch" and contents.memory is None:
                return cls(learning.learn_batch(contents, events, running))
            return cls(learning.learn_stream(contents, events, running), None, running.checkpoint)

    def _reading(self, reading: Mapping[str, Any] | None) -> Reading:
        return Reading.of(reading).or_else(self._contents.schema.habits)

    def _with_features(
        self, schema: Schema, side: Mapping[str, Any] | None, how: Reading, append: str | None = None
    ) -> Contents:
        """Without new events, a side table may describe only ids that are still to come."""
        refuse_after_fork()
        has_events = schema is not self._contents.schema
        if not side and not has_events:
            return self._contents
        non_negative = self._contents.estimator.needs_non_negative_features
        numbers = [] if append is None else [schema.find(append)]
        appended = {n: schema.shape[n] - self._contents.schema.shape[n] for n in numbers}
        schema = with_sides(schema, side, how, non_negative, None, has_events, appended)
        return planning.with_categories(self._contents, schema).grown(schema)

    @_one_at_a_time
    def update(
        self,
        data: Any = None,
        side: Mapping[str, Any] | None = None,
        *,
        force: bool = False,
        replace: bool = False,
        strict: bool = False,
        append: str | None = None,
        reading: Mapping[str, Any] | None = None,
        devices: Sequence[jax.Device] | None = None,
        checkpoint: str | Path | None = None,
        checkpoint_seconds: float = 60.0,
    ) -> "Model":
        """Learn new rows, in place. After an error, the model is as it was.

        The rows are predicted before they are learned, and that score is added to `track`.

        Args:
          data: a table with the model's columns. It may have new ids in any mode.
          side: new or changed rows of side tables, by the mode's name.
          force: learn every row, even those that the model has learned before.
          replace: these rows take the place of their cells' earlier ones.
          strict: refuse a table that is unlike what the model expects. By default it is learned, with a warning.
          append: for an array, the mode in which its rows come after the model's.
          reading: as for `Model.fit`.
          devices: several JAX devices, among which the work is shared.
          checkpoint: a file from which the same call resumes if it is interrupted. `save` removes it.
          checkpoint_seconds: how often that file is written.

        Returns:
          This model.

        Example:
          >>> table = {"user": ["a", "b"], "film": ["Up", "Heat"], "stars": [4, 2]}
          >>> model = Model.fit(table, ["user", "film"], "stars")
          >>> model.update({"user": ["c"], "film": ["Up"], "stars": [5]}).ids("user")
          ['a', 'b', 'c']
        """
        how, schema, data = self._reading(reading), self._contents.schema, steady(data)
        if data is None:
            self._contents = self._with_features(schema, side, how)
            return self
        shaped = open_more(data, schema, how, append)
        shaped = tidying.tidied(shaped, forecasting.next_rows(self._contents) if how.absent else None)
        with tempfile.TemporaryDirectory() as scratch:
            events = Events(shaped, Path(scratch))
            if not (force or replace):
                learning.keep_only_new(self._contents, events)
                if shaped.lacks_ids:
                    updating.refuse_if_overlapping(self._contents, events)
            counts = zip(schema.modes, self._contents.schema.shape, events.schema.shape)
            new_ids = [f'{now - before:,} in "{mode.name}"' for mode, before, now in counts if not mode.unit]
            log.info("New ids: %s.", ", ".join(new_ids) or "none")
            running = Running(devices, Path(checkpoint) if checkpoint else None, checkpoint_seconds, self._revision)
            self._checkpoints.update(filter(None, [running.checkpoint]))
            self._contents = updating.updated(
                self._with_features(events.schema, side, how, append), events, running, replace, strict
            )
        return self

    def predict(
        self,
        cells: Any,
        side: Mapping[str, Any] | None = None,
        *,
        clip: bool = False,
        interval: float | None = None,
        out: str | Path | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> Any:
        """Predict the value of each cell in a table.

        Args:
          cells: a table with the model's id columns, and its covariates if it has any.
          side: side tables for ids that the model has not met. They serve this call only.
          clip: keep the predictions within the range of the values learned.
          interval: a share such as 0.9. That share of the values should lie between `low` and `high`.
          out: a file to write the rows to, a piece at a time, in place of returning them.
          reading: as for `Model.fit`.

        Returns:
          The rows of `cells`, with columns added: `prediction`, `std` if the method has one, `low` and `high` with an
          `interval`, and `unseen`, which names the modes whose id has no entries.
        """
        how = self._reading(reading)
        cells = arrays.asked(steady(cells), self._contents.schema, how)
        contents = self._with_features(self._contents.schema, side, how)
        pieces: Iterator[pl.DataFrame] = prediction.predict_pieces(contents, cells, how, clip, interval)
        if out is not None:
            return write_table(pieces, out)
        frame = pl.concat(pieces)
        if not is_pandas(cells):
            return frame
        added = frame.columns[-len(prediction.added_columns(contents, interval)) :]
        return cells.assign(**{name: frame[name].to_numpy() for name in added})

    def _asked(self, cells: Any, side: Any, reading: Any, columns: Sequence[str] = ()) -> sampling.Asked:
        how = self._reading(reading)
        cells = arrays.asked(steady(cells), self._contents.schema, how)
        return sampling.asked(self._with_features(self._contents.schema, side, how), cells, how, columns)

    def sample(
        self,
        cells: Any,
        n: int = 1000,
        *,
        noise: bool = True,
        seed: int = 0,
        side: Mapping[str, Any] | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> np.ndarray:
        """Joint posterior draws of new values. Cells that share an id, a series or a time err together.

        Args:
          cells: a table, as for `predict`.
          n: how many draws.
          noise: False gives draws of the values' means, which vary only as far as the model is unsure.
          seed: the same one gives the same draws.
          side: side tables for ids that the model has not met. They serve this call only.
          reading: as for `Model.fit`.

        Returns:
          An array of n × cells. With the noise, each column has the `prediction` and the `std` of `predict`.
        """
        return sampling.sample(self._asked(cells, side, reading), n, noise, seed)

    def totals(
        self,
        cells: Any,
        by: Sequence[str] | str = (),
        *,
        interval: float = 0.9,
        above: float | None = None,
        n: int = 1000,
        noise: bool = True,
        seed: int = 0,
        side: Mapping[str, Any] | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> Any:
        """Add up the values of some cells, with intervals from the draws of `sample`.

        Args:
          cells: a table, as for `predict`.
          by: its columns to group by. The other modes are added up. By default there is one total.
          interval: the share of totals that should lie between `low` and `high`.
          above: a threshold, whose chance of being exceeded is then `chance_above`.
          n: how many draws.
          noise: False gives draws of the values' means, which vary only as far as the model is unsure.
          seed: the same one gives the same draws.
          side: side tables for ids that the model has not met. They serve this call only.
          reading: as for `Model.fit`.

        Returns:
          A row for each group, with its number of `cells`, and the total's `prediction`, `std`, `low` and `high`.
        """
        asked = self._asked(cells, side, reading, [by] if isinstance(by, str) else by)
        return like(cells, sampling.totals(asked, interval, above, n, noise, seed))

    def forecast(
        self,
        horizon: int | None = None,
        data: Any = None,
        side: Mapping[str, Any] | None = None,
        *,
        interval: float | None = None,
        plot: str | Path | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> Any:
        """Forecast every series.

        Args:
          horizon: how many periods. Without it, the times in `data` are forecast.
          data: the planned covariates, by time and by as many of the ids as they depend on.
          side: side tables for ids that the model has not met. They serve this call only.
          interval: a share such as 0.9, to add `low` and `high`.
          plot: a .png file in which to draw some series, with their readings, forecasts and bands.
          reading: as for `Model.fit`.

        Returns:
          A row for each series and each of the next periods, with `prediction` and `std`.
        """
        how = self._reading(reading)
        contents = self._with_features(self._contents.schema, side, how)
        return like(data, forecasting.forecast(contents, horizon, data, how, interval, plot))

    def outliers(self, data: Any = None, k: int = 20, *, reading: Mapping[str, Any] | None = None) -> Any:
        """Find the most surprising rows. Each is compared with what all the others predict.

        Args:
          data: the rows to judge. By default they are those that the model remembers.
          k: how many to list.
          reading: as for `Model.fit`.

        Returns:
          Those rows, with `prediction`, `std` and `surprise`. The surprise is the value's distance from its prediction
          in standard deviations, and is negative for a low value.
        """
        return like(data, outliers.outliers(self._contents, data, k, self._reading(reading)))

    def recommend(
        self,
        along: str,
        given: Any,
        k: int = 10,
        *,
        exclude: Any = None,
        without: Sequence[Any] = (),
        new_only: bool = False,
        side: Mapping[str, Any] | None = None,
        clip: bool = False,
        reading: Mapping[str, Any] | None = None,
    ) -> Any:
        """List the ids of one mode that have the highest predictions.

        Args:
          along: the mode to recommend, such as the items.
          given: a table of queries, with ids of the other modes. Without a time column, the latest period is meant.
          k: how many ids for each query.
          exclude: a table of pairs never to recommend.
          without: ids to recommend to nobody.
          new_only: leave out what the model remembers of each user.
          side: side tables for ids that the model has not met. They serve this call only.
          clip: keep the predictions within the range of the values learned.
          reading: as for `Model.fit`.

        Returns:
          `k` rows for each query, with its ids, the `rank`, the recommended id and its `prediction`. A last column,
          `unseen`, names the modes whose id has no entries.
        """
        how = self._reading(reading)
        contents = self._with_features(self._contents.schema, side, how)
        return like(
            given,
            recommendation.recommend(
                contents,
                contents.schema.find(along),
                steady(given),
                k,
                steady(exclude),
                [without] if isinstance(without, str | int) else without,
                how,
                clip,
                new_only,
            ),
        )

    def similar(self, mode: str, id: Any, k: int = 10) -> pl.DataFrame:
        """List the ids that behave most like a given one, by the cosine of their predictions over all cells.

        Args:
          mode: the mode of the id.
          id: the id, in its exact spelling.
          k: how many to list.

        Returns:
          A row for each, with its `rank` and a `similarity` from −1 to 1.
        """
        return factors.similar(self._contents, self._contents.schema.find(mode), id, k)

    def trajectory(self, mode: str, ids: Any, *, plot: str | Path | None = None) -> pl.DataFrame:
        """How some ids' offsets have moved: a row for each id and each time at which it had an entry.

        Args:
          mode: the mode of the ids.
          ids: one id, or several.
          plot: a .png file in which to draw the offsets, with their 90% bands.

        Returns:
          The columns `id`, `time`, `offset` and `std`. An offset is what the id adds to a value, as it was believed at
          that time: in log odds for yes-or-no values, and in logs for values that are learned as logs.
        """
        return trajectories.trajectory(self._contents, self._contents.schema.find(mode), ids, plot)

    @_one_at_a_time
    def forget(self, mode: str, id: Any) -> "Model":
        """Remove an id, with its attributes and its remembered entries, in place. A warning says what stays of it.

        Args:
          mode: the mode of the id.
          id: the id, in its exact spelling.

        Returns:
          This model.
        """
        self._contents = forgetting.forget(self._contents, self._contents.schema.find(mode), id)
        self._remove_checkpoints()
        return self

    @_one_at_a_time
    def forget_cells(self, cells: Any, *, reading: Mapping[str, Any] | None = None) -> "Model":
        """Remove the remembered entries of some cells, in place. A warning says if anything stays of them.

        Args:
          cells: a table with the model's id columns.
          reading: as for `Model.fit`.

        Returns:
          This model.
        """
        self._contents = correction.forget_cells(self._contents, steady(cells), self._reading(reading))
        self._remove_checkpoints()
        return self

    def clusters(self, mode: str, top: int = 5, category: str | None = None) -> pl.DataFrame:
        """List the rows that load most on each component. `method="nn_siita"` gives the most readable ones.

        Args:
          mode: the mode whose rows to list.
          top: how many rows for each component.
          category: a column of the mode's side table. A cluster's purity is the share of its rows in their commonest
            category.

        Returns:
          A row for each component and each of its top ids.
        """
        return clustering.clusters(self._contents, self._contents.schema.find(mode), top, category)

    def ids(self, mode: str) -> list[str]:
        """List a mode's ids.

        Args:
          mode: its name.

        Returns:
          The ids as text, in the order of the rows of the mode's factor.
        """
        schema = self._contents.schema
        return schema.modes[schema.find(mode)].labels().to_list()

    def tucker(self) -> Decomposition:
        """Give the model as a Tucker decomposition. Of a model of series, it is the part that the series share.

        For yes-or-no values it describes log odds. For other cells that were learned as logs, it describes the logs.

        Returns:
          The pair `(core, factors)`, as `tensorly.tucker_to_tensor` takes it. The factors' rows follow `ids`.
        """
        return factors.tucker(self._contents)

    @property
    def check(self) -> list[dict[str, Any]]:
        """How the model did on held-out rows, beside the best simple answer: a record for each kind of task.

        It is empty if the table was too small to check, or was learned in one pass. docs/check.md has the fields.
        """
        scores = self._contents.verdict.scores if self._contents.verdict else ()
        return [score._asdict() | {"found_more": score.found_more} for score in scores]

    @property
    def track(self) -> list[dict[str, Any]]:
        """A record for each of the last 1,000 updates: how it was predicted before it was learned.

        docs/streams.md has the fields.
        """
        return list(map(dict, self._contents.track))

    def describe(self) -> str:
        """Describe the model in words, as `siita inspect` does.

        Returns:
          Lines on the method, the modes, the side tables, the check and the latest updates.
        """
        return description.describe(self._contents)

    @_one_at_a_time
    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the model to a file, atomically. The file holds the rows that the model remembers.

        Args:
          path: the file. If it exists, it must be the revision that this model was loaded from or last saved as.
          overwrite: replace any file there.
        """
        path = Path(path).expanduser()
        with archive.locked(path):
            if path.exists() and not overwrite and (self._revision is None or archive.revision(path) != self._revision):
                raise InputError(
                    f"{path} holds another model, or was updated since this one was loaded. Load it and update "
                    "again, or pass overwrite=True."
                )
            storage.write(self._contents, path)
            self._revision = archive.revision(path)
            self._checkpoints.discard(path)
            self._remove_checkpoints(archive.checkpoint_of(path))
        held = self._contents.remembered
        log.info("Saved %s, which holds %s of your rows.", path, f"{held.size:,}" if held else "none")

    def _remove_checkpoints(self, *more: Path) -> None:
        for path in {*self._checkpoints, *more}:
            path.unlink(missing_ok=True)
        self._checkpoints = set()

    @classmethod
    def load(cls, path: str | Path, *, method: Callable[..., Learner] | None = None) -> "Model":
        """Open a saved model, of this or any earlier version.

        Args:
          path: the file.
          method: for a model that was fitted with a learner of your own, that constructor again.

        Returns:
          The model.
        """
        refuse_after_fork()
        return cls(*storage.read(Path(path).expanduser(), method))


def answers_to(model: Model, table: Mapping[str, Any], interval: float | None) -> dict[str, np.ndarray]:
    """The numbers that `predict` adds to a table from `Cells.as_table`."""
    added = model.predict(table["data"], interval=interval, reading=table["reading"])[:, table["data"].width :]
    return {name.rstrip("_"): added[name].to_numpy() for name in added.columns if added[name].dtype.is_float()}
