"""Feeding a table of events to a model, in batches, with checkpoints."""

import dataclasses
import hashlib
import itertools
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from siita_jax import limits
from siita_jax.backend.devices import is_writer
from siita_jax.backend.threads import one_blas_thread
from siita_jax.errors import DivergenceError, InputError
from siita_jax.model import driver, planning
from siita_jax.model.contents import Contents
from siita_jax.model.file import storage
from siita_jax.model.training import Training
from siita_jax.tables.entries import events as event_tables
from siita_jax.tables.entries.events import Events, progress
from siita_jax.tables.reading import log

_MOST_RECORDS = 1000  # Of tables learned.
_FEWEST_COPIES = 3
_UNTIMED_STEPS = 32  # About as many as the paper's streams have.
_SMALLEST_UNTIMED_STEP = 100  # A gradient of fewer entries is mostly noise.


class Running(NamedTuple):
    """How to run: on which devices, and where and how often to keep a checkpoint."""

    devices: Sequence[Any] | None = None
    checkpoint: Path | None = None
    checkpoint_seconds: float = 60.0


def _report_wild(contents: Contents, events: Events) -> None:
    values = np.array([extreme.value for extreme in events.extremes])
    is_wild = contents.task.were_wild(contents.estimator, values, contents.remembered)
    for value, place in itertools.compress(events.extremes, is_wild):
        column = contents.schema.value
        log.warning('%s: %.10g in column "%s" is far from all the others, and is left out.', place, value, column)


def _step_rows(contents: Contents, events: Events) -> int | None:
    """Without a time, `bayesian` is most accurate on the longest steps; gradient steps and forgetting need many."""
    if contents.step_rows or contents.schema.time is not None or contents.estimator.options.get("forgetting") == 1:
        return contents.step_rows
    return max(-(-events.count // _UNTIMED_STEPS), _SMALLEST_UNTIMED_STEP)


def _record(events: Events) -> dict[str, Any]:
    counts = {name: getattr(events, name) for name in ("digest", "count", "blanks", "repeats", "lowest", "highest")}
    return {"name": Path(events.name).name, **counts}


def recorded(contents: Contents, events: Events) -> Contents:
    """The oldest records are merged, so that a model that is updated every hour stays small."""
    history = (*contents.history, _record(events))
    if len(history) > _MOST_RECORDS:
        joins = {"count": sum, "blanks": sum, "repeats": sum, "lowest": min, "highest": max}
        merged = {name: join(record[name] for record in history[:2]) for name, join in joins.items()}  # type: ignore[operator]
        merged["removed"] = sum(record.get("removed", 0) for record in history[:2])
        history = (history[0] | merged | {"name": "earlier tables"}, *history[2:])
    keeps_rows = contents.memory is None or contents.memory.limit > 0
    return dataclasses.replace(contents, history=history, ledger=events.entered(contents.ledger, keeps_rows))


def keep_only_new(contents: Contents, events: Events) -> None:
    """Rows after all earlier times are no copies. And where cells are tried again, a row or two may be alike."""
    is_tried_again = contents.task.is_followed and (
        contents.value_range == (0, 1) or any(table["repeats"] for table in contents.history)
    )
    if events.is_later or events.count < (fewest := _FEWEST_COPIES if is_tried_again else 1):
        return
    earlier = next((table["name"] for table in contents.history if table["digest"] == events.digest), None)
    dropped = 0 if earlier else events.drop_learned(contents.ledger, fewest)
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
                contents.estimator.method,
                sorted(contents.estimator.options.items()),
                contents.estimator.seed,
                contents.kind,
                contents.memory and contents.memory.limit,
                contents.step_rows,
                contents.history,
                events.digest,
            )
        ).encode()
    )
    for array in (
        part for a in contents.estimator.axes.side if a is not None for part in (a.data, a.indices, a.indptr)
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
    try:
        with one_blas_thread():
            return driver.learn(contents, list(map(contents.observations, steps)), running.devices)
    except DivergenceError as error:
        step = before + (error.step if contents.memory is None else 1)
        raise DivergenceError(step, error.state, error.advice) from None


def _batches(contents: Contents, events: Events) -> Iterator[list[np.ndarray]]:
    if contents.memory is None:
        return events.batches(_step_rows(contents, events))
    rows = (contents.memory.limit and contents.step_rows) or driver.block_rows(contents)
    return ([block] for block in events.blocks(rows))


def learn_stream(contents: Contents, events: Events, running: Running) -> Contents:
    job, saved_at, steps = _job(contents, events), time.monotonic(), 0
    contents, done = _resumed(contents, running.checkpoint, job)
    contents = planning.widened(contents, events, running.devices)
    with progress(None, "learning", total=events.count, unit=" rows", unit_scale=True) as bar:
        for number, batch in enumerate(_batches(contents, events), 1):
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
    if not contents.history:
        log.info("The kind of the values: %s.", contents.kind)
    _report_wild(contents, events)
    return recorded(contents, events)


def learn_batch(contents: Contents, events: Events, running: Running) -> Contents:
    rows, estimator = contents.task.encoded(contents.observations(events.everything())), contents.estimator
    training = Training(running.devices, batch_seed=estimator.seed)
    return recorded(contents.replace(estimator=estimator.update([rows], training)), events)
