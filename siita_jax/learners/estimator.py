"""What a family of learners gives `Model`: a few functions on a table's arrays. The defaults suit any `Learner`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import numpy as np

from siita_jax.algebra import similarity
from siita_jax.backend.arrays import hosted
from siita_jax.backend.compilation import bucket
from siita_jax.backend.entries import Entries
from siita_jax.learners.base import Decomposition, Learner, State, key_of
from siita_jax.learners.kinds import Kind
from siita_jax.learners.layout import leading_modes
from siita_jax.learners.members import Members
from siita_jax.learners.recipes import Recipe, constructor_of, takes
from siita_jax.learners.search import Judge


class Observations(NamedTuple):
    """Rows of a table: `indices` (n, order), `values` (n,), `weights` (n,) and `covariates` (n, k)."""

    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    covariates: np.ndarray

    @classmethod
    def at(cls, indices: np.ndarray, covariates: np.ndarray | None = None) -> "Observations":
        """Cells to ask about, or rows that only say that something happened."""
        ones = np.ones(len(indices))
        return cls(indices, ones, ones, np.zeros((len(indices), 0)) if covariates is None else covariates)

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def entries(self) -> Entries:
        return Entries(self.indices, self.values, self.weights)

    def only(self, rows: Any) -> "Observations":
        if isinstance(rows, np.ndarray) and rows.dtype == bool:  # NumPy would search the mask again for each column.
            rows = np.flatnonzero(rows)
        return Observations(*(c.take(rows, 0) if isinstance(rows, np.ndarray) else c[rows] for c in self))

    def then(self, later: "Observations") -> "Observations":
        return Observations(*map(np.concatenate, zip(self, later)))


class Time(NamedTuple):
    """Row i of `mode` is the period numbered `periods[i]`. A period lasts `seconds`, if that is known.

    `days` says for each kind of special day, such as a holiday, which rows fall on one.
    """

    mode: int
    periods: np.ndarray
    seconds: float | None
    is_calendar: bool
    days: Mapping[str, np.ndarray]


class Axes(NamedTuple):
    """Per mode: its rows, its sparse side matrix or None, and how many of that matrix's columns are in use."""

    shape: tuple[int, ...]
    side: Sequence[Any]
    features: tuple[int, ...]
    time: Time | None
    categorical: tuple[bool, ...] = ()  # For each covariate.

    @property
    def time_mode(self) -> int | None:
        return None if self.time is None else self.time.mode

    @property
    def users_and_items(self) -> list[int]:
        """The two longest modes, time aside, in their order."""
        return np.flatnonzero(hosted(leading_modes)(np.array(self.shape), self.time_mode)).tolist()

    def keys(self, indices: np.ndarray) -> np.ndarray:
        """The rows of the modes other than time, and then the period. A lone series has row 0."""
        assert self.time is not None
        ids = np.delete(indices, self.time.mode, 1) if len(self.shape) > 1 else np.zeros_like(indices)
        return np.column_stack([ids, self.time.periods[indices[:, self.time.mode]]])


class Belief(NamedTuple):
    """A Gaussian for each cell, in the learner's numbers."""

    mean: np.ndarray
    std: np.ndarray


class Training(Protocol):
    """What the driver lends an estimator while it learns."""

    @property
    def devices(self) -> Sequence[Any] | None: ...

    @property
    def judge(self) -> Judge | None: ...

    def run(self, learner: Learner, state: State, steps: Sequence[Entries], side: Any) -> State: ...

    def note(self, message: str) -> None: ...


@functools.lru_cache(maxsize=32)
def _learner(recipe: Recipe, more: tuple[tuple[str, Any], ...]) -> Learner:
    """Reusing a learner reuses its compiled programs."""
    return Recipe(recipe.method).build(
        dict(recipe.options) | {name: value for name, value in more if takes(recipe.method, name)}
    )


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A method bound to a table's axes, with all that it has learned. Each function returns a new one.

    The values that it sees are numbers, as `kind` encodes them. `choices` holds what `fit` has found for itself, as
    plain values that are saved with the model.
    """

    recipe: Recipe
    axes: Axes
    kind: Kind
    seed: int = 0
    state: State = None
    choices: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    members: ClassVar[Members] = {}
    kinds: ClassVar[tuple[str, ...]] = ("real",)  # The kinds of value that it can learn, the widest first.
    parts: ClassVar[tuple[str, ...]] = ("model",)  # The beliefs that the check may weigh. The first is `predict`'s.
    is_scale_free: ClassVar[bool] = False  # Its values may be shifted and transformed, and wild ones left out.
    is_series: ClassVar[bool] = False  # It learns each combination of ids as a series over time, with covariates.
    gains_from_refits: ClassVar[bool] = False  # A model then remembers its rows.
    learns_in_one_pass: ClassVar[bool] = True  # It can be given a table a period at a time.
    needs_constant_feature: ClassVar[bool] = False
    needs_non_negative_features: ClassVar[bool] = False

    @classmethod
    def default_options(cls, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """Those that a model writes out, so that it does not change when a default does."""
        parameters = inspect.signature(constructor_of(method)).parameters
        return {name: p.default for name, p in parameters.items() if name not in ("time_mode", "periods", "effort")}

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.recipe.options)

    @property
    def learner(self) -> Learner:
        return self.learner_with()

    @property
    def effort(self) -> float:
        return self.options.get("effort", 1.0)

    @property
    def periods(self) -> tuple[float, ...]:
        return self.choices.get("periods", ())

    @property
    def has_std(self) -> bool:
        return self.learner.predict_std is not None or self.kind.is_chance

    def learner_with(self, **more: Any) -> Learner:
        return _learner(self.recipe, tuple(sorted({"time_mode": self.axes.time_mode, **more}.items())))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def choosing(self, **choices: Any) -> Self:
        return self.replace(choices={**self.choices, **choices})

    def with_rank(self, rank: int) -> Self:
        return self.replace(recipe=Recipe.of(self.recipe.method, self.options | {"rank": rank}))

    def with_layout(self, **changes: Any) -> Self:
        return self.replace(state=self.state._replace(layout=dataclasses.replace(self.state.layout, **changes)))

    # Learning

    def check_size(self, rows: int) -> None:
        """Refuse settings that cannot work on a table of so many rows."""

    def restarted(self) -> Self:
        """With a state that has learned nothing. Its spare rows save compilations as the modes grow."""
        return self.blank({"capacity": [bucket(rows, 1024) for rows in self.axes.shape]})

    def prepared(self, rows: Observations, training: Training) -> Self:
        """With the choices that need all the rows and no judge, such as the periods."""
        return self

    def fit(self, rows: Observations, training: Training) -> Self:
        """Learn these rows afresh. If the training has a judge, make every choice by it."""
        return self.restarted().update([rows], training)

    def finish(self, rows: Observations, unlearned: np.ndarray, training: Training) -> Self:
        """After the check, learn the rows that it held out too."""
        return self.update([rows.only(unlearned)], training)

    def refit(self, rows: Observations, training: Training) -> Self:
        """Learn a table that has grown, with the choices that were made for it before."""
        return self.fit(rows, training)

    def update(self, steps: Sequence[Observations], training: Training) -> Self:
        """Learn more rows, a step at a time."""
        return self.replace(state=training.run(self.learner, self.state, [s.entries for s in steps], self.axes.side))

    def grown(self, axes: Axes) -> Self:
        """For more rows or features."""
        assert self.learner.grow is not None
        return self.replace(axes=axes, state=self.learner.grow(self.state, axes.shape, axes.side))

    def without(self, mode: int, row: int) -> Self:
        """With later rows moved up. The state's arrays with a row per id are those that grow with the capacity."""
        sizes, is_own = self.sizes, np.arange(len(self.state.layout.capacity)) == mode
        wider = jax.eval_shape(lambda: self.blank(sizes | {"capacity": (sizes["capacity"] + is_own).tolist()}).state)

        def moved(leaf: Any, like: Any) -> Any:
            if leaf.shape == like.shape:
                return leaf
            return np.concatenate([np.delete(np.asarray(leaf), row, 0), np.zeros_like(leaf[:1])])

        leaves, structure = jax.tree.flatten(self.state)
        state = jax.tree.unflatten(structure, map(moved, leaves, jax.tree.leaves(wider)))
        return self.replace(state=state).with_layout(shape=np.asarray(state.layout.shape) - is_own.astype(np.int32))

    # Answering

    def predict(self, cells: Observations, with_std: bool = True) -> Belief:
        learner, arguments = self.learner, (self.state, cells.indices, self.axes.side)
        std = learner.predict_std(*arguments) if with_std and learner.predict_std else np.zeros(cells.size)
        return Belief(np.asarray(learner.predict(*arguments), np.float64), np.asarray(std, np.float64))

    def beliefs(self, names: Collection[str], cells: Observations, with_std: bool = True) -> dict[str, Belief]:
        """At least those of `parts` that are named."""
        return {self.parts[0]: self.predict(cells, with_std)}

    def predict_without_each(self, rows: Observations) -> Belief:
        """For rows that it may have learned, without their own share in the fit, if it can take that out."""
        return self.predict(rows)

    def scorer(self, rows: Sequence[np.ndarray], along: int) -> Callable[[slice, slice], np.ndarray] | None:
        """A quicker way than `predict` to a matrix of some queries × some of the `rows` of mode `along`, or None."""
        return None

    def tucker(self) -> Decomposition:
        assert self.learner.decompose is not None, f"{self.recipe.method} has no factors."
        return self.learner.decompose(self.state, self.axes.side)

    def components(self, mode: int) -> np.ndarray:
        """A mode's factor, without a constant or an offset."""
        return self.tucker()[1][mode]

    def profiles(self, mode: int) -> similarity.Profiles:
        return similarity.of_tucker(*self.tucker(), mode, self.axes.time_mode)

    def level_and_scale(self) -> tuple[float, float] | None:
        """Those of the numbers learned, if they have one scale and there are enough to know it."""
        return None

    def left_out(self) -> np.ndarray:
        """The numbers that it has itself found too wild to learn."""
        return np.zeros(0)

    def remembered(self) -> Observations | None:
        """The rows that the state itself holds."""
        return None

    def series(self) -> np.ndarray | None:
        """The combinations of ids, time aside, that it has met, if it keeps them."""
        return None

    def described(self) -> list[str]:
        return []

    # Saving

    @property
    def sizes(self) -> dict[str, Any]:
        """What `blank` needs to make a state with arrays of the same shapes."""
        return {"capacity": list(self.state.layout.capacity)}

    def blank(self, sizes: Mapping[str, Any]) -> Self:
        capacity = tuple(sizes["capacity"])
        state = self.learner.init(key_of(self.seed), capacity, padded_side(self.axes.side, capacity))
        return self.replace(state=state).with_layout(shape=np.array(self.axes.shape, np.int32))


def padded_side(side: Sequence[Any], capacity: Sequence[int]) -> list[Any]:
    copies = [None if matrix is None else matrix.copy() for matrix in side]
    for matrix, rows in zip(copies, capacity):
        if matrix is not None:
            matrix.resize((rows, matrix.shape[1]))
    return copies
