"""The periods of a table of series: the calendar's, or else the peaks of the autocorrelation."""

import numpy as np

from siita_jax.backend.keys import series_numbers

_DAY = 86_400
CALENDAR = {"a day": _DAY, "a week": 7 * _DAY, "a year": 365.25 * _DAY}
_FEWEST_TURNS = 1.5  # With fewer, a period cannot be told from a trend.
# The autocorrelation is that of a dense table of the fullest series' latest steps, within these bounds.
_FEWEST_SERIES, _ENOUGH_READINGS, _MOST_STEPS, _MOST_CELLS = 64, 2**17, 2**15, 2**23
_FEWEST_PAIRS = 20  # A lag with fewer is interpolated.
_LEAST_RISE = 0.03  # A lower peak of the autocorrelation is chance.
_MOST_MULTIPLE = 12  # Of a shorter period, as twelve months to a year.


def _of_calendar(length: float | None, span: int) -> tuple[float, ...]:
    steps = [round(seconds / length, 9) for seconds in CALENDAR.values()] if length else []
    return tuple(period for period in steps if 2 <= period <= min(span / _FEWEST_TURNS, 2**26 - 1))


def _standardised(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each row's standard scores. They are clipped and taken again, so that a wild value does not set the scale."""
    counts = np.bincount(rows)
    for _ in range(3):
        values = values - (np.bincount(rows, values) / counts)[rows]
        values = (values / np.sqrt(np.bincount(rows, values**2) / counts + 1e-300)[rows]).clip(-3, 3)
    return values


def _autocorrelation(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Of the fullest series' latest steps, up to half their span, and how many pairs a lag typically has.

    It is interpolated at lags with few pairs.
    """
    series, ages = series_numbers(keys), keys[:, -1].max() - keys[:, -1]
    counts, span = np.bincount(series, ages < _MOST_STEPS), min(ages.max() + 1, _MOST_STEPS)
    order = np.argsort(-counts, kind="stable")
    enough = min(np.searchsorted(counts[order].cumsum(), _ENOUGH_READINGS) + 1, _MOST_CELLS // span)
    rank = np.argsort(order)[series]
    kept = (rank < max(enough, _FEWEST_SERIES)) & (ages < _MOST_STEPS)
    table, seen = np.zeros((2, rank[kept].max() + 1, ages[kept].max() + 1), np.float32)
    table[rank[kept], ages[kept]], seen[rank[kept], ages[kept]] = _standardised(rank[kept], values[kept]), 1
    size = 2 ** (3 * table.shape[1] // 2 + 2).bit_length()  # The lags wanted then never wrap round.
    products, pairs = (
        np.fft.irfft((np.abs(np.fft.rfft(part, size)) ** 2).sum(0, float), size)[: table.shape[1] // 2 + 2]
        for part in (table, seen)
    )
    lags = np.flatnonzero(pairs >= min(_FEWEST_PAIRS, pairs.max() / 4))
    return np.interp(np.arange(len(pairs)), lags, products[lags] / pairs[lags]), float(np.median(pairs[lags]))


def _rises(correlation: np.ndarray, lags: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """How far each lag stands above those at `reach` before and after it. A trend gives no rise."""
    after = np.where(lags + reach < len(correlation), lags + reach, lags - reach)
    return correlation[lags] - (correlation[lags - reach] + correlation[after]) / 2


def _of_autocorrelation(keys: np.ndarray, values: np.ndarray) -> tuple[float, ...]:
    """The shortest lag that stands out at its first three multiples, and a multiple that stands out among those."""
    correlation, pairs = _autocorrelation(keys, values)
    lags = np.arange(2, len(correlation) - 1)
    if len(lags) < 2:
        return ()
    is_peak = (correlation[lags] >= correlation[lags - 1]) & (correlation[lags] >= correlation[lags + 1])
    is_peak |= correlation[lags] > correlation[lags - lags // 2]
    turns = np.arange(1, _MOST_MULTIPLE + 1)[:, None] * lags
    rises = np.where(
        turns < len(correlation),
        _rises(correlation, np.where(turns < len(correlation), turns, lags), lags // 2),
        np.nan,
    )
    by_chance = np.where(3 * lags < len(correlation), 2, 5) / np.sqrt(min(2 * len(correlation), pairs))
    stands_out = is_peak & (np.nanmin(rises[:3], 0) >= np.maximum(by_chance, _LEAST_RISE))
    scores = np.nanmean(rises, 0) * stands_out
    if scores.max() <= 0:
        return ()
    near_best = lags[scores >= 0.7 * scores.max()]
    close = near_best[near_best < 1.3 * near_best[0]]
    period = int(close[scores[close - 2].argmax()])
    multiples = period * np.arange(2, min(_MOST_MULTIPLE, (len(correlation) - 1) // period) + 1)
    rises = _rises(correlation, multiples, np.full_like(multiples, period))
    if not len(rises) or rises.max() < max(_LEAST_RISE / 10, 2 / np.sqrt(pairs)):
        return (period,)
    return period, int(multiples[np.argmax(rises >= 0.7 * rises.max())])


def periods_of(keys: np.ndarray, values: np.ndarray, length: float | None, calendar: bool) -> tuple[float, ...]:
    """Numbered periods may leave out nights, so there the data comes first. A step lasts `length` seconds."""
    known = _of_calendar(length, int(np.ptp(keys[:, -1])) + 1)
    return known if calendar and known else _of_autocorrelation(keys, values) or known


def described(periods: tuple[float, ...], length: float | None) -> str:
    names = {round(seconds / (length or np.inf), 9): name for name, seconds in CALENDAR.items()}
    return ", ".join(f"{period:g}" + (f" ({names[period]})" if period in names else "") for period in periods) or "none"
