"""Which readings to hold out: gaps, and the latest stretches."""

from collections.abc import Sequence

import numpy as np

from siita_jax.backend.keys import groups, in_order, series_numbers, starts_series
from siita_jax.errors import InputError
from siita_jax.tasks.splits import CELLS, MOST_HELD, SHARE, TRAIN, Pattern, Split, chances

_FEWEST_READINGS = 24  # With fewer, a score would be noise.
_GAP_SHARE, _FEWEST_IN_GAPS = 0.06, 300  # Enough to measure, and little enough to leave the task as it was.
_SHORT_GAP = 8  # In typical spacings. Longer gaps are outages, and not chance.
_IN_BLACKOUTS = 0.2  # The share of the holes from which blackouts are worth rows of their own.
_SPARSEST = 4  # With fewer than one step in so many in use, the times lie on no grid.
_USUAL_RUN = 8  # In typical spacings, where the table has neither outages nor periods.
_USUAL_AHEAD, _MOST_AHEAD = 0.1, 0.25  # Shares of a typical series: for one stretch, and for all together.
_FEWEST_AHEAD = 4  # Readings.
_FEW_ORIGINS, _CHEAP = 3, 2**18  # However many series, one origin is one draw. The second is origins × readings.
_ENOUGH_CASES, _MOST_ORIGINS = 100, 10  # A case is a series' stretch; each origin costs an update.
_TESTED_ORIGINS = 7  # In `evaluate`.


def _stretches(steps: np.ndarray, series: np.ndarray, periods: Sequence[float]) -> tuple[np.ndarray, bool]:
    """Each reading's stretch from 1, or 0; and whether they count back from each series' own end."""
    firsts = np.flatnonzero(np.diff(series, prepend=-1))
    starts, ends = steps[firsts], steps[np.append(firsts[1:], len(steps)) - 1]
    same = np.diff(series) == 0
    spacing = max(int(np.median(np.diff(steps)[same])), 1) if same.any() else 1
    period = round(min(periods, default=0))
    wanted = max(period * (4 if period == 7 else 2), _USUAL_RUN * spacing)
    span = float(np.median(ends - starts + spacing))
    most = max(int(_MOST_AHEAD * span), spacing)
    horizon = min(wanted, max(int(_USUAL_AHEAD * span), _FEWEST_AHEAD * spacing), most)
    last = int(np.quantile(ends, 0.9, method="higher"))
    is_ragged = bool(np.mean(ends > last - max(horizon, 3 * spacing)) < 0.5)
    origins = int(
        np.clip(
            max(_ENOUGH_CASES // len(ends), min(_CHEAP // len(steps), _FEW_ORIGINS)),
            1,
            min(most // horizon, _MOST_ORIGINS),
        )
    )
    lengths = [horizon] + [horizon - horizon // 7] * (origins - 1)  # So that the origins lie at different phases.
    lengths += [horizon // 7] * (origins == 1 and horizon >= 2 * period > 24)
    behind = np.maximum((ends[series] if is_ragged else last) - steps, 0)
    stretch = len(lengths) - np.searchsorted(np.cumsum(lengths), behind, "right")
    return stretch * (np.arange(len(steps)) >= firsts[series] + 2), is_ragged


def _missed(times: np.ndarray, series: np.ndarray) -> np.ndarray:
    """How many places lie between each reading and the next of its series."""
    return np.where(np.diff(series) == 0, np.maximum(np.diff(times) - 1, 0), 0)


def _gaps(
    times: np.ndarray, series: np.ndarray, run: int, seed: int, most: float = MOST_HELD
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each reading's gap, or −1; its importance; and whether the table has gaps of its own. `times` counts places."""
    random, count, missed = np.random.default_rng(seed), len(times), _missed(times, series)
    spacing = np.median(missed) + 1
    outages = np.flatnonzero(missed >= _SHORT_GAP * spacing)
    real = missed[outages].sum() / missed.sum() if missed.any() else 0.5
    in_runs = np.clip(real, 0.4, 0.8)
    hidden = min(max(_GAP_SHARE * count, min(_FEWEST_IN_GAPS, SHARE * count)), most)
    # A hidden run lies whole lengths away from a real one, so that missing days are imitated by whole days.
    starts, lengths = (times[outages] + 1, missed[outages]) if len(outages) else (np.zeros(1, int), np.array([run]))
    is_usual = lengths <= np.median(lengths)  # Longer ones come about by themselves, where two meet.
    starts, lengths = starts[is_usual], np.minimum(lengths[is_usual], max(np.ptp(times) // 8, 1))
    picks = random.integers(0, len(starts), max(round(hidden * in_runs / max(lengths.mean() / spacing, 1)), 1))
    at, lengths = random.integers(0, count, len(picks)), lengths[picks]
    first = times[at] - (times[at] - starts[picks]) % lengths
    places, width = series * (times.max() + 1) + times, series[at] * (times.max() + 1)
    ends = np.searchsorted(places, width + np.clip([first, first + lengths], 0, times.max() + 1))
    depth = np.bincount(ends[0], minlength=count + 1) - np.bincount(ends[1], minlength=count + 1)
    is_run = np.cumsum(depth)[:-1] > 0
    is_hidden = is_run | (chances([places], seed) < hidden * (1 - in_runs) / count)
    gap = np.cumsum(~is_run | np.isin(np.arange(count), ends[0]))
    importance = np.where(is_run, real / in_runs, (1 - real) / (1 - in_runs))
    return np.where(is_hidden, gap, -1), importance + 1e-3, bool(missed.any())


def _opening_times(grid: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """The steps from the first to the last, but for phases that never have a reading, such as nights."""
    if np.ptp(grid) > _SPARSEST**2 * len(grid):
        return grid
    steps = np.arange(grid[0], grid[-1] + 1)
    for period in (int(period) for period in periods if period % 1 == 0):
        steps = steps[np.isin(steps % period, grid % period)]
    return steps if len(steps) < _SPARSEST * len(grid) else grid


def _blackouts(keys: np.ndarray, times: np.ndarray, series: np.ndarray) -> tuple[list[int], np.ndarray] | None:
    """The columns of the ids whose series go missing together the most, and each reading's block of ids and time."""
    if not (missed := _missed(times, series)).any():
        return None
    ids, chance = keys[starts_series(keys), :-1], missed.sum() / (missed.sum() + len(keys))
    choices = [[], *([column] for column in range(ids.shape[1]) if ids.shape[1] > 1)]
    blocks: list[np.ndarray] = []
    shares: list[float] = []
    for columns in choices:
        blocks.append(groups(np.column_stack([keys[:, columns], times])))
        group = groups(ids[:, columns] if columns else 0 * ids)
        by_chance = np.mean(chance ** (np.bincount(group)[group] - 1))
        dark = 1 - _missed(blocks[-1], series).sum() / missed.sum()
        shares.append(dark - by_chance - sum(shares[:1]))  # What all series lack, each group lacks too.
    best = int(np.argmax(shares))
    return (choices[best], blocks[best]) if shares[best] > _IN_BLACKOUTS else None


def _hidden_blocks(
    keys: np.ndarray, times: np.ndarray, blocks: np.ndarray, run: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's gap, or −1, and its importance. The blocks are cut like the readings of a coarser table."""
    first = np.unique(blocks, return_index=True)[1]
    most = min(_GAP_SHARE, MOST_HELD / len(keys)) * len(first)
    gap, importance, _ = _gaps(times[first], series_numbers(keys[first]), run, seed + 1, most)
    return gap[blocks], importance[blocks]


def of_series(keys: np.ndarray, periods: Sequence[float], seed: int) -> Split | None:
    """Keys are ids and then a period. Every series keeps its first reading."""
    if len(keys) < _FEWEST_READINGS:
        return None
    order = in_order(keys)
    keys = keys[order]
    series, steps = series_numbers(keys), keys[:, -1]
    grid, times = np.unique(steps, return_inverse=True)  # Times that no series has, such as nights, are no gaps.
    if len(keys) < 2 * len(grid) and np.ptp(grid) < _SPARSEST * len(grid):  # But with a series or two, they are.
        grid, times = np.arange(grid[0], grid[-1] + 1), steps - grid[0]
    run = int((grid < grid[0] + min(periods)).sum()) if periods else max(_USUAL_RUN, 1)
    gap, importance, has_gaps = _gaps(times, series, run, seed)
    together, times = None, np.searchsorted(_opening_times(grid, periods), steps)
    if blackouts := _blackouts(keys, times, series):
        together, blocks = blackouts
        dark, of_dark = _hidden_blocks(keys[:, [*together, -1]], times, blocks, run, seed)
        gap, importance = np.where(dark >= 0, len(keys) + dark, gap), np.where(dark >= 0, of_dark, importance)
    stretch, is_ragged = _stretches(steps, series, periods)
    part = np.where(stretch > 0, stretch, np.where((gap >= 0) & ~starts_series(keys), CELLS, TRAIN)).astype(np.int8)
    is_repeat = np.append(False, (keys[1:] == keys[:-1]).all(1))
    part = part[np.maximum.accumulate(np.arange(len(keys)) * ~is_repeat)]
    if (part == TRAIN).all():
        return None
    case, back = np.where(stretch > 0, -1 - series * _MOST_ORIGINS - stretch, gap), np.argsort(order)
    importance = np.where(stretch > 0, 1, importance)
    return Split(part[back], case[back], importance[back], has_gaps, Pattern(is_ragged, together))


def of_runs(keys: np.ndarray, length: int, seed: tuple[int, ...]) -> np.ndarray:
    """Marks a tenth of the readings, in runs of this length that do not touch."""
    order = in_order(keys)
    length = min(length, max(int(np.median(np.bincount(series_numbers(keys[order])))) // 4, 1))
    runs = len(keys) // (2 * length)
    chosen = np.random.default_rng(seed).permutation(runs)[: max(runs // 5, 1)]
    return np.isin(np.argsort(order) // length, 2 * chosen + 1)


def of_last_times(periods: np.ndarray, horizon: int) -> np.ndarray:
    """Each reading's part: the table's last times are stretches of `horizon`."""
    times, place = np.unique(periods, return_inverse=True)
    if len(times) < 2 * horizon:
        raise InputError(f"The table has {len(times):,} times; forecasts of {horizon:,} need at least twice as many.")
    origins = int(np.clip(_MOST_AHEAD * len(times) // horizon, 1, _TESTED_ORIGINS))
    stretch = (place - len(times)) // horizon + origins + 1
    return np.where(stretch > 0, stretch, TRAIN)
