"""What `fit` decides before it learns: the kind of the values, the method, and the memory."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from siita_jax import limits
from siita_jax.algebra.compilation import bucket
from siita_jax.errors import InputError
from siita_jax.learners.bayesian.state import numbers_per_row
from siita_jax.learners.temporal.learner import DEFAULT_MEMORY
from siita_jax.model import gaussian_fits, kinds, series
from siita_jax.model.contents import EVENT_METHODS, Contents, Memory, full_recipe
from siita_jax.model.kinds import Kind
from siita_jax.tables.entries.events import Events
from siita_jax.tables.reading import log

_FAR_FROM_ZERO = 100  # Times the range; float32 has then lost two of its seven digits.
_ALWAYS_ALLOWED_RANK = 100  # Up to here, learning takes seconds even if it is pointless.
_KINDS_SERVED = {
    "bayesian": ("real", "count", "positive"),
    "temporal": ("real", "count", "positive", "binary"),
    "logistic": ("binary",),
    "implicit": ("implicit",),
}
METHOD_OF_KIND = {"binary": "logistic", "implicit": "implicit"}


def check_options(method: str, setting: str, options: Mapping[str, Any]) -> None:
    """Before the table is read."""
    memory = options.get("memory")
    if memory is not None and not (isinstance(memory, int) and 0 <= memory <= limits.MAX_ENTRIES_AT_ONCE // 2):
        raise InputError(f"`memory` must be a whole number of entries, from 0 to 2²⁹; got {memory}.")
    own = {name: value for name, value in options.items() if name != "memory" or method in ("siita", "nn_siita")}
    full_recipe("temporal" if method == "auto" else method, own).check_serves(setting)


def _chosen(events: Events, kind: str, options: Mapping[str, Any]) -> str:
    schema = events.schema
    must_be_series = schema.wide or len(schema.modes) == 1 or schema.covariates or options.get("periods") is not None
    # The learners of events do not forget.
    is_event = kind in METHOD_OF_KIND and (schema.kind or options.get("forgetting") in (None, 1))
    if kind == "implicit" and is_event and (schema.kind or not must_be_series):
        method, reason = "implicit", "the rows say only what happened" if schema.kind else "every value is 1"
    else:
        found, reason = series.is_series(events, options)
        method = "temporal" if found else "logistic" if is_event else "bayesian"
        reason += ", and the values are 0 or 1" * (method == "logistic")
    log.info("Chose the method %s: %s.", method, reason)
    return method


def planned(events: Events, method: str, setting: str, step_rows: int | None, options: Mapping[str, Any]) -> Contents:
    """A model without a state. Kinds are guessed only for the methods that came with them."""
    schema, sample = events.schema, events.some_rows()
    name = schema.kind or kinds.guessed(events.kinds, events.lowest, events.highest, sample["value"])
    guesses = method in ("auto", "temporal")
    method = _chosen(events, name, options) if method == "auto" else method
    series.check_fits(schema, method)
    served = _KINDS_SERVED.get(method, ("real",))
    if (schema.kind and name not in served) or served[0] not in events.kinds:
        raise InputError(f"{method} cannot learn values of the kind {name}. Use the default method.")
    weights = sample["weight"].prod(1)
    weight_unit = float(weights.sum() / max(np.count_nonzero(weights), 1))
    if not weight_unit:
        raise InputError(f'Every weight in column "{schema.weight}" of {events.name} is 0.')
    kind = Kind(name if name in served and (guesses or schema.kind) else served[0], weight_unit=weight_unit)

    options, memory = dict(options), None
    if method != "temporal":
        limit = options.pop("memory", None)
        is_one_pass = step_rows or setting == "batch" or options.get("forgetting") not in (None, 1)
        if method in EVENT_METHODS or (method == "bayesian" and not is_one_pass):
            memory = Memory(DEFAULT_MEMORY if limit is None else limit, options.get("rank") is None)
        elif limit:
            log.info("The memory is not used with --step_rows, --forgetting or --setting=batch.")
    if method in EVENT_METHODS and options.get("forgetting") == 1:
        del options["forgetting"]
    contents = Contents(full_recipe(method, options), schema, step_rows=step_rows, kind=kind, memory=memory)
    if method == "bayesian":
        return dataclasses.replace(contents, kind=kinds.for_table(kind, sample["value"]))
    return contents


def _check_rank(contents: Contents, count: int) -> None:
    """The Bayesian learner's memory grows with the square of the rank, and its time faster still."""
    rank, rows = int(np.max(contents.options["rank"])), sum(bucket(rows, 1024) for rows in contents.shape)
    needs = [4 * gaussian_fits.COPIES * rows * numbers_per_row(r + 1) for r in range(rank + 1)]
    fitting = max(int(np.searchsorted(needs, limits.usable_memory(), "right")) - 1, 1)
    if rank > fitting:
        raise InputError(
            f"Learning at rank {rank} would take {needs[-1] / 1e9:,.1f} GB, and this machine allows "
            f"{limits.usable_memory() / 1e9:.1f} GB. The highest that fits is --rank={fitting}."
        )
    if rank > (useful := max(_ALWAYS_ALLOWED_RANK, count // sum(contents.shape))):
        raise InputError(f"{count:,} entries cannot determine {rank} components. Take --rank={useful} or less.")


def started(contents: Contents, events: Events, seed: int) -> Contents:
    """With a state that has learned nothing yet.

    float32 keeps seven digits, so values far from zero for their range are shifted first. That changes nothing
    else for the Gaussian learners; for SIITA it would change the model.
    """
    middle, kind = (events.lowest + events.highest) / 2, contents.kind
    if (
        abs(middle) > _FAR_FROM_ZERO * (events.highest - events.lowest)
        and contents.recipe.method in ("bayesian", "temporal")
        and not kind.is_chance
    ):
        contents = dataclasses.replace(
            contents, offset=middle, kind=dataclasses.replace(kind, transform="none", unit=1.0)
        )
    if contents.recipe.method == "bayesian":
        _check_rank(contents, events.count)
    if contents.recipe.method == "temporal":
        contents = series.prepared(contents, events)
    log.info("The kind of the values: %s.", contents.kind)
    return dataclasses.replace(contents, seed=seed).restarted()
