"""Thin tensors whose modes all matter alike, which only the search by point estimates finds."""

import jax
import numpy as np
import polars as pl
import pytest

import siita_jax as sj
from experiments.benchmarks.tasks import thin
from siita_jax.algebra import alternating
from siita_jax.backend.arrays import hosted
from siita_jax.learners.bayesian import starts
from siita_jax.learners.observations import Observations
from tests.problems import rmse


def planted(shape, rank, count, seed=0, offsets=0):
    random = np.random.default_rng(seed)
    cells, modes = random.integers(0, shape, (count + 3000, len(shape))), list("abcd"[: len(shape)])
    rows = [random.normal(size=(size, rank + 1))[index] for size, index in zip(shape, cells.T)]
    values = np.prod(rows, 0)[:, 1:].sum(1) + offsets * np.sum(rows, 0)[:, 0] + random.normal(0, 0.1, len(cells))
    table = pl.DataFrame({**dict(zip(modes, cells.T)), "value": values})
    return table[:count], table[count:], modes


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("shape", "rank", "count", "offsets"),
    [((600, 400, 100), 8, 120_000, 0), ((100, 80, 50, 30), 5, 80_000, 0), ((400, 300, 100), 4, 80_000, 1)],
)
def test_a_large_thin_tensor_is_recovered_with_honest_intervals(shape, rank, count, offsets, seed):
    train, test, modes = planted(shape, rank, count, seed, offsets)
    model = sj.Model.fit(train, modes, "value", seed=seed)
    found = model.predict(test, interval=0.9)
    assert rmse(found["prediction"], test["value"]) < 0.115
    assert 0.86 < test["value"].is_between(found["low"], found["high"]).mean() < 0.94
    assert "rank=12" in model.describe()


def test_a_model_from_such_a_start_is_saved_and_goes_on_learning(tmp_path):
    train, test, modes = planted((300, 200, 100), 4, 70_000)
    is_late = pl.col("a") >= 290
    sj.Model.fit(train.filter(~is_late), modes, "value").save(tmp_path / "model.siita")
    model = sj.Model.load(tmp_path / "model.siita")
    model.update(train.filter(is_late))
    assert rmse(model.predict(test)["prediction"], test["value"]) < 0.115


@pytest.mark.parametrize("seed", range(8))
def test_the_best_of_many_tries_on_a_few_rows_is_not_taken_for_a_pattern(seed):
    random, shape = np.random.default_rng(seed), (14, 14, 14)
    rows = Observations.at(random.integers(0, shape, (560, 3)))._replace(values=random.standard_t(3, 560))
    assert starts.best_start(rows.only(slice(500)), rows.only(slice(500, None)), shape, 12, 1, seed, np.inf) is None


def test_the_search_soon_gives_up_on_noise(monkeypatch):
    train, test, modes = planted((2000, 1500, 100), 0, 100_000)
    turns, solved = [], alternating.solved
    monkeypatch.setattr(alternating, "solved", lambda *arguments: turns.append(1) or solved(*arguments))
    model = sj.Model.fit(train, modes, "value")
    assert 0 < len(turns) / len(modes) <= 16
    assert rmse(model.predict(test)["prediction"], test["value"]) < 1.01 * test["value"].std()


def test_the_search_soon_gives_up_where_the_offsets_stay_ahead(monkeypatch):
    train, _, _ = planted((2000, 1500, 100), 8, 400_000, offsets=1)
    rows = Observations.at(train[:, :3].to_numpy())._replace(values=train["value"].to_numpy())
    turns, solved = [], alternating.solved
    monkeypatch.setattr(alternating, "solved", lambda *arguments: turns.append(1) or solved(*arguments))
    assert (
        starts.best_start(rows.only(slice(5000, None)), rows.only(slice(5000)), (2000, 1500, 100), 12, 1, 0, 1) is None
    )
    assert len(turns) == 4 * 3


def test_the_posterior_about_a_start_is_the_one_that_sweeps_reach():
    train, test, _ = planted(shape := (60, 50, 40), 3, 60_000)
    rows, held = (Observations.at(t[:, :3].to_numpy())._replace(values=t["value"].to_numpy()) for t in (train, test))
    start, learner = starts.best_start(rows, held, shape, 3, 1, 0, np.inf), sj.bayesian_siita(3, time_mode=None)
    state = sj.start_at(learner.init(jax.random.key(0), shape), rows.entries, *start)
    swept, _ = learner.step(hosted(learner.rewind)(state), rows.entries)
    assert rmse(learner.predict(state, held.indices), learner.predict(swept, held.indices)) < 0.01
    np.testing.assert_allclose(*(learner.predict_std(own, held.indices) for own in (state, swept)), rtol=0.05)
    np.testing.assert_allclose(*(sj.cp_factors(own).factor_stds[1] for own in (state, swept)), rtol=0.15)


@pytest.mark.parametrize("seed", range(8))
def test_a_tensor_that_is_too_thin_to_find_is_answered_no_worse_than_by_the_mean(seed):
    task = thin((30, 30, 30), 4, 0.02, seed, 3000)
    found, truth = sj.Model.fit(task.train, task.modes, "value").predict(task.test)["prediction"], task.test["value"]
    assert rmse(found, truth) < 1.02 * rmse(np.full(len(truth), task.train["value"].mean()), truth)


def test_a_callers_own_factors_lead_to_a_tensor_that_the_random_start_misses():
    random, shape = np.random.default_rng(0), (30, 30, 30)
    factors, cells = [random.normal(size=(30, 4)) for _ in shape], random.integers(0, shape, (2000, 3))
    values = np.prod([own[index] for own, index in zip(factors, cells.T)], 0).sum(1) + random.normal(0, 0.1, 2000)
    learner, entries = sj.bayesian_siita(4, time_mode=None), sj.Entries(cells[:1200], values[:1200])
    blank, rough = learner.init(jax.random.key(0), shape), [own + random.normal(0, 0.1, own.shape) for own in factors]
    errors = [
        rmse(learner.predict(learner.step(start, entries)[0], cells[1200:]), values[1200:])
        for start in (blank, learner.rewind(sj.start_at(blank, entries, rough)))
    ]
    assert errors[1] < 0.2 < 1 < errors[0]
    with pytest.raises(sj.InputError, match=r"shapes \[\(30, 4\)"):
        sj.start_at(blank, entries, [own[:, :3] for own in factors])


@pytest.mark.parametrize("count", [2**15, 2**17])
def test_one_more_entry_changes_a_fit_little(count):
    shape = (rows := round(count**0.5), rows, 12)
    train, test, modes = planted(shape, 2, count + 1, offsets=1)
    train = train.with_columns(pl.col("value") + np.random.default_rng(1).normal(size=count + 1))
    states = [
        (learner := sj.bayesian_siita(3)).step(
            learner.init(jax.random.key(0), shape), sj.Entries(rows[modes].to_numpy(), rows["value"].to_numpy())
        )[0]
        for rows in (train[:count], train)
    ]
    assert rmse(*(learner.predict(state, test[modes].to_numpy()) for state in states)) < 0.05


def test_the_rank_grows_alike_on_a_machine_with_little_memory(monkeypatch):
    train, _, modes = planted((200, 150), 20, 25_000)
    monkeypatch.setattr("siita_jax.limits.usable_memory", lambda: 2e7)  # Enough to start at rank 12.
    assert "rank=24" in sj.Model.fit(train, modes, "value").describe()
