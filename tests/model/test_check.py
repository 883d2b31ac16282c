"""The check: what it reports, and what it decides."""

import logging

import numpy as np
import polars as pl
import pytest

import siita_jax as sj
from experiments.benchmarks import tasks
from siita_jax.model.parts.learned import Learned
from siita_jax.tasks import measures
from siita_jax.tasks.splits import CELLS, TRAIN


def rmse(model, rows):
    return float(np.sqrt(np.mean((model.predict(rows)["prediction"] - rows["value"]).to_numpy() ** 2)))


def test_a_thin_four_way_tensor_is_recovered_and_the_check_foretells_the_error(tmp_path):
    task = tasks.thin((20, 20, 20, 20), 4, 0.03, most=2000)
    model = sj.Model.fit(task.train, task.modes, "value", seed=3)
    (score,), error = model.check, rmse(model, task.test)
    assert error < 0.13 and score["found_more"]
    assert score["model"] == pytest.approx(error, rel=0.15)
    model.save(tmp_path / "m")
    assert sj.Model.load(tmp_path / "m").check == model.check
    assert f"the RMSE is {score['model']:.4g}" in model.describe()


@pytest.mark.parametrize("modes", [["a", "b"], ["a", "b", "c"], ["a", "c:step"]])
def test_on_pure_noise_it_says_so_and_is_no_worse_than_the_mean(modes, caplog):
    random = np.random.default_rng(0)
    cells = np.unravel_index(random.choice(60 * 60 * 90, 4000, replace=False), (60, 60, 90))
    table = pl.DataFrame({**dict(zip("abc", cells)), "value": random.normal(size=4000)})
    table = table.unique([mode[0] for mode in modes], maintain_order=True)
    with caplog.at_level(logging.INFO, "siita_jax"):
        model = sj.Model.fit(table[600:], modes, "value")
    assert "has found no more than that" in caplog.text
    assert not any(score["found_more"] for score in model.check)
    assert rmse(model, table[:600]) < 1.02 * table["value"][:600].std()


def test_a_small_table_says_that_it_was_not_checked():
    model = sj.Model.fit({"a": np.arange(40) % 5, "b": np.arange(40) // 5, "y": np.arange(40) * 0.5}, ["a", "b"], "y")
    assert model.check == [] and "40 rows are too few to check" in model.describe()


def test_past_2048_rows_choices_are_reviewed_only_when_the_table_has_doubled():
    task = tasks.thin((90, 90), 2, 0.6, most=0)
    model = sj.Model.fit(task.train[:2100], task.modes, "value")
    first = model.check
    assert model.update(task.train[2100:3300]).check == first
    assert model.update(task.train[3300:]).check != first


def test_the_standard_error_is_the_scatter_of_the_mean_loss_over_samples_of_whole_cases():
    random, case, weights = np.random.default_rng(0), np.arange(600) // 3 - 50, np.tile([1.0, 2, 1], 200)
    samples = random.exponential(size=(400, 200)).repeat(3, 1)
    means = samples @ weights / weights.sum()
    found = [measures.MAE.standard_error(losses, 0 * losses, weights, case) for losses in samples]
    assert np.mean(found) == pytest.approx(means.std() / means.mean(), rel=0.1)


def panel(scales, steps=240, seed=0):
    series, step = np.divmod(np.arange(len(scales) * steps), steps)
    value = scales[series] * (np.sin(step * np.pi / 6) + np.random.default_rng(seed).normal(0, 0.3, len(step)))
    return pl.DataFrame({"series": series, "step": step, "value": value})


@pytest.mark.parametrize("seed", range(2))
def test_the_check_prints_the_errors_of_its_held_out_rows_and_nothing_else(seed):
    """The simple answer is recomputed here from the rows of the split, in a table where one series dwarfs the rest."""
    table = panel(np.array([100] + [1] * 19)).filter((pl.col("step") // 12 + pl.col("series")) % 3 != 1)
    model = sj.Model.fit(table, ["series", "step:step"], "value", seed=seed, periods=())
    task, rows = model._contents.task, model._contents.remembered
    split = task.split(rows := rows.only(np.lexsort(task.places(rows.indices).T[::-1])))
    (series, step), errors = task.places(rows.indices).T, np.zeros(rows.size)
    for own in (series == number for number in range(20)):
        known = own & (split.part == TRAIN)
        lines = np.interp(step[own], step[known], rows.values[known])
        errors[own] = rows.values[own] - (
            lines if "lines" in model.check[0]["simple_answer"] else rows.values[known].mean()
        )
    expected = np.average(errors**2, weights=split.importance * (split.part == CELLS)) ** 0.5
    assert model.check[0]["simple"] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_likely_range_allows_for_a_large_series_that_no_hidden_gap_has_met(seed):
    table = panel(np.array([25] + [1] * 59), 120, seed)
    is_hidden = (pl.col("step") // 12 + pl.col("series")) % 4 == 1
    model = sj.Model.fit(table.filter(~is_hidden), ["series", "step:step"], "value", seed=seed)
    low, high = model.check[0]["likely"]
    assert low < rmse(model, table.filter(is_hidden)) < high < 30 * low


def test_nights_and_scattered_holes_are_no_blackouts():
    table = panel(np.ones(6), 480).filter(pl.col("step") % 24 < 15).sample(fraction=0.6, seed=0)
    assert len(sj.Model.fit(table, ["series", "step:step"], "value", periods=(24,)).check) == 2


def test_a_wild_reading_spoils_neither_the_checks_score_nor_its_simple_answer():
    table = panel(np.ones(40))
    wild = table.with_columns(value=pl.when(pl.col("step") + pl.col("series") > 0).then("value").otherwise(999999))
    clean, spoiled = (sj.Model.fit(rows, ["series", "step:step"], "value").check for rows in (table, wild))
    for expected, found in zip(clean, spoiled, strict=True):
        assert (found["model"], found["simple"]) == pytest.approx((expected["model"], expected["simple"]), rel=0.1)


@pytest.mark.parametrize(("readings", "phases"), [(12, 0), (48, 24)])
def test_seasons_drift_only_where_a_typical_phase_has_a_reading(readings, phases, tmp_path):
    table = panel(np.ones(20), 48).filter((pl.col("step") + pl.col("series")) % 48 < readings)
    model = sj.Model.fit(table, ["series", "step:step"], "value", periods=(24,))
    model.save(tmp_path / "m")
    loaded = sj.Model.load(tmp_path / "m")
    assert loaded._contents.estimator._settings.drifting == phases
    assert loaded.predict(table).equals(model.predict(table))


@pytest.mark.parametrize("is_noise_relative", [False, True])
def test_a_large_table_gets_a_whole_fit_of_logs_only_if_they_have_a_chance(is_noise_relative, monkeypatch):
    random, whole, tried = np.random.default_rng(0), [], Learned.fit
    cells = random.integers(0, (3000, 300), (280_000, 2))
    value = np.prod([random.gamma(2, size=(3000, 3))[index] for index in cells.T], 0).sum(1)
    noise = random.normal(size=len(value))
    table = {
        "a": cells[:, 0],
        "b": cells[:, 1],
        "y": value * np.exp(noise) if is_noise_relative else value + noise**2 / 9,
    }

    def noted(self, contents, given, *arguments, **keywords):
        whole.extend([contents.kind.transform] * (given.size > 200_000))
        return tried(self, contents, given, *arguments, **keywords)

    monkeypatch.setattr(Learned, "fit", noted)
    sj.Model.fit(table, ["a", "b"], "y", rank=4)
    assert whole == (["log", "none"] if is_noise_relative else ["none"])


def test_a_hasty_fit_checks_some_series_of_a_large_panel_and_learns_all():
    random, steps = np.random.default_rng(0), np.arange(500)
    panel = random.normal(size=(400, 1)) * np.sin(steps * np.pi / 12) + random.normal(0, 0.1, (400, 500))
    series, step = np.indices(panel.shape).reshape(2, -1)
    table = pl.DataFrame({"series": series, "step": step, "value": panel.ravel()}).sample(
        fraction=1, shuffle=True, seed=0
    )
    model, test = sj.Model.fit(table[20_000:], ["series", "step:step"], "value", effort=0.25), table[:20_000]
    found = model.predict(test, interval=0.9)
    assert rmse(model, test) < 0.11
    assert 0.87 < test["value"].is_between(found["low"], found["high"]).mean() < 0.93
    assert model.check[0]["model"] == pytest.approx(0.1, rel=0.15)
