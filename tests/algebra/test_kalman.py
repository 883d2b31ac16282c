"""The smoothers against dense Gaussian algebra."""

import jax
import numpy as np
import pytest
import scipy.linalg

from siita_jax.algebra import kalman, keyed
from siita_jax.algebra.gaussian import triangle
from siita_jax.backend.scans import Lanes

STEPS = np.array([0, 1, 2, 5, 6, 20, 21, 23])


def correlation(rate, steps=STEPS):
    return np.exp(-rate * np.abs(steps[:, None] - steps))


def test_the_vector_smoother_matches_a_dense_posterior(float64):
    random, rates, powers, n = np.random.default_rng(0), np.array([0.05, 0.4, 2]), np.array([2, 1, 0.3]), len(STEPS)
    loadings = random.normal(size=(n, 2, 3)) * (np.arange(n) != 3)[:, None, None]
    precision, information = loadings.transpose(0, 2, 1) @ loadings, loadings.sum(1)
    prior = sum(np.kron(p * correlation(r), np.diag(np.arange(3) == k)) for k, (r, p) in enumerate(zip(rates, powers)))
    covariance = np.linalg.inv(np.linalg.inv(prior) + scipy.linalg.block_diag(*precision))
    mean, blocks = (
        (covariance @ information.ravel()).reshape(n, 3),
        covariance.reshape(n, 3, n, 3).transpose(0, 2, 1, 3),
    )

    decay = np.exp(-rates * np.diff(STEPS, prepend=-np.inf)[:, None])
    links = kalman.Links(decay, 0 * decay, powers * (1 - decay**2))
    found = jax.jit(kalman.smooth_vectors)(np.int32(0), np.int32(n), links, precision[:, *triangle(3)], information)
    np.testing.assert_allclose(found[0], mean, atol=1e-10)
    np.testing.assert_allclose(found[1], blocks[range(n), range(n)][:, *triangle(3)], atol=1e-10)
    lagged = np.diagonal(blocks[range(1, n), range(n - 1)], axis1=1, axis2=2) + mean[1:] * mean[:-1]
    np.testing.assert_allclose(found[2][1:], lagged, atol=1e-10)


@pytest.mark.parametrize("lanes", [1, 2, 5])
def test_the_scalar_smoother_leaves_each_reading_out_as_dense_algebra_does(float64, lanes):
    random, rates = np.random.default_rng(1), [0.1, 1.0, 0.02]
    prior = scipy.linalg.block_diag(*map(correlation, rates))
    precision, value = random.uniform(0.5, 4, len(prior)), random.normal(size=len(prior))
    inverse = np.linalg.inv(prior + np.diag(1 / precision))
    decay = np.concatenate([np.exp(-rate * np.diff(STEPS, prepend=-np.inf)) for rate in rates])

    @jax.jit
    def others(decay, precision, value):
        walks = Lanes.of(decay == 0, np.int32(len(decay)), lanes)
        return kalman.leave_each_out(walks, kalman.Links(decay, 0 * decay, 1 - decay**2), precision, value)

    mean, variance = others(decay, precision, value)
    np.testing.assert_allclose(mean, value - inverse @ value / np.diag(inverse), atol=1e-10)
    np.testing.assert_allclose(variance, 1 / np.diag(inverse) - 1 / precision, atol=1e-10)


def test_a_bridge_is_the_conditional_of_a_point_between_two():
    joint = correlation(0.3, np.array([0, 7, 2]))
    shares = np.linalg.solve(joint[:2, :2], joint[2, :2])
    np.testing.assert_allclose(kalman.bridge(*joint[2, :2]), [*shares, 1 - shares @ joint[2, :2]], rtol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_merging_keyed_tables_is_a_stable_sort(seed):
    random = np.random.default_rng(seed)
    old, new = (np.array(sorted(random.integers(-3, 3, (n, 2)).tolist()), np.int32) for n in (20, 9))
    table = keyed.resized(keyed.Keyed(old, np.arange(20), np.int32(20)), 32)
    merged = jax.jit(keyed.merged)(table, keyed.Keyed(new, np.arange(20, 29), np.int32(9)), np.ones(9, bool))
    both = np.vstack([old, new])
    np.testing.assert_array_equal(merged.rows[: merged.count], np.lexsort(both.T[::-1]))
    np.testing.assert_array_equal(keyed.find(table, new)[1], [key in old.tolist() for key in new.tolist()])
