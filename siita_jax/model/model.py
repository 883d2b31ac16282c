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
    """A learner with a user's ids and features. Make one with `Model.fit` or `Model.load`.

    A table is a path or a list of them, a frame, a dict of columns or a list of records.
    `reading` settles what a file leaves
    ambiguous, as in `{"date_order": "dmy"}`; docs/files.md lists its keys. Notes on how each table was read go
    to the `siita_jax` logger at level INFO.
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
        """Learn a table of events, or a tensor in any form that docs/arrays.md lists.

        Args:
          modes: the id columns; `"date:week"` or `"date:time"` marks a time, and `"depth:number"` a mode of numbers.
            With neither them nor `value`, the table is wide: a column of times or names, and one for each series.
          side: a table of attributes per mode name.
          side_columns: per mode name, the attributes to use, each as `column` or `column:kind`.
          covariates: columns that vary by row, such as a price or a kind of promotion. Predictions then need them
            too. Write `"column:category"` for categories that are numbered.
          kind: "real", "binary", "count", "positive" or "implicit"; by default it is found from the values.
            Without a `value`, the rows are implicit feedback.
          weight: a column that says how many observations each row stands for.
          bounds: the lowest and the highest answer, like `(0, 100)`; or those of some series, `{"rain": (0, None)}`.
          holidays: a country like "US", or a region like "US-CA", whose holidays may have effects in series.
          users: in a table of events, the mode of the users; by default it is found from the data.
          items: in a table of events, the mode of the items.
          method: "auto" takes "temporal" for series, "logistic" or "implicit" for those kinds, and else "bayesian".
            It may also be any function that returns a `Learner`, which then gets the `options`.
          setting: "batch" makes passes until a validation error stops falling.
          step_rows: learn in one pass, with a step per period and at most this many rows to a step.
          checkpoint: a file from which the same call resumes if it is interrupted. `save` removes it.
          predictor: other parts around the learner, for an ablation; see docs/contributing.md.
          options: the method's own, such as `rank`, `forgetting` or `memory`; and `missing_values`, `blank_ids`,
            `ids`, `repeats` and `absent`, which may be keys of `reading` too.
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
        """Learn new rows, new attribute rows, or both, in place. After an error the model is as it was.

        The rows are first predicted, and the result is added to `track`.

        Args:
          force: learn even those rows that were learned before as one table.
          replace: these rows take the place of their cells' earlier ones.
          strict: refuse a table that is unlike what the model expects, instead of warning.
          append: for an array, the mode in which its rows come after the model's.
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
            new_ids = [f'{now - before:,} of "{mode.name}"' for mode, before, now in counts if not mode.unit]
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
        """The rows of `cells` with `prediction`, `std` if the method has one, and `unseen` added.

        With an `interval` such as 0.9, `low` and `high` follow: that share of values should lie between them.

        `side` gives features of ids that the model has not met, for this call only. `clip` keeps predictions
        within the range of the values learned. With `out`, the rows go to that file piece by piece instead.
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
          side: features of ids that the model has not met.
          reading: as for `fit`.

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
          n, noise, seed, side, reading: as for `sample`.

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
        """A row for each series and each of the next `horizon` periods, with `prediction` and `std`.

        `data` holds the planned covariates, by time and by as many of the ids as they depend on; without a
        `horizon`, its times are forecast. `plot` names a picture to draw.
        """
        how = self._reading(reading)
        contents = self._with_features(self._contents.schema, side, how)
        return like(data, forecasting.forecast(contents, horizon, data, how, interval, plot))

    def outliers(self, data: Any = None, k: int = 20, *, reading: Mapping[str, Any] | None = None) -> Any:
        """The `k` most surprising rows of `data`, or of those that the model remembers, each judged without itself.

        `surprise` is the distance from the `prediction` in standard deviations, negative for a low reading.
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
        """The `k` ids of mode `along` with the highest predictions, for each row of ids in `given`.

        Without a time column, the latest period is meant. Pairs in the table `exclude` are never recommended,
        and the ids in `without` to nobody. `new_only` leaves out what the model remembers of each user. A last
        column, `unseen`, names the modes whose id has no entries.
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
        """The `k` ids of `mode` that behave most like `id`, with a `similarity` from −1 to 1."""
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
        """Remove an id with its attributes and its remembered entries, in place, and log what trace stays."""
        self._contents = forgetting.forget(self._contents, self._contents.schema.find(mode), id)
        self._remove_checkpoints()
        return self

    @_one_at_a_time
    def forget_cells(self, cells: Any, *, reading: Mapping[str, Any] | None = None) -> "Model":
        """Remove the remembered entries of the cells in this table, in place, and log what trace stays."""
        self._contents = correction.forget_cells(self._contents, steady(cells), self._reading(reading))
        self._remove_checkpoints()
        return self

    def clusters(self, mode: str, top: int = 5, category: str | None = None) -> pl.DataFrame:
        """Each component's `top` rows of `mode`, with their purity against a `category` column of its side table."""
        return clustering.clusters(self._contents, self._contents.schema.find(mode), top, category)

    def ids(self, mode: str) -> list[str]:
        """A mode's ids, in the order of its factor's rows."""
        schema = self._contents.schema
        return schema.modes[schema.find(mode)].labels().to_list()

    def tucker(self) -> Decomposition:
        """The `(core, factors)` pair, as TensorLy takes it. Of a temporal model, the part that its series share.

        For a table of yes-or-no values it gives log odds, and for one learned as logs those; see docs/kinds.md.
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
        return description.describe(self._contents)

    @_one_at_a_time
    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the model atomically. Unless `overwrite`, only the file it was loaded from is replaced."""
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

    def _remove_checkpoints(self, *more: Path) -> None:
        for path in {*self._checkpoints, *more}:
            path.unlink(missing_ok=True)
        self._checkpoints = set()

    @classmethod
    def load(cls, path: str | Path, *, method: Callable[..., Learner] | None = None) -> "Model":
        """Open a saved model. One that was fitted with a learner of your own needs that `method` again."""
        refuse_after_fork()
        return cls(*storage.read(Path(path).expanduser(), method))


def answers_to(model: Model, table: Mapping[str, Any], interval: float | None) -> dict[str, np.ndarray]:
    """The numbers that `predict` adds to a table from `Cells.as_table`."""
    added = model.predict(table["data"], interval=interval, reading=table["reading"])[:, table["data"].width :]
    return {name.rstrip("_"): added[name].to_numpy() for name in added.columns if added[name].dtype.is_float()}
