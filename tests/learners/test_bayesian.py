import jax
import numpy as np
import pytest
import scipy.sparse

import siita_jax as sj
from siita_jax.algebra import gaussian
from siita_jax.backend.arrays import hosted
from siita_jax.backend.entries import Window
from siita_jax.backend.kernels import Segments
from siita_jax.learners.bayesian import beliefs, evidence, products
from siita_jax.learners.bayesian.values import no_values
from siita_jax.streams.drivers import run_promptly
from tests.problems import KEY, bayesian, by_slice, dense_cp, dense_tucker, rmse, sample, subset

SHAPE = (60, 50, 20)
RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(60, 4))
SIDE = [FEATURES, None, None]
USERS = FEATURES[:, :2] + 0.3 * RANDOM.normal(size=(60, 2))
SIGNAL = 3 + USERS[:, :1, None] + dense_cp([USERS, RANDOM.normal(size=(50, 2)), 1 + 0.2 * RANDOM.normal(size=(20, 2))])
TRAIN, TEST = sample(SIGNAL + 0.5 * RANDOM.normal(size=SHAPE), 0.25)
NOTHING = subset(TRAIN, slice(0))


def fitted(train=TRAIN, first=NOTHING, side=SIDE, forgetting=1.0):
    learner = bayesian(4, forgetting=forgetting)
    stream = sj.Stream.from_steps([first, *by_slice(train)])
    state, _ = run_promptly(learner, learner.init(KEY, SHAPE, side), stream, side)
    return lambda cells, what=learner.predict: np.asarray(what(state, cells.indices, side), float)


def random_rows(count, size, random):
    mean, root = random.normal(size=(count, size)), 0.3 * random.normal(size=(count, size, size))
    covariance = root @ root.transpose(0, 2, 1)
    return beliefs.belief(jax.numpy.asarray(mean), jax.numpy.asarray(covariance.transpose(1, 2, 0))), mean, covariance


@pytest.mark.parametrize("run", [hosted, jax.jit])
def test_a_rows_posterior_matches_a_dense_computation(float64, run):
    """Linearise an entry's (φ, target) in each other row's θ by its Jacobian, and solve the normal equations."""
    random, size = np.random.default_rng(1), 4
    (own, *_), *others = (random_rows(count, size, random) for count in (1, 5, 6))
    indices, values = random.integers(0, (1, 5, 6), (20, 3)), random.normal(size=20)
    past, past_information, centre = np.diag([1.0, 2, 3, 4]) + 0.5, random.normal(size=size), random.normal(size=size)
    scale, std = no_values()._replace(scale=np.float64(100), noise=np.float64(0.7e-4)), random.random(size) + 0.5

    def posterior(believed, window, before):
        sums, _ = evidence.evidence(Segments.of(window, 1), believed, 0, scale)
        return beliefs.solved(before.plus(sums), centre[None], std, 1)[0]

    window = Window(sj.Entries(tuple(indices.T), values), 0, 20, 20, 8)
    before = beliefs.Sums(past[gaussian.triangle(size)][None], past_information[None])
    own = run(posterior)([own, others[0][0], others[1][0]], window, before)

    def design(first, second, value):
        return jax.numpy.concatenate([np.ones(1), first[1:] * second[1:], (value - first[0] - second[0])[None]])

    moments = np.zeros((size + 1, size + 1))
    for (_, j, k), value in zip(indices, values):
        at = others[0][1][j], others[1][1][k], jax.numpy.asarray(value)
        moments += np.outer(design(*at), design(*at))
        for jacobian, covariance in zip(jax.jacobian(design, (0, 1))(*at), (others[0][2][j], others[1][2][k])):
            moments += jacobian @ covariance @ jacobian.T
    covariance = np.linalg.inv(past + moments[:size, :size] / 0.7 + np.diag(std**-2))
    mean = covariance @ (past_information + moments[:size, size] / 0.7 + centre / std**2)
    np.testing.assert_allclose(own.mean[0], mean, atol=1e-9)
    np.testing.assert_allclose(own.cross[0], covariance[0], atol=1e-9)
    np.testing.assert_allclose(own.spread[0, size:], covariance[gaussian.triangle(size)][size:], atol=1e-9)


def test_a_cells_variance_matches_sampling():
    random = np.random.default_rng(2)
    rows = [random_rows(1, 3, random) for _ in range(3)]
    draws = np.stack([random.multivariate_normal(mean[0], covariance[0], 400_000) for _, mean, covariance in rows])
    values = draws[:, :, 0].sum(0) + draws[:, :, 1:].prod(0).sum(1)
    np.testing.assert_allclose(products.variance([belief for belief, *_ in rows], exact=True), values.var(), rtol=0.02)


def test_one_pass_nears_the_noise_with_honest_intervals():
    predict = fitted()
    assert rmse(predict(TEST), TEST.values) < 0.55
    inside = np.abs(predict(TEST) - TEST.values) < 1.645 * predict(TEST, bayesian(4, forgetting=1.0).predict_std)
    assert 0.87 < inside.mean() < 0.93


@pytest.mark.parametrize(("scale", "shift"), [(1000, 1e6), (1e-9, 0), (1e12, 0)])
def test_rescaling_the_values_rescales_the_predictions(scale, shift):
    rescaled = fitted(TRAIN._replace(values=scale * TRAIN.values + shift))
    np.testing.assert_allclose((rescaled(TEST) - shift) / scale, fitted()(TEST), atol=0.005)


@pytest.mark.parametrize(
    "values", [[4.0], [1.0, 9.0], [5.0] * 40, [0.0] * 40, [1e6], np.arange(20) * 1e3, 100 + np.arange(20) % 3]
)
def test_a_bad_first_step_does_no_lasting_damage(values):
    predict = fitted(first=sj.Entries(TRAIN.indices[::300][: len(values)], np.array(values, float)))
    assert rmse(predict(TEST), TEST.values) < rmse(fitted()(TEST), TEST.values) + 0.02


def test_a_few_wild_values_do_little_damage():
    wild = TRAIN._replace(values=np.where(np.arange(len(TRAIN.values)) % 1000 == 999, 5000, TRAIN.values))
    assert rmse(fitted(wild)(TEST), TEST.values) < 0.6


def test_unseen_rows_are_predicted_from_features_with_wider_intervals():
    train, cold = subset(TRAIN, TRAIN.indices[:, 0] < 48), subset(TEST, TEST.indices[:, 0] >= 48)
    useful, useless = fitted(train), fitted(train, side=[RANDOM.normal(size=(60, 4)), None, None])
    assert rmse(useful(cold), cold.values) < 0.6 * rmse(useless(cold), cold.values)
    std = bayesian(4, forgetting=1.0).predict_std
    assert useful(cold, std).mean() > 1.2 * useful(train, std).mean()
    none = fitted(train, side=[np.zeros((60, 4)), None, None])
    warm = subset(TEST, TEST.indices[:, 0] < 48)
    assert rmse(useless(warm), warm.values) < rmse(none(warm), warm.values) + 0.02  # Seeds differ by 0.01.


def test_forgetting_follows_drift():
    random = np.random.default_rng(3)
    users = USERS + np.cumsum(0.25 * random.normal(size=(20, 60, 2)), axis=0)
    train, test = sample(
        np.einsum("tur,ir->uit", users, random.normal(size=(50, 2))) + 0.2 * random.normal(size=SHAPE), 0.25
    )
    latest = subset(test, test.indices[:, 2] == 19)
    errors = [rmse(fitted(train, forgetting=f)(latest), latest.values) for f in (0.6, 1.0)]
    assert errors[0] < 0.7 * errors[1]


def test_the_next_slice_follows_the_latest():
    trend = 0.3 * np.arange(20)
    train, test = (e._replace(values=e.values + trend[e.indices[:, 2]]) for e in (TRAIN, TEST))
    future = subset(test, test.indices[:, 2] == 19)
    bias = np.mean(future.values - fitted(subset(train, train.indices[:, 2] < 19))(future))
    assert abs(bias) < 0.5 * (trend[19] - trend[:19].mean())


def test_the_decomposition_reproduces_the_predictions():
    learner = bayesian(4, forgetting=1.0)
    state, _ = learner.step(learner.init(KEY, SHAPE, SIDE), TRAIN, SIDE)
    tensor = dense_tucker(*learner.decompose(state, SIDE))
    np.testing.assert_allclose(tensor[tuple(TEST.indices.T)], learner.predict(state, TEST.indices, SIDE), atol=1e-4)


def test_wide_sparse_features_predict_unseen_rows_of_a_matrix():
    random = np.random.default_rng(4)
    tags = np.column_stack([random.integers(0, 50, 3000), random.integers(50, 10_000, (3000, 3))])
    side = [scipy.sparse.csr_array((np.ones(12_000), (np.arange(3000).repeat(4), tags.ravel())), (3000, 10_000)), None]
    indices = random.integers(0, (3000, 40), (30_000, 2))
    entries = sj.Entries(indices, random.normal(size=50)[tags[indices[:, 0], 0]] + 0.3 * random.normal(size=30_000))
    learner, cold = bayesian(2), subset(entries, indices[:, 0] >= 2700)
    steps = [subset(entries, indices[:, 0] // 300 == k) for k in range(9)]
    state, _ = run_promptly(learner, learner.init(KEY, (3000, 40), side), sj.Stream.from_steps(steps), side)
    assert rmse(learner.predict(state, cold.indices, side), cold.values) < 0.45


def assert_positive_definite(state):
    assert all(np.isfinite(leaf).all() and leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(state))
    for rows in state.rows:
        precision, _, std, _, prior_std = (np.asarray(table, float)[np.asarray(rows.noise) > 0] for table in rows[:5])
        size = std.shape[1]
        whole = precision[:, gaussian.unpacking(size)] + np.eye(size) / prior_std[:, None] ** 2
        assert (np.linalg.eigvalsh(whole) > 0).all()
        assert ((std > 0) & (std <= 1.001 * prior_std)).all()


def test_ten_thousand_steps_of_an_order_four_tensor():
    random, shape = np.random.default_rng(5), (20, 15, 3, 4)
    tensor = dense_cp([1 + 0.5 * random.normal(size=(n, 2)) for n in shape])
    indices = random.integers(0, shape, (100_000, 4))
    entries = sj.Entries(indices, tensor[tuple(indices.T)] + 0.1 * random.normal(size=100_000))
    learner = bayesian(4)
    state, _ = sj.run_stream(
        learner, learner.init(KEY, shape), sj.Stream.from_labels(entries, np.arange(100_000) // 10)
    )
    assert_positive_definite(state)
    assert rmse(learner.predict(state, indices), entries.values) < 0.25 * tensor.std()


def test_one_row_with_a_million_entries():
    random, effects = np.random.default_rng(6), np.random.default_rng(7).normal(size=200)
    indices = np.column_stack([np.zeros(10**6, int), random.integers(0, 200, 10**6)])
    learner = bayesian(4)
    state, _ = learner.step(
        learner.init(KEY, (3000, 200)), sj.Entries(indices, 5 + effects[indices[:, 1]] + random.normal(size=10**6))
    )
    assert_positive_definite(state)
    assert rmse(learner.predict(state, indices[:1000]), 5 + effects[indices[:1000, 1]]) < 0.02


def test_a_row_takes_the_bytes_that_the_manual_says():
    rows = sj.bayesian_siita().init(KEY, (100, 7)).rows[0]
    assert sum(table.nbytes for table in jax.tree.leaves(rows)) == 100 * 580


def test_less_effort_costs_some_accuracy():
    def error(effort):
        learner = sj.bayesian_siita(4, effort=effort)
        state, _ = learner.step(learner.init(KEY, SHAPE), TRAIN)
        return rmse(learner.predict(state, TEST.indices), TEST.values)

    assert error(1.0) < error(0.01) - 0.01


@pytest.fixture(scope="module")
def once():
    learner = bayesian(4, forgetting=1.0)
    return learner, learner.step(learner.init(KEY, SHAPE), subset(TRAIN, slice(None, None, 10)))[0]


def test_a_stored_row_implies_its_own_mean(once):
    def implied(rows):
        return beliefs.solved(beliefs.past_of(rows), rows.prior_mean, rows.prior_std, len(rows.mean))[0].mean

    for rows in once[1].rows:
        np.testing.assert_allclose(hosted(implied)(rows), rows.mean, atol=2e-3)


def test_a_second_pass_does_not_count_its_entries_twice(once):
    learner, first = once
    second, _ = learner.step(learner.rewind(first), subset(TRAIN, slice(None, None, 10)))
    entries = [np.sum(state.rows[0].precision[:, 0] * state.values.noise_variance) for state in (first, second)]
    assert entries == pytest.approx([1500, 1500], rel=0.1)


def test_the_noise_of_a_long_step_is_measured_all_along_it():
    random, learner = np.random.default_rng(9), sj.bayesian_siita(4, effort=0.2)
    values = random.normal(size=80_000) * np.linspace(0, 3**0.5, 80_000)
    state, _ = learner.step(learner.init(KEY, SHAPE), sj.Entries(random.integers(0, SHAPE, (80_000, 3)), values))
    assert float(learner.predict_std(state, [[0, 0, 0]])[0]) == pytest.approx(1, rel=0.1)
