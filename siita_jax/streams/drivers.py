"""The host's side of a run: check the input, call one compiled program, and explain a divergence."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from siita_jax.algebra.hashing import scrambled
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import is_traced
from siita_jax.backend.compilation import is_tracing, tuning
from siita_jax.backend.derivatives import forward_if_few
from siita_jax.backend.devices import local, place, require_same_on_all_hosts
from siita_jax.backend.entries import Entries, wide_chunk
from siita_jax.backend.loops import all_finite
from siita_jax.backend.routes import Route
from siita_jax.datasets.splits import cell_numbers, hold_out
from siita_jax.errors import DivergenceError, InputError
from siita_jax.learners.base import Info, Learner, State, as_given
from siita_jax.learners.layout import Layout, checked_entries, checked_side, new_layout
from siita_jax.streams import mesh as meshes
from siita_jax.streams import sharding
from siita_jax.streams.passes import scan_passes
from siita_jax.streams.scan import Trace, scan_stream
from siita_jax.streams.stream import Stream

VALIDATION_SHARE = 0.1
_SMALLEST_PROGRAM = 2**14  # Daily tables up to this many rows all share one compiled program.
_MOST_STEPS_UNCOMPILED = 256  # More steps repay the compilation of one program for all of them.


@functools.lru_cache(maxsize=16)
def _program(
    scan: Callable[..., Any], learner: Learner, route: Route, cut: int, trace: Trace | None
) -> Callable[..., Any]:
    more = {"trace": trace} if trace else {}

    def run(state: State, stream: Stream, side: Any) -> tuple[State, tuple[Info, Any]]:
        state, infos, traced = forward_if_few(functools.partial(scan, learner, state, stream, side, None, **more))
        return state, (infos, traced if trace else None)

    return route.runnable(meshes.over(route.mesh, run, functools.partial(sharding.specs_of, learner, cut)))


def _layout(state: State, stream: Stream, side: Any) -> Layout:
    """A learner of the user's own may keep no layout; then the input is checked against itself."""
    if isinstance(getattr(state, "layout", None), Layout):
        return state.layout
    indices = stream.entries.indices
    matrices = side or [None] * indices.shape[1]
    return new_layout([2**30 if a is None else a.shape[0] for a in matrices], side)


def _checked(state: State, stream: Stream, side: Any) -> tuple[Stream, Side]:
    layout = _layout(state, stream, side)
    return dataclasses.replace(stream, entries=checked_entries(stream.entries, layout)), checked_side(side, layout)


def _explained(execute: Callable[[Stream], Any], stream: Stream, advice: str) -> tuple[State, Info, Any]:
    """`execute(stream)`, with a divergence turned into an error."""
    after, (infos, traced) = execute(stream)
    if not is_traced(infos) and np.any(infos.diverged):
        step = int(np.argmax(np.asarray(infos.diverged)))
        if not all_finite(after):  # A learner that updates in place cannot always undo the step itself.
            after, _ = execute(stream.only(0, step))
        raise DivergenceError(step + 1, after, advice)
    return after, infos, traced


def _run(
    scan: Any,
    learner: Any,
    state: State,
    stream: Stream,
    side: Any,
    route: Route,
    keep_sharded: bool = False,
    trace: Trace | None = None,
) -> tuple[State, Info, Any]:
    learner = as_given(learner)
    mesh, is_staged = route.mesh, is_traced((state, stream, side)) or is_tracing()
    cut = mesh.size if mesh and scan is scan_stream and not trace else 1  # Passes and traces need whole rows.
    state = state if is_staged else sharding.evened(learner, cut, state)
    (stream, side), run = _checked(state, stream, side), _program(scan, learner, route, cut, trace)

    def execute(stream: Stream) -> Any:
        if mesh is None or is_staged:
            return run(state, meshes.deal(stream, mesh.size) if mesh else stream, side)
        require_same_on_all_hosts((stream, side), mesh)
        placed = place(state, mesh, sharding.specs_of(learner, cut, state))
        after, infos = run(placed, *meshes.placed((stream, side), mesh))
        return after if keep_sharded else local(after), local(infos)

    return _explained(execute, stream.padded(route.capacity(len(stream.entries.values))), learner.advice)


def run_stream(
    learner: Learner,
    state: State,
    stream: Stream | Sequence[Entries],
    side: Any = None,
    *,
    devices: Sequence[jax.Device] | None = None,
    keep_sharded: bool = False,
    trace: Trace | None = None,
) -> tuple[Any, ...]:
    """Learn a whole stream in one compiled `lax.scan`.

    Args:
      learner: any `Learner`.
      state: its state, such as one from `learner.init`.
      stream: a `Stream`, or a list with an `Entries` for each step.
      side: None, or a list with a side matrix or None for each mode.
      devices: several devices, among which each step's entries are shared. So are the rows of `bayesian_siita`.
      keep_sharded: leave those rows on their devices afterwards, so that no device ever holds them all.
      trace: a function of the state, such as a test error, to evaluate after each step.

    Returns:
      The last state, and an `Info` with a position for each step. With `trace`, its stacked values are a third result.

    Raises:
      DivergenceError: if a step diverges. Under `jit` or `vmap` nothing can raise, so read `Info.diverged`.

    Example:
      >>> from siita_jax import running_mean
      >>> learner, steps = running_mean(), [Entries([[0, 0]], [2.0]), Entries([[1, 0]], [4.0])]
      >>> state, info = run_stream(learner, learner.init(jax.random.key(0), (2, 2)), steps)
      >>> learner.predict(state, [[1, 1]]).tolist()
      [3.0]
    """
    stream = stream if isinstance(stream, Stream) else Stream.from_steps(stream)
    return _run(scan_stream, learner, state, stream, side, Route.of(devices, False), keep_sharded, trace)[
        : 3 if trace else 2
    ]


def prompt_route(learner: Learner, steps: int, devices: Any) -> Route:
    return Route.of(devices, as_given(learner).is_on_xp and steps <= _MOST_STEPS_UNCOMPILED)


def run_promptly(learner: Learner, state: State, stream: Stream, side: Any, devices: Any = None) -> tuple[State, Info]:
    """`run_stream` with the least waiting for a compiler: by the host route, or else in arrays of few sizes."""
    route = prompt_route(learner, stream.steps, devices)
    chunk = tuning().entry_chunk if stream.steps == 1 else max(stream.chunk, wide_chunk())
    stream = stream.padded(route.capacity(len(stream.entries.values), _SMALLEST_PROGRAM), route.capacity(stream.steps))
    stream = dataclasses.replace(stream, longest=max(stream.longest, _SMALLEST_PROGRAM), chunk=chunk)
    return _run(scan_stream, learner, state, stream, side, route)[:2]


def _hashed_split(entries: Entries, seed: int) -> Stream:
    """Traced cells cannot be numbered, so each is held out by its own chance."""
    bits = jnp.uint32(seed)
    for column in entries.indices.T:
        bits = scrambled(bits + column.astype(jnp.uint32) + 1)
    validating, count = bits < jnp.uint32(VALIDATION_SHARE * 2**32), len(bits)
    ordered = Entries(*(None if column is None else jnp.asarray(column)[jnp.argsort(validating)] for column in entries))
    return Stream(ordered, jnp.array([0, count - validating.sum(), count], jnp.int32), count, 1)


def run_batch(
    learner: Learner,
    state: State,
    entries: Entries,
    side: Any = None,
    *,
    seed: int = 0,
    devices: Sequence[jax.Device] | None = None,
) -> tuple[State, Info]:
    """Pass over all the entries again and again, until a validation error stops falling.

    A tenth of the cells is held out for that error. The run then goes on from its best pass with those cells too, for a
    fifth as many passes.

    Args:
      learner: a `Learner` that serves the batch setting.
      state: its state, such as one from `learner.init`.
      entries: all the entries.
      side: None, or a list with a side matrix or None for each mode.
      seed: picks the validation cells.
      devices: several devices, among which the entries are shared.

    Returns:
      The last state, and an `Info` with a position for each pass. Under `jit`, a pass that was not made has a NaN loss.
    """
    if "batch" not in learner.settings:
        raise InputError(f"This learner cannot serve the batch setting; use {' or '.join(learner.settings)}.")
    if is_traced(entries.indices):
        stream = _hashed_split(entries, seed)
    else:
        validating = hold_out(cell_numbers(np.asarray(entries.indices)), VALIDATION_SHARE, (seed,))
        stream = Stream.from_labels(entries, validating.astype(int), 2)
    state, infos, _ = _run(scan_passes, learner, state, stream.in_one_window(), side, Route.of(devices, False))
    if is_traced(infos):
        return state, infos
    made = ~np.isnan(np.asarray(infos.loss))
    return state, jax.tree.map(lambda log: np.asarray(log)[made], infos)
