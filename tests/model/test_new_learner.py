"""A learner from outside, through `Model`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import polars as pl
import pytest

import siita_jax as sj
from tests.problems import rmse

pytestmark = pytest.mark.usefixtures("hasty")
RANDOM = np.random.default_rng(0)
USERS, ITEMS = RANDOM.integers(0, (40, 30), (1500, 2)).T
TASTES, TRAITS = RANDOM.normal(size=40), RANDOM.normal(size=30)
ROWS = pl.DataFrame({"user": USERS, "item": 100 + ITEMS, "y": TASTES[USERS] * TRAITS[ITEMS]}).unique(
    maintain_order=True
)
MODES = ["user", "item"]


def item_means(shrinkage=1.0):
    def init(key, shape, side=None):
        return {"count": jnp.zeros(shape[1]), "total": jnp.zeros(shape[1])}

    def step(state, entries, side=None):
        rows, weights = entries.indices[:, 1], entries.weights
        count, total = state["count"].at[rows].add(weights), state["total"].at[rows].add(weights * entries.values)
        return {"count": count, "total": total}, sj.Info(jnp.zeros(()), jnp.array(False))

    def predict(state, indices, side=None):
        return (state["total"] / (state["count"] + shrinkage))[indices[:, 1]]

    return sj.Learner(init, step, predict)


def products(step=0.05):
    def init_params(key, shape, side):
        return [0.3 * jax.random.normal(own, (rows, 2)) for own, rows in zip(jax.random.split(key), shape)]

    return sj.gradient_learner(
        init_params, lambda p, at, side: (p[0][at[:, 0]] * p[1][at[:, 1]]).sum(1), optax.adam(step), 2
    )


def test_it_is_fitted_checked_updated_saved_and_loaded(tmp_path):
    rows = ROWS.with_columns(y=pl.col("item") - 100 + pl.col("y") / 10)
    model = sj.Model.fit(rows.filter(pl.col("item") < 128), MODES, "y", method=item_means, shrinkage=1e-3)
    assert (model.check[0]["model"] < 0.2, model.check[0]["coverage"]) == (True, None)
    model.save(tmp_path / "m")
    with pytest.raises(sj.InputError, match=r"item_means.*method="):
        sj.Model.load(tmp_path / "m")
    cells = np.argwhere(np.ones((4, 1100)))  # More items than there are spare rows.
    many = pl.DataFrame({"user": cells[:, 0], "item": 200 + cells[:, 1], "y": cells[:, 1] % 30.0})
    more = pl.concat([rows.filter(pl.col("item") >= 128), many])
    sj.Model.load(tmp_path / "m", method=item_means).update(more).save(tmp_path / "m", overwrite=True)
    loaded = sj.Model.load(tmp_path / "m", method=item_means)
    assert loaded.predict(rows).equals(model.update(more).predict(rows))
    assert rmse(loaded.predict(more)["prediction"], more["y"]) < 0.2
    assert (len(loaded.track), "method: item_means (shrinkage=0.001)" in loaded.describe()) == (1, True)


def test_the_check_gives_a_gradient_learner_the_passes_that_it_needs(tmp_path):
    sj.Model.fit(ROWS[100:], MODES, "y", method=products).save(tmp_path / "m")
    model = sj.Model.load(tmp_path / "m", method=products).update(ROWS[50:100]).forget("user", 7)
    asked = ROWS[:50].filter(pl.col("user") != 7)
    assert rmse(model.predict(asked)["prediction"], asked["y"]) < 0.2 * asked["y"].std()
    with pytest.raises(sj.InputError, match="no factors"):
        model.tucker()
    with pytest.raises(sj.InputError, match="another learner"):
        sj.Model.load(tmp_path / "m", method=item_means)


def test_one_with_error_bars_gets_calibrated_intervals():
    model = sj.Model.fit(ROWS[300:], MODES, "y", method=sj.running_mean)
    answers = model.predict(ROWS[:300], interval=0.9)
    assert answers.select(pl.col("y").is_between("low", "high").mean()).item() == pytest.approx(0.9, abs=0.06)
