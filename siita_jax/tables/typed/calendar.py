"""The local clock, and the days that differ from others: the ends of months, and holidays."""

import functools
import re
from typing import Any

import numpy as np

from siita_jax.errors import InputError
from siita_jax.tables.reading import log
from siita_jax.tables.typed import units
from siita_jax.tables.typed.periods import local_clocks

FIRST, LAST, HOLIDAY = "the first of a month", "the last of a month", "a holiday"
_ESTIMATED = (
    r" \(estimated\)|, estimated(?=\))"  # Added to the name of a feast that follows the moon and is still to come.
)
_LASTING = 3  # Years. A day that is observed in place of another never keeps one name so long.
_YEARS = range(1850, 2200)  # The holidays of a mistyped year are not looked up.


def on_the_clock(periods: np.ndarray, unit: str, zone: str | None) -> np.ndarray:
    """Periods shorter than a day, renumbered so that a day has the same number of them all year."""
    if zone in (None, "UTC") or units.follows_local_date(unit) or units.micros(unit) or not len(periods):
        return periods
    return units.periods_of(local_clocks(units.starts(periods, unit, True), zone), unit)


def _calendar(place: str, **about: Any) -> Any:
    import holidays  # It takes a while, and few need it.

    country, _, region = place.upper().partition("-")
    try:
        known = holidays.country_holidays(country)
        region = next(
            (name for name in (*known.subdivisions, *known.subdivisions_aliases) if name.upper() == region), region
        )
        holidays.country_holidays(country, region or None)
    except (NotImplementedError, TypeError):
        raise InputError(
            f'There are no holidays for "{place}". Name a country by its ISO code, like US, or a region, like US-CA.'
        ) from None
    # The names are saved with a model, so they must not follow the machine's language.
    language = "en_US" if "en_US" in known.supported_languages else known.default_language
    return holidays.country_holidays(country, region or None, language=language, **about)


def check_holidays(place: str, unit: str | None) -> None:
    _calendar(place)
    if (units.length(unit or "step") or np.inf) > units.DAY:
        raise InputError('Holidays need dates by the day or finer, like "date:day".')


@functools.lru_cache(maxsize=512)
def _holidays(place: str, year: int) -> list[tuple[str, int]]:
    found = _calendar(place, years=year)
    named = ((name, day) for day in found for name in found.get_list(day))
    return [(re.sub(_ESTIMATED, "", name), int(np.datetime64(day).astype(int))) for name, day in named]


@functools.lru_cache(maxsize=512)
def _renamed(place: str, year: int) -> dict[str, str]:
    """The earlier name of each holiday whose name changes in this year, as a queen's birthday becomes a king's."""
    before, after = (
        [dict(_holidays(place, year + n)) for n in span] for span in (range(-_LASTING, 0), range(_LASTING))
    )
    gone, come = (
        set(own[0]).intersection(*own).difference(*other) for own, other in ((before, after), (after, before))
    )
    return {new: old for new in come for old in sorted(gone) if abs(after[0][new] - before[-1][old] - 365) <= 7}


@functools.cache
def _warn_of_empty_years(place: str, first: int, last: int) -> None:
    log.warning(
        'No holidays are known for "%s" in %s, so those days count as ordinary.',
        place,
        f"{first} to {last}" if last > first else first,
    )


def special_days(periods: np.ndarray, unit: str, place: str | None) -> dict[str, np.ndarray]:
    """For each kind of day, whether each of these local periods falls on one."""
    if (units.length(unit) or np.inf) > units.DAY:
        return {}
    days = (units.starts(periods, unit, True) // units.DAY).astype("M8[D]")
    months = days.astype("M8[M]")
    found = {FIRST: days == months, LAST: days + np.timedelta64(1, "D") == months + np.timedelta64(1, "M")}
    if place is None:
        return found
    dates: dict[str, list[int]] = {HOLIDAY: []}
    years = np.intersect1d(days.astype("M8[Y]").astype(int) + 1970, _YEARS).tolist()
    if empty := [year for year in years if not _holidays(place, year)]:
        _warn_of_empty_years(place, empty[0], empty[-1])
    first_names: dict[str, str] = {}
    for year in years:
        if year - 1 in years:
            first_names |= {new: first_names.get(old, old) for new, old in _renamed(place, year).items()}
        for name, day in _holidays(place, year):
            dates[HOLIDAY].append(day)
            dates.setdefault(first_names.get(name, name), []).append(day)
    return found | {name: np.isin(days.astype(int), own) for name, own in dates.items()}
