"""What a model starts from: the kind of its values, its estimator and its memory. A wider kind may change them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.learners.estimator import SeriesEstimator
from siita_jax.learners.kinds import Kind
from siita_jax.learners.layout import with_layout
from siita_jax.learners.observations import Observations
from siita_jax.learners.recipes import Method, Recipe, estimator_of, takes
from siita_jax.model import driver, guesses
from siita_jax.model.contents import Contents, Given, Memory, Predictor
from siita_jax.model.guesses import estimator_for, own_options
from siita_jax.model.parts.transform import encodings
from siita_jax.model.verbs import prediction
from siita_jax.tables.entries.events import Events
from siita_jax.tables.modes import bounds
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.reading import log
from siita_jax.tables.typed import calendar
from siita_jax.tables.typed.covariates import CATEGORY, code_of
from siita_jax.tasks import choosing, kinds, nearby

_MOST_STAND_INS = 2**20  # So that handing over costs no more than one block.


def check_options(method: Method, setting: str, options: Mapping[str, Any]) -> None:
    """Before the table is read."""
    memory = options.get("memory")
    if memory is not None and not (isinstance(memory, int) and 0 <= memory <= limits.MAX_ENTRIES_AT_ONCE // 2):
        raise InputError(f"`memory` must be a whole number of entries, from 0 to 2²⁹; got {memory}.")
    if method == "auto":
        method = next(
            (m for m in choosing.DEFAULTS if all(takes(m, name) for name in options if name != "memory")),
            choosing.FOR_SERIES,
        )
    Recipe.of(method, own_options(method, options)).check_serves(setting)


def with_knowledge(schema: Schema, given_bounds: Any, holidays: str | None, roles: tuple[Any, Any]) -> Schema:
    """With what the user knows beyond the table. `roles` names the modes of the users and the items, or has None."""
    named = [schema.find(name) for name in roles if name is not None]
    if schema.time in named or len(set(named)) < len(named):
        raise InputError("--users and --items must be two different modes, and neither of them the time.")
    schema = dataclasses.replace(schema, bounds=bounds.parsed(given_bounds), roles=roles)
    if holidays is None:
        return schema
    calendar.check_holidays(holidays, None if schema.time is None else schema.modes[schema.time].unit)
    return schema.with_mode(schema.time or 0, holidays=holidays)


def _memory(method: Method, setting: str, step_rows: int | None, options: Mapping[str, Any]) -> Memory | None:
    family, limit = estimator_of(method), options.get("memory")
    is_one_pass = step_rows or setting == "batch" or options.get("forgetting") not in (None, 1)
    if issubclass(family, SeriesEstimator) or (family.gains_from_refits and not is_one_pass):
        return Memory(limits.DEFAULT_MEMORY if limit is None else limit)
    if limit:
        log.info("--memory is ignored: with --step_rows, --forgetting or --setting=batch, the model keeps no rows.")
    return None if family.learns_in_one_pass else Memory(0)


def started(
    predictor: Predictor,
    events: Events,
    schema: Schema,
    method: Method,
    kind: Kind,
    setting: str,
    step_rows: int | None,
    seed: int,
    given: Given,
) -> Contents:
    """A model that has learned nothing yet."""
    bounds.check_names(schema)
    options = given.options
    memory = _memory(method, setting, step_rows, options)
    if nearby.is_lone(schema) and not (schema.modes[0].attributes and memory and memory.limit):
        raise InputError(
            "A table with one mode needs a memory, and something to compare its ids by. Give that mode a side table, "
            f'write it as "{schema.modes[0].name}:number" or "{schema.modes[0].name}:time", or name a second mode.'
        )
    estimator = estimator_for(method, options, schema, kind, seed, memory).started(events.count)
    contents = Contents(predictor, schema, estimator, memory, step_rows, given=given)
    if memory is not None:  # The check will choose the transform.
        return contents
    sample = contents.observations(events.some_rows())
    return contents.with_estimator(kind=encodings(contents, sample)[0])


def with_categories(contents: Contents, schema: Schema) -> Contents:
    """Where a covariate that had never varied proves to be a category, the remembered rows are learned again so."""
    if not (names := schema.categories[len(contents.schema.categories) :]):
        return contents
    rows, columns = contents.remembered, [schema.covariates.index(name) for name in names]
    if (
        rows is None
        or not contents.memory
        or contents.memory.retired
        or np.unique(rows.covariates[:, columns]).size > len(names)
    ):
        raise InputError(
            f'The covariate "{names[0]}" now holds words, but the model has learned it as a number and cannot learn '
            f'its earlier rows again. Fit anew, with "{names[0]}{CATEGORY}".'
        )
    covariates = rows.covariates.copy()
    covariates[:, columns] = [code_of(contents.schema.constants[name]) for name in names]
    contents = contents.replace(schema=dataclasses.replace(contents.schema, categories=schema.categories))
    contents = guesses.blank(contents.with_memory(rows=(rows := rows._replace(covariates=covariates))))
    return (
        driver.refitted(contents, rows, None)
        .with_steps(contents.steps)
        .replace(verdict=None)
        .with_memory(pending=rows.size)
    )


def _stand_ins(contents: Contents, known: tuple[int, ...]) -> Observations:
    """Rows drawn from the model, for those that it no longer remembers."""
    random, count = np.random.default_rng(0), min(sum(table["count"] for table in contents.history), _MOST_STAND_INS)
    rows = Observations.at(random.integers(0, known, (count, len(known)), np.int32))
    if contents.kind.name == "implicit":
        return rows
    return rows._replace(values=(random.random(count) < prediction.values(contents, rows.indices)).astype(float))


def widened(contents: Contents, events: Events, devices: driver.Devices) -> Contents:
    """For values that a guessed kind does not hold. If the method cannot learn the wider kind, it hands over."""
    old, memory = contents.estimator, contents.memory
    name = kinds.widened(old.kind.name, events.kinds, events.lowest == events.highest == 1)
    if contents.schema.kind or name == old.kind.name or not contents.history:
        return contents
    log.warning("%s has values that do not fit the kind %s, so the kind is now %s.", events.name, old.kind.name, name)
    if name in old.kinds or memory is None:
        return contents.with_estimator(kind=dataclasses.replace(old.kind, name=name, knots=()))
    method, kind = choosing.for_kind(name), Kind(name, weight_unit=old.kind.weight_unit)
    options = {} if old.choices.rank_grows else {n: v for n, v in old.options.items() if takes(method, n)}
    rows = memory.rows if memory.rows and not memory.retired else _stand_ins(contents, events.known_shape)
    heir = estimator_for(method, options, contents.schema, kind, old.seed, memory).started(rows.size)
    wider = contents.replace(estimator=heir, verdict=None, following=None)
    wider = wider.with_estimator(state=with_layout(heir.state, steps=np.int32(contents.steps)))
    # What was learned as the narrower kind is a poor start, so the next rows bring a refit.
    return (
        driver.refitted(wider.replace(given=None), rows, devices)
        .replace(verdict=None, given=contents.given)
        .with_memory(pending=rows.size)
    )
