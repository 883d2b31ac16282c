"""Everything a fitted model consists of, as one immutable value."""

import dataclasses
import functools
import inspect
from typing import Any

import jax
import numpy as np

from siita_jax.algebra.compilation import bucket, finely, host_serves, hosted_or_compiled
from siita_jax.algebra.entries import Entries
from siita_jax.algebra.side import Side
from siita_jax.errors import InputError
from siita_jax.learners.base import Learner, State, key_of, seeds_of
from siita_jax.learners.bayesian.learner import DEFAULT_RANK
from siita_jax.learners.layout import checked_side, grown_layout, new_layout
from siita_jax.learners.recipes import Recipe, constructor_of
from siita_jax.learners.temporal.cycles import cycles_of
from siita_jax.learners.temporal.state import Room, Settings, room_of
from siita_jax.model.coding import Coding
from siita_jax.model.kinds import Kind
from siita_jax.streams import temporal_jobs
from siita_jax.tables.entries.ledger import Ledger
from siita_jax.tables.modes.schema import Schema

TABLE_METHODS = ("bayesian", "temporal", "logistic", "implicit", "siita", "nn_siita")
EVENT_METHODS = ("logistic", "implicit")


def full_recipe(method: str, options: dict[str, Any]) -> Recipe:
    """With every default written out, so that a saved model does not change when a default does."""
    if method not in TABLE_METHODS:
        raise InputError(
            f'A model can use auto, {", ".join(TABLE_METHODS)}; "{method}" runs in evaluate and sweep only.'
        )
    defaults = {name: p.default for name, p in inspect.signature(constructor_of(method)).parameters.items()}
    defaults["rank"] = defaults["rank"] or DEFAULT_RANK
    for name in ("time_mode", "periods", "effort"):  # These follow from the table, or are relative to the defaults.
        defaults.pop(name, None)
    chosen = defaults | dict(Recipe.of(method, options).options)
    if "relative_step" in chosen and chosen["relative_step"] is None:
        from siita_jax.learners.siita.scaling import default_step  # With optax, which the other methods do without.

        chosen["relative_step"] = default_step(bool(chosen["own_rows"]))
    return Recipe.of(method, chosen)


@functools.lru_cache(maxsize=16)
def _learner(recipe: Recipe, time_mode: int | None) -> Learner:
    return recipe.build({"time_mode": time_mode} if recipe.method in ("bayesian", *EVENT_METHODS) else {})


@dataclasses.dataclass(frozen=True)
class Memory:
    """Every entry that a model of a table has learned, with its value as given; or None, once they pass `limit`.

    The last `pending` have been learned in one pass since the latest refit.
    """

    limit: int
    rank_grows: bool
    pending: int = 0
    entries: Entries | None = None


@dataclasses.dataclass(frozen=True)
class Contents:
    """The learner sees each value less `offset`, as `kind` encodes it. `history` has a record per table learned.

    A temporal model has a `coding`. Its state has the id modes and then the time, which needs no rows, and holds
    its own memory. A model with neither that nor a `memory` learns in one pass, a period to a step.
    """

    recipe: Recipe
    schema: Schema
    state: State = None
    offset: float = 0.0
    step_rows: int | None = None
    history: tuple[dict[str, Any], ...] = ()
    coding: Coding | None = None
    kind: Kind = dataclasses.field(default_factory=Kind)
    memory: Memory | None = None
    seed: int = 0
    ledger: Ledger = dataclasses.field(default_factory=Ledger)

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.recipe.options)

    @property
    def settings(self) -> Settings:
        """Those of a temporal model."""
        assert self.coding is not None
        rank, cycles = int(np.max(self.options["rank"])), cycles_of(self.coding.periods)
        covariates, robust = len(self.coding.centres), self.kind.name != "binary"
        return Settings(
            rank,
            cycles,
            self.coding.own_cycles,
            covariates,
            len(self.shape) - 1,
            robust,
            self.options.get("effort", 1.0),
        )

    def _as_in_state(self, per_mode: Any, filler: Any) -> list[Any]:
        if self.coding is None:
            return list(per_mode)
        return [*([item for n, item in enumerate(per_mode) if n != self.schema.time] or [filler]), filler]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._as_in_state(self.schema.shape, 1))

    @property
    def learner(self) -> Learner:
        return _learner(self.recipe, self.schema.time)

    @property
    def value_range(self) -> tuple[float, float]:
        return min(table["lowest"] for table in self.history), max(table["highest"] for table in self.history)

    @functools.cached_property
    def side(self) -> list[Any]:
        """Spare columns let new categories arrive without a new compilation.

        SIITA sees a row through its features alone, so it needs a constant one; the others have their own.
        """
        constant = self.recipe.method in ("siita", "nn_siita")
        return [
            mode and mode.side and mode.side.for_rows(mode.ids, bucket(len(mode.side.features), 32), constant)
            for mode in self._as_in_state(self.schema.modes, None)
        ]

    @functools.cached_property
    def device_side(self) -> Side:
        return jax.device_put(checked_side(self.side, self.state.layout))

    def fresh_state(self, seed: int, capacity: tuple[int, ...], room: Room | None = None) -> State:
        """A state with spare rows from the start, so that the first update compiles nothing new."""
        side = [None if matrix is None else matrix.copy() for matrix in self.side]
        for matrix, rows in zip(side, capacity):
            if matrix is not None:
                matrix.resize((rows, matrix.shape[1]))
        if self.coding is None:
            state = self.learner.init(key_of(seed), capacity, side)
        else:
            layout = new_layout(capacity, side)
            state = temporal_jobs.empty(
                self.settings, room or Room(1, 1, 1), hosted_or_compiled(seeds_of)(key_of(seed)), layout
            )
        shape = np.array(self.shape, np.int32)
        return state._replace(layout=dataclasses.replace(state.layout, shape=shape))

    def restarted(self) -> "Contents":
        """With a state that has learned nothing. Spare rows save compilations, but cost some learners work."""
        tight = self.recipe.method in EVENT_METHODS or (self.recipe.method == "bayesian" and host_serves())
        capacity = tuple(finely(rows) if tight else bucket(rows, 1024) for rows in self.shape)
        return dataclasses.replace(self, state=self.fresh_state(self.seed, capacity))

    def with_rank(self, rank: int) -> "Contents":
        return dataclasses.replace(self, recipe=Recipe.of(self.recipe.method, self.options | {"rank": rank}))

    def numbers(self, values: np.ndarray) -> np.ndarray:
        return self.kind.encoded(values - self.offset)

    def entries(self, records: np.ndarray) -> Entries:
        """A table's records, with their values as given and their weights around 1."""
        return Entries(records["indices"], records["value"], records["weight"].prod(1) / self.kind.weight_unit)

    def grown(self, schema: Schema) -> "Contents":
        """The same model, with rows for the ids and features of a larger schema."""
        larger = dataclasses.replace(self, schema=schema)
        if self.coding is not None:
            layout = grown_layout(self.state.layout, larger.shape, larger.side)
            state = temporal_jobs.with_room(self.settings, self.state, room_of(self.state), layout)
            return dataclasses.replace(larger, state=state)
        assert self.learner.grow is not None
        return dataclasses.replace(larger, state=self.learner.grow(self.state, schema.shape, larger.side))
