"""What a family of learners gives `Model`: a few functions on a table's arrays. The defaults suit any `Learner`."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from siita_jax.algebra import similarity
from siita_jax.algebra.draws import Errors, Term
from siita_jax.backend.arrays import pad_rows
from siita_jax.backend.compilation import bucket
from siita_jax.backend.entries import Entries, Window, chunk_size
from siita_jax.backend.routes import Route, hosted_or_compiled
from siita_jax.errors import InputError
from siita_jax.learners.base import Decomposition, Learner, State, key_of, threefry_key
from siita_jax.learners.kinds import Kind
from siita_jax.learners.layout import SideInput, checked_entries, checked_indices, checked_side, with_layout
from siita_jax.learners.members import Members
from siita_jax.learners.observations import Axes, Observations
from siita_jax.learners.recipes import Method, Recipe, constructor_of, name_of, takes
from siita_jax.learners.replay import Schedule
from siita_jax.learners.search import Judge

MODEL = "model"  # The name of an estimator's main answer, among its parts.
Scorer = Callable[[slice, slice], np.ndarray]  # From some queries and some candidates to their matrix of scores.


class Belief(NamedTuple):
    """A Gaussian for each cell, in the learner's numbers."""

    mean: Float[np.ndarray, " cells"]
    std: Float[np.ndarray, " cells"]


class Components(NamedTuple):
    """A mode's `factor`, without a constant or an offset; and the `profiles` by which its rows are compared."""

    factor: np.ndarray
    profiles: similarity.Profiles


class Training(Protocol):
    """What a model lends an estimator while it learns."""

    @property
    def devices(self) -> Sequence[jax.Device] | None: ...

    @property
    def effort(self) -> float: ...

    @property
    def judge(self) -> Judge | None: ...

    def run(self, learner: Learner, state: State, steps: Sequence[Entries], side: SideInput) -> State: ...

    def note(self, message: str) -> None: ...


@dataclasses.dataclass(frozen=True)
class Choices:
    """What is settled for an estimator beyond its options. A family adds what its `fit` finds, as plain values."""

    rank_grows: bool = False  # The user has given no rank.
    memory: int = 0  # The most entries that the model may keep.


@functools.lru_cache(maxsize=32)
def _built(method: Method, options: tuple[tuple[str, Any], ...]) -> Learner:
    """Reusing a learner reuses its compiled programs."""
    return Recipe(method, options).build()


_runnable = functools.lru_cache(maxsize=32)(hosted_or_compiled)


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A method bound to a table's axes, with all that it has learned. Each function that learns returns a new one.

    The values that it sees are numbers, as `kind` encodes them. It keeps no rows, and never decides when to refit.
    """

    method: Method
    options: Mapping[str, Any]
    axes: Axes
    kind: Kind
    seed: int = 0
    choices: Choices = dataclasses.field(default_factory=Choices)
    state: State = None

    members: ClassVar[Members | None] = {}
    choices_type: ClassVar[type[Choices]] = Choices
    task: ClassVar[str] = "cells"  # Or "series" or "events".
    kinds: ClassVar[tuple[str, ...]] = ("real",)  # The kinds of value that it can learn, the widest first.
    parts: ClassVar[tuple[str, ...]] = (MODEL,)  # The answers that the check may weigh.
    is_scale_free: ClassVar[bool] = False  # Its values may be shifted, transformed and weighed.
    gains_from_refits: ClassVar[bool] = False  # A model then remembers its rows.
    schedule: ClassVar[Schedule] = Schedule()
    learns_in_one_pass: ClassVar[bool] = True  # It can be given a table a period at a time.
    takes_covariates: ClassVar[bool] = False
    needs_constant_feature: ClassVar[bool] = False
    needs_non_negative_features: ClassVar[bool] = False

    def capacity_for(self, rows: int) -> int:
        """Spare rows save compilations."""
        return bucket(rows, 1024)

    def _learner(self, **more: Any) -> Learner:
        more = {name: v for name, v in ({"time_mode": self.axes.time_mode} | more).items() if takes(self.method, name)}
        return _built(self.method, tuple(sorted((dict(self.options) | more).items())))

    def started(self, rows: int) -> Self:
        """Ready for a table of so many rows. Its defaults are written out, so it does not change when they do."""
        parameters = inspect.signature(constructor_of(self.method)).parameters
        defaults = {name: p.default for name, p in parameters.items() if name not in ("time_mode", "periods", "effort")}
        return replace(self, options=dict(Recipe.of(self.method, defaults | dict(self.options)).options)).blank()

    def fit(self, rows: Observations, training: Training) -> Self:
        """Learn these rows afresh. If the training has a judge, make every choice by it."""
        return self.blank().update([rows], training)

    def refit(self, rows: Observations, training: Training) -> Self:
        """Learn the memory again, with the choices made."""
        return self.fit(rows, training)

    def finish(self, rows: Observations, training: Training) -> Self:
        """After a fit to most of these rows, learn all of them."""
        return self.refit(rows, training)

    def update(self, steps: Sequence[Observations], training: Training) -> Self:
        """Learn more rows, a step at a time."""
        entries = [step.entries for step in steps]
        return replace(self, state=training.run(self._learner(), self.state, entries, self.axes.side))

    @property
    def needs_every_update(self) -> bool:
        """Whether a part of it learns nothing from a refit, once rows have left the memory."""
        return False

    @property
    def has_std(self) -> bool:
        return self._learner().predict_std is not None

    @property
    def name(self) -> str:
        return name_of(self.method)

    @property
    def effort(self) -> float:
        return self.options.get("effort", 1.0)

    def is_spent(self, rows: Observations) -> np.ndarray:
        """Which of the remembered rows have nothing more to teach, so that they may leave before older ones."""
        return np.zeros(rows.size, bool)

    def retired(self, rows: Observations) -> Self:
        """These rows leave the memory, so what they have taught must outlast a refit."""
        retire, layout, size = self._learner().retire, self.state.layout, Route.of().capacity(rows.size)
        if retire is None or not rows.size:
            return self
        entries = jax.tree.map(lambda column: pad_rows(column, size), checked_entries(rows.entries, layout))
        window = Window(entries, np.int32(0), np.int32(rows.size), size, chunk_size(size))
        return replace(self, state=_runnable(retire)(self.state, window, checked_side(self.axes.side, layout)))

    def grown(self, axes: Axes) -> Self:
        """For more rows or features."""
        grow = self._learner().grow
        assert grow is not None
        return replace(self, axes=axes, state=grow(self.state, axes.shape, axes.side))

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
        return replace(self, state=with_layout(state, shape=np.asarray(state.layout.shape) - is_own.astype(np.int32)))

    def predict(self, cells: Observations, with_std: bool = True, parts: Collection[str] = ()) -> dict[str, Belief]:
        """By the model, and at least by those of its `parts` that are named."""
        learner, arguments = self._learner(), (self.state, cells.indices, self.axes.side)
        std = learner.predict_std(*arguments) if with_std and learner.predict_std else np.zeros(cells.size)
        return {MODEL: Belief(np.asarray(learner.predict(*arguments), np.float64), np.asarray(std, np.float64))}

    def _errors_by(self, kernel: Callable[..., Errors], cells: Observations) -> Errors:
        layout = self.state.layout
        return _runnable(kernel)(
            self.state, checked_indices(cells.indices, layout), checked_side(self.axes.side, layout)
        )

    def errors(self, cells: Observations) -> Errors:
        """Which cells err together. Only the proportions count. By default all of an error is noise."""
        return Errors([Term.of(cells.indices, np.zeros((cells.size, 1)))], np.ones(cells.size))

    def scorer(self, rows: Sequence[np.ndarray], along: int) -> Scorer | None:
        """A quicker way than `predict` to score some queries × some of the `rows` of mode `along`, or None."""
        return None

    def seen(self, mode: int) -> np.ndarray:
        """Which of a mode's rows have had an entry."""
        return np.ones(self.axes.shape[mode], bool)

    def tucker(self) -> Decomposition:
        decompose = self._learner().decompose
        if decompose is None:
            raise InputError(f"{self.name} has no factors.")
        return decompose(self.state, self.axes.side)

    def components(self, mode: int) -> Components:
        core, factors = self.tucker()
        return Components(factors[mode], similarity.of_tucker(core, factors, mode, self.axes.time_mode))

    @property
    def sizes(self) -> dict[str, Any]:
        """What `blank` needs to make a state with arrays of the same shapes."""
        return {"capacity": list(self.state.layout.capacity)}

    def blank(self, sizes: Mapping[str, Any] | None = None) -> Self:
        """With a state that has learned nothing."""
        capacity = tuple(sizes["capacity"] if sizes else map(self.capacity_for, self.axes.shape))
        learner = self._learner()
        key = (key_of if learner.is_on_xp else threefry_key)(self.seed)
        state = learner.init(key, capacity, padded_side(self.axes.side, capacity))
        return replace(self, state=with_layout(state, shape=np.array(self.axes.shape, np.int32)))


class SeriesEstimator(Estimator, abc.ABC):
    """One for which each combination of ids is a series in time."""

    task = "series"

    @abc.abstractmethod
    def series(self) -> np.ndarray:
        """The combinations of ids, time aside, that it has met."""

    @abc.abstractmethod
    def scales(self, rows: Observations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each row's series: its centre, its scale, and its readings per non-zero one, or inf if it has too few."""

    @abc.abstractmethod
    def without_each(self, rows: Observations) -> Belief:
        """For remembered rows, each with its own share in the fit taken out."""


Family = TypeVar("Family", bound=Estimator)


def with_rank(estimator: Family, rank: int) -> Family:
    return replace(estimator, options={**estimator.options, "rank": rank})


def padded_side(side: Sequence[Any], capacity: Sequence[int]) -> list[Any]:
    copies = [None if matrix is None else matrix.copy() for matrix in side]
    for matrix, rows in zip(copies, capacity):
        if matrix is not None:
            matrix.resize((rows, matrix.shape[1]))
    return copies
