"""Units of time, such as `10min` or `quarter`: which period a moment falls in, and which unit a column has."""

import re

import numpy as np

DAY = 86_400
_SECONDS = {"second": 1, "min": 60, "hour": 3600, "day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_MEAN_MONTH = 365.25 * DAY / 12
_MONDAY = 3 * DAY  # 1 January 1970 was a Thursday.
_MICROS = {"us": 1, "ms": 1000}
NAMES = (*_MICROS, *_SECONDS, *_MONTHS, "step")
FOUND = "time"  # Stands for the unit until the times have been read.
_ROUND = [n * unit for unit in (1, 60) for n in (1, 2, 5, 10, 15, 20, 30)] + [3600 * n for n in (1, 2, 3, 4, 6, 12, 24)]
_JITTER, _NEARLY_ALL = 0.15, 0.9  # A share of a period; and of the times.
_FAR_STEPS = 1000  # A numbered step must be at least this far from the others to look like a slip.
_MOST_STEPS = 2**20  # Across times on no grid. Ten times as many still count exactly in float32.
_THINNEST_GRID = 8  # Readings this many grid points apart, or more, are taken to be irregular.


def _spelled(count: int, name: str) -> str:
    return name if count == 1 else f"{count}{name}"


def parsed(text: str) -> str | None:
    """The unit in its one spelling, or None if `text` is no unit."""
    text = text.lower().replace("minute", "min").replace("millisecond", "ms").replace("microsecond", "us")
    if re.fullmatch(r"\d+\.\d*[1-9]step", text):
        return text
    match = re.fullmatch(rf"([1-9]\d{{0,5}})?({'|'.join(NAMES)})s?", text)
    return _spelled(int(match[1] or 1), match[2]) if match else text if text == FOUND else None


def fraction(unit: str) -> float:
    """The size of a step that is no whole number, such as 0.25step; or else 0."""
    return float(unit.removesuffix("step")) if "." in unit else 0.0


def parts(unit: str) -> tuple[int, str]:
    name = unit.lstrip("0123456789.")
    return 1 if fraction(unit) else int(unit.removesuffix(name) or 1), name


def micros(unit: str) -> int:
    """The microseconds in a unit that is counted in less than seconds, or else 0."""
    count, name = parts(unit)
    return count * _MICROS.get(name, 0)


def fine_spacing(gaps: np.ndarray) -> str | None:
    """For gaps in microseconds, if whole seconds would pool or shift the readings."""
    if not len(gaps):
        return None
    sizes, counts = np.unique(gaps, return_counts=True)
    usual, short = int(sizes[counts.argmax()]), float(np.median(gaps))
    if (
        usual % 10**6
        and usual < 10**7
        and np.mean(np.abs(gaps - usual * np.round(gaps / usual)) <= 1) > _NEARLY_ALL
        and 2 * counts.max() > len(gaps)
    ):
        return _largest_dividing(usual, _MICROS)
    nearest = min((n * 10**power for power in range(7) for n in (1, 2, 5)), key=lambda size: abs(np.log(size / short)))
    return _largest_dividing(nearest, _MICROS) if nearest < 10**6 else None


def length(unit: str) -> float | None:
    """In seconds, on average; a step has none."""
    count, name = parts(unit)
    if name in _MICROS:
        return micros(unit) / 1e6
    return None if name == "step" else count * (_SECONDS.get(name) or _MONTHS[name] * _MEAN_MONTH)


def follows_local_date(unit: str) -> bool:
    return parts(unit)[1] in ("day", "week", *_MONTHS)


def usual_range(periods: np.ndarray, unit: str, calendar: bool) -> tuple[int, int]:
    """The first and the last period, without the few that lie far from all others, as a mistyped year does."""
    ordered = np.unique(periods)
    few, least = max(len(ordered) // 50, 1), 3 * 366 * DAY / (length(unit) or 1) if calendar else _FAR_STEPS
    first, last = 0, len(ordered) - 1
    for cut in range(1, min(few, len(ordered) - 1) + 1):
        if ordered[-cut] - ordered[-cut - 1] > max(
            least, 2 * (ordered[-cut - 1] - ordered[min(few, len(ordered) - cut - 1)])
        ):
            last = len(ordered) - cut - 1
    for cut in range(1, min(few, last) + 1):
        if ordered[cut] - ordered[cut - 1] > max(least, 2 * (ordered[last] - ordered[cut])):
            first = cut
    return int(ordered[first]), int(ordered[last])


def _months(seconds: np.ndarray) -> np.ndarray:
    return seconds.astype("M8[s]").astype("M8[M]").astype(np.int64)


def periods_of(seconds: np.ndarray, unit: str) -> np.ndarray:
    count, name = parts(unit)
    if name in _MONTHS:
        return _months(seconds) // (count * _MONTHS[name])
    if name in _MICROS:
        return seconds * 10**6 // micros(unit)
    return (seconds + _MONDAY * (name == "week")) // (count * _SECONDS[name])


def starts(periods: np.ndarray, unit: str, calendar: bool) -> np.ndarray:
    """Each period's first moment, in seconds since 1970; or without a calendar, its number as a table has it."""
    count, name = parts(unit)
    if size := fraction(unit):
        return np.round(periods * size, 4 - int(np.floor(np.log10(size))))
    if not calendar:
        return periods * (count if name == "step" else 1)
    if name in _MONTHS:
        return (periods * count * _MONTHS[name]).astype("M8[M]").astype("M8[s]").astype(np.int64)
    if name in _MICROS:
        return periods * micros(unit) // 10**6
    return periods * count * _SECONDS[name] - _MONDAY * (name == "week")


def moments(periods: np.ndarray, unit: str, anchor: int) -> np.ndarray:
    """So many seconds after each period's start or, if negative, before its end."""
    return starts(periods + (anchor < 0), unit, True) + anchor


def spelled(clocks: np.ndarray, unit: str) -> list[str]:
    finest = "D" if follows_local_date(unit) else "s" if parts(unit)[1] == "second" or (clocks % 60).any() else "m"
    return np.datetime_as_string(clocks.astype("M8[s]").astype(f"M8[{finest}]")).tolist()


def anchor_of(seconds: np.ndarray, unit: str) -> int:
    """Where in their periods these times all lie, as `moments` takes it, such as on Sundays; or 0 if they differ."""
    seconds = seconds // DAY * DAY if follows_local_date(unit) else seconds
    periods = periods_of(seconds, unit)
    offsets = (seconds - starts(periods + end, unit, True) for end in (0, 1))
    return next((int(found[0]) for found in offsets if not np.ptp(found) and np.ptp(periods)), 0)


def slack_of(seconds: np.ndarray, unit: str) -> int:
    """Half a period if these times jitter about the periods' starts, so that they are rounded to those; or 0."""
    size = int(length(unit) or 0)
    if not size or follows_local_date(unit):
        return 0
    errors = (seconds + size // 2) % size - size // 2
    is_near = np.abs(errors) < _JITTER * size
    return size // 2 * bool(is_near.mean() > _NEARLY_ALL and (errors[is_near] < 0).any() and np.ptp(errors))


def _largest_dividing(amount: int, sizes: dict[str, int]) -> str:
    name = max((name for name, size in sizes.items() if amount % size == 0), key=sizes.__getitem__)
    return _spelled(amount // sizes[name], name)


def _fractional_step(times: np.ndarray) -> str:
    """The step of the grid that these distinct times lie on, or else a power of ten that keeps them apart."""
    gaps = np.diff(times) if len(times) > 1 else np.array([0.1])
    size = 10 ** np.floor(np.log10(max(gaps.min(), np.ptp(times) / _MOST_STEPS)))
    if len(times) > 2 and (counts := np.round(gaps / np.median(gaps)).cumsum()).all():
        counts = np.append(0, counts) + np.round(times[0] * counts[-1] / np.ptp(times))
        grid = counts @ times / (counts @ counts)
        size = grid if np.diff(counts).all() and np.abs(times / grid - counts).max() < _JITTER / 3 else size
    text = np.format_float_positional(size, 12, fractional=False, trim="-")
    return f"{text}step" if "." in text else "0.5step"


def spacing(times: np.ndarray, gaps: np.ndarray, calendar: bool) -> str:
    """The unit of `times`, given the positive `gaps` between one series' readings.

    That is the grid that all times lie on or, if they are irregular, the round unit nearest to a short gap.
    """
    times = np.unique(times)
    if (times % 1).any():
        return _fractional_step(times)
    if not calendar:
        return _spelled(int(np.gcd.reduce(times)) if len(times) > 2 else 1, "step")
    if len(times) == 1:
        return "day"
    grid = int(np.gcd.reduce(np.diff(times)))
    short = float(np.quantile(gaps if len(gaps) else np.diff(times), 0.25, method="lower"))
    if np.diff(times).min() >= 27 * DAY and grid % (7 * DAY) and np.diff(_months(times)).all():
        return _largest_dividing(int(np.gcd.reduce(np.diff(_months(times)))), _MONTHS)
    if grid % 3600 == 0 and np.diff(times).min() >= 23 * 3600:  # Local midnights move with daylight saving.
        return _largest_dividing(int(np.gcd.reduce(np.round(np.diff(times) / DAY).astype(int))) * DAY, _SECONDS)
    sizes, counts = np.unique(gaps, return_counts=True)
    if len(gaps) and (usual := int(sizes[counts.argmax()])) < DAY and np.mean(gaps % usual == 0) > _NEARLY_ALL:
        return _largest_dividing(usual, _SECONDS)  # A few stray times do not halve it.
    if grid >= 3600 or grid * _THINNEST_GRID > short:
        return _largest_dividing(grid, _SECONDS)
    return _largest_dividing(min(_ROUND, key=lambda size: abs(np.log(size / short))), _SECONDS)
