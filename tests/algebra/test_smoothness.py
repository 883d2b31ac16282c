"""The side matrices made from features, similarities and links, against the kernels that they stand for."""

import jax
import numpy as np
import pytest
import scipy

import siita_jax as sj

POINTS = np.random.default_rng(0).normal(size=(60, 2))
DISTANCES = scipy.spatial.distance.cdist(POINTS, POINTS)
TYPICAL = np.sqrt(np.median(DISTANCES[DISTANCES > 0] ** 2))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("kernel", "expected"),
    [("gaussian", np.exp(-2 * (DISTANCES / TYPICAL) ** 2)), ("exponential", np.exp(-2 * DISTANCES / TYPICAL))],
)
def test_kernel_features_multiply_to_the_kernel(form, kernel, expected):
    side = sj.kernel_features(form(POINTS), 0.5, kernel=kernel)
    np.testing.assert_allclose(side @ side.T, expected, atol=1e-4)


def test_later_ids_leave_the_earlier_rows_as_they_were():
    np.testing.assert_allclose(sj.kernel_features(POINTS, known=40)[:40], sj.kernel_features(POINTS[:40]), atol=1e-9)
    similarities = np.exp(-DISTANCES)
    earlier = sj.similarity_features(similarities[:40, :40])
    np.testing.assert_allclose(sj.similarity_features(similarities, known=40)[:40], earlier, atol=1e-9)
    np.testing.assert_allclose(earlier @ earlier.T, similarities[:40, :40], atol=1e-6)


def test_many_ids_get_few_columns():
    points = np.random.default_rng(1).normal(size=(5000, 2))
    side = sj.kernel_features(points)
    assert side.shape[1] <= 96
    assert np.median((side**2).sum(1)) == pytest.approx(1, abs=0.01)


def test_graph_features_are_a_lazy_walk():
    path = scipy.sparse.coo_array(([1, 1], ([0, 1], [1, 2])), (4, 4))
    walk = np.array([[3, 3, 0, 0], [2, 2, 2, 0], [0, 3, 3, 0], [0, 0, 0, 6]]) / 6
    np.testing.assert_allclose(sj.graph_features(path).toarray(), walk)
    np.testing.assert_allclose(sj.graph_features(path, hops=2).toarray(), walk @ walk)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.kernel_features([1.0, 2.0]), "a row for each id"),
        (lambda: sj.kernel_features([[np.nan]]), "not finite"),
        (lambda: sj.kernel_features(POINTS, kernel="cubic"), "gaussian"),
        (lambda: sj.kernel_features(POINTS, known=61), "from 1 to the 60"),
        (lambda: sj.similarity_features(POINTS), "a row and a column"),
        (lambda: sj.graph_features(-np.ones((2, 2))), "not be negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


@pytest.mark.parametrize("learner", [sj.siita(4, relative_step=0.02), sj.bayesian_siita(time_mode=None)])
def test_a_learner_predicts_rows_that_it_never_saw(learner, hasty):
    tensor = 1 + np.sin(2 * POINTS[:, :1]) * np.linspace(-1, 2, 12)
    cells, side = np.argwhere(np.ones(tensor.shape)), [sj.kernel_features(POINTS, 0.4), None]
    old, new = cells[cells[:, 0] < 50], cells[cells[:, 0] >= 50]
    state = learner.init(jax.random.key(0), tensor.shape, side)
    state, _ = sj.run_stream(learner, state, [sj.Entries(old, tensor[*old.T])] * 20, side)
    assert np.std(learner.predict(state, new, side) - tensor[*new.T]) < 0.5 * tensor[*new.T].std()
