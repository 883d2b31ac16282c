"""Thin steps, and a bounded memory around any learner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import siita_jax as sj

SHAPE = (60, 50, 40)


def planted(count, shape=SHAPE, rank=2, seed=0):
    random = np.random.default_rng(seed)
    indices = random.integers(0, shape, (count, len(shape)))
    terms = np.prod([random.normal(size=(rows, rank))[index] for rows, index in zip(shape, indices.T)], 0)
    return indices, terms.sum(1) + random.normal(0, 0.1, count)


def error_after(learner, count, step, shape=SHAPE, side=None):
    indices, values = planted(count + 2000, shape)
    stream = sj.Stream.from_labels(sj.Entries(indices[:count], values[:count]), np.arange(count) // step)
    state, _ = sj.run_stream(learner, learner.init(jax.random.key(0), shape, side), stream, side)
    return np.sqrt(np.mean((learner.predict(state, indices[count:], side) - values[count:]) ** 2))


def test_a_replay_finds_the_interactions_in_a_stream_that_is_too_short_for_one_pass():
    learner = sj.bayesian_siita(6, time_mode=None)
    once, again = (error_after(own, 12_000, 128, (300, 200)) for own in (learner, sj.with_replay(learner, 12_000)))
    assert again < min(0.125, 0.9 * once)


def test_a_model_with_a_small_memory_finds_them_by_its_filter():
    indices, values = planted(42_000, (400, 300), rank=4)
    table = {"a": indices[:, 0], "b": indices[:, 1], "value": values}
    parts = [{name: own[n : n + 1000] for name, own in table.items()} for n in range(0, 42_000, 1000)]
    model = sj.Model.fit(parts[0], ["a", "b"], "value", memory=1400)
    for part in parts[1:]:
        model.update(part)
    assert max(record["model"] for record in model.track[-5:]) < 0.3  # The mean gives 2.


def test_a_replay_helps_siita():
    learner = sj.siita(2)
    once, again = (error_after(own, 3000, 100, (30, 20)) for own in (learner, sj.with_replay(learner, 1000)))
    assert again < 0.9 * once


@pytest.mark.parametrize("capacity", [1, 7, 40, 1000])
def test_every_entry_counts_exactly_once_under_scan_jit_and_vmap(capacity, hasty):
    """The mean is the one answer that shows an entry lost, or counted twice."""
    learner, random = sj.with_replay(sj.running_mean(), capacity), np.random.default_rng(capacity)
    values, weights = random.normal(size=(3, 20, 6)), random.integers(0, 3, (20, 6)).astype(np.float32)

    def mean_of(values):
        def step(state, own):
            return learner.step(state, sj.Entries(jnp.zeros((6, 2), int), *own))[0], None

        state, _ = jax.lax.scan(step, learner.init(jax.random.key(0), (1, 1)), (values, weights))
        return learner.predict(state, jnp.zeros((1, 2), int))[0]

    expected = (values * weights).sum((1, 2)) / weights.sum()
    np.testing.assert_allclose(hasty(jax.vmap(mean_of))(values), expected, atol=1e-5)


def test_a_replay_grows_with_its_learner_and_keeps_its_size():
    learner = sj.with_replay(sj.bayesian_siita(2, time_mode=None), 100)
    state, sizes = learner.grow(learner.init(jax.random.key(0), (3, 3)), (30, 20)), set()
    indices, values = planted(3000, (30, 20))
    for rows in np.arange(2800).reshape(-1, 70):
        state, _ = learner.step(state, sj.Entries(indices[rows], values[rows]))
        sizes.add(sum(np.size(leaf) for leaf in jax.tree.leaves(state)))
    assert len(sizes) == 1
    assert np.std(learner.predict(state, indices[2800:]) - values[2800:]) < 0.3 * values.std()


@pytest.mark.parametrize("capacity", [0, -1, 2.5, 2**40])
def test_a_capacity_must_be_a_count(capacity):
    with pytest.raises(sj.InputError, match="`capacity`"):
        sj.with_replay(sj.running_mean(), capacity)


def test_a_learner_of_three_plain_functions_can_be_replayed():
    def step(state, entries, side=None):
        sums = jnp.stack([entries.weights @ entries.values, entries.weights.sum()])
        return state + sums, sj.Info(jnp.zeros(()), jnp.zeros((), bool))

    own = sj.Learner(
        lambda key, shape, side=None: jnp.zeros(2), step, lambda state, indices, side=None: state[:1] / state[1]
    )
    learner, entries = sj.with_replay(own, 10), sj.Entries(np.zeros((60, 2), int), np.arange(60.0))
    stream = sj.Stream.from_labels(entries, np.arange(60) // 4)
    state, _ = sj.run_stream(learner, learner.init(jax.random.key(0), (1, 1)), stream)
    np.testing.assert_allclose(learner.predict(state, [[0, 0]]), [29.5], rtol=1e-6)
