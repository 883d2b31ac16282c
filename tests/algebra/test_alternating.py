import numpy as np
import pytest
import scipy

from siita_jax.algebra import alternating
from siita_jax.backend import keys
from siita_jax.tasks.blend import least
from tests.problems import dense_cp


def uneven(shape, count, seed):
    """Distinct cells, of which the first rows have far more. The last row of each mode has none."""
    random = np.random.default_rng(seed)
    cells = np.unique((random.random((count, len(shape))) ** 3 * (np.array(shape) - 1)).astype(np.int32), axis=0)
    return random.permutation(cells), random.normal(size=len(cells)).astype(np.float32), random


@pytest.mark.parametrize("shape", [(300, 40, 7), (9, 8, 7, 6)])
def test_each_row_is_its_own_ridge_regression(shape):
    cells, values, random = uneven(shape, 30_000, 0)
    factors = [random.normal(size=(rows, 3)).astype(np.float32) for rows in shape]
    for mode, rows in enumerate(shape):
        design = np.prod([factor[cells[:, n]] for n, factor in enumerate(factors) if n != mode], 0, float)
        masks = [cells[:, mode] == row for row in range(rows)]
        expected = [np.linalg.solve(design[m].T @ design[m] + 2 * np.eye(3), values[m] @ design[m]) for m in masks]
        blocks = alternating.blocks_of(cells, values, shape, mode)
        np.testing.assert_allclose(alternating.solved(blocks, factors, mode, 2.0), expected, atol=1e-3)
        grams = [(design[m].T @ design[m])[np.triu_indices(3)] for m in masks]
        np.testing.assert_allclose(alternating.grams(blocks, factors, mode), grams, rtol=1e-3, atol=0.01)


@pytest.mark.parametrize("mode", range(3))
def test_the_spectrum_is_that_of_the_dense_unfolding(mode):
    cells, values, random = uneven(shape := (12, 20, 9), 700, 1)
    dense = np.zeros(shape)
    dense[tuple(cells.T)] = values = np.sign(values)
    unfolded = np.moveaxis(dense, mode, 0).reshape(shape[mode], -1)
    gram = (gram := unfolded @ unfolded.T) - np.diag(np.diag(gram))
    start = random.normal(size=(shape[mode], 4)).astype(np.float32)
    found, vectors = alternating.Unfolding.of(cells, shape[mode], mode).spectrum(values, start)
    np.testing.assert_allclose(vectors * found @ vectors.T, gram, atol=1e-3)


def test_components_that_share_a_job_become_one():
    random = np.random.default_rng(0)
    first, *rest = (random.normal(size=(rows, 2)) for rows in (30, 20, 10))
    split = [np.hstack([first / 2 + (part := random.normal(size=(30, 2)) / 4), first / 2 - part])]
    found = alternating.condensed([*split, *(np.hstack([factor, factor]) for factor in rest)])
    assert (np.prod([factor.std(0) for factor in found], 0) > 1e-3).sum() == 2
    np.testing.assert_allclose(dense_cp(found), dense_cp([first, *rest]), atol=0.05)


@pytest.mark.parametrize("span", [5, 2**28, 2**31 - 1])
def test_keys_are_ordered_and_grouped_as_numpy_would(span):
    table = np.random.default_rng(0).choice(np.random.default_rng(1).integers(-span, span, 9), (500, 2))
    assert keys.in_order(table).tolist() == np.lexsort(table.T[::-1]).tolist()
    assert keys.groups(table).tolist() == np.unique(table, axis=0, return_inverse=True)[1].tolist()


@pytest.mark.parametrize("seed", range(20))
def test_the_best_weights_are_those_of_scipy(seed):
    random = np.random.default_rng(seed)
    errors = random.normal(size=(40, count := 1 + seed % 9)) + random.normal(size=(40, 1)) * random.uniform(0, 4, count)
    expected = scipy.optimize.nnls(np.vstack([errors, np.ones(count)]), np.eye(41)[-1])[0]
    np.testing.assert_allclose(least(errors.T @ errors), expected / expected.sum(), atol=1e-8)
