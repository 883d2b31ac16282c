"""The `Learner` interface, and the one wrapper that turns a method's pure kernels into it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from siita_jax.algebra.compilation import bucket, compiled, float_type, is_traced
from siita_jax.algebra.entries import Entries, Window, chunk_size
from siita_jax.algebra.loops import all_finite, select, when
from siita_jax.algebra.side import Side
from siita_jax.errors import DivergenceError, InputError
from siita_jax.learners.layout import (
    Layout,
    checked_entries,
    checked_indices,
    checked_side,
    grown_layout,
    new_layout,
    pad_rows,
)

SETTINGS = ("multi_aspect", "streaming", "batch")
State = Any
Decomposition = tuple[Any, list[Any]]
_PREDICTED_AT_ONCE = 2**14
_SMALLEST_STEP = 2**12  # Padding is skipped, so it costs nothing, and each new size costs a compilation.


class Info(NamedTuple):
    """A step's loss on its own entries after learning them, and whether it diverged and was undone."""

    loss: Array
    diverged: Array


class Init(Protocol):
    def __call__(self, key: Array, shape: Sequence[int], side: Any = None) -> State: ...


class Step(Protocol):
    def __call__(self, state: State, entries: Entries, side: Any = None) -> tuple[State, Info]: ...


class Predict(Protocol):
    def __call__(self, state: State, indices: Any, side: Any = None) -> Any: ...


class Grow(Protocol):
    def __call__(self, state: State, shape: Sequence[int], side: Any = None) -> State: ...


class Decompose(Protocol):
    def __call__(self, state: State, side: Any = None) -> Decomposition: ...


Update = Callable[[State, Window, Side], tuple[State, Info]]


class Learner(NamedTuple):
    """A method, as pure functions of a state. Only the first three are required.

    Attributes:
      init: a fresh state for a tensor of this shape.
      step: learn one time step's entries. Entries of weight 0 are padding.
      predict: the values at `indices`, (n, order).
      predict_std: the standard deviation of a new observation at `indices`.
      grow: the state for a larger shape or more features. Runs on the host.
      decompose: the model as a `(core, factors)` pair of NumPy arrays.
      rewind: prepare a state for another pass over the same entries.
      update: `step` on a window of a stream's flat arrays, without checks. The drivers prefer it.
      settings: the settings that the method can serve.
      max_passes: the most passes that the batch setting makes.
      patience: how many passes it waits for the validation error to fall, on noisy data.
      advice: what to change after a divergence.
    """

    init: Init
    step: Step
    predict: Predict
    predict_std: Predict | None = None
    grow: Grow | None = None
    decompose: Decompose | None = None
    rewind: Callable[[State], State] | None = None
    update: Update | None = None
    settings: tuple[str, ...] = SETTINGS
    max_passes: int = 10_000
    patience: int = 20
    advice: str = "Lower the step size, or rescale the values."


def keep_if_finite(new: State, old: State, loss: Array) -> tuple[State, Info]:
    finite = all_finite((new, loss))
    return select(finite, new, old), Info(loss, ~finite)


def no_step() -> Info:
    return Info(jnp.zeros((), float_type()), jnp.zeros((), bool))


def require(holds: Callable[[Any], Any], value: Any, name: str, wanted: str) -> None:
    """Check a setting, unless it is being traced."""
    if not is_traced(value) and not np.all(holds(np.asarray(value))):
        raise InputError(f"`{name}` must be {wanted}; got {value}.")


def embed(old: State, fresh: State) -> State:
    """`fresh`, with the leading corner of each array taken from `old`. NumPy, so that nothing compiles."""

    def corner(before: Any, after: Any) -> Any:
        if before.shape == after.shape:
            return before
        merged = np.array(after)
        if before.ndim == after.ndim:
            shared = tuple(map(slice, np.minimum(before.shape, after.shape)))
            merged[shared] = np.asarray(before)[shared]
        return jax.device_put(merged)

    leaves, structure = jax.tree.flatten(fresh)
    return jax.tree.unflatten(structure, map(corner, jax.tree.leaves(old), leaves))


def _checked_predictor(kernel: Callable[[State, Array, Side], Array]) -> Predict:
    run = compiled(kernel)

    def predict(state: State, indices: Any, side: Any = None) -> Any:
        indices, side = checked_indices(indices, state.layout), checked_side(side, state.layout)
        if len(indices) == 0:
            return jnp.zeros(0, float_type())
        if is_traced((state, indices, side)):
            return run(state, indices, side)
        size = min(bucket(len(indices)), _PREDICTED_AT_ONCE)
        side = jax.device_put(side)
        pieces = [run(state, pad_rows(indices[i : i + size], size), side) for i in range(0, len(indices), size)]
        if is_traced(pieces):
            return jnp.concatenate(pieces)[: len(indices)]
        return jax.device_put(np.concatenate(pieces)[: len(indices)])

    return predict


def assemble(
    *,
    init: Callable[[Array, Layout, Side], State],
    update: Update,
    predict: Callable[[State, Array, Side], Array],
    predict_std: Callable[[State, Array, Side], Array] | None = None,
    grow: Callable[[State, Layout, Side], State] | None = None,
    decompose: Callable[[State, Side], Decomposition] | None = None,
    **traits: Any,
) -> Learner:
    """Add checking, padding and compilation to kernels whose state is a NamedTuple with a `layout`.

    Without a `grow` kernel, new rows are those of a fresh state.
    """
    fresh = compiled(init)

    def checked_init(key: Array, shape: Sequence[int], side: Any = None) -> State:
        layout = new_layout(shape, side)
        return fresh(key, layout, checked_side(side, layout))

    def guarded_update(state: State, window: Window, side: Side) -> tuple[State, Info]:
        def learn(before: tuple[State, Info]) -> tuple[State, Info]:
            state, info = update(before[0], window, side)
            steps = state.layout.steps + ~info.diverged
            return state._replace(layout=dataclasses.replace(state.layout, steps=steps)), info

        has_entries = window.sum(lambda chunk: chunk.weights.sum()) != 0
        return when(has_entries, learn, (state, no_step()))

    run_update = compiled(guarded_update)

    def step(state: State, entries: Entries, side: Any = None) -> tuple[State, Info]:
        entries, side = checked_entries(entries, state.layout), checked_side(side, state.layout)
        count = len(entries.values)
        room = max(count, 1) if is_traced(entries) else bucket(count, _SMALLEST_STEP)
        padded = jax.tree.map(lambda column: pad_rows(column, room), entries)
        window = Window(padded, np.int32(0), np.int32(count), room, chunk_size(room))
        after, info = run_update(state, window, side)
        if not is_traced(info) and info.diverged:
            raise DivergenceError(int(state.layout.steps) + 1, state, learner.advice)
        return after, info

    def checked_grow(state: State, shape: Sequence[int], side: Any = None) -> State:
        layout = grown_layout(state.layout, shape, side)
        side = checked_side(side, layout)
        if grow is not None:
            state = grow(state, layout, side)
        elif (layout.capacity, layout.widths) != (state.layout.capacity, state.layout.widths):
            state = embed(state, fresh(jax.random.key(int(layout.steps)), layout, side))
        return state._replace(layout=jax.device_put(layout))

    def checked_decompose(state: State, side: Any = None) -> Decomposition:
        assert decompose is not None
        core, factors = decompose(state, checked_side(side, state.layout))
        return np.array(core), [np.array(factor)[:rows] for factor, rows in zip(factors, state.layout.shape)]

    learner = Learner(
        init=checked_init,
        step=step,
        predict=_checked_predictor(predict),
        predict_std=predict_std and _checked_predictor(predict_std),
        grow=checked_grow,
        decompose=decompose and checked_decompose,
        update=guarded_update,
        **traits,
    )
    return learner


def key_data(key: Array) -> Array:
    """A PRNG key as a plain array, which can be saved, compared and selected like any other."""
    return jax.random.bits(key, (2,), jnp.uint32)
