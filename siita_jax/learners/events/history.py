"""What events in time add to lasting tastes: recent popularity, a user's repeats, and nearness to the latest items.

Age is counted in later events, and not by the clock, so neither the unit of time nor a mistyped date matters.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from siita_jax.algebra.keyed import Keyed, distinct, find, merged, only, resized, up_to
from siita_jax.backend.arrays import add_rows, float_type, root, take, xp
from siita_jax.backend.entries import Entries, Window, chunk_size
from siita_jax.backend.keys import sorting
from siita_jax.backend.loops import alongside, branch
from siita_jax.backend.tensors import Pattern

LIVES = np.array([0.01, 0.04, 0.2, np.inf])  # Half-lives, as shares of all events so far.
OWN_LIVES = np.array([3, 20, np.inf])  # Half-lives, in the user's own events.
_RARE = 0.3  # The count of an item that nobody has had lately.


class Weights(NamedTuple):
    """A score is the sum of the signals times these. The last four apply to pairs that have occurred."""

    constant: Any
    taste: Any
    near: Any  # One for each of `OWN_LIVES`.
    popular: Any  # One for each of `LIVES`.
    again: Any  # One for each of `LIVES`.
    seen: Any
    taste_if_seen: Any
    popular_if_seen: Any


class History(NamedTuple):
    """Decayed sums. Without `pairs` and `recent`, nothing is kept about any one user."""

    weights: Weights
    events: Array
    items: Float[Array, "items lives"]
    pairs: Keyed | None  # Of (user, item), with a count for each of `LIVES`.
    recent: Float[Array, "users own_lives rank"] | None  # Of the directions of a user's items.


def weights_of(numbers: Any) -> Weights:
    """From a flat vector."""
    return Weights(*np.split(numbers, np.cumsum([1, 1, len(OWN_LIVES), len(LIVES), len(LIVES), 1, 1])))


def first_weights() -> Weights:
    """For a table that is too small to check: mostly the tastes."""
    numbers = [0, 1, 0.05, 0.05, 0, 0.01, 0.01, 0, 0, 0.02, 0.02, 0.02, 0.02, 0, 0, 0, 0, 0, 0]
    return Weights(*map(xp.asarray, weights_of(np.array(numbers, float_type()))))


def empty(users: int, items: int, rank: int, pairs: int) -> History:
    table = Keyed(xp.zeros((pairs, 2), np.int32), xp.zeros((pairs, len(LIVES))), xp.zeros((), np.int32))
    own = (table, xp.zeros((users, len(OWN_LIVES), rank))) if pairs else (None, None)
    return History(first_weights(), xp.zeros(()), xp.zeros((items, len(LIVES))), own[0], own[1])


def directions(vectors: Array) -> Array:
    return vectors / (root((vectors**2).sum(-1, keepdims=True)) + 1e-9)


def _halved(ages: Array, lives: Any) -> Array:
    return xp.exp2(-ages[..., None] / lives)


def _sorted(keys: Int[Array, "n 2"], counts: Array) -> tuple[Keyed, Array]:
    order = sorting(xp.concatenate([~counts[:, None], keys], 1))
    return Keyed(keys[order], (), counts.sum(dtype=np.int32)), order


def _with_pairs(pairs: Keyed, keys: Array, counts: Array, terms: Array) -> Keyed:
    """If they do not all fit, those that have faded most are dropped."""
    table, order = _sorted(keys, counts)
    new = distinct(table.keys, table.count, len(keys))
    sums = add_rows(xp.zeros(terms.shape), xp.maximum(up_to(new, table.keys) - 1, 0), terms[order])
    places, is_known = find(pairs, new.keys)
    known = add_rows(pairs.rows, xp.maximum(places, 0), sums * (is_known & new.used)[:, None])
    both = merged(
        resized(pairs._replace(rows=known), pairs.capacity + len(keys)), new._replace(rows=sums), new.used & ~is_known
    )

    def strongest() -> Array:
        return xp.argsort(xp.argsort(xp.where(both.used, -both.rows[:, -2], 1))) < pairs.capacity

    return only(both, both.used & branch(both.count > pairs.capacity, strongest, both.used), pairs.capacity)


def _with_recent(recent: Array, keys: Array, times: Array, weights: Array, items: Array) -> Array:
    users, counts = keys[:, 0], weights > 0
    table, order = _sorted(xp.stack([users, times], 1), counts)
    last, through, before = (
        up_to(table, xp.stack([table.keys[:, 0], time], 1))
        for time in (xp.full_like(times, 2**30), table.keys[:, 1], table.keys[:, 1] - 1)
    )
    shares = _halved((last - (through + before + 1) / 2).astype(weights.dtype), OWN_LIVES) * weights[order, None]
    size = len(keys)
    window = Window(
        Entries(keys[order], shares[:, 0], weights[order]), np.int32(0), np.int32(size), size, chunk_size(size)
    )
    cells = Pattern.of(window, (len(recent), len(items)))
    shares = xp.pad(xp.where(counts[order, None], shares, 0), [(0, len(cells.entries.values) - size), (0, 0)])
    sums = [cells.sums(share.astype(weights.dtype), [recent[:, 0], directions(items)], 0) for share in shares.T]
    kept = _halved(add_rows(xp.zeros(len(recent)), users, counts.astype(weights.dtype)), OWN_LIVES)
    return (recent * kept[..., None] + xp.stack(sums, 1)).astype(recent.dtype)


def learned(
    history: History, keys: Int[Array, "n 2"], times: Array, weights: Array, time_rows: int, items: Array
) -> History:
    """With more events, which all count as later than the earlier ones. `items` has the items' factor."""
    counts = weights > 0
    by_time = add_rows(xp.zeros(time_rows), times, counts.astype(weights.dtype))
    new = by_time.sum()
    lives = xp.maximum((history.events + new) * LIVES[:-1], 1)
    ages = take(new - xp.cumsum(by_time) + by_time / 2, times)
    terms, kept = (
        xp.concatenate([_halved(a, lives), xp.ones((*a.shape, 1))], -1).astype(ages.dtype) for a in (ages, new)
    )
    terms = terms * weights[:, None]
    history = history._replace(events=history.events + new, items=add_rows(history.items * kept, keys[:, 1], terms))
    if history.pairs is None or history.recent is None:
        return history
    faded = history.pairs._replace(rows=history.pairs.rows * kept)
    pairs = alongside(lambda: _with_pairs(faded, keys, counts, terms), max(len(keys), faded.capacity))
    return history._replace(recent=_with_recent(history.recent, keys, times, weights, items), pairs=pairs())


def popularity(history: History) -> Float[Array, "items lives"]:
    """Less the mean over the items with events. An item without any yet counts as average."""
    logs, is_known = xp.log(history.items + _RARE), history.items[:, -1:] > 0
    return (logs - (logs * is_known).sum(0) / xp.maximum(is_known.sum(dtype=logs.dtype), 1)) * is_known


def known_directions(history: History, items: Array, factor: Array) -> Array:
    """An item without events is near nothing, so it is ranked by the tastes alone."""
    return directions(factor) * (take(history.items, items)[:, -1:] > 0)


def repeats(counts: Array) -> Array:
    return xp.log1p(3 * counts)


def signals(history: History, users: Array, items: Array, taste: Array, factor: Float[Array, "n rank"]) -> Weights:
    """For some cells, each with its lasting `taste` and its item's `factor`. Each signal is (n, its weights)."""
    popular, taste = take(popularity(history), items), taste[:, None]
    near, again, seen = xp.zeros((len(users), len(OWN_LIVES))), 0 * popular, 0 * taste
    if history.pairs is not None and history.recent is not None:
        near = xp.einsum(
            "nlr,nr->nl", directions(take(history.recent, users)), known_directions(history, items, factor)
        )
        places, found = find(history.pairs, xp.stack([users, items], 1))
        seen = found[:, None].astype(taste.dtype)
        again = seen * repeats(history.pairs.at(places))
    return Weights(xp.ones_like(taste), taste, near, popular, again, seen, taste * seen, popular * seen)


def score(history: History, found: Weights) -> Array:
    return xp.concatenate(found, 1) @ xp.concatenate(history.weights)
