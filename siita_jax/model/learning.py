"""Feeding a table of events to a model, in batches, with checkpoints."""

import dataclasses
import hashlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from siita_jax import limits
from siita_jax.algebra.compilation import bucket
from siita_jax.algebra.entries import Entries
from siita_jax.data import events as event_tables
from siita_jax.data.events import Events, progress
from siita_jax.data.reading import log
from siita_jax.errors import DivergenceError, InputError
from siita_jax.model import series, storage
from siita_jax.model.contents import Contents
from siita_jax.streams import readings
from siita_jax.streams.drivers import run_batch, run_stream
from siita_jax.streams.mesh import is_writer
from siita_jax.streams.stream import Stream

_SMALLEST_PROGRAM = 2**14  # Daily tables up to this many rows all share one compiled program.
_FAR_FROM_ZERO = 100
_UNTIMED_STEPS = 32
_SMALLEST_UNTIMED_STEP = 100


class Running(NamedTuple):
    """How to run: on which devices, and where and how often to keep a checkpoint."""

    devices: Sequence[Any] | None = None
    checkpoint: Path | None = None
    checkpoint_seconds: float = 60.0


def started(contents: Contents, events: Events, seed: int) -> Contents:
    """A model that has learned nothing yet.

    float32 keeps seven digits, so values far from zero for their range are shifted first. That changes nothing
    else for the Gaussian learners; for SIITA it would change the model.
    """
    middle = (events.lowest + events.highest) / 2
    far = abs(middle) > _FAR_FROM_ZERO * (events.highest - events.lowest)
    if far and contents.recipe.method in ("bayesian", "temporal"):
        contents = dataclasses.replace(contents, offset=middle)
    if contents.recipe.method == "temporal":
        contents = dataclasses.replace(contents, coding=series.first_coding(contents, events))
    capacity = tuple(bucket(rows, 1024) for rows in contents.shape)
    return dataclasses.replace(contents, state=contents.fresh_state(seed, capacity))


def _entries(records: np.ndarray, offset: float) -> Entries:
    return Entries(records["indices"], records["value"] - offset)


def _stream(steps: list[np.ndarray], offset: float) -> Stream:
    stream = Stream.from_steps([_entries(step, offset) for step in steps])
    padded = stream.padded(bucket(len(stream.entries.values), _SMALLEST_PROGRAM), bucket(stream.steps))
    return dataclasses.replace(padded, longest=max(stream.longest, _SMALLEST_PROGRAM), chunk=max(stream.chunk, 256))


def _step_rows(contents: Contents, events: Events) -> int | None:
    """Without a time, `bayesian` is most accurate on the longest steps; gradient steps and forgetting need many."""
    if contents.step_rows or contents.schema.time is not None or contents.options.get("forgetting") == 1:
        return contents.step_rows
    return max(-(-events.count // _UNTIMED_STEPS), _SMALLEST_UNTIMED_STEP)


def _record(events: Events) -> dict[str, Any]:
    counts = {name: getattr(events, name) for name in ("digest", "count", "blanks", "repeats", "lowest", "highest")}
    return {"name": Path(events.name).name, **counts}


def _job(contents: Contents, events: Events) -> str:
    """A checkpoint serves only a run that starts from the same model and learns the same rows."""
    digest = hashlib.sha256(repr((contents.recipe, contents.step_rows, contents.history, events.digest)).encode())
    for array in (
        contents.state.seed,
        *(p for a in contents.side if a is not None for p in (a.data, a.indices, a.indptr)),
    ):
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def _resumed(contents: Contents, checkpoint: Path | None, job: str) -> tuple[Contents, int]:
    if checkpoint is not None and checkpoint.exists():
        try:
            saved, _ = storage.read(checkpoint)
        except InputError as error:
            log.info("Ignored the checkpoint: %s", error)
        else:
            if saved.history[-1].get("job") == job:
                log.info("Resuming from %s, after %d batches.", checkpoint, saved.history[-1]["batches"])
                return dataclasses.replace(saved, history=contents.history), saved.history[-1]["batches"]
    return contents, 0


def _learn_steps(contents: Contents, steps: list[np.ndarray], running: Running, before: int) -> Contents:
    if contents.coding is not None:
        return series.learn_block(contents, steps[0], running.devices)
    stream = _stream(steps, contents.offset)
    try:
        state, _ = run_stream(contents.learner, contents.state, stream, contents.side, devices=running.devices)
    except DivergenceError as error:
        raise DivergenceError(before + error.step, error.state, contents.learner.advice) from None
    return dataclasses.replace(contents, state=state)


def learn_stream(contents: Contents, events: Events, running: Running) -> Contents:
    job, saved_at, steps = _job(contents, events), time.monotonic(), 0
    contents, done = _resumed(contents, running.checkpoint, job)
    if contents.coding is None:
        batches = events.batches(_step_rows(contents, events))
    else:
        batches = ([block] for block in events.blocks(series.block_rows(contents)))
    with progress(None, "learning", total=events.count, unit=" rows", unit_scale=True) as bar:
        for number, batch in enumerate(batches, 1):
            if number > done:
                contents = _learn_steps(contents, batch, running, steps)
                if running.checkpoint and is_writer() and time.monotonic() - saved_at >= running.checkpoint_seconds:
                    partial = (*contents.history, _record(events) | {"job": job, "batches": number})
                    storage.write(dataclasses.replace(contents, history=partial), running.checkpoint)
                    saved_at = time.monotonic()
            steps += len(batch)
            if events.count > event_tables.BATCH_ROWS:
                limits.release_freed_memory()
            bar.update(sum(map(len, batch)))
    state = contents.state
    if contents.coding is not None:
        state = readings.within(contents.settings, state, contents.options["memory"])
    return dataclasses.replace(contents, state=state, history=(*contents.history, _record(events)))


def learn_batch(contents: Contents, events: Events, running: Running, seed: int) -> Contents:
    entries = _entries(events.everything(), contents.offset)
    state, _ = run_batch(contents.learner, contents.state, entries, contents.side, seed=seed, devices=running.devices)
    return dataclasses.replace(contents, state=state, history=(*contents.history, _record(events)))
