"""What the learner of events keeps. A cell's score is Σᵣ Πₙ uₙᵣ."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from siita_jax.algebra.regression import Hyperprior, Line
from siita_jax.backend.arrays import float_type, xp
from siita_jax.learners.events.history import History
from siita_jax.learners.layout import Layout, leading_modes

_PINNED = 1e-10  # The variance of a coordinate that must stay 1.
_OFFSET_VARIANCE, _LEAD_VARIANCE, _OTHER_VARIANCE = 1.0, 0.5, 1.0  # In log odds; only a start.
_GUESS_WORTH = 1.0  # In rows, of the first guess of a variance.
_MEAN_WORTH = 10.0  # In rows, of the factors' prior mean. Without it, one mode could grow while another shrinks.


class Settings(NamedTuple):
    """Unless `implicit`, a column per mode comes before the components: that mode's offset, and 1 in the others."""

    rank: int
    implicit: bool
    order: int
    time_mode: int | None
    effort: Any
    leading: int = 2
    pair: tuple[int, ...] = ()  # The modes of the users and the items, if there is a history.

    @property
    def offsets(self) -> int:
        return 0 if self.implicit else self.order

    @property
    def size(self) -> int:
        return self.offsets + self.rank


class Rows(NamedTuple):
    """One mode. Past entries live on as a precision and an information vector, both diagonal, for each row."""

    mean: Array
    variance: Array
    precision: Array
    information: Array
    seen: Array
    line: Line
    leads: Array  # Whether the factors start around 0 rather than 1.
    frozen: Any = None  # The precision and the information from the entries that have left a memory, if any may.


class EventState(NamedTuple):
    rows: tuple[Rows, ...]
    absence: Array  # For implicit feedback, the weight of each cell as a zero.
    penalty: Array  # For implicit feedback, the precision of the factors' prior.
    shrinkage: Array  # How much of the rows' uncertainty counts. The components' variances are learned only at 1.
    entries: Array
    seed: Array
    layout: Layout
    history: History | None = None


def hyperprior(settings: Settings, mode: int, leads: Array) -> Hyperprior:
    column = np.arange(settings.size)
    is_offset, free = column < settings.offsets, (column >= settings.offsets) | (column == mode)
    mean = xp.where(is_offset, ~free, ~leads)
    variance = xp.where(is_offset, _OFFSET_VARIANCE, xp.where(leads, _LEAD_VARIANCE, _OTHER_VARIANCE))
    precision = xp.where(is_offset, 0.1, _MEAN_WORTH / variance)
    parts = mean, precision, xp.where(free, variance, _PINNED), xp.full(settings.size, _GUESS_WORTH)
    mean, precision, variance, worth = (part.astype(float_type()) for part in parts)
    return Hyperprior(mean, precision, variance, worth, free)


def empty_state(settings: Settings, seed: Array, layout: Layout, absence: Any, penalty: Any) -> EventState:
    def unseen(mode: int, leads: Array) -> Rows:
        hyper, zeros = hyperprior(settings, mode, leads), xp.zeros((layout.capacity[mode], settings.size))
        line = Line(
            hyper.mean, xp.zeros((layout.widths[mode] or 0, settings.size)), hyper.variance, hyper.slope_variance
        )
        return Rows(zeros, zeros, zeros, zeros, xp.zeros(len(zeros), bool), line, leads)

    rows = tuple(map(unseen, range(settings.order), leading_modes(layout.shape, settings.time_mode, settings.leading)))
    return EventState(rows, *xp.array([absence, penalty, 1, 0], float_type()), seed, layout)  # type: ignore[call-arg]
