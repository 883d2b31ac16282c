import numpy as np
import pytest

from siita_jax.algebra import process


def blocks_of(points, values):
    grams = np.einsum("ic,jc->cij", points, points)[:, None]
    values = (values - values.mean(0)) / values.std()
    return process.Blocks(grams, (values @ values.T / values.shape[1])[None], np.ones((1, len(points))))


def test_the_derivatives_are_those_of_the_covariance():
    random = np.random.default_rng(0)
    blocks = blocks_of(random.normal(size=(6, 2)), random.normal(size=(6, 3)))
    problem = process._Problem(
        blocks._replace(given=0.5 + np.eye(6)[None], weights=np.arange(1.0, 7)[None]), np.ones(2)
    )
    scores, direction = random.normal(size=(2, problem.design.shape[1])) / 2
    ahead, behind = (problem.covariance(problem.process(scores + step * direction)) for step in (1e-5, -1e-5))
    found = np.tensordot(problem.design @ direction, problem.derivatives(problem.process(scores)), 1)
    np.testing.assert_allclose(found, (ahead - behind) / 2e-5, rtol=1e-4, atol=1e-6)


def test_a_planted_length_is_found_and_useless_columns_fade():
    random = np.random.default_rng(0)
    points = random.normal(size=(100, 5))
    kernel = np.exp(-np.abs(points[:, :1] - points[:, 0]) / 0.5) + 0.01 * np.eye(100)
    values = np.linalg.cholesky(kernel) @ random.normal(size=(100, 30))
    found, _, odds = process.fitted(blocks_of(points, values), np.full(5, 2.0), 30)
    assert (found.scales[0] ** -0.5, found.power) == pytest.approx((0.5, 1), rel=0.3)
    assert found.relevance[0] > 20 * sum(found.relevance[1:]) and odds > 100
    assert process.fitted(blocks_of(points, random.permutation(values)), np.full(5, 2.0), 30)[2] < 0
