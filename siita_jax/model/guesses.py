"""The estimator that a table calls for. A method or a kind that was guessed is guessed again as rows come."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from siita_jax.learners.estimator import Estimator
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.learners.recipes import Method, Recipe, estimator_of, takes
from siita_jax.model.contents import Contents, Memory
from siita_jax.tables.modes.schema import Schema
from siita_jax.tables.reading import log, quietly
from siita_jax.tasks import choosing
from siita_jax.tasks.axes import axes_of


def own_options(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """The memory is the model's, and no method needs to be told to forget nothing."""
    idle = {"memory": estimator_of(method).gains_from_refits, "forgetting": options.get("forgetting") == 1}
    return {name: value for name, value in options.items() if takes(method, name) or not idle.get(name)}


def estimator_for(
    method: Method, options: Mapping[str, Any], schema: Schema, kind: Kind, seed: int, memory: Memory | None
) -> Estimator:
    family, own = estimator_of(method), dict(Recipe.of(method, own_options(method, options)).options)
    choices = family.choices_type(rank_grows=options.get("rank") is None, memory=memory.limit if memory else 0)
    return family(method, own, axes_of(schema, family.needs_constant_feature), kind, seed, choices)


def guessed_anew(contents: Contents, rows: Observations) -> Contents:
    """From all the model's rows. If they call for another method or kind, its estimator has learned nothing yet."""
    old, given = contents.estimator, contents.given
    if given is None or not contents.history or any(contents.schema.roles):
        return contents
    with quietly():
        method, kind = choosing.method_and_kind(
            choosing.Remembered(contents.schema, rows, old.kind.weight_unit), *given
        )
    is_same = (method, kind.name, bool(kind.offset)) == (old.method, old.kind.name, bool(old.kind.offset))
    if is_same or not all(takes(method, name) for name in own_options(method, given.options)):
        return contents
    log.info(
        "With %s rows, the table looks different. It is learned again, by the method %s and as %s values.",
        f"{rows.size:,}",
        method,
        kind.name,
    )
    kind = dataclasses.replace(kind, weight_unit=old.kind.weight_unit)
    heir = estimator_for(method, given.options, contents.schema, kind, old.seed, contents.memory)
    return contents.replace(estimator=heir.started(rows.size), verdict=None)


def blank(contents: Contents) -> Contents:
    """With an estimator of the same method and kind that has learned and chosen nothing."""
    old, rows = contents.estimator, contents.remembered
    options = {name: own for name, own in old.options.items() if name != "rank" or not old.choices.rank_grows}
    kind = Kind(old.kind.name, weight_unit=old.kind.weight_unit, offset=old.kind.offset)
    heir = estimator_for(old.method, options, contents.schema, kind, old.seed, contents.memory)
    bare = contents.replace(estimator=heir.started(rows.size if rows else 0), verdict=None, following=None)
    return bare.with_steps(contents.steps)
