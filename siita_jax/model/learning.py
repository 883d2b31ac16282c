"""Feeding a table of events to a model, in batches, with checkpoints."""

import dataclasses
import hashlib
import itertools
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from siita_jax.backend.devices import is_writer
from siita_jax.backend.threads import one_blas_thread
from siita_jax.errors import DivergenceError, InputError
from siita_jax.model import driver, planning
from siita_jax.model.contents import Contents
from siita_jax.model.file import storage
from siita_jax.tables.entries.events import Events, progress
from siita_jax.tables.entries.ledger import Ledger, id_hashes
from siita_jax.tables.reading import log

DOUBTED = '%s: %.10g in column "%s" is very far from what the model predicts, so it counts for little or nothing.'
_MOST_RECORDS = 1000  # Of tables learned.
_FEWEST_COPIES, _TOO_MANY_TO_GUESS = 3, 128  # Rows.
_UNTIMED_STEPS = 32  # About as many as the paper's streams have.
_SMALLEST_UNTIMED_STEP = 100  # A gradient of fewer entries is mostly noise.


class Running(NamedTuple):
    """How to run: on which devices, where and how often to keep a checkpoint, and from which `revision` of a file."""

    devices: driver.Devices = None
    checkpoint: Path | None = None
    checkpoint_seconds: float = 60.0
    revision: str | None = None


def _report_doubts(contents: Contents, events: Events) -> None:
    rows = contents.observations(events.some_rows())
    is_doubted = np.isin([extreme.value for extreme in events.extremes], rows.values[contents.trust_in(rows) < 1])
    for value, place in itertools.compress(events.extremes, is_doubted):
        log.warning(DOUBTED, place, value, contents.schema.value)


def _step_rows(contents: Contents, events: Events) -> int | None:
    """Without a time, `bayesian` is most accurate on the longest steps; gradient steps and forgetting need many."""
    if contents.step_rows or contents.schema.time is not None or contents.estimator.options.get("forgetting") == 1:
        return contents.step_rows
    return max(-(-events.count // _UNTIMED_STEPS), _SMALLEST_UNTIMED_STEP)


def _record(contents: Contents, events: Events) -> dict[str, Any]:
    """A small table's digest, or its own range, would give its values away to anyone who tried them all."""
    lowest, highest = contents.value_range if contents.history else (np.inf, -np.inf)
    record = {name: getattr(events, name) for name in ("count", "blanks", "repeats")}
    record["digest"] = events.digest if _keeps_digests(contents) or events.count >= _TOO_MANY_TO_GUESS else ""
    record |= {"lowest": min(lowest, events.lowest), "highest": max(highest, events.highest)}
    return {"name": Path(events.name).name, **record}


def _keeps_digests(contents: Contents) -> bool:
    return contents.memory is None or contents.memory.limit > 0


def as_one(history: Sequence[dict[str, Any]]) -> dict[str, Any]:
    joins = {"count": sum, "removed": sum, "blanks": sum, "repeats": sum, "lowest": min, "highest": max}
    merged = {name: join(record.get(name, 0) for record in history) for name, join in joins.items()}  # type: ignore[operator]
    return merged | {"name": "earlier tables", "digest": ""}


def recorded(contents: Contents, events: Events) -> Contents:
    """The oldest records are merged, so that a model that is updated every hour stays small."""
    history = (*contents.history, _record(contents, events))
    history = (as_one(history[:2]), *history[2:]) if len(history) > _MOST_RECORDS else history
    return contents.replace(
        history=history, ledger=events.entered(contents.ledger) if _keeps_digests(contents) else Ledger()
    )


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


def _job(contents: Contents, events: Events, revision: str | None) -> str:
    """A checkpoint serves only a run that starts from the same model and learns the same rows."""
    digest = hashlib.sha256(
        repr(
            (
                contents.estimator.name,
                sorted(contents.estimator.options.items()),
                contents.estimator.seed,
                contents.kind,
                contents.memory and contents.memory.limit,
                contents.step_rows,
                contents.history,
                contents.schema.as_arguments(),
                contents.schema.bounds,
                [id_hashes(mode.ids).tobytes() for mode in contents.schema.modes],
                revision,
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
            saved, _ = storage.read(checkpoint, method if callable(method := contents.estimator.method) else None)
        except InputError as error:
            log.info("Starting afresh, since the checkpoint cannot be used: %s", error)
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
    rows = (contents.memory.limit and contents.step_rows) or contents.memory.block_rows
    return ([block] for block in events.blocks(rows))


def learn_stream(contents: Contents, events: Events, running: Running) -> Contents:
    job, saved_at, steps = _job(contents, events, running.revision) if running.checkpoint else "", time.monotonic(), 0
    contents, done = _resumed(contents, running.checkpoint, job)
    contents = planning.widened(contents, events, running.devices)
    with progress(None, "learning", total=events.count, unit=" rows", unit_scale=True) as bar:
        for number, batch in enumerate(_batches(contents, events), 1):
            if number > done:
                contents = _learn_steps(contents, batch, running, steps)
                if running.checkpoint and is_writer() and time.monotonic() - saved_at >= running.checkpoint_seconds:
                    partial = (*contents.history, _record(contents, events) | {"job": job, "batches": number})
                    storage.write(dataclasses.replace(contents, history=partial), running.checkpoint, is_private=True)
                    saved_at = time.monotonic()
            steps += len(batch)
            bar.update(sum(map(len, batch)))
    if not contents.history:
        log.info("Took the values as %s. If that is wrong, pass --kind.", contents.kind)
    _report_doubts(contents, events)
    return recorded(contents, events)


def learn_batch(contents: Contents, events: Events, running: Running) -> Contents:
    given = contents.observations(events.everything())
    return recorded(driver.learn(contents, [given], running.devices, contents.estimator.seed), events)
