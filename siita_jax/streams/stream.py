"""A stream: every step's entries in flat arrays, with offsets between the steps."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from siita_jax.backend.arrays import is_traced, pad_rows
from siita_jax.backend.compilation import bucket
from siita_jax.backend.entries import Entries, Window, chunk_for, chunk_size
from siita_jax.errors import InputError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """The entries of many steps, in flat arrays for `lax.scan`. Make one with `from_steps` or `from_labels`."""

    entries: Entries
    offsets: Any
    longest: int = dataclasses.field(metadata={"static": True})
    chunk: int = dataclasses.field(metadata={"static": True})
    axis: str | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def from_labels(cls, entries: Entries, labels: Any, steps: int | None = None) -> "Stream":
        """Make a stream from entries that each name their step. They keep their order within a step.

        Args:
          entries: those of all steps.
          labels: each entry's step, from 0.
          steps: the least number of steps, if the last ones may be empty.

        Returns:
          A `Stream`.

        Example:
          >>> Stream.from_labels(Entries([[0, 0], [1, 2]], [4.0, 5.0]), [0, 2]).steps
          3
        """
        labels = np.asarray(labels)
        for column in jax.tree.leaves(entries, is_leaf=lambda node: isinstance(node, list)):
            if labels.shape != (len(column),):
                raise InputError(f"There are {labels.size} step labels for {len(column)} entries.")
        if labels.size and (not np.issubdtype(labels.dtype, np.integer) or labels.min() < 0):
            raise InputError("Step labels must be whole numbers from 0.")
        lengths = np.bincount(labels.astype(np.int64), minlength=steps or 1)
        order = np.argsort(labels, kind="stable")
        indices, values, weights = (
            None if c is None else (c if is_traced(c) else np.asarray(c))[order] for c in entries
        )
        return cls(
            Entries(indices, values, weights),
            np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32),
            longest=bucket(int(lengths.max())),
            chunk=chunk_size(len(labels) // max(int(np.count_nonzero(lengths)), 1)),
        )

    @classmethod
    def from_steps(cls, steps: Sequence[Entries]) -> "Stream":
        """Make a stream from a list of steps.

        Args:
          steps: an `Entries` for each step, of any length.

        Returns:
          A `Stream`.
        """
        for number, step in enumerate(steps, 1):
            if len(step.indices) != len(step.values):
                raise InputError(f"Step {number} has {len(step.indices)} indices and {len(step.values)} values.")
        filled = [step for step in steps if len(step.values)]
        if not filled:
            raise InputError("A stream needs at least one entry.")
        weights = [np.ones(len(s.values)) if s.weights is None else s.weights for s in filled]
        join: Any = jnp.concatenate if is_traced(filled) else np.concatenate
        entries = Entries(
            join([np.asarray(step.indices) if isinstance(step.indices, list) else step.indices for step in filled]),
            join([step.values for step in filled]),
            join(weights) if any(step.weights is not None for step in filled) else None,
        )
        return cls.from_labels(entries, np.repeat(np.arange(len(steps)), [len(s.values) for s in steps]), len(steps))

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.offsets) - 1

    def window(self, start: Any, stop: Any) -> Window:
        """Look at some of the entries, as the drivers do.

        Args:
          start: the position of the first. Step t starts at `offsets[t]`.
          stop: the position after the last.

        Returns:
          A window, as `Learner.update` takes it.
        """
        return Window(self.entries, start, stop, self.longest, chunk_for(self.longest, self.chunk), self.axis)

    def only(self, first: int, stop: int) -> "Stream":
        """Empty all but some steps. The arrays keep their shapes, so a compiled program is reused.

        Args:
          first: the first step to keep.
          stop: the step after the last one to keep.

        Returns:
          A new `Stream`.
        """
        offsets = np.asarray(self.offsets)
        return dataclasses.replace(self, offsets=offsets.clip(offsets[first], offsets[stop]))

    def in_one_window(self) -> "Stream":
        """Size the stream for passes over all its steps at once.

        Returns:
          A new `Stream`, in which one window may span every step.
        """
        stored = len(self.entries.values)
        return dataclasses.replace(self, longest=bucket(stored), chunk=chunk_size(stored))

    def padded(self, entries: int | None = None, steps: int | None = None) -> "Stream":
        """Lengthen the arrays, so that streams of different sizes share a compiled program.

        Args:
          entries: the arrays' new length. By default it is rounded up to one of a few sizes.
          steps: the new number of steps. The added ones are empty.

        Returns:
          A new `Stream`.
        """
        entries = entries or bucket(len(self.entries.values))
        return dataclasses.replace(
            self,
            entries=jax.tree.map(lambda column: pad_rows(column, entries), self.entries),
            offsets=pad_rows(self.offsets, (steps or self.steps) + 1, "edge"),
        )
