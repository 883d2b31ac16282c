"""An update from end to end: its rows are predicted, their errors weigh the answers, and then they are learned."""

import functools
from pathlib import Path

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.learners.observations import Observations
from siita_jax.model import learning, planning, track
from siita_jax.model.contents import Contents
from siita_jax.model.learning import Running
from siita_jax.model.parts import following
from siita_jax.model.verbs import correction
from siita_jax.tables.entries.events import Events
from siita_jax.tables.reading import log
from siita_jax.tasks.stacking import Stack
from siita_jax.tasks.verdict import Foresight

_MOST_FORESEEN = 2**14  # Rows, which give an error to about 0.5%.
_LATEST_KNOWN, _KNOWN_PER_NEW = 2**17, 64  # The remembered rows that serve them, so that the time does not grow.
_MOST_OVERLAP = 0.25
_FEWEST_TO_EXPECT = 100  # A model of fewer rows expects nothing in particular.


def _foreseen(contents: Contents, new: Observations, used: Stack) -> tuple[Foresight | None, Stack]:
    """With the weights that `predict` has `used`. Also returns the model's stack, with these rows' errors."""
    if not (new := new.only(new.weights > 0)).size:
        return None, contents.stack
    known, recent = contents.remembered, max(_LATEST_KNOWN, _KNOWN_PER_NEW * new.size)
    if known and known.size > recent and contents.task.reads_recent_rows:
        contents = contents.with_memory(rows=known.only(slice(-recent, None)))
    new = new.only(np.sort(np.random.default_rng(0).permutation(new.size)[:_MOST_FORESEEN]))
    task, contenders = contents.task, functools.cache(lambda: contents.contenders(new))
    found = task.foreseen(contents, contents.past, new, lambda: contents.replace(stack=used).mixed(contenders()))
    if not (found and found.surprises.size):
        return found, contents.stack
    return found, contents.stack.after(contenders(), task.encoding.encoded(new), task.most_worth)


def _times(contents: Contents, events: Events) -> list[str | None]:
    """The table's first and last period, as a user would write them."""
    if contents.schema.time is None:
        return [None, None]
    return contents.schema.modes[contents.schema.time].labels(pl.Series(events.periods)).to_list()


def _warn_of_second_values(contents: Contents, name: str, new: Observations, places: np.ndarray) -> None:
    if contents.remembered and (
        count := np.count_nonzero((places >= 0) & (contents.remembered.values[places] != new.values))
    ):
        log.warning(
            "%s: %s rows give a new value for a cell that the model has learned, and both values count. To correct "
            "the earlier ones instead, pass --replace.",
            *(name, f"{count:,}"),
        )


def refuse_if_overlapping(contents: Contents, events: Events) -> None:
    """An array's rows have no ids, so new samples in the model's own shape would be merged into the old ones."""
    new = contents.observations(events.some_rows())
    places = correction.matches(contents.remembered, new.indices)[1]
    if (known := contents.remembered) and np.mean((places >= 0) & (known.values[places] != new.values)) > _MOST_OVERLAP:
        raise InputError(
            "Much of the array gives other values for cells that the model has learned. If its rows are new, pass "
            "--append=MODE. To correct those cells, pass --replace; and to learn both values, --force."
        )


def updated(contents: Contents, events: Events, running: Running, replace: bool, strict: bool) -> Contents:
    """`contents` has grown to the table's ids."""
    task, new = contents.task, contents.observations(events.everything() if replace else events.some_rows())
    is_gone, places = np.zeros(0, bool), np.full(new.size, -1)
    if replace or (task.has_one_value and not task.adds_up):
        is_gone, places = correction.matches(contents.remembered, new.indices)
    used, contents = contents.stack, following.caught_up(contents)
    found, stack = _foreseen(contents, new.only(places < 0) if replace else new, used)
    expects = contents.learned >= _FEWEST_TO_EXPECT
    if found and expects and (how := track.unlike(found)):
        if strict:
            raise InputError(f"{events.name} is unlike what the model expects: {how}. The model is unchanged.")
        log.warning("%s is unlike what the model expects: %s. To refuse such a table, pass --strict.", events.name, how)
    course = contents.course.after(found) if found and expects else contents.course
    log.info("Before learning them: %s.", found.score if found else "there is nothing to score these rows by")
    if alarm := course.alarm:
        log.info("Alarm: %s. The rows are learned as usual; see whether the data has changed.", alarm)
    contents = contents.replace(course=course.reported(), stack=stack)
    if not replace:
        _warn_of_second_values(contents, events.name, new, places)
    else:
        correction.say_what_stays(contents, int(((places < 0) & (new.indices < events.known_shape).all(1)).sum()))
    if replace and is_gone.any():
        log.info("Replaced %s entries, and learned the remembered rows again.", f"{is_gone.sum():,}")
        contents = planning.widened(contents, events, running.devices)
        contents = learning.recorded(correction.replaced(contents, is_gone, new, places, running.devices), events)
    else:
        contents = learning.learn_stream(contents, events, running)
    record = track.recorded(
        contents.track, Path(events.name).name, events.count, _times(contents, events), found, alarm
    )
    return contents.replace(track=record)
