"""The filter on a table of cells: what it is given, how it starts, and what it says of the table's symmetry."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from siita_jax.backend.arrays import float_type
from siita_jax.learners.base import key_of, seeds_of
from siita_jax.learners.dynamic import settings, state
from siita_jax.learners.dynamic.follower import Follower, Readings
from siita_jax.learners.dynamic.predictive import Cells
from siita_jax.learners.dynamic.settings import Form
from siita_jax.learners.effects import Effects
from siita_jax.learners.estimator import Belief
from siita_jax.learners.members import named_leaves
from siita_jax.learners.observations import Observations
from siita_jax.learners.offsets import OFFSETS, Offsets
from siita_jax.tables.modes import pairs
from siita_jax.tables.modes.schema import Schema

_MOST_REHEARSED = 2**14  # The latest rows, which fit the settings well enough.
_MOST_TRIED, _TRIALS = 2**13, 16  # The latest rows that are predicted before they are learned, and in how many parts.
_FEWEST_PERIODS = 30  # A stream is expected to last at least so long.
_BY_CHANCE = 2  # The log likelihood that a symmetry may lose, and still be tried.


class Trial(NamedTuple):
    """How the filter predicted the latest rows of its start.

    Its squared error is `relative` to that of an offset for each id, like the check's, which is of other rows.
    The `symmetries` are the signs that did it no harm.
    """

    relative_error: float
    symmetries: tuple[int, ...]


def mirrored(numbers: np.ndarray, sign: int, is_chance: bool) -> np.ndarray:
    """What a symmetric table, or with −1 an antisymmetric one, has in the swapped cells."""
    return numbers if sign > 0 else is_chance - numbers


def _modes(schema: Schema) -> list[int]:
    return [*schema.pair, *(n for n in range(len(schema.modes)) if n not in (*schema.pair, schema.time))]


@dataclasses.dataclass(frozen=True)
class Following:
    """Times count from the period `origin`, and `now` is the latest learned. Without a time mode, they count rows.

    The `slopes` of the `covariates` are what standardises them.
    """

    follower: Follower
    covariates: Effects
    origin: int
    now: int

    def _times(self, schema: Schema, indices: np.ndarray) -> np.ndarray:
        if schema.time is None:
            return np.full(len(indices), self.now + 1)
        return schema.modes[schema.time].periods[indices[:, schema.time]] - self.origin

    def _cells(self, schema: Schema, cells: Observations, times: np.ndarray) -> Cells:
        filters, modes = self.follower.filters, _modes(schema)
        rows, features = cells.indices[:, modes].astype(np.int32), np.zeros((cells.size, *filters.effects.shape[2:4]))
        for place, mode in enumerate(schema.modes[n] for n in modes):
            if mode.side and features.size:
                ids, which = np.unique(rows[:, place], return_inverse=True)
                matrix = mode.side.for_rows(mode.ids.gather(ids), width := len(mode.side.features), False)
                features[:, place] = (matrix @ state.folding(width, state.FEATURES))[which]
        if schema.pair:
            rows[:, 1] = schema.twins[rows[:, 1]]
        covariates = np.zeros((cells.size, filters.slopes.beliefs.shape[2] - self.follower.form.own_terms))
        if slopes := self.covariates.slopes:
            design = self.covariates.design(cells.covariates) * slopes
            covariates = design @ state.folding(len(slopes), covariates.shape[1])
        return Cells(rows, *(array.astype(float_type()) for array in (times, covariates, features)))

    def _readings(self, schema: Schema, rows: Observations) -> tuple[Readings, int]:
        """Also the latest of their times. A mistyped year must not become the present."""
        if schema.time is None:
            times = self.now + 1 + np.arange(rows.size)
        else:
            times = np.minimum(
                self._times(schema, rows.indices), schema.modes[schema.time].usual_range[1] - self.origin
            )
        numbers = (column.astype(float_type()) for column in (rows.values, rows.weights))
        return Readings(self._cells(schema, rows, times), *numbers), max(int(times.max()), self.now)

    @classmethod
    def rehearsed(cls, schema: Schema, rows: Observations, is_chance: bool, seed: int, effort: float) -> Self:
        """Blank, with the settings that suit these rows. They are the learner's numbers, in time order."""
        form = Form(len(modes := _modes(schema)), state.DEFAULT_RANK, bool(schema.pair), is_chance)
        covariates, now, origin = Effects(), 0, 0
        if schema.covariates:
            covariates = Effects.unfitted(rows, [name in schema.categories for name in schema.covariates])
            spreads = covariates.design(rows.covariates).std(0)
            covariates = covariates._replace(slopes=tuple((1 / np.where(spreads > 0, spreads, np.inf)).tolist()))
        span = max(rows.size, state.usual_span([schema.shape[n] for n in modes]))
        if schema.time is not None:
            mode = schema.modes[schema.time]
            first, origin = np.clip(mode.periods[rows.indices[[0, -1], schema.time]], *mode.usual_range).tolist()
            now, span = first - origin, max(origin - first, _FEWEST_PERIODS)
        width = min(len(covariates.slopes), state.COVARIATES)
        features = state.FEATURES * any(schema.modes[n].side for n in modes)
        blank = Follower.blank(form, width, features, span, seeds_of(key_of(seed)))
        self = cls(blank, covariates, origin, now)
        latest, _ = self._readings(schema, rows.only(slice(-_MOST_REHEARSED, None)))
        return dataclasses.replace(self, follower=blank.rehearsed(latest, effort))

    def learned(self, schema: Schema, rows: Observations) -> Self:
        if not (rows := rows.only(rows.weights > 0)).size:
            return self
        readings, now = self._readings(schema, rows)
        return dataclasses.replace(self, follower=self.follower.learned(readings)[0], now=now)

    def tried(self, schema: Schema, rows: Observations) -> tuple[Self, Trial]:
        """`learned`, with the latest rows predicted first."""
        first, found, is_chance = max(rows.size // 2, rows.size - _MOST_TRIED), [], self.follower.form.is_binary
        self, latest = self.learned(schema, rows.only(slice(first))), rows.only(slice(first, None))
        offsets, plain = Offsets(rows.only(slice(first))), []
        for part in map(latest.only, np.array_split(np.arange(latest.size), min(_TRIALS, latest.size))):
            orders = [part, *([part._replace(indices=pairs.swapped(schema, part.indices))] if schema.pair else [])]
            found.append([self.believed(schema, own)[0].mean for own in orders])
            plain.append(offsets.predictions([OFFSETS], part.indices)[OFFSETS])
            self, offsets = self.learned(schema, part), offsets.then(part)

        def loss(answers: np.ndarray) -> float:
            return float(np.average((answers - latest.values) ** 2, weights=latest.weights)) + 1e-30

        straight, *swapped = np.hstack(found)
        signs, most = (
            (1, -1) if swapped and not schema.covariates else (),
            loss(straight) * (1 + 2 * _BY_CHANCE / latest.size),
        )
        symmetries = (sign for sign in signs if loss((straight + mirrored(swapped[0], sign, is_chance)) / 2) < most)
        return self, Trial(loss(straight) / loss(np.concatenate(plain)), tuple(symmetries))

    def believed(self, schema: Schema, cells: Observations) -> tuple[Belief, np.ndarray]:
        """Also each cell's band: −1 in the past, which the filter has left behind; 1 with a new id; and else 0."""
        times, found = self._times(schema, cells.indices), np.zeros((2, cells.size))
        band = np.full(cells.size, -1)
        if len(ahead := np.flatnonzero(times >= self.now)):
            found[:, ahead], band[ahead] = self.follower.predict(self._cells(schema, cells.only(ahead), times[ahead]))
        return Belief(*found), band

    def path(self, schema: Schema, rows: Observations, mode: int) -> tuple[np.ndarray, np.ndarray, Belief]:
        """Of a blank filter: at each visit of an id, the number of the row, the id, and its offset in this mode."""
        readings, place = self._readings(schema, rows)[0], _modes(schema).index(mode)
        group = self.follower.form.groups[self.follower.form.group_of[place]]
        role, ids = 2 * group.index(place) + np.arange(2), readings.cells.rows[:, group].ravel()
        beliefs = self.follower.learned(readings, is_rehearsal=True)[1][:, group][:, :, role].astype(float)
        mean, variance = beliefs[..., 0].sum(2).ravel(), beliefs[..., 1 + role].sum((2, 3)).ravel()
        ids = np.argsort(schema.twins)[ids] if role[0] else ids
        return np.arange(rows.size).repeat(len(group)), ids, Belief(mean, np.sqrt(variance.clip(0)))

    @property
    def mean(self) -> float:
        return float(self.follower.filters.values.mean)

    @property
    def correlation(self) -> float:
        return settings.correlation(self.follower.filters.tuning.settings)

    def without(self, schema: Schema, mode: int, row: int) -> Self:
        """For a schema that still has this row. A pair's rows are numbered as in its first mode."""
        place = _modes(schema).index(mode)
        group = self.follower.form.groups[self.follower.form.group_of[place]]
        row = row if place == group[0] else int(schema.twins[row])
        return dataclasses.replace(self, follower=self.follower.without(group, row, place == group[0]))

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain values, and arrays by their names."""
        plain = {"form": self.follower.form, "covariates": self.covariates, "origin": self.origin, "now": self.now}
        return plain, named_leaves(self.follower.filters, state.MEMBERS)

    @classmethod
    def loaded(cls, plain: Mapping[str, Any], read: Callable[[str], np.ndarray]) -> Self:
        form, covariates = Form(*plain["form"]), Effects(*plain["covariates"])
        rows = [len(read(f"factors/{mode}/marks")) for mode in range(form.modes)]
        sizes = min(len(covariates.slopes), state.COVARIATES), read("effects").shape[3]
        like, leaves = state.empty(form, rows, *sizes, 1, np.zeros(2, np.uint32)), []
        for name, expected in named_leaves(like, state.MEMBERS).items():
            leaves.append(read(name).astype(expected.dtype, copy=False))
            if leaves[-1].shape != expected.shape:
                raise ValueError(f"filter/{name}.npy has shape {leaves[-1].shape}, not {expected.shape}")
        filters = jax.tree.unflatten(jax.tree.structure(like), leaves)
        return cls(Follower(form, filters), covariates, plain["origin"], plain["now"])
