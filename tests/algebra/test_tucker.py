import jax
import numpy as np
import pytest
import scipy.sparse

import siita_jax as sj
from siita_jax.algebra.likelihoods import half_squared_error
from siita_jax.backend.compilation import compiled
from siita_jax.backend.entries import Entries, Window
from siita_jax.backend.loops import branch, repeat
from siita_jax.learners.gradient.objective import Scoring, window_loss
from siita_jax.learners.layout import checked_side, new_layout
from siita_jax.learners.siita.algorithm import ridge
from siita_jax.learners.siita.learner import STAGES
from tests.problems import dense_tucker


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("compile_", [jax.jit, compiled])
def test_gradient_matches_the_papers_formulas(float64, order, compile_):
    random = np.random.default_rng(order)
    shape, ranks = (7, 6, 5, 4)[:order], (3, 2, 4, 2)[:order]
    side = [random.random((7, 4)), scipy.sparse.random_array((6, 9), density=0.4, rng=random), None, None][:order]
    matrices = [side[0], side[1].toarray(), np.eye(5), np.eye(4)][:order]
    core, factors = (
        random.normal(size=ranks),
        tuple(random.normal(size=(a.shape[1], r)) for a, r in zip(matrices, ranks)),
    )
    l2 = sj.Params(0.3, 0.1 * np.arange(1, order + 1))
    tensor, seen = random.normal(size=shape), random.random(shape) < 0.7

    embeddings = [a @ u for a, u in zip(matrices, factors)]
    residual = seen * (tensor - dense_tucker(core, embeddings))
    for_core = -dense_tucker(residual, [e.T for e in embeddings]) + 2 * l2.core * core

    # The window starts inside the arrays and ends inside a chunk.
    junk = np.ones((3, order), int)
    entries = Entries(np.vstack([junk, np.argwhere(seen), junk]), np.r_[[9e9] * 3, tensor[seen], [9e9] * 3])
    window = Window(entries, 3, 3 + seen.sum(), longest=1024, chunk=16)

    def loss(window, side, l2, params):
        return window_loss(Scoring(*STAGES, half_squared_error), window, side, params) + ridge(params, *l2[::-1])

    value, gradient = compile_(jax.value_and_grad(loss, 3))(
        window, checked_side(side, new_layout(shape, side)), l2, sj.Params(core, factors)
    )
    penalty = l2.core * (core**2).sum() + sum(w * (u**2).sum() for w, u in zip(l2.factors, factors))
    np.testing.assert_allclose(value, 0.5 * (residual**2).sum() + penalty)
    np.testing.assert_allclose(gradient.core, for_core, atol=1e-9)
    for n in range(order):
        others = dense_tucker(core, [np.eye(ranks[n]) if k == n else e for k, e in enumerate(embeddings)])
        expected = -matrices[n].T @ unfold(residual, n) @ unfold(others, n).T + 2 * l2.factors[n] * factors[n]
        np.testing.assert_allclose(gradient.factors[n], expected, atol=1e-9)


def test_a_loop_of_traced_length_has_derivatives():
    def power(x, n):
        return repeat(n, 8, lambda _, y: y * x, 1.0)

    assert jax.jit(jax.grad(power))(2.0, 3) == 12
    assert jax.jit(jax.grad(jax.grad(power)))(2.0, 3) == 12
    np.testing.assert_array_equal(jax.vmap(power, (None, 0))(2.0, np.arange(3)), [1, 2, 4])


def test_jax_still_needs_our_help_with_such_loops():
    """When either of these fails, `repeat` can be simpler."""
    with pytest.raises(ValueError, match="Reverse-mode differentiation does not work"):
        jax.jit(jax.grad(lambda x, n: jax.lax.fori_loop(0, n, lambda _, y: y * x, 1.0)))(2.0, 3)
    assert jax.jit(lambda n: jax.closure_convert(lambda x: x * n, 1.0)[1])(3) == []


def test_a_branch_that_no_trial_of_a_batch_wants_is_skipped():
    calls = []

    def doubled(x):
        return branch(x > 0, lambda: jax.debug.callback(lambda: calls.append(None)) or 2 * x, x)

    assert (jax.vmap(doubled)(np.float32([-1, -2])).tolist(), calls) == ([-1, -2], [])
    assert jax.vmap(doubled)(np.float32([-1, 2])).tolist() == [-1, 4]
    assert jax.grad(doubled)(3.0) == 2
