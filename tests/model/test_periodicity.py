import numpy as np
import pytest

from siita_jax.algebra import periodicity
from siita_jax.tables.typed.units import length
from siita_jax.tasks import choosing


def keys_for(series, steps):
    return np.indices((series, steps)).reshape(2, -1).T


@pytest.mark.parametrize(("period", "kept"), [(7, 1), (24, 0.6), (60, 0.3)])
def test_a_period_is_found_through_noise_trend_and_holes(period, kept):
    random, keys = np.random.default_rng(period), keys_for(8, 900)
    values = np.sin(2 * np.pi * keys[:, 1] / period + keys[:, 0]) + keys[:, 1] / 400 + random.normal(0, 0.5, len(keys))
    seen = random.random(len(keys)) < kept
    assert periodicity.periods_of(keys[seen], values[seen], None, False)[0] == period


@pytest.mark.parametrize("seed", range(4))
def test_noise_and_random_walks_have_no_period(seed):
    noise = np.random.default_rng(seed).normal(size=(30, 400))
    for values in (noise, noise.cumsum(1)):
        assert periodicity.periods_of(keys_for(30, 400), values.ravel(), None, False) == ()


@pytest.mark.parametrize(
    ("unit", "steps", "periods"),
    [("10min", 3000, (144, 1008)), ("6hour", 20, (4,)), ("day", 900, (7, 365.25)), ("quarter", 12, (4,))],
)
def test_the_calendar_gives_the_periods_that_the_table_spans(unit, steps, periods):
    assert periodicity.periods_of(keys_for(1, steps), np.zeros(steps), length(unit), True) == periods


def test_ids_that_meet_once_are_no_series():
    assert choosing.is_made_of_series(keys_for(5, 20), np.zeros(100))[0]
    assert not choosing.is_made_of_series(np.column_stack([np.arange(100), np.arange(100) % 20]), np.zeros(100))[0]
    random = np.random.default_rng(0)
    visits = np.column_stack([np.arange(1000) // 5, np.sort(random.integers(0, 9000, (200, 5))).ravel()])
    noise = random.normal(size=(200, 5))
    assert choosing.is_made_of_series(visits, noise.cumsum(1).ravel())[0]
    assert not choosing.is_made_of_series(visits, (noise + 3 * noise[:, :1].round()).ravel())[0]
