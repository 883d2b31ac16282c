"""Feeding a table of events to a model, in batches, with checkpoints."""

import dataclasses
import hashlib
import itertools
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from siita_jax import limits
from siita_jax.algebra.entries import Entries
from siita_jax.errors import DivergenceError, InputError
from siita_jax.model import gaussian_fits, kinds, remembering, series, storage
from siita_jax.model.contents import Contents
from siita_jax.model.stepping import stepped
from siita_jax.streams import temporal_jobs
from siita_jax.streams.drivers import run_batch
from siita_jax.streams.mesh import is_writer
from siita_jax.streams.stream import Stream
from siita_jax.tables.entries import events as event_tables
from siita_jax.tables.entries.events import Events, progress
from siita_jax.tables.reading import log

_MOST_RECORDS = 1000  # Of tables learned.
_UNTIMED_STEPS = 32  # About as many as the paper's streams have.
_SMALLEST_UNTIMED_STEP = 100  # A gradient of fewer entries is mostly noise.


class Running(NamedTuple):
    """How to run: on which devices, and where and how often to keep a checkpoint."""

    devices: Sequence[Any] | None = None
    checkpoint: Path | None = None
    checkpoint_seconds: float = 60.0


def _entries(contents: Contents, records: np.ndarray) -> Entries:
    entries = contents.entries(records)
    if contents.recipe.method == "bayesian":
        return gaussian_fits.tamed(contents, entries)
    return Entries(entries.indices, entries.values, entries.weights if contents.schema.weight else None)


def _widened(contents: Contents, events: Events, known: tuple[int, ...], devices: Any) -> Contents:
    old = contents.kind.name
    name = kinds.widened(old, events.kinds, events.lowest == events.highest == 1)
    if contents.schema.kind or name == old or not contents.history:
        return contents
    log.warning("%s has values that do not fit the kind %s, so the kind is now %s.", events.name, old, name)
    return remembering.as_kind(contents, name, known, devices)


def _report_wild(contents: Contents, events: Events) -> None:
    judge = series.left_out if contents.coding else gaussian_fits.is_wild
    if contents.recipe.method in ("bayesian", "temporal"):
        for value, place in itertools.compress(
            events.extremes, judge(contents, np.array([e.value for e in events.extremes]))
        ):
            log.warning(
                '%s: %.10g in column "%s" is far from all the others, and is left out.',
                place,
                value,
                contents.schema.value,
            )


def _step_rows(contents: Contents, events: Events) -> int | None:
    """Without a time, `bayesian` is most accurate on the longest steps; gradient steps and forgetting need many."""
    if contents.step_rows or contents.schema.time is not None or contents.options.get("forgetting") == 1:
        return contents.step_rows
    return max(-(-events.count // _UNTIMED_STEPS), _SMALLEST_UNTIMED_STEP)


def _record(events: Events) -> dict[str, Any]:
    counts = {name: getattr(events, name) for name in ("digest", "count", "blanks", "repeats", "lowest", "highest")}
    return {"name": Path(events.name).name, **counts}


def _recorded(contents: Contents, events: Events) -> Contents:
    """The oldest records are merged, so that a model that is updated every hour stays small."""
    history = (*contents.history, _record(events))
    if len(history) > _MOST_RECORDS:
        joins = {"count": sum, "blanks": sum, "repeats": sum, "lowest": min, "highest": max}
        merged = {name: join(record[name] for record in history[:2]) for name, join in joins.items()}  # type: ignore[operator]
        history = (history[0] | merged | {"name": "earlier tables"}, *history[2:])
    limit = contents.memory.limit if contents.memory else contents.options.get("memory")
    return dataclasses.replace(contents, history=history, ledger=events.entered(contents.ledger, limit != 0))


def keep_only_new(contents: Contents, events: Events) -> None:
    earlier = next((table["name"] for table in contents.history if table["digest"] == events.digest), None)
    dropped = 0 if earlier else events.drop_learned(contents.ledger)
    if earlier or not events.count:
        raise InputError(
            f"The model has already learned the rows of {events.name}{f', from {earlier}' * bool(earlier)}. "
            "To count them again, pass --force."
        )
    if dropped:
        log.warning(
            "%s: %s rows were learned before, so only the other %s are learned. To count them all, pass --force.",
            *(events.name, f"{dropped:,}", f"{events.count:,}"),
        )


def _job(contents: Contents, events: Events) -> str:
    """A checkpoint serves only a run that starts from the same model and learns the same rows."""
    digest = hashlib.sha256(
        repr(
            (
                contents.recipe,
                contents.kind,
                contents.memory and contents.memory.limit,
                contents.step_rows,
                contents.history,
                events.digest,
            )
        ).encode()
    )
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
    try:
        if contents.memory is not None:
            return remembering.learn_block(contents, contents.entries(steps[0]), running.devices)
        return stepped(contents, Stream.from_steps([_entries(contents, step) for step in steps]), running.devices)
    except DivergenceError as error:
        raise DivergenceError(before + error.step, error.state, contents.learner.advice) from None


def learn_stream(contents: Contents, events: Events, running: Running) -> Contents:
    job, saved_at, steps = _job(contents, events), time.monotonic(), 0
    contents, done = _resumed(contents, running.checkpoint, job)
    contents = _widened(contents, events, events.known_shape, running.devices)
    if contents.memory is not None:
        batches = ([block] for block in events.blocks(max(contents.memory.limit, event_tables.BATCH_ROWS)))
    elif contents.coding is None:
        batches = ([*batch] for batch in events.batches(_step_rows(contents, events)))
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
    _report_wild(contents, events)
    state = contents.state
    if contents.coding is not None:
        state = temporal_jobs.within(contents.settings, state, contents.options["memory"])
    return _recorded(dataclasses.replace(contents, state=state), events)


def learn_batch(contents: Contents, events: Events, running: Running, seed: int) -> Contents:
    entries = _entries(contents, events.everything())
    state, _ = run_batch(contents.learner, contents.state, entries, contents.side, seed=seed, devices=running.devices)
    return _recorded(dataclasses.replace(contents, state=state), events)
