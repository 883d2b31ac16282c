"""Error bars that hold: some readings sit out the first sweeps, and their errors show what the variances lack."""

import numpy as np
from jax import Array

from siita_jax.algebra.hashing import scrambled
from siita_jax.backend.arrays import add_rows, set_rows, xp
from siita_jax.backend.compilation import bucket
from siita_jax.learners.temporal.panel import Panel, typical
from siita_jax.learners.temporal.state import Calibration, Settings

_SINGLE_SHARE, _RUN_SHARE = 0.02, 0.05  # Hidden alone and in runs: enough to calibrate, too few to hurt.
_RUN_GAPS = 16  # The length of a run where there is no period, in typical gaps.
_COVERAGE, _Z = 0.9, 1.6448536269514722
_HIGHEST_LEVEL = 0.93  # So that a few runs cannot demand the very worst error.
_OCTAVES, _BINS = 5, 160  # Factors from 2⁻⁵ to 2⁵.
_MOST = 2**14  # More hidden readings would not sharpen a quantile.
_ECHO_WORTH, _LOUDEST_ECHO = 100, 3  # The trust in a gain of 1, and the highest gain.
_FEWEST = 50  # With this many hidden readings, the factor goes half the way.


def _run_steps(settings: Settings, panel: Panel) -> Array:
    longest = _RUN_GAPS * typical(panel.gap)
    return xp.clip(settings.cycles[0].period, longest / 4, longest * 16) if settings.cycles else longest


def hidden(settings: Settings, panel: Panel, seed: Array) -> Array:
    """1 for a reading that is hidden alone, 2 for one in a hidden run of steps, and 0 for the others."""

    def chance(number: Array) -> Array:
        return scrambled(scrambled(panel.series.astype(np.uint32) ^ seed) + number.astype(np.uint32)) / 2.0**32

    run = panel.step // xp.round(_run_steps(settings, panel)).astype(np.int32)
    return xp.where(chance(~run) < _RUN_SHARE, 2, chance(panel.step) < _SINGLE_SHARE)


def some_hidden(kind: Array) -> Array:
    """The positions of hidden readings, evenly spread if there are many, and padded with the end."""
    capacity = min(bucket(len(kind), 1024) // 8, _MOST)
    number = xp.cumsum(kind > 0, dtype=np.int32)
    stride = number[-1] // capacity + 1
    places = xp.where((kind > 0) & (number % stride == 0), number // stride - 1, capacity)
    return set_rows(xp.full(capacity, len(kind), np.int32), places, xp.arange(len(kind), dtype=np.int32))


def _echo_gain(error: Array, echo: Array, weight: Array) -> Array:
    """Least squares, shrunk toward 1: the readings of a run are far from independent."""
    gain = ((weight * echo * error).sum() + _ECHO_WORTH) / ((weight * echo**2).sum() + _ECHO_WORTH)
    return xp.clip(gain, 0, _LOUDEST_ECHO)


def calibrated(
    settings: Settings, panel: Panel, kind: Array, error: Array, echo: Array, fit_variance: Array, own: Array
) -> Calibration:
    """For each kind of hidden reading, the factor on `own` with which 90% intervals would have held 90% of them."""
    gain = _echo_gain(error, echo, (kind > 0) / own)
    needed = xp.log2(xp.maximum(((error - gain * echo) / _Z) ** 2 - fit_variance, 1e-30) / own)
    bins = xp.clip((xp.nan_to_num(needed) + _OCTAVES) * (_BINS / 2 / _OCTAVES), 0, _BINS - 1).astype(np.int32)
    counts = add_rows(xp.zeros(3 * _BINS), kind * _BINS + bins, xp.ones_like(error)).reshape(3, _BINS)[1:]
    below = counts @ np.triu(np.ones((_BINS, _BINS), counts.dtype))
    total = below[:, -1]
    gap = typical(panel.gap)
    # As in conformal prediction, n cases need the level (n + 1)/n. A whole run counts as one case.
    level = xp.minimum(_COVERAGE * (total + xp.stack([1, _run_steps(settings, panel) / gap])), _HIGHEST_LEVEL * total)
    octaves = ((below < level[:, None]).sum(1) + 0.5) * (2 * _OCTAVES / _BINS) - _OCTAVES
    distances = xp.stack([gap, gap + xp.maximum(_run_steps(settings, panel) / 4, gap)])
    return Calibration(distances, 2 ** (octaves * total / (total + _FEWEST)), gain)
