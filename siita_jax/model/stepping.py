"""Giving entries to a model's learner, in arrays of few sizes so that programs are reused."""

import dataclasses
from typing import Any

import numpy as np

from siita_jax.algebra.compilation import bucket, host_serves, tuning
from siita_jax.algebra.entries import Entries
from siita_jax.algebra.keyed import numbered
from siita_jax.model.contents import Contents
from siita_jax.streams.drivers import run_stream, walk_stream
from siita_jax.streams.mesh import mesh_of
from siita_jax.streams.stream import Stream
from siita_jax.tables.entries.ledger import mixed

_SMALLEST_PROGRAM = 2**14  # Daily tables up to this many rows all share one compiled program.
_MOST_WALKED = 256  # More steps repay the compilation of one program for all of them.


def _in_usual_sizes(stream: Stream) -> Stream:
    padded = stream.padded(bucket(len(stream.entries.values), _SMALLEST_PROGRAM), bucket(stream.steps))
    chunk = tuning().entry_chunk if stream.steps == 1 else max(stream.chunk, 256)
    return dataclasses.replace(padded, longest=max(stream.longest, _SMALLEST_PROGRAM), chunk=chunk)


def stepped(contents: Contents, stream: Stream, devices: Any) -> Contents:
    if (
        contents.recipe.method == "bayesian"
        and stream.steps <= _MOST_WALKED
        and mesh_of(devices) is None
        and host_serves()
    ):
        state, _ = walk_stream(contents.learner, contents.state, stream, contents.side)
    else:
        state, _ = run_stream(contents.learner, contents.state, _in_usual_sizes(stream), contents.side, devices=devices)
    return dataclasses.replace(contents, state=state)


def subset(entries: Entries, rows: Any) -> Entries:
    return Entries(*(column[rows] for column in entries))


def cell_groups(indices: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct row of `indices`."""
    (keys,) = numbered(indices) or [indices]
    return np.unique(keys, axis=0 if keys.ndim > 1 else None, return_inverse=True)[1]


def discounted(entries: Entries, noise: float) -> Entries:
    """Repeats of a cell share all of the `noise` variance that their own scatter does not show, and so count less."""
    if np.diff(np.sort(mixed(list(entries.indices.T)))).all():  # Far quicker than numbering the cells.
        return entries
    cell, counted = cell_groups(entries.indices), entries.weights > 0
    repeats = np.maximum(np.bincount(cell, counted), 1)
    if repeats.max() == 1:
        return entries
    scatter = (entries.values - (np.bincount(cell, entries.values * counted) / repeats)[cell])[counted]
    shared = np.clip(1 - (scatter**2).sum() / (repeats - 1).sum() / max(noise, 1e-300), 0, 1)
    return entries._replace(weights=entries.weights / (1 + (repeats - 1) * shared)[cell])
