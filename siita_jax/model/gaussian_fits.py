"""The Bayesian learner on a table: wild values left out, repeats discounted, and the rank grown as needed."""

import dataclasses
from typing import Any

import numpy as np

from siita_jax import limits
from siita_jax.algebra.entries import Entries
from siita_jax.learners.bayesian.state import numbers_per_row
from siita_jax.model import kinds
from siita_jax.model.contents import Contents
from siita_jax.model.stepping import discounted, stepped
from siita_jax.streams.stream import Stream
from siita_jax.tables.reading import log
from siita_jax.tables.typed.extremes import sane_range

_WILD = 50  # Times the scale of the values learned.
_ENOUGH_TO_JUDGE = 30  # Entries; with fewer, the scale itself is a guess.
_MOST_WILD = 0.1  # A larger share of such values is how the data now behaves.
_IN_USE, _NEGLIGIBLE = 0.05, 1e-3  # A component's mean square, as a share of the noise's and of the values'.
_HIGHEST_RANK = 48  # The cost grows with its square.
COPIES = 10  # While learning, a row's beliefs, sums and pages take this many times its own room.


def is_wild(contents: Contents, values: np.ndarray) -> np.ndarray:
    known = contents.state.values
    is_constant = contents.history and np.ptp(contents.value_range) == 0
    if float(known.entries) < _ENOUGH_TO_JUDGE or is_constant:
        return np.zeros(len(values), bool)
    distances = np.abs(contents.numbers(values) - (float(known.origin) + float(known.level)))
    return distances > max(_WILD * float(known.scale), contents.kind.reach)


def tamed(contents: Contents, entries: Entries) -> Entries:
    """As the learner's numbers, and with no weight on the few that are far from all that it has learned."""
    wild = is_wild(contents, entries.values)
    wild &= wild.sum() <= max(_MOST_WILD * len(wild), 1)
    return Entries(entries.indices, np.where(wild, 0, contents.numbers(entries.values)), entries.weights * ~wild)


def _noise(contents: Contents) -> float:
    return float(contents.state.values.scatter) * float(contents.state.values.scale) ** 2


def updated(contents: Contents, entries: Entries, devices: Any) -> Contents:
    return stepped(contents, Stream.from_steps([discounted(tamed(contents, entries), _noise(contents))]), devices)


def _needs_more_components(contents: Contents, entries: Entries) -> bool:
    assert contents.memory is not None
    rank, state = contents.options["rank"], contents.state
    if not contents.memory.rank_grows or rank >= _HIGHEST_RANK:
        return False
    some = entries.indices[:: len(entries.values) // 2**14 + 1]
    terms = np.prod([np.asarray(rows.mean)[index, 1:] for rows, index in zip(state.rows, some.T)], 0)
    least = max(_IN_USE * _noise(contents), _NEGLIGIBLE * float(state.values.scale) ** 2)
    numbers = COPIES * sum(state.layout.capacity) * numbers_per_row(2 * rank + 1)
    return bool(terms.var(0).min() > least) and 4 * numbers < limits.usable_memory()


def fitted(contents: Contents, entries: Entries, devices: Any) -> Contents:
    """All entries as one step. It is taken again with twice the rank, or if repeats prove more independent."""
    kind = contents.kind if contents.offset else kinds.for_table(contents.kind, entries.values)
    numbers = kind.encoded(entries.values - contents.offset)
    centre, reach = sane_range(numbers)
    contents = dataclasses.replace(contents, kind=dataclasses.replace(kind, reach=reach if reach < np.inf else 0))
    sane = np.abs(numbers - centre) <= reach
    entries = Entries(entries.indices, np.where(sane, numbers, centre), entries.weights * sane)
    weighted = discounted(entries, float(entries.values.var()))
    while True:
        contents = stepped(contents.restarted(), Stream.from_steps([weighted]), devices)
        again = entries if weighted is entries else discounted(entries, _noise(contents))
        if _needs_more_components(contents, entries):
            contents = contents.with_rank(2 * contents.options["rank"])
            log.info("All components are in use, so the rank grows to %d.", contents.options["rank"])
        elif again.weights.sum() <= 1.25 * weighted.weights.sum():
            return contents
        weighted = again
