"""Late times that look mistyped. Such a row is learned, but the present does not jump to it until others follow."""

import dataclasses
from typing import NamedTuple

import numpy as np

from siita_jax.tables.modes.schema import Mode
from siita_jax.tables.typed import units

_MOST = 3  # Of them at once.
_LONGER = 3  # Times the longest gap before it.
_NEARLY_A_YEAR = 300 * units.DAY


class Lines(NamedTuple):
    """Of a piece of a table: the lines of each of its latest periods, two at most; and its first and last line."""

    of_periods: dict[int, list[int]]
    ends: tuple[int, int]


def lines_of(periods: np.ndarray, lines: np.ndarray) -> Lines:
    own = {int(period): lines[periods == period] for period in np.unique(periods)[-_MOST:]}
    return Lines({n: sorted({found.min(), found.max()}) for n, found in own.items()}, (lines.min(), lines.max()))


def marked(mode: Mode, *pieces: Lines) -> Mode:
    """With its `strays`, for a mode that has just gained these pieces' periods.

    A stray has a single line and comes long after the rest. So does the first reading after an outage, but that one
    ends its table, or begins a reversed one. It counts as a stray only if it is about a year late.
    """
    periods, ends, found = np.sort(mode.periods), (pieces[0].ends[0], pieces[-1].ends[1]), ()
    year = _NEARLY_A_YEAR / (units.length(str(mode.unit)) or 1) if mode.calendar else np.inf
    for count in range(1, min(_MOST, len(periods) - 3) + 1):
        period, gap = int(periods[-count]), periods[-count] - periods[-count - 1]
        lines = {line for piece in pieces for line in piece.of_periods.get(period, ())}
        is_alone = not lines if period in mode.strays else len(lines) == 1 and (gap >= year or lines.isdisjoint(ends))
        if not is_alone or gap <= _LONGER * np.median(np.diff(periods[:-count])):
            break
        if gap > min(_LONGER * np.diff(periods[:-count]).max(), year):
            found = tuple(periods[-count:].tolist())
    return dataclasses.replace(mode, strays=found)
