"""Two modes that hold the same ids, as home and away teams do. Each then lists them all."""

import dataclasses
import itertools

import numpy as np
import polars as pl

from siita_jax.tables.modes.ids import extended, positions
from siita_jax.tables.modes.schema import Schema

_TELLING = 5  # If chance would make so many rows meet themselves, it tells that nearly none do.


def _are_the_same(first: pl.Series, second: pl.Series, cells: np.ndarray) -> bool:
    """Most ids must be in both. Numbers may coincide, as with users and items, and then some meet themselves."""
    twins = positions(first, second)
    if 3 * (shared := np.count_nonzero(twins >= 0)) < len(first) + len(second) or shared < 3:
        return False
    if not second.filter(twins >= 0).str.contains(r"^[-\d.]*$").any():
        return True
    counts = np.append(np.bincount(cells[:, 0], minlength=len(first)), 0)
    by_chance = counts[(others := twins[cells[:, 1]])].sum() / len(cells)
    return bool(by_chance >= _TELLING and 10 * np.count_nonzero(cells[:, 0] == others) <= by_chance)


def found(schema: Schema, indices: np.ndarray) -> tuple[int, ...]:
    """The modes of the pair, or none. An array's rows are positions, which must not grow with another mode's."""
    if schema.pair or schema.habits.get("is_array"):
        return schema.pair
    for first, second in itertools.combinations((n for n, mode in enumerate(schema.modes) if mode.is_plain), 2):
        if _are_the_same(schema.modes[first].ids, schema.modes[second].ids, indices[:, [first, second]]):
            return first, second
    return ()


def completed(schema: Schema) -> Schema:
    """With each id of a pair in both modes. It is idle where it has no entries."""
    if not schema.pair or (len({schema.shape[n] for n in schema.pair}) == 1 and (schema.twins >= 0).all()):
        return schema
    modes = list(schema.modes)
    for own, other in (schema.pair, schema.pair[::-1]):
        ids = extended(modes[own].ids, schema.modes[other].ids)[0]
        modes[own] = dataclasses.replace(modes[own], ids=ids, idle=(*modes[own].idle, *ids[len(modes[own].ids) :]))
    return dataclasses.replace(schema, modes=tuple(modes))


def swapped(schema: Schema, indices: np.ndarray) -> np.ndarray:
    """The cells in which the pair's ids have changed places."""
    (first, second), other = schema.pair, indices.copy()
    other[:, first], other[:, second] = schema.twins[indices[:, second]], np.argsort(schema.twins)[indices[:, first]]
    return other


def unordered(schema: Schema, indices: np.ndarray) -> np.ndarray:
    """One cell for both orders."""
    if not schema.pair:
        return indices
    other, first = swapped(schema, indices), schema.pair[0]
    return np.where((other[:, first] < indices[:, first])[:, None], other, indices)
