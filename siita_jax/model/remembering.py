"""A model of a table and its memory: new rows are learned at once, and everything again when an eighth is new."""

import dataclasses
from typing import Any

import numpy as np

from siita_jax.algebra.entries import Entries
from siita_jax.model import event_fits, gaussian_fits, prediction
from siita_jax.model.contents import EVENT_METHODS, Contents, full_recipe
from siita_jax.model.kinds import Kind
from siita_jax.model.planning import METHOD_OF_KIND
from siita_jax.tables.reading import log

_GROWTH = 8  # All refits together then cost about nine fits.
_MOST_STAND_INS = 2**20  # So that handing over costs no more than one block.


def _fits(contents: Contents) -> Any:
    return event_fits if contents.recipe.method in EVENT_METHODS else gaussian_fits


def _remembering(contents: Contents, entries: Entries | None, pending: int) -> Contents:
    assert contents.memory is not None
    if entries is not None and len(entries.values) > contents.memory.limit:
        if contents.memory.limit:
            log.info(
                "The entries have passed the memory of %s; from here on, each is learned once.",
                f"{contents.memory.limit:,}",
            )
        entries = None
    return dataclasses.replace(contents, memory=dataclasses.replace(contents.memory, entries=entries, pending=pending))


def refitted(contents: Contents, entries: Entries, devices: Any) -> Contents:
    steps = np.int32(contents.state.layout.steps) + 1
    contents = _fits(contents).fitted(contents, entries, devices)
    state = contents.state._replace(layout=dataclasses.replace(contents.state.layout, steps=steps))
    return _remembering(dataclasses.replace(contents, state=state), entries, 0)


def learn_block(contents: Contents, new: Entries, devices: Any) -> Contents:
    memory = contents.memory
    assert memory is not None
    if not contents.state.layout.steps:
        return refitted(contents, new, devices)
    if memory.entries is None:
        return _fits(contents).updated(contents, new, devices)
    entries, pending = Entries(*map(np.concatenate, zip(memory.entries, new))), memory.pending + len(new.values)
    if pending >= len(entries.values) // _GROWTH:
        return refitted(contents, entries, devices)
    return _remembering(_fits(contents).updated(contents, new, devices), entries, pending)


def _stand_ins(contents: Contents, known: tuple[int, ...]) -> Entries:
    """Entries drawn from the model, for those that it no longer remembers."""
    random, count = np.random.default_rng(0), min(sum(table["count"] for table in contents.history), _MOST_STAND_INS)
    indices = random.integers(0, known, (count, len(known)), np.int32)
    ones = contents.kind.name == "implicit" or random.random(count) < prediction.values(contents, indices)
    return Entries(indices, ones * np.ones(count), np.ones(count))


def as_kind(contents: Contents, name: str, known: tuple[int, ...], devices: Any) -> Contents:
    """The model for a wider kind. A learner of events hands over to another; `known` is the shape it has learned."""
    kind, memory = dataclasses.replace(contents.kind, name=name, knots=()), contents.memory
    if memory is None or contents.recipe.method not in EVENT_METHODS:
        return dataclasses.replace(contents, kind=kind)
    recipe = full_recipe(METHOD_OF_KIND.get(name, "bayesian"), {} if memory.rank_grows else contents.options)
    wider = dataclasses.replace(contents, recipe=recipe, kind=Kind(name, weight_unit=kind.weight_unit))
    wider = refitted(wider, memory.entries or _stand_ins(contents, known), devices)
    # What was learned as the narrower kind is a poor start, so the next rows bring a refit.
    return _remembering(wider, memory.entries, len(memory.entries.values) if memory.entries else 0)
