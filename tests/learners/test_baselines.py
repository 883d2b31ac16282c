"""Each baseline against its equations on dense arrays, and on a planted CP tensor."""

import jax
import numpy as np
import pytest

import siita_jax as sj
from siita_jax.learners.baselines.mast import shrink_singular_values
from tests.problems import KEY, by_slice, dense_cp, relative_error, sample, subset

SHAPE, RANK, EYE = (8, 7, 5), 2, np.eye(2)
RANDOM = np.random.default_rng(0)
TENSOR, SEEN = RANDOM.random(SHAPE) + 1, RANDOM.random(SHAPE) < 0.6
ENTRIES = sj.Entries(np.argwhere(SEEN), TENSOR[SEEN])


def mttkrp(tensor, factors, n):
    others = [a for k, a in enumerate(factors) if k != n]
    return np.einsum("ijk,jr,kr->ir", np.moveaxis(tensor, n, 0), *others)


def gram(left, right, n):
    return np.prod([a.T @ b for k, (a, b) in enumerate(zip(left, right)) if k != n], axis=0)


def assert_factors(state, expected):
    for ours, theirs in zip(state.factors, expected):
        np.testing.assert_allclose(ours[: len(theirs)], theirs, atol=1e-7)


def dense_mast_step(drawn, previous, box, alpha, mu, eta, iterations):
    corner, old = tuple(map(slice, box)), [len(p) for p in previous]
    new = np.ones(box, bool)
    new[tuple(map(slice, old))] = False
    tensor, seen, first = TENSOR[corner], SEEN[corner] & new, not old[0]
    a = [np.vstack([p, d[len(p) : rows]]) for p, d, rows in zip(previous, drawn, box)]
    y = [0 * m for m in a]
    x = np.where(seen, tensor, first * np.linalg.norm(tensor[seen]) / np.prod(box))
    for _ in range(iterations):
        eta *= 1.05
        svds = [np.linalg.svd(m - dual / eta, full_matrices=False) for m, dual in zip(a, y)]
        z = [u * np.maximum(s - alpha / eta, 0) @ vt for u, s, vt in svds]
        for n in range(3):
            a0 = [m[:rows] for m, rows in zip(a, old)]
            g, b = gram(a, a, n) + (eta + first * 1e-5) * EYE, mttkrp(x * new, a, n) + eta * z[n] + y[n]
            upper = (b[: old[n]] + mu * previous[n] @ gram(previous, a0, n)) @ np.linalg.inv(
                g - (1 - mu) * gram(a0, a0, n)
            )
            a[n] = np.vstack([upper, b[old[n] :] @ np.linalg.inv(g)])
        x = np.where(seen, tensor, dense_cp(a))
        y = [dual + eta * (zn - an) for dual, zn, an in zip(y, z, a)]
    return a


def test_mast_follows_its_equations(float64, hasty):
    learner = sj.mast(RANK, alpha=0.05, forgetting=0.8, eta=0.1, iterations=12, tolerance=0)
    state = learner.init(KEY, SHAPE)
    drawn, expected = list(map(np.array, state.factors)), [np.zeros((0, RANK))] * 3
    for box in [(4, 4, 2), (6, 5, 4), SHAPE]:
        state, _ = learner.step(state, subset(ENTRIES, (ENTRIES.indices < box).all(1)))
        expected = dense_mast_step(drawn, expected, box, 0.05, 0.8, 0.1, 12)
        assert_factors(state, expected)


def test_aircp_follows_its_equations(float64, hasty):
    side = [RANDOM.random((8, 3)), None, None]
    similarities = [side[0] @ side[0].T, np.eye(7), np.eye(5)]
    learner, eta = sj.aircp(RANK, eta=0.1, iterations=12, tolerance=0), 0.1
    state = learner.init(KEY, SHAPE, side)
    a = list(map(np.array, state.factors))
    y, x = [0 * m for m in a], np.where(SEEN, TENSOR, np.linalg.norm(TENSOR[SEEN]) / TENSOR.size)
    for _ in range(12):
        eta *= 1.05
        z = [
            np.linalg.solve((eta + 1e-5) * np.eye(len(w)) + (np.diag(w.sum(1)) - w) / 3, eta * m - dual)
            for w, m, dual in zip(similarities, a, y)
        ]
        for n in range(3):
            a[n] = (mttkrp(x, a, n) + eta * z[n] + y[n]) @ np.linalg.inv(gram(a, a, n) + (8**-0.5 + eta + 1e-5) * EYE)
        x = np.where(SEEN, TENSOR, dense_cp(a))
        y = [dual + eta * (zn - an) for dual, zn, an in zip(y, z, a)]
    assert_factors(learner.step(state, ENTRIES, side)[0], a)


@pytest.mark.parametrize(
    "learner", [sj.mast(10, iterations=100, center=True), sj.aircp(10, iterations=200, center=True)]
)
def test_admm_stays_stable_in_float32_on_very_sparse_data(learner):
    random, shape = np.random.default_rng(0), (300, 300, 30)
    side = [None, np.eye(5)[random.integers(0, 5, 300)], None]
    entries = sj.Entries(random.integers(0, shape, (400, 3)), random.integers(1, 6, 400))
    steps = [subset(entries, (entries.indices // (30, 30, 3)).max(1) == t) for t in range(10)]
    state, _ = sj.run_stream(learner, learner.init(KEY, shape, side), steps, side)
    assert np.abs(learner.predict(state, random.integers(0, shape, (2000, 3)), side) - 3).max() < 5


def test_singular_values_shrink_even_when_components_have_died_away():
    random = np.random.default_rng(0)
    sizes = 10 ** random.uniform(-24, 1, (20_000, 1, 10))
    matrices = (random.normal(size=(20_000, 4, 1)) * sizes).astype(np.float32)
    matrices[0] = 0
    u, s, vt = np.linalg.svd(matrices.astype(float), full_matrices=False)
    shrunk = jax.jit(jax.vmap(shrink_singular_values, (0, None)))(matrices, 0.5)
    np.testing.assert_allclose(shrunk, u * np.maximum(s - 0.5, 0)[:, None] @ vt, atol=1e-4)


@pytest.mark.parametrize("make", [sj.mast, sj.aircp])
def test_admm_takes_the_mean_of_a_repeated_cell(float64, hasty, make):
    learner = make(RANK, eta=0.1, iterations=12, tolerance=0)
    repeated = sj.Entries(np.tile(ENTRIES.indices, (4, 1)), np.tile(ENTRIES.values, 4))
    once, four_times = (learner.step(learner.init(KEY, SHAPE), entries)[0] for entries in (ENTRIES, repeated))
    assert_factors(four_times, once.factors)


def coefficients(a, b, t, ridge):
    h = (a[:, None] * b)[SEEN[..., t]]
    return np.linalg.solve(ridge * EYE + h.T @ h, h.T @ TENSOR[..., t][SEEN[..., t]])


def test_olstec_follows_its_equations(float64, hasty):
    learner, kappa = sj.olstec(RANK, forgetting=0.8, l2=0.2), 0.2 * (1 - 0.8)
    state = learner.init(KEY, SHAPE)
    a, b, c = map(np.array, state.factors)
    grams = [np.tile(0.01 * EYE, (rows, 1, 1)) for rows in SHAPE[:2]]
    for t in range(SHAPE[2]):
        now, y, seen = coefficients(a, b, t, 0.8), TENSOR[..., t], SEEN[..., t]
        for own, other, s, values, mask in ((a, b, grams[0], y, seen), (b, a, grams[1], y.T, seen.T)):
            for i in range(len(own)):
                v = now * other[mask[i]]
                s[i] = 0.8 * s[i] + v.T @ v + kappa * EYE
                own[i] += np.linalg.solve(s[i], v.T @ (values[i, mask[i]] - v @ own[i]) - kappa * own[i])
        c[t] = coefficients(a, b, t, 0.8)
    assert_factors(sj.run_stream(learner, state, by_slice(ENTRIES))[0], (a, b, c))


def test_tecpsgd_follows_its_equations_even_given_all_slices_at_once(float64, hasty):
    learner = sj.tecpsgd(RANK, step_size=0.05, l2=0.3)
    state = learner.init(KEY, SHAPE)
    a, b, c = map(np.array, state.factors)
    for t in range(SHAPE[2]):
        now, eta = coefficients(a, b, t, 0.3), 0.05 / (1 + 0.3 * 0.05 * (t + 1))
        error = SEEN[..., t] * (TENSOR[..., t] - a * now @ b.T)
        a, b = (1 - 0.3 * eta) * a + eta * error @ b * now, (1 - 0.3 * eta) * b + eta * error.T @ a * now
        c[t] = coefficients(a, b, t, 0.3)
    assert_factors(learner.step(state, ENTRIES)[0], (a, b, c))


@pytest.mark.parametrize(
    ("learner", "cut"),
    [
        (sj.aircp(2), lambda e: [e]),
        (sj.mast(2), lambda e: [subset(e, (e.indices.max(1) // 10 == k)) for k in range(3)]),
        (sj.olstec(2, coefficient_l2=0.01), lambda e: by_slice(e) * 100),
        (sj.tecpsgd(2, step_size=0.02), lambda e: by_slice(e) * 20),
    ],
    ids=["aircp", "mast", "olstec", "tecpsgd"],
)
def test_recovers_a_planted_cp_tensor(learner, cut):
    random = np.random.default_rng(1)
    train, test = sample(dense_cp([random.normal(size=(30, 2)) for _ in range(3)]), 0.5)
    state, _ = sj.run_stream(learner, learner.init(KEY, (30, 30, 30)), cut(train))
    assert relative_error(learner.predict(state, test.indices), test.values) < 0.02


@pytest.mark.parametrize("make", [sj.mast, sj.aircp, sj.olstec, sj.tecpsgd])
def test_the_defaults_are_no_worse_than_the_mean_on_very_sparse_ratings(make):
    random, shape = np.random.default_rng(0), (200, 200, 4)
    train, test = (sj.Entries(random.integers(0, shape, (300, 3)), random.normal(4, 0.5, 300)) for _ in range(2))
    learner = make(2, **({"iterations": 30} if make in (sj.mast, sj.aircp) else {}))
    state, _ = learner.step(learner.init(KEY, shape), train)
    assert relative_error(learner.predict(state, test.indices), test.values) < 1.2 * 0.5 / 4
