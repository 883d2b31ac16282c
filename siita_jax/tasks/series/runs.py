"""Runs of bad readings. Each is vouched for by its neighbours in the run, so only the two ends surprise."""

import numpy as np

from siita_jax.backend.keys import in_order, series_numbers

_SURPRISING = 3.0  # In standard deviations.
_LONGEST = 0.1  # As a share of its series' readings. A longer run is a level of its own.


def suspects(keys: np.ndarray, surprises: np.ndarray, least: float) -> np.ndarray:
    """The rows from a surprising jump up to the next one back. Jumps whose surprise is below `least` do not count."""
    series, own = series_numbers(keys[order := in_order(keys)]), surprises[order]
    sizes = np.abs([own[:-1], own[1:]])
    is_jump = (own[:-1] * own[1:] < 0) & (sizes.min(0) > _SURPRISING / 2) & (sizes.max(0) >= max(least, _SURPRISING))
    jumps = 1 + np.flatnonzero(is_jump & (np.diff(series) == 0))
    first, stop = jumps[:-1], jumps[1:]
    is_run = (series[first] == series[stop]) & (own[first] * own[stop] < 0)
    is_run &= (stop - first > 1) & (stop - first <= _LONGEST * np.bincount(series)[series[first]])
    starts, stops = (np.bincount(ends[is_run], minlength=len(own)) for ends in (first, stop))
    return order[np.cumsum(starts - stops) > 0]
