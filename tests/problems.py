"""Small problems and dense reference computations that the tests share."""

import functools

import jax
import numpy as np
import polars as pl
import scipy.signal

import siita_jax as sj

KEY = jax.random.key(0)
bayesian = functools.cache(sj.bayesian_siita)  # Reusing a learner reuses its compiled programs.


def dense_tucker(core, factors):
    for factor in factors:
        core = np.tensordot(core, factor, (0, 1))
    return core


def dense_cp(factors):
    return functools.reduce(lambda a, b: a[..., None, :] * b, factors).sum(-1)


def sample(tensor, share, seed=0):
    """Entries of a random share of the cells, and those of the rest."""
    seen = np.random.default_rng(seed).random(tensor.shape) < share
    return [sj.Entries(np.argwhere(mask), tensor[mask]) for mask in (seen, ~seen)]


def subset(entries, mask):
    return sj.Entries(entries.indices[mask], entries.values[mask])


def by_slice(entries):
    return [subset(entries, entries.indices[:, -1] == t) for t in range(entries.indices[:, -1].max() + 1)]


def rmse(predictions, values):
    return float(np.sqrt(np.mean((np.asarray(predictions, float) - np.asarray(values)) ** 2)))


def relative_error(predictions, values):
    return rmse(predictions, values) / rmse(0, values)


def shop(rows=1500, seed=0):
    """Sales of 30 stores and 8 products over 12 weeks, and the stores' attributes."""
    random = np.random.default_rng(seed)
    store, product, day = (random.integers(0, n, rows) for n in (30, 8, 84))
    region = np.arange(30) % 3
    sales = pl.DataFrame(
        {
            "store": [f"s{n}" for n in store],
            "product": product,
            "date": np.datetime64("2024-01-01") + day,
            "sold": np.round(10 + 2 * region[store] + 0.5 * product + 0.3 * random.normal(size=rows), 2),
        }
    )
    stores = pl.DataFrame(
        {
            "store": [f"s{n}" for n in range(30)],
            "title": [f"Café {n}" for n in range(30)],
            "region": np.array(["north", "south", "west"])[region],
            "area": np.round(random.uniform(50, 90, 30), 1),
        }
    )
    return sales, stores


SHOP = {"modes": ["store", "product", "date:week"], "value": "sold"}
SHOP_FLAGS = "--modes=store,product,date:week --value=sold"


def sensors(days=14, seed=0):
    """Hourly readings of 10 sensors of very different sizes, as (times, a column per sensor); 3% is noise."""
    random, hours = np.random.default_rng(seed), np.arange(24 * days)
    weather = scipy.signal.lfilter([0.3], [1, -0.95], np.random.default_rng(seed + 1).normal(size=len(hours)))
    daily = np.sin(2 * np.pi * (hours[:, None] + random.uniform(0, 5, 10)) / 24)
    shapes = 4 + daily + random.uniform(0.3, 0.8, 10) * weather[:, None]
    noise = 0.03 * np.random.default_rng(seed + 2).normal(size=shapes.shape)
    return np.datetime64("2025-03-03T00", "us") + hours * np.timedelta64(1, "h"), (shapes + noise) * SENSOR_SIZES


def wide(times, values):
    return pl.DataFrame({"time": times, **{f"s{n}": column for n, column in enumerate(values.T)}}).fill_nan(None)


def long(times, values):
    return wide(times, values).unpivot(index="time", variable_name="sensor", value_name="reading").drop_nulls()


SENSOR_SIZES = 2.0 ** np.arange(10)
SENSORS = {"modes": ["sensor", "time:hour"], "value": "reading"}
