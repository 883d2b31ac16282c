"""The filter: its equations against Gaussian-process regression, and what it finds in planted streams."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import siita_jax as sj
from siita_jax.learners.dynamic import algorithm, settings
from siita_jax.learners.dynamic.algorithm import Forecast, OffsetEntry, Outcome
from tests.problems import KEY, rmse

PLAIN, PAIRED = sj.dynamic_siita(4), sj.dynamic_siita(1, time_mode=2, binary=True, same_ids=True)
SHAPE = (60, 50, 40)


def stepped(learner, shape, indices, values, side=None, size=1000):
    state = learner.init(KEY, shape, side)
    for first in range(0, len(values), size):
        state, _ = learner.step(state, sj.Entries(indices[first : first + size], values[first : first + size]), side)
    return state


def test_one_ids_offsets_are_those_of_a_gaussian_process(float64):
    """Nothing is approximated for one id, if the slopes are certain."""
    random, (variances, lives), noise = np.random.default_rng(0), np.array([[0.8, 0.3], [50.0, 2.0]]), 0.2
    times, values, weights = np.cumsum(random.exponential(size=30)), random.normal(size=30), random.uniform(1, 2, 30)
    prior = algorithm.OffsetPrior(algorithm.joined(0.0, jnp.diag(variances))[None], jnp.zeros((1, 2)), jnp.ones((1, 2)))
    kept = np.exp(-np.diff(times, prepend=-np.inf)[:, None, None] / lives)
    entries = OffsetEntry(np.zeros((30, 1), int), kept, np.ones((30, 1)), np.ones((30, 1)))
    (offsets, slopes), _ = jax.lax.scan(
        lambda now, entry: algorithm.observe_offsets(prior, now, *entry),
        (jnp.zeros((1, 2, 3)), jnp.zeros((1, 2))),
        (entries, Outcome(values, weights, np.full(30, noise))),
    )
    later = algorithm.score(prior, algorithm.moved(offsets, prior.offsets, np.exp(-3 / lives)), slopes, jnp.ones(1))

    every = np.append(times, times[-1] + 3)
    kernel = np.exp(-np.abs(every[:, None] - every)[..., None] / lives) @ variances
    gains = np.linalg.solve(kernel[:-1, :-1] + np.diag(noise / weights), kernel[-1, :-1])
    np.testing.assert_allclose(later, [gains @ values, kernel[-1, -1] - gains @ kernel[-1, :-1]], rtol=1e-4)


def test_the_lanes_give_the_gradient_of_the_likelihood(float64):
    values, places = np.random.default_rng(0).normal(size=(2, 50))

    def forecast(chosen):
        return Forecast(chosen[0] * places, jnp.exp(chosen[1]) + 0 * places)

    def likelihood(chosen):
        mean, variance = forecast(chosen)
        return jax.scipy.stats.norm.logpdf(values, mean, jnp.sqrt(variance + 0.5)).sum()

    chosen = np.array([0.4, 0.3])
    lanes = jax.vmap(forecast)(chosen + 1e-6 * np.eye(3, 2, -1))
    gradient = algorithm.scoring(lanes, Outcome(values, np.ones(50), np.full((3, 1), 0.5)))[0] / 1e-6
    np.testing.assert_allclose(gradient, jax.grad(likelihood)(chosen), rtol=1e-4)


def test_it_finds_planted_interactions_and_its_intervals_hold():
    random = np.random.default_rng(0)
    indices = random.integers(0, SHAPE, (62_000, 3))
    terms = np.prod([random.normal(size=(rows, 2))[index] for rows, index in zip(SHAPE, indices.T)], 0)
    values = terms.sum(1) + random.normal(0, 0.1, len(indices))
    state, (cells, truth) = stepped(PLAIN, SHAPE, indices[:-2000], values[:-2000]), (indices[-2000:], values[-2000:])
    errors = np.abs(PLAIN.predict(state, cells) - truth)
    assert rmse(errors, 0) < 0.15
    assert 0.85 < np.mean(errors < 1.645 * PLAIN.predict_std(state, cells)) < 0.97


def test_offsets_that_wander_are_followed_nearly_as_well_as_with_the_true_settings():
    random, count = np.random.default_rng(1), 30_000
    indices, paths = random.integers(0, SHAPE, (count, 3)), np.cumsum(random.normal(0, 0.01, (count, 60)), 0)
    values = paths[np.arange(count), indices[:, 0]] + random.normal(0, 0.5, count)
    state = stepped(PLAIN, SHAPE, indices, values)
    found = PLAIN.predict(state, np.column_stack([np.arange(60), indices[:60, 1:]]))

    mean, variance = np.zeros(60), np.zeros(60)
    for row, value in zip(indices[:, 0], values):
        variance += 0.01**2
        gain = variance[row] / (variance[row] + 0.5**2)
        mean[row], variance[row] = mean[row] + gain * (value - mean[row]), (1 - gain) * variance[row]
    assert rmse(found, paths[-1]) < 1.4 * rmse(mean, paths[-1]) < 0.5 * rmse(paths.mean(0), paths[-1])


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_data_say_how_an_ids_two_roles_are_related(sign):
    """The last id comes late, and only ever has the first role."""
    random = np.random.default_rng(2)
    skill, indices = np.append(random.normal(size=99), 2.0), random.integers(0, (100, 99, 1), (12_000, 3))
    indices[:, 2], indices[:8000, 0] = np.arange(12_000) // 120, indices[:8000, 0] % 99
    values = 1.0 * (skill[indices[:, 0]] + sign * skill[indices[:, 1]] > random.logistic(size=12_000))
    state = stepped(PAIRED, (100, 100, 100), indices, values)
    assert sign * settings.correlation(state.filters.tuning.settings) > 0.5
    found = PAIRED.predict(state, [[other, 99, 99] for other in range(99)])
    assert rmse(found, scipy.special.expit(skill[:99] + sign * 2)) < 0.25  # Knowing nothing of it gives 0.35.


def test_new_ids_are_known_by_their_features_and_times_by_their_covariates():
    random, learner = np.random.default_rng(3), sj.dynamic_siita(2, time_mode=2)
    side = [random.normal(size=(80, 3)), None, random.normal(size=(101, 1))]
    indices = np.column_stack([random.integers(0, (70, 20), (5000, 2)), np.arange(5000) // 50])

    def truth(cells):
        return side[0][cells[:, 0]] @ [1, -1, 0.5] + 2 * side[2][cells[:, 2], 0]

    known = [side[0][:70], None, side[2][:100]]
    state = stepped(learner, (70, 20, 100), indices, truth(indices) + random.normal(0, 0.3, 5000), known)
    new = np.array([[row, 0, 100] for row in range(70, 80)])
    assert rmse(learner.predict(learner.grow(state, (80, 20, 101), side), new, side), truth(new)) < 0.4


def test_grad_agrees_with_finite_differences(float64, hasty):
    random = np.random.default_rng(4)
    indices, values = random.integers(0, (5, 4), (200, 2)), random.normal(size=200)

    def answer(span, first_value):
        learner = sj.dynamic_siita(1, span=span)
        stream = sj.Stream.from_labels(sj.Entries(indices, values), np.arange(200) // 100)
        stream = jax.tree.map(lambda own: own + first_value * (own == values[0]) if own.dtype == float else own, stream)
        return learner.predict(sj.run_stream(learner, learner.init(KEY, (5, 4)), stream)[0], indices[:1])[0]

    both = hasty(jax.value_and_grad(answer, (0, 1)))
    at, steps = np.array([500.0, 0.0]), np.diag([1e-2, 1e-5])
    differences = [(both(*at + step)[0] - both(*at - step)[0]) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(both(*at)[1], differences, rtol=1e-3)
    assert np.all(differences)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"time_mode": 2}, "has 2 modes"), ({"time_mode": 1, "same_ids": True}, "two modes"), ({"span": 0}, "span")],
)
def test_impossible_settings_are_refused(options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.dynamic_siita(**options).init(KEY, (5, 5))
