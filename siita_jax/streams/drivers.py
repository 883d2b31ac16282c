"""The host's side of a run: check the input, call one compiled program, and explain a divergence."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from siita_jax.algebra.compilation import compiled, is_traced, is_tracing
from siita_jax.algebra.entries import Entries
from siita_jax.algebra.hashing import scrambled
from siita_jax.algebra.loops import all_finite
from siita_jax.data.splits import cell_numbers, hold_out
from siita_jax.errors import DivergenceError, InputError
from siita_jax.learners.base import Info, Learner, State
from siita_jax.learners.layout import Layout, checked_entries, checked_side, new_layout
from siita_jax.streams import mesh as meshes
from siita_jax.streams.passes import scan_passes
from siita_jax.streams.scan import scan_stream
from siita_jax.streams.stream import Stream

VALIDATION_SHARE = 0.1


@functools.lru_cache(maxsize=16)
def _program(scan: Callable[..., Any], learner: Learner, mesh: Mesh | None) -> Callable[..., Any]:
    return compiled(meshes.over(mesh, lambda state, stream, side: scan(learner, state, stream, side, None)[:2]))


def _layout(state: State, stream: Stream, side: Any) -> Layout:
    """A learner of the user's own may keep no layout; then the input is checked against itself."""
    if isinstance(getattr(state, "layout", None), Layout):
        return state.layout
    indices = stream.entries.indices
    matrices = side or [None] * indices.shape[1]
    return new_layout([2**30 if a is None else a.shape[0] for a in matrices], side)


def _run(scan: Any, learner: Any, state: State, stream: Stream, side: Any, devices: Any) -> tuple[State, Info]:
    layout = _layout(state, stream, side)
    stream = dataclasses.replace(stream, entries=checked_entries(stream.entries, layout)).padded()
    mesh, side = meshes.mesh_of(devices), checked_side(side, layout)

    def execute(stream: Stream) -> tuple[State, Info]:
        if mesh is None:
            return _program(scan, learner, None)(state, stream, side)
        if is_traced((state, stream, side)) or is_tracing():
            return _program(scan, learner, mesh)(state, meshes.deal(stream, mesh.size), side)
        meshes.require_same_on_all_hosts((stream, side), mesh)
        return meshes.local(_program(scan, learner, mesh)(*meshes.placed((state, stream, side), mesh)))

    after, infos = execute(stream)
    if not is_traced(infos) and np.any(infos.diverged):
        step = int(np.argmax(np.asarray(infos.diverged)))
        if not all_finite(after):  # A learner that updates in place cannot always undo the step itself.
            after, _ = execute(stream.only(0, step))
        raise DivergenceError(step + 1, after, learner.advice)
    return after, infos


def run_stream(
    learner: Learner,
    state: State,
    stream: Stream | Sequence[Entries],
    side: Any = None,
    *,
    devices: Sequence[jax.Device] | None = None,
) -> tuple[State, Info]:
    """Learn a whole stream in one compiled `lax.scan`; the `Info` has a position per step.

    With several `devices`, each holds a share of every step's entries. A divergence raises
    `DivergenceError`; under `jit` or `vmap`, read `Info.diverged` instead.
    """
    stream = stream if isinstance(stream, Stream) else Stream.from_steps(stream)
    return _run(scan_stream, learner, state, stream, side, devices)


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
    """Pass over `entries` until the error on a tenth of their cells stops falling, then learn those too.

    The `Info` has a position per pass; under `jit`, also a NaN for each pass that was not made.
    """
    if "batch" not in learner.settings:
        raise InputError(f"This learner cannot serve the batch setting; use {' or '.join(learner.settings)}.")
    if is_traced(entries.indices):
        stream = _hashed_split(entries, seed)
    else:
        validating = hold_out(cell_numbers(np.asarray(entries.indices)), VALIDATION_SHARE, (seed,))
        stream = Stream.from_labels(entries, validating.astype(int), 2)
    state, infos = _run(scan_passes, learner, state, stream.in_one_window(), side, devices)
    if is_traced(infos):
        return state, infos
    made = ~np.isnan(np.asarray(infos.loss))
    return state, jax.tree.map(lambda log: np.asarray(log)[made], infos)
