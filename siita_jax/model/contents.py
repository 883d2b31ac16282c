"""Everything a fitted model consists of, as one immutable value."""

import dataclasses
import functools
import inspect
from typing import Any

import jax

from siita_jax.algebra.compilation import bucket
from siita_jax.data.schema import Schema
from siita_jax.errors import InputError
from siita_jax.learners.base import Learner, State
from siita_jax.learners.bayesian.learner import DEFAULT_RANK
from siita_jax.learners.recipes import METHODS, Recipe

TABLE_METHODS = ("bayesian", "siita", "nn_siita")


def full_recipe(method: str, options: dict[str, Any]) -> Recipe:
    """With every default written out, so that a saved model does not change when a default does."""
    if method not in TABLE_METHODS:
        raise InputError(f'A model can use {", ".join(TABLE_METHODS)}; "{method}" runs in evaluate and sweep only.')
    defaults = {name: p.default for name, p in inspect.signature(METHODS[method]).parameters.items()}
    defaults["rank"] = defaults["rank"] or DEFAULT_RANK
    defaults.pop("time_mode", None)
    return Recipe.of(method, defaults | dict(Recipe.of(method, options).options))


@functools.lru_cache(maxsize=16)
def _learner(recipe: Recipe, time_mode: int | None) -> Learner:
    return recipe.build({"time_mode": time_mode} if recipe.method == "bayesian" else {})


@dataclasses.dataclass(frozen=True)
class Contents:
    """The learner sees each value less `offset`. `history` has a record per table learned."""

    recipe: Recipe
    schema: Schema
    state: State = None
    offset: float = 0.0
    step_rows: int | None = None
    history: tuple[dict[str, Any], ...] = ()

    @property
    def learner(self) -> Learner:
        return _learner(self.recipe, self.schema.time)

    @property
    def value_range(self) -> tuple[float, float]:
        return min(table["lowest"] for table in self.history), max(table["highest"] for table in self.history)

    @functools.cached_property
    def side(self) -> list[Any]:
        """Spare columns let new categories arrive without a new compilation.

        SIITA sees a row through its features alone, so it needs a constant one; `bayesian` has its own.
        """
        constant = self.recipe.method != "bayesian"
        return [
            mode.side and mode.side.for_rows(mode.ids, bucket(len(mode.side.features), 32), constant)
            for mode in self.schema.modes
        ]

    def fresh_state(self, seed: int, capacity: tuple[int, ...]) -> State:
        """A state with spare rows from the start, so that the first update compiles nothing new."""
        side = [None if matrix is None else matrix.copy() for matrix in self.side]
        for matrix, rows in zip(side, capacity):
            if matrix is not None:
                matrix.resize((rows, matrix.shape[1]))
        state = self.learner.init(jax.random.key(seed), capacity, side)
        shape = jax.numpy.asarray(self.schema.shape, "int32")
        return state._replace(layout=dataclasses.replace(state.layout, shape=shape))

    def grown(self, schema: Schema) -> "Contents":
        """The same model, with rows for the ids and features of a larger schema."""
        larger = dataclasses.replace(self, schema=schema)
        assert self.learner.grow is not None
        return dataclasses.replace(larger, state=self.learner.grow(self.state, schema.shape, larger.side))
