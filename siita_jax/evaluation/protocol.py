"""What a method is tested on: which entries are held out, and how the others arrive."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.from_table import as_table
from siita_jax.datasets.splits import cell_numbers, hold_out
from siita_jax.errors import InputError
from siita_jax.evaluation.provenance import data_digest
from siita_jax.learners.base import SETTINGS
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Axes, Observations
from siita_jax.model.planning import with_knowledge
from siita_jax.streams.drivers import VALIDATION_SHARE
from siita_jax.tables.reading import quietly
from siita_jax.tables.typed.extremes import kinds_that_fit
from siita_jax.tasks import kinds
from siita_jax.tasks.axes import axes_of
from siita_jax.tasks.events.splits import are_latest
from siita_jax.tasks.events.task import EventTask
from siita_jax.tasks.series.splits import of_last_times, of_runs
from siita_jax.tasks.series.task import SeriesTask

UNUSED, TRAIN, HELD = -2, -1, 0
OF_SERIES = ("hidden_runs", "forecasts")
SCORINGS = ("held_out", "prequential", "latest", *OF_SERIES)
_USUAL_RUN = 12  # Times, where the table has no period.


class Split(NamedTuple):
    """Each entry's `part` is UNUSED, TRAIN or HELD; or from 1, the turn at which it is predicted and then learned."""

    seed: int
    number: int
    part: np.ndarray


def scorings(name: str) -> tuple[str, ...]:
    return OF_SERIES if name == "series" else (name,)


@dataclasses.dataclass(frozen=True, eq=False)
class Protocol:
    """The `scoring` says which entries are predicted, and the `setting` in which steps the entries arrive.

    `missing` is the share that random splits and "latest" hold out. `horizon` is the length of hidden runs and of
    forecasts, and `k` that of a ranked list.
    """

    data: Dataset
    setting: str = "multi_aspect"
    scoring: str = "held_out"
    missing: float = 0.2
    horizon: int | None = None
    k: int = 10

    def __post_init__(self) -> None:
        if self.setting not in SETTINGS:
            raise InputError(f'There is no setting "{self.setting}"; choose from {", ".join(SETTINGS)}.')
        if self.scoring not in SCORINGS:
            raise InputError(f'There is no scoring "{self.scoring}"; choose from series, {", ".join(SCORINGS)}.')
        if self.k < 1 or not 0 < self.missing < 1:
            raise InputError(f"--k must be at least 1, and --missing between 0 and 1; got {self.k} and {self.missing}.")
        if self.horizon is not None and (self.horizon < 1 or not self.is_of_series):
            raise InputError(f"--horizon must be at least 1, and needs --scoring=series; got {self.horizon}.")
        if self.data.folds and self.scoring != "held_out":
            raise InputError(f"A published fold says what is held out, so it cannot have {self.scoring} scoring.")
        if self.scoring == "prequential" and np.ptp(self.steps) == 0:
            raise InputError("Prequential scoring needs a stream of several steps. The batch setting has one.")
        if self.scoring in ("latest", *OF_SERIES) and self.source[1].time is None:
            raise InputError(f'The scoring "{self.scoring}" needs a mode marked as a time, like "date:day".')
        if self.data.source and any(map(self.source[0].arguments.get, ("users", "items"))) and not self.is_ranked:
            raise InputError("--users and --items are for rankings of events. Pass --kind=implicit, or leave them out.")
        for number, fold in enumerate(self.data.folds):
            if np.shape(fold) != np.shape(self.data.values) or set(np.unique(fold)) != {0, 1}:
                raise InputError(f"Fold {number} must be true for some of the entries, and false for the others.")

    source = functools.cached_property(lambda self: as_table(self.data))
    steps = functools.cached_property(lambda self: self.data.steps(self.setting))

    @property
    def is_of_series(self) -> bool:
        return self.scoring in OF_SERIES

    @property
    def is_random(self) -> bool:
        """Whether each split holds out other entries."""
        return self.scoring in ("held_out", "hidden_runs") and not self.data.folds

    @property
    def title(self) -> str:
        arrival = self.setting.replace("_", "-")
        arrival = "in the given steps" if self.data.arrival is not None and self.setting != "batch" else arrival
        if self.is_of_series:
            return f"{self.scoring.replace('_', ' ')} of {self.run_length}"
        held = {
            "prequential": ", each step predicted before it is learned",
            "latest": f", the latest {self.missing:.0%}",
        }
        return arrival + held.get(self.scoring, f", {self.missing:.0%} missing" * self.is_random)

    @functools.cached_property
    def identity(self) -> tuple[object, ...]:
        told = self.data.source and {name: own for name, own in self.source[0].arguments.items() if name != "side"}
        return data_digest(self.data), told, self.setting, self.scoring, self.missing, self.horizon, self.k

    @functools.cached_property
    def kind(self) -> str:
        values, given = np.asarray(self.data.values, float), self.data.source and self.source[0].arguments.get("kind")
        return given or kinds.guessed(kinds_that_fit(values, None, None), values.min(), values.max(), values)

    @property
    def is_ranked(self) -> bool:
        return self.kind == "implicit" and not self.is_of_series

    def rows(self, chosen: np.ndarray | slice) -> Observations:
        return Observations.at(np.asarray(self.data.indices)[chosen])._replace(values=self.data.values[chosen])

    @functools.cached_property
    def axes(self) -> Axes:
        """With the periods of series, or the modes of the users and the items."""
        table, schema = self.source
        roles = [table.arguments.get(role) for role in ("users", "items")] if self.data.source else self.data.modes[:2]
        roles = [name and table.cells.schema.modes[table.cells.schema.find(name)].name for name in roles]
        schema = with_knowledge(schema, None, None, (roles[0], roles[1]) if self.is_ranked else (None, None))
        with quietly():
            task = (EventTask if self.is_ranked else SeriesTask)(schema, axes_of(schema), Kind(self.kind))
            return task.surveyed(self.rows(slice(None)))

    @functools.cached_property
    def keys(self) -> np.ndarray:
        """Each entry's ids, and then its period."""
        return axes_of(self.source[1]).keys(self.data.indices)

    @functools.cached_property
    def run_length(self) -> int:
        """By default, the times in one period."""
        times, periods = np.unique(self.keys[:, -1]), self.axes.cycles
        usual = int((times > times.max() - periods[0]).sum()) if periods else _USUAL_RUN
        return self.horizon or max(min(usual, len(times) // 8), 1)

    @functools.cached_property
    def groups(self) -> np.ndarray:
        """Entries with the same number are held out together: those of a cell, or of a user and an item."""
        return cell_numbers(np.asarray(self.data.indices)[:, self.axes.roles if self.is_ranked else slice(None)])

    def runs(self, seeds: Sequence[int], splits: int | None, usual: int) -> list[tuple[int, int]]:
        """The seed and the split of each trial. Where the splits are fixed, more trials get further seeds."""
        if self.is_random:
            return list(itertools.product(seeds, range(splits or (1 if self.is_of_series else usual))))
        fixed = len(self.data.folds) or 1
        more = dict.fromkeys(seed + n for seed in seeds for n in range(-(-(splits or 1) // fixed)))
        return list(itertools.product(more, range(fixed)))

    def _parts(self, seed: int, number: int) -> np.ndarray:
        if self.scoring == "prequential":  # The first step is only learned: nothing comes before it.
            return np.where(self.steps > self.steps.min(), self.steps, TRAIN)
        if self.scoring == "forecasts":
            return of_last_times(self.keys[:, -1], self.run_length)
        if self.scoring == "hidden_runs":
            is_held = of_runs(self.keys, self.run_length, (seed, number))
        elif self.scoring == "latest":
            is_held = are_latest(self.keys[:, -1], self.missing)
        else:
            is_held = (
                self.data.folds[number] if self.data.folds else hold_out(self.groups, self.missing, (seed, number))
            )
        if not np.any(is_held):
            raise InputError(f"{self.data.name} has too few times for the scoring {self.scoring}.")
        return np.where(is_held, HELD, TRAIN)

    def tenth_of(self, chosen: np.ndarray, seed: tuple[int, ...]) -> np.ndarray:
        tenth = np.zeros_like(chosen)
        tenth[chosen] = hold_out(self.groups[chosen], VALIDATION_SHARE, seed)
        return tenth

    def split(self, seed: int, number: int, validation: bool = False) -> Split:
        """With `validation`, the test entries are unused, and a tenth of the training entries is held out."""
        part = self._parts(seed, number)
        if validation:
            part = np.select([self.tenth_of(part == TRAIN, (seed, number, 1)), part == TRAIN], [HELD, TRAIN], UNUSED)
        return Split(seed, number, part)
