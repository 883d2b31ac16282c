"""The `Learner` interface, and the one wrapper that turns a method's pure kernels into it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra import draws
from siita_jax.algebra.hashing import scrambled
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import float_type, is_traced, pad_rows, xp
from siita_jax.backend.compilation import bucket, compiled
from siita_jax.backend.entries import Entries, Window, chunk_for, chunk_size
from siita_jax.backend.loops import all_finite, select, when
from siita_jax.backend.routes import hosted_or_compiled, in_pieces
from siita_jax.errors import DivergenceError, InputError
from siita_jax.learners.layout import (
    Layout,
    SideInput,
    checked_entries,
    checked_indices,
    checked_side,
    grown_layout,
    new_layout,
    with_layout,
)

SETTINGS = ("multi_aspect", "streaming", "batch")
State = Any
Decomposition = tuple[Any, list[Any]]
_SMALLEST_STEP = 2**12  # Padding is skipped, so it costs nothing, and each new size costs a compilation.


class Info(NamedTuple):
    """What a step reports.

    Attributes:
      loss: the loss on the step's own entries, after learning them.
      diverged: whether the step left the finite numbers, and was undone.
    """

    loss: Array
    diverged: Array


class Init(Protocol):
    def __call__(self, key: Array, shape: Sequence[int], side: SideInput = None) -> State: ...


class Step(Protocol):
    def __call__(self, state: State, entries: Entries, side: SideInput = None) -> tuple[State, Info]: ...


class Predict(Protocol):
    def __call__(self, state: State, indices: Any, side: SideInput = None) -> Any: ...


class Sample(Protocol):
    def __call__(
        self, state: State, key: Array, indices: Any, n: int, side: SideInput = None, noise: bool = True
    ) -> Array: ...


class Grow(Protocol):
    def __call__(self, state: State, shape: Sequence[int], side: SideInput = None) -> State: ...


class Decompose(Protocol):
    def __call__(self, state: State, side: SideInput = None) -> Decomposition: ...


Kernel = Callable[[State, Array, Side], Array]
Update = Callable[[State, Window, Side], tuple[State, Info]]


class Learner(NamedTuple):
    """A method, as pure functions of a state. Only the first three are required.

    Attributes:
      init: a fresh state for a tensor of this shape.
      step: learn one time step's entries. Entries of weight 0 are padding.
      predict: the values at `indices`, (n, order).
      predict_std: the standard deviation of a new observation at `indices`.
      grow: the state for a larger shape or more features. Runs on the host.
      decompose: the model as a `(core, factors)` pair; of NumPy arrays, unless it is traced.
      rewind: prepare a state for another pass over the same entries.
      update: `step` on a window of a stream's flat arrays, without checks. The drivers prefer it, as long as
        `step` has not been replaced.
      settings: the settings that the method can serve.
      max_passes: the most passes that the batch setting makes.
      patience: how many passes it waits for the validation error to fall, on noisy data.
      advice: what to change after a divergence.
      is_on_xp: whether `update` also runs on NumPy arrays, which spares `Model` a compilation.
      row_tables: the field of the state, if any, that has a pytree of rows per mode and may be cut among devices.
      retire: freeze what a window of learned entries has taught, so that `rewind` keeps it. It serves `with_replay`.
      sample: `n` joint posterior draws of new values at `indices`, (n, cells); or without `noise`, of their means.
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
    is_on_xp: bool = False
    row_tables: str | None = None
    retire: Callable[[State, Window, Side], State] | None = None
    sample: Sample | None = None


def as_given(learner: Learner) -> Learner:
    """After `_replace(step=…)`, without the shortcuts that would go round the new step."""
    if getattr(learner.update, "stands_for", learner.step) is learner.step:
        return learner
    return learner._replace(update=None, is_on_xp=False, row_tables=None)


def keep_if_finite(new: State, old: State, loss: Array) -> tuple[State, Info]:
    finite = all_finite((new, loss))
    return select(finite, new, old), Info(loss, ~finite)


def no_step() -> Info:
    return Info(xp.zeros((), float_type()), xp.zeros((), bool))


def learn(learner: Learner, state: State, window: Window, side: Side) -> tuple[State, Info]:
    """One step of any learner, on a window of a stream."""
    if update := as_given(learner).update:
        return update(state, window, side)

    def padded_step(before: tuple[State, Info]) -> tuple[State, Info]:
        """A learner with only a `step` gets entries padded to the longest step, and the same guarantees."""
        after, info = learner.step(before[0], window.whole(), side)
        finite = all_finite(after) & ~jnp.asarray(info.diverged)
        return select(finite, after, before[0]), Info(info.loss, ~finite)

    return when(window.length > 0, padded_step, (state, no_step()), is_usual=True)


def require(holds: Callable[[Any], Any], value: Any, name: str, wanted: str) -> None:
    """Check a setting, unless it is being traced."""
    if not is_traced(value) and not np.all(holds(np.asarray(value))):
        raise InputError(f"`{name}` must be {wanted}; got {value}.")


def check_effort(effort: float | Array) -> None:
    require(lambda e: 0 < e <= limits.MAX_EFFORT, effort, "effort", f"above 0 and at most {limits.MAX_EFFORT}")


def embed(old: State, fresh: State) -> State:
    """`fresh`, with the leading corner of each array taken from `old`. NumPy, so that nothing compiles."""

    def corner(before: Any, after: Any) -> Any:
        if np.shape(before) == np.shape(after):
            return before
        merged = np.array(after)
        if before.ndim == after.ndim:
            shared = tuple(map(slice, np.minimum(before.shape, after.shape)))
            merged[shared] = np.asarray(before)[shared]
        return merged

    leaves, structure = jax.tree.flatten(fresh)
    return jax.tree.unflatten(structure, map(corner, jax.tree.leaves(old), leaves))


def _checked_predictor(kernel: Callable[[State, Array, Side], Array], host_piece: int | None) -> Predict:
    run = in_pieces(kernel, host_piece)

    def predict(state: State, indices: Any, side: SideInput = None) -> Any:
        indices, side = checked_indices(indices, state.layout), checked_side(side, state.layout)
        return jax.device_put(run(state, indices, side) if len(indices) else np.zeros(0, float_type()))

    return predict


def _sampler(
    errors: Callable[[State, Array, Side], draws.Errors], predict: Kernel, predict_std: Kernel | None
) -> Sample:
    @functools.partial(compiled, static_argnums=(3, 5))
    def drawn(key: Array, state: State, indices: Array, n: int, side: Side, noise: bool) -> Array:
        found, mean = errors(state, indices, side), predict(state, indices, side)
        if found.noise is None or predict_std is None:
            return draws.outcomes(key, found, n, noise, mean)
        return mean + predict_std(state, indices, side) * draws.standard_scores(key, found, n, noise)

    def sample(state: State, key: Array, indices: Any, n: int, side: SideInput = None, noise: bool = True) -> Array:
        require(lambda count: count.dtype.kind in "iu" and count >= 1, n, "n", "a whole number from 1")
        return drawn(key, state, checked_indices(indices, state.layout), n, checked_side(side, state.layout), noise)

    return sample


def _window_of(entries: Entries, capacity: int, chunk: int) -> Window:
    padded = jax.tree.map(lambda column: pad_rows(column, capacity), entries)
    return Window(padded, np.int32(0), np.int32(len(entries.values)), capacity, chunk_for(capacity, chunk))


def assemble(
    *,
    init: Callable[[Array, Layout, Side], State],
    update: Update,
    predict: Callable[[State, Array, Side], Array],
    predict_std: Callable[[State, Array, Side], Array] | None = None,
    errors: Callable[[State, Array, Side], draws.Errors] | None = None,
    grow: Callable[[State, Layout, Side], State] | None = None,
    decompose: Callable[[State, Side], Decomposition] | None = None,
    host_piece: int | None = None,
    **traits: Any,
) -> Learner:
    """Add checking, padding and compilation to kernels whose state is a NamedTuple with a `layout`.

    `errors` says which cells err together, for `sample`. Without a `grow` kernel, new rows are those of a fresh
    state. Kernels that are written on `xp` give a `host_piece`, the number of cells that the host should predict at
    once.
    """
    runnable = hosted_or_compiled if host_piece else compiled

    def fresh(key: Array, layout: Layout, side: Side) -> State:
        return jax.device_put(run_init(key_bits(key) if host_piece else key, layout, side))

    def checked_init(key: Array, shape: Sequence[int], side: SideInput = None) -> State:
        layout = new_layout(shape, side)
        return fresh(key, layout, checked_side(side, layout))

    def guarded_update(state: State, window: Window, side: Side) -> tuple[State, Info]:
        def learn(before: tuple[State, Info]) -> tuple[State, Info]:
            state, info = update(before[0], window, side)
            return with_layout(state, steps=state.layout.steps + ~info.diverged), info

        has_entries = window.sum(lambda chunk: chunk.weights.sum()) != 0
        return when(has_entries, learn, (state, no_step()), is_usual=True)

    run_init, run_update = runnable(init), runnable(guarded_update)

    def one_step(state: State, entries: Entries, side: Side) -> tuple[State, Info]:
        count = len(entries.values)
        capacity = max(count, 1) if is_traced(entries) else bucket(count, _SMALLEST_STEP)
        found = run_update(state, _window_of(entries, capacity, chunk_size(capacity)), side)
        return jax.device_put(found) if host_piece else found

    def step(state: State, entries: Entries, side: SideInput = None) -> tuple[State, Info]:
        after, info = one_step(state, checked_entries(entries, state.layout), checked_side(side, state.layout))
        if not is_traced(info) and np.asarray(info.diverged):
            raise DivergenceError(int(state.layout.steps) + 1, state, learner.advice)
        return after, info

    def checked_grow(state: State, shape: Sequence[int], side: SideInput = None) -> State:
        layout = grown_layout(state.layout, shape, side)
        side = checked_side(side, layout)
        if grow is not None:
            state = grow(state, layout, side)
        elif (layout.capacity, layout.widths) != (state.layout.capacity, state.layout.widths):
            state = embed(state, fresh(threefry_key(int(layout.steps)), layout, side))
        return state._replace(layout=layout)

    def checked_decompose(state: State, side: SideInput = None) -> Decomposition:
        assert decompose is not None
        core, factors = decompose(state, checked_side(side, state.layout))
        if is_traced((core, factors, state.layout)):  # The rows in use are not known then, so the spare ones stay.
            return core, list(factors)
        return np.array(core), [np.array(factor)[:rows] for factor, rows in zip(factors, state.layout.shape)]

    guarded_update.stands_for = step  # type: ignore[attr-defined]
    learner = Learner(
        init=checked_init,
        step=step,
        predict=_checked_predictor(predict, host_piece),
        predict_std=predict_std and _checked_predictor(predict_std, host_piece),
        sample=errors and _sampler(errors, predict, predict_std),
        grow=checked_grow,
        decompose=decompose and checked_decompose,
        update=guarded_update,
        is_on_xp=bool(host_piece),
        **traits,
    )
    return learner


def key_of(seed: int) -> Any:
    """The bits of `jax.random.key(seed)`, made without a program."""
    return np.array([0, seed % 2**32], np.uint32)


def threefry_key(seed: int) -> Array:
    """A key whose bits mean the same, whichever kind JAX has been told to use."""
    return jax.random.wrap_key_data(key_of(seed), impl="threefry2x32")


def key_bits(key: Array) -> Array:
    return key if key.dtype == np.uint32 else jax.random.key_data(key)


def seeds_of(key: Array) -> Array:
    """Two hashes of a PRNG key, in a plain array that can be saved, compared and selected like any other."""
    bits = key_bits(key)
    return scrambled(scrambled(scrambled(bits[:1] + 1) + bits[-1:]) + np.array([1, 2], np.uint32))
