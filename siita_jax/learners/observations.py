"""A table as the estimators and the tasks take it: its rows as arrays, and what its modes are."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from siita_jax.algebra.smoothness import Basis
from siita_jax.backend.entries import Entries
from siita_jax.backend.keys import groups


class Observations(NamedTuple):
    """Rows of a table."""

    indices: Int[np.ndarray, "n order"]
    values: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    covariates: Float[np.ndarray, "n covariates"]

    @classmethod
    def at(cls, indices: np.ndarray, covariates: np.ndarray | None = None) -> "Observations":
        """Cells to ask about, or rows that only say that something happened."""
        ones = np.ones(len(indices))
        return cls(indices, ones, ones, np.zeros((len(indices), 0)) if covariates is None else covariates)

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def entries(self) -> Entries:
        return Entries(self.indices, self.values, self.weights)

    def only(self, rows: np.ndarray | slice) -> "Observations":
        if isinstance(rows, np.ndarray) and rows.dtype == bool:  # NumPy would search the mask again for each column.
            rows = np.flatnonzero(rows)
        return Observations(*(c.take(rows, 0) if isinstance(rows, np.ndarray) else c[rows] for c in self))

    def then(self, later: "Observations") -> "Observations":
        return Observations(*map(np.concatenate, zip(self, later)))


class Time(NamedTuple):
    """Row i of `mode` is the period numbered `periods[i]`. A period lasts `seconds`, if that is known.

    `days` says for each kind of special day, such as a holiday, which rows fall on one.
    """

    mode: int
    periods: np.ndarray
    seconds: float | None
    is_calendar: bool
    days: Mapping[str, np.ndarray]


class Axes(NamedTuple):
    """Per mode: its rows, its sparse side matrix or None, and how many of that matrix's columns are in use."""

    shape: tuple[int, ...]
    side: Sequence[Any]
    features: tuple[int, ...]
    time: Time | None
    categorical: tuple[bool, ...] = ()  # For each covariate.
    cycles: tuple[float, ...] = ()  # In a table of series, the lengths of its periods in steps, such as 24 and 168.
    roles: tuple[int, ...] = ()  # In a table of events, the modes of the users and of the items.
    shifts: tuple[tuple[float, ...], ...] = ()  # In a table of series, as `tasks/series/shifts.py` finds them.
    symmetry: int = 0  # In a table of cells, 1 if swapping a pair's ids keeps the value, and −1 if it reverses it.
    nearby: tuple[Any, ...] = ()  # The fields of the `Process` over all modes, if `tasks/nearby.py` suits them.
    pair: tuple[int, ...] = ()  # Two modes that hold the same ids, if there are such.
    bases: tuple[Basis | None, ...] = ()  # Per mode, what its side table goes through. One without columns drops it.

    @property
    def structure(self) -> dict[str, Any]:
        """What the rows have shown, and the schema does not say."""
        return {name: getattr(self, name) for name in ("cycles", "roles", "shifts", "symmetry", "nearby")}

    @property
    def time_mode(self) -> int | None:
        return None if self.time is None else self.time.mode

    def keys(self, indices: np.ndarray) -> np.ndarray:
        """The rows of the modes other than time, and then the period. A lone series has row 0."""
        assert self.time is not None
        ids = np.delete(indices, self.time.mode, 1) if len(self.shape) > 1 else np.zeros_like(indices)
        return np.column_stack([ids, self.time.periods[indices[:, self.time.mode]]])

    def series_of(self, indices: np.ndarray) -> np.ndarray:
        """A number from 0 for each cell's combination of ids, time aside."""
        return groups(self.keys(indices)[:, :-1])
