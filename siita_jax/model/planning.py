"""What a model starts from: the kind of its values, its estimator and its memory. A wider kind may change them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.learners.estimator import Estimator, Observations
from siita_jax.learners.kinds import Kind
from siita_jax.learners.recipes import estimator_of, takes
from siita_jax.model import choosing, driver, kinds, transforms
from siita_jax.model.contents import Contents, Memory, axes_of
from siita_jax.model.verbs import prediction
from siita_jax.tables.entries.events import Events
from siita_jax.tables.modes import bounds
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.reading import log
from siita_jax.tables.typed import calendar

_FAR_FROM_ZERO = 100  # Times the range; float32 has then lost two of its seven digits.
_MOST_STAND_INS = 2**20  # So that handing over costs no more than one block.


def _own_options(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The memory is the driver's, and no method needs to be told to forget nothing."""
    idle = {"memory": estimator_of(method).gains_from_refits, "forgetting": options.get("forgetting") == 1}
    return {name: value for name, value in options.items() if takes(method, name) or not idle.get(name)}


def check_options(method: str, setting: str, options: Mapping[str, Any]) -> None:
    """Before the table is read."""
    memory = options.get("memory")
    if memory is not None and not (isinstance(memory, int) and 0 <= memory <= limits.MAX_ENTRIES_AT_ONCE // 2):
        raise InputError(f"`memory` must be a whole number of entries, from 0 to 2²⁹; got {memory}.")
    if method == "auto":
        method = next(
            (m for m in choosing.DEFAULTS if all(takes(m, name) for name in options if name != "memory")),
            choosing.FOR_SERIES,
        )
    choosing.full_recipe(method, _own_options(method, options)).check_serves(setting)


def with_knowledge(schema: Schema, given_bounds: Any, holidays: str | None) -> Schema:
    """With what the user knows beyond the table."""
    schema = dataclasses.replace(schema, bounds=bounds.parsed(given_bounds))
    if holidays is None:
        return schema
    calendar.check_holidays(holidays, None if schema.time is None else schema.modes[schema.time].unit)
    return schema.with_mode(schema.time or 0, holidays=holidays)


def method_and_kind(events: Events, method: str, options: Mapping[str, Any]) -> tuple[str, Kind]:
    """Kinds are guessed only for the methods that came with them."""
    schema, sample = events.schema, events.some_rows()
    name = schema.kind or kinds.guessed(events.kinds, events.lowest, events.highest, sample["value"])
    guesses = method == "auto" or estimator_of(method).is_series
    method = choosing.chosen(events, name, options) if method == "auto" else method
    choosing.check_fits(schema, method)
    family = estimator_of(method)
    if (schema.kind and name not in family.kinds) or family.kinds[0] not in events.kinds:
        raise InputError(f"{method} cannot learn values of the kind {name}. Use the default method.")
    weights = sample["weight"].prod(1)
    weight_unit = float(weights.sum() / max(np.count_nonzero(weights), 1))
    if not weight_unit:
        raise InputError(f'Every weight in column "{schema.weight}" of {events.name} is 0.')
    kind = Kind(name if name in family.kinds and (guesses or schema.kind) else family.kinds[0], weight_unit=weight_unit)
    # float32 keeps seven digits, so values far from zero for their range are shifted first.
    middle = (events.lowest + events.highest) / 2
    if family.is_scale_free and not kind.is_chance and abs(middle) > _FAR_FROM_ZERO * (events.highest - events.lowest):
        kind = dataclasses.replace(kind, offset=middle)
    return method, kind


def _memory(estimator: Estimator, setting: str, step_rows: int | None, options: Mapping[str, Any]) -> Memory | None:
    limit = options.get("memory")
    is_one_pass = step_rows or setting == "batch" or options.get("forgetting") not in (None, 1)
    if estimator.is_series or (estimator.gains_from_refits and not is_one_pass):
        return Memory(limits.DEFAULT_MEMORY if limit is None else limit)
    if limit:
        log.info("The memory is not used with --step_rows, --forgetting or --setting=batch.")
    return None if estimator.learns_in_one_pass else Memory(0)


def _estimator(method: str, options: Mapping[str, Any], schema: Schema, kind: Kind, seed: int) -> Estimator:
    family, recipe = estimator_of(method), choosing.full_recipe(method, _own_options(method, options))
    choices = {"rank_grows": options.get("rank") is None}
    return family(recipe, axes_of(schema, family.needs_constant_feature), kind, seed, choices=choices)


def started(
    events: Events,
    schema: Schema,
    method: str,
    kind: Kind,
    setting: str,
    step_rows: int | None,
    seed: int,
    options: Mapping[str, Any],
) -> Contents:
    """A model that has learned nothing yet."""
    bounds.check_names(schema)
    estimator = _estimator(method, options, schema, kind, seed)
    estimator.check_size(events.count)
    memory = _memory(estimator, setting, step_rows, options)
    contents = Contents(schema, estimator.choosing(memory=memory.limit if memory else 0).restarted(), memory, step_rows)
    if contents.memory is None:  # Or each refit chooses the transform.
        contents = contents.with_kind(transforms.first_guess(contents, contents.observations(events.some_rows())))
    return contents


def _stand_ins(contents: Contents, known: tuple[int, ...]) -> Observations:
    """Rows drawn from the model, for those that it no longer remembers."""
    random, count = np.random.default_rng(0), min(sum(table["count"] for table in contents.history), _MOST_STAND_INS)
    rows = Observations.at(random.integers(0, known, (count, len(known)), np.int32))
    if contents.kind.name == "implicit":
        return rows
    return rows._replace(values=(random.random(count) < prediction.values(contents, rows.indices)).astype(float))


def widened(contents: Contents, events: Events, devices: Any) -> Contents:
    """For values that a guessed kind does not hold. If the method cannot learn the wider kind, it hands over."""
    old, memory = contents.estimator, contents.memory
    name = kinds.widened(old.kind.name, events.kinds, events.lowest == events.highest == 1)
    if contents.schema.kind or name == old.kind.name or not contents.history:
        return contents
    log.warning("%s has values that do not fit the kind %s, so the kind is now %s.", events.name, old.kind.name, name)
    if name in old.kinds or memory is None:
        return contents.with_kind(dataclasses.replace(old.kind, name=name, knots=()))
    method, kind = choosing.for_kind(name), Kind(name, weight_unit=old.kind.weight_unit)
    options = {} if old.choices.get("rank_grows") else {n: v for n, v in old.options.items() if takes(method, n)}
    heir = _estimator(method, options, contents.schema, kind, old.seed).restarted()
    wider = contents.replace(estimator=heir.with_layout(steps=np.int32(contents.steps)), verdict=None)
    wider = driver.refitted(wider, memory.rows or _stand_ins(contents, events.known_shape), devices)
    # What was learned as the narrower kind is a poor start, so the next rows bring a refit.
    return driver.remembering(wider.replace(verdict=None), memory.rows, memory.rows.size if memory.rows else 0)
