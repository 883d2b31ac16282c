"""The learners of events on a table: their passes, the growth of their rank, and the settings of implicit feedback."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from siita_jax import limits
from siita_jax.algebra.arrays import float_type
from siita_jax.algebra.entries import Entries
from siita_jax.evaluation.ranking import Ranking
from siita_jax.learners.base import embed
from siita_jax.learners.events.learner import NUMBERS_PER_COORDINATE
from siita_jax.model import kinds
from siita_jax.model.contents import Contents
from siita_jax.model.decomposition import event_factors
from siita_jax.model.stepping import cell_groups, discounted, stepped, subset
from siita_jax.streams.stream import Stream
from siita_jax.tables.reading import log

# Counting the rows' uncertainty from the start would shrink the components away before they had learned anything.
_CAUTIONS, _LAST_PASSES = (0, 0, 0.3, 0.6, 1, 1), 2
_IN_USE = 0.01  # A component's mean square, in log odds.
_HIGHEST_RANK = 128  # Each doubling costs as much as all before it.
_FIRST_ABSENCE, _ABSENCE_STEP = 0.2, 2.5  # Where the search starts, and its stride; likewise below.
_FIRST_PENALTY, _PENALTY_STEP, _MOST_STEPS = 4.5, 1.4, 8
# Held out to choose settings and to calibrate. A smaller table keeps the first settings, and all of its entries.
_VALIDATION_SHARE, _CALIBRATION_SHARE, _FEWEST_TO_VALIDATE = 0.1, 0.07, 1000
_WORTH_A_CHANGE = 1.02  # A smaller gain in NDCG is within the validation's noise.


def _passed(contents: Contents, stream: Stream, devices: Any, **settings: float) -> Contents:
    """One more pass over the same entries."""
    assert contents.learner.rewind is not None
    state = contents.learner.rewind(contents.state)._replace(**{n: float_type().type(s) for n, s in settings.items()})
    return stepped(dataclasses.replace(contents, state=state), stream, devices)


def _passes(contents: Contents, stream: Stream, devices: Any, count: int) -> Contents:
    for _ in range(count):
        contents = _passed(contents, stream, devices)
    return contents


def _held_out(indices: np.ndarray, share: float, seed: int) -> np.ndarray:
    cell = cell_groups(indices)
    return np.random.default_rng(seed).random(cell.max() + 1)[cell] < share


def _may_grow(contents: Contents) -> bool:
    assert contents.memory is not None
    if not contents.memory.rank_grows or contents.options["rank"] >= _HIGHEST_RANK:
        return False
    numbers = sum(contents.state.layout.capacity) * 2 * contents.options["rank"] * NUMBERS_PER_COORDINATE
    return 4 * numbers < limits.usable_memory() / 2


def _doubled(contents: Contents) -> Contents:
    larger = contents.with_rank(2 * contents.options["rank"]).restarted()
    return dataclasses.replace(larger, state=embed(contents.state, larger.state))


def _yes_or_no(entries: Entries) -> Stream:
    return Stream.from_steps([discounted(entries, float(entries.values.var()))])


def _logistic(contents: Contents, entries: Entries, devices: Any) -> Contents:
    """A few entries sit out all but the last passes, and calibrate the probabilities."""
    held = _held_out(entries.indices, _CALIBRATION_SHARE * (len(entries.values) >= _FEWEST_TO_VALIDATE), contents.seed)
    stream = _yes_or_no(subset(entries, ~held))
    while True:
        for caution in _CAUTIONS:
            contents = _passed(contents, stream, devices, caution=caution)
        sizes = np.prod([(factor**2).mean(0) for factor in event_factors(contents)], 0)[len(contents.shape) :]
        if (
            sizes.min() < _IN_USE
            or len(entries.values) < 4 * len(sizes) * sum(contents.shape)
            or not _may_grow(contents)
        ):
            break
        contents = _doubled(contents)
        log.info("All components are in use, so the rank grows to %d.", contents.options["rank"])
    contents = _passes(contents, stream, devices, _LAST_PASSES)
    chances = np.asarray(contents.learner.predict(contents.state, entries.indices[held], contents.side), float)
    kind = kinds.sharpened(contents.kind, chances, entries.values[held], entries.weights[held])
    return _passes(dataclasses.replace(contents, kind=kind), _yes_or_no(entries), devices, _LAST_PASSES)


def _confidences(entries: Entries, unit: float | None) -> tuple[Entries, float]:
    """An entry per cell, whose weight grows with the log of its total strength; and the strength whose weight is 1."""
    cell = cell_groups(entries.indices)
    strengths, first = np.bincount(cell, entries.values * entries.weights), np.zeros(cell.max() + 1, int)
    first[cell] = np.arange(len(cell))
    unit = unit or float(np.median(strengths[strengths > 0]) if strengths.any() else 1)
    weights = (1 + np.log2(1 + strengths / unit)) / 2 * (strengths > 0)
    return Entries(entries.indices[first], np.ones(len(first)), weights), unit


def _climbed(best: Contents, score: Callable[[Contents], float], move: Callable[[Contents], Contents]) -> Contents:
    for _ in range(_MOST_STEPS):
        if score(tried := move(best)) <= _WORTH_A_CHANGE * score(best):
            break
        best = tried
    return best


def _tuned(contents: Contents, entries: Entries, devices: Any) -> Contents:
    """The settings that rank held-out pairs best. Each trial is one pass that starts from its neighbour."""
    users, items = np.flatnonzero([rows.leads for rows in contents.state.rows])
    held = _held_out(entries.indices[:, [users, items]], _VALIDATION_SHARE, contents.seed)
    stream, scores = Stream.from_steps([subset(entries, ~held)]), {}
    pairs = entries.indices[:, [users, items]]
    ranking = Ranking.sampled(pairs[~held], pairs[held], contents.seed)

    def score(contents: Contents) -> float:
        if id(contents) not in scores:
            factors = event_factors(contents)
            context = np.prod([f.mean(0) for n, f in enumerate(factors) if n not in (users, items)], 0)
            found = (factors[users][ranking.users] * context).astype(factors[0].dtype) @ factors[items][ranking.items].T
            scores[id(contents)] = contents, ranking.ndcg(found)
        return scores[id(contents)][1]

    def changed(name: str, factor: float) -> Callable[[Contents], Contents]:
        return lambda c: _passed(c, stream, devices, **{name: factor * float(getattr(c.state, name))})

    best = contents = _passes(contents, stream, devices, 2)
    for name, step in (("absence", _ABSENCE_STEP), ("penalty", _PENALTY_STEP)):
        best = _climbed(contents, score, changed(name, 1 / step))
        contents = best = _climbed(best, score, changed(name, step)) if best is contents else best
        scores = {id(best): scores[id(best)]}
    while _may_grow(best) and len(entries.values) > best.options["rank"] * sum(best.shape):
        larger = _passes(_doubled(best), stream, devices, 2)
        larger = _climbed(larger, score, changed("penalty", _PENALTY_STEP))
        if score(larger) < _WORTH_A_CHANGE * score(best):
            break
        best = larger
    return best


def _implicit(contents: Contents, entries: Entries, devices: Any) -> Contents:
    entries, unit = _confidences(entries, None)
    # A component survives only if its singular value passes the penalty, and those of a tiny table are small.
    penalty = min(_FIRST_PENALTY, 0.3 * max(np.bincount(column).max() for column in entries.indices.T) ** 0.5)
    state = contents.state._replace(absence=float_type().type(_FIRST_ABSENCE), penalty=float_type().type(penalty))
    contents = dataclasses.replace(contents, state=state, kind=dataclasses.replace(contents.kind, unit=unit))
    if len(entries.values) >= _FEWEST_TO_VALIDATE:
        contents = _tuned(contents, entries, devices)
    else:
        contents = _passes(contents, Stream.from_steps([entries]), devices, _LAST_PASSES)
    log.info(
        "Rank %s; an absent cell weighs %.2g, and the penalty is %.2g.",
        *(contents.options["rank"], contents.state.absence, contents.state.penalty),
    )
    return _passes(contents, Stream.from_steps([entries]), devices, _LAST_PASSES)


def fitted(contents: Contents, entries: Entries, devices: Any) -> Contents:
    return (_implicit if contents.kind.name == "implicit" else _logistic)(contents.restarted(), entries, devices)


def updated(contents: Contents, entries: Entries, devices: Any) -> Contents:
    if contents.kind.name == "binary":
        return stepped(contents, _yes_or_no(entries), devices)
    return stepped(contents, Stream.from_steps([_confidences(entries, contents.kind.unit)[0]]), devices)
