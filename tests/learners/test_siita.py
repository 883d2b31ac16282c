import json
from pathlib import Path

import chex
import jax
import numpy as np
import optax
import pytest
import scipy.sparse

import siita_jax as sj
from siita_jax.algebra.likelihoods import half_squared_error
from tests.problems import KEY, by_slice, dense_cp, dense_tucker, relative_error, rmse, sample, subset


@pytest.mark.parametrize("name", ["multi_aspect", "streaming"])
@pytest.mark.parametrize("scan", [False, True])
def test_matches_the_authors_code(float64, hasty, name, scan):
    run = json.loads((Path(__file__).parents[1] / "reference" / f"{name}.json").read_text())
    side = [None if a is None else np.array(a) for a in run["side"]]
    learner = sj.siita(run["rank"], optax.sgd(run["step_size"]), run["inner_steps"], run["l2_factors"], run["l2_core"])
    start = sj.Params(np.array(run["initial"]["core"]), [np.array(u) for u in run["initial"]["factors"]])
    state = learner.init(KEY, run["shape"], side)._replace(params=start)
    steps = [sj.Entries(step["indices"], step["values"]) for step in run["steps"]]
    if scan:
        state, _ = sj.run_stream(learner, state, steps, side)
    else:
        for step in steps:
            state, _ = learner.step(state, step, side)
    core, embeddings = learner.decompose(state, side)
    predictions, expected = learner.predict(state, run["test"]["indices"], side), run["expected"]
    for ours, theirs in zip(
        [core, *embeddings, predictions], [expected["core"], *expected["embeddings"], expected["test_predictions"]]
    ):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)
    assert rmse(predictions, run["test"]["values"]) == pytest.approx(expected["test_rmse"], abs=1e-9)


RECOVERING = sj.siita((3, 2, 2))


@pytest.mark.parametrize("kind", ["random", "standard_normal"])
@pytest.mark.parametrize("seed", [0, 1])
def test_recovers_a_planted_tensor_and_rows_known_only_by_features(kind, seed):
    draw = getattr(np.random.default_rng(seed), kind)
    side = [draw((40, 6)), draw((30, 5)), None]
    tensor = dense_tucker(draw((3, 2, 2)), [side[0] @ draw((6, 3)), side[1] @ draw((5, 2)), draw((10, 2))])
    train, test = sample(tensor, 0.3)
    state, _ = sj.run_batch(
        RECOVERING, RECOVERING.init(KEY, tensor.shape, side), subset(train, train.indices[:, 0] < 35), side
    )
    for cells in (test, subset(test, test.indices[:, 0] >= 35)):
        assert relative_error(RECOVERING.predict(state, cells.indices, side), cells.values) < 3e-3  # Adam's step.


def small_problem():
    random = np.random.default_rng(0)
    return sample(dense_cp([random.random((n, 2)) + 0.5 for n in (12, 10, 4)]), 0.6)


def test_nn_siita_is_non_negative_after_every_inner_step(hasty):
    def watch(updates, lowest, params):
        return updates, jax.numpy.minimum(lowest, min_of(params))

    def min_of(params):
        return jax.numpy.stack([leaf.min() for leaf in jax.tree.leaves(params)]).min()

    optimizer = optax.chain(optax.GradientTransformation(lambda _: np.float32(1), watch), optax.sgd(0.01))
    train, _ = small_problem()
    lowest = {}
    for make in (sj.nn_siita, sj.siita):
        learner = make(3, optimizer, inner_steps=20, start="uniform")
        state, _ = learner.step(learner.init(KEY, (12, 10, 4)), train._replace(values=train.values - 2))
        lowest[make] = min(state.opt_state[0], min_of(state.params))
    assert lowest[sj.nn_siita] == 0 > lowest[sj.siita]


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(optax.cosine_decay_schedule(0.1, 200)),
        optax.polyak_sgd(0.02),
        optax.lbfgs(),
        optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau()),
    ],
    ids=["params and schedule", "value", "line search", "infinite state"],
)
def test_any_optimizer_learns_and_grows(hasty, optimizer):
    train, _ = small_problem()
    learner = sj.siita(2, optimizer, inner_steps=40)
    state = learner.grow(learner.init(KEY, (6, 10, 4)), (12, 10, 4))
    state, _ = learner.step(state, train)
    assert rmse(learner.predict(state, train.indices), train.values) < 0.4 * train.values.std()


def test_a_hundred_steps_of_growth_compile_a_handful_of_times(hasty):
    traces = []

    def project(params):
        traces.append(None)
        return params

    learner, random = sj.siita(2, optax.adam(0.01), 2, project=project), np.random.default_rng(0)
    features = scipy.sparse.random_array((2000, 5), density=0.3, rng=random, format="csr")
    state, compilations = learner.init(KEY, (1, 1, 1), [None, features[:1], None]), 0
    for t in range(1, 101):
        shape, side = (30 * t, 20 * t, t), [None, features[: 20 * t], None]
        before, state = state, learner.grow(state, shape, side)
        for old, new in ((before.params, state.params), (before.opt_state[0].mu, state.opt_state[0].mu)):
            np.testing.assert_array_equal(new.factors[0][: 30 * t - 30], old.factors[0][: 30 * t - 30])
        traces.clear()
        state, _ = learner.step(state, sj.Entries(random.integers(0, shape, (50, 3)), random.random(50)), side)
        compilations += bool(traces)
    assert 1 <= compilations <= 5


def test_a_stream_is_traced_once_and_nothing_is_dense():
    chex.clear_trace_counter()
    shape = 1_000_000, 500_000, 100_000
    learner = sj.siita(2, likelihood=(chex.assert_max_traces(half_squared_error, n=4), lambda scores: scores))
    random = np.random.default_rng(0)
    steps = [sj.Entries(random.integers(0, shape, (n, 3)), np.full(n, 2.0)) for n in (1, 3000, 0, 70, 5, 900)]
    state, info = sj.run_stream(learner, learner.init(KEY, shape), steps)
    assert info.loss.shape == (6,)
    np.testing.assert_allclose(learner.predict(state, steps[1].indices).mean(), 2, atol=0.05)


@pytest.mark.parametrize("make", [sj.siita, sj.nn_siita])
def test_divergence_names_the_step_and_keeps_the_last_finite_state(hasty, make):
    steps = by_slice(small_problem()[0])
    learner = make(2, optax.sgd(1e-3))
    start = learner.init(KEY, (12, 10, 4))
    with pytest.raises(sj.DivergenceError, match=r"step 3\. Lower the step size") as caught:
        sj.run_stream(learner, start, [*steps[:2], steps[2]._replace(values=1e19 * steps[2].values), steps[3]])
    chex.assert_trees_all_close(caught.value.state, sj.run_stream(learner, start, steps[:2])[0], rtol=1e-5)


def test_the_default_step_follows_the_scale_of_values_and_features(hasty):
    train, test = small_problem()
    learner, features = sj.siita(10), np.random.default_rng(0).random((12, 4))

    def predictions(scale, units):
        side = [features * units, None, None]
        state, _ = sj.run_stream(
            learner, learner.init(KEY, (12, 10, 4), side), by_slice(train._replace(values=scale * train.values)), side
        )
        return learner.predict(state, test.indices, side) / scale

    np.testing.assert_allclose(predictions(1e9, [1e3, 1, 1e-3, 50]), predictions(1, 1), rtol=0.02)


def test_the_authors_start_is_uniform():
    core = sj.siita(10, start="uniform").init(KEY, (5, 5, 5)).params.core
    np.testing.assert_allclose(np.quantile(core, [0, 0.5, 1]), [0, 0.5, 1], atol=0.05)


@pytest.mark.parametrize("name", ["multi_aspect", "streaming"])
def test_the_loop_written_by_hand_matches_the_authors_code(float64, hasty, name):
    run = json.loads((Path(__file__).parents[1] / "reference" / f"{name}.json").read_text())
    side = [None if a is None else np.array(a) for a in run["side"]]
    params = sj.Params(np.array(run["initial"]["core"]), tuple(map(np.array, run["initial"]["factors"])))
    gradient = jax.jit(jax.grad(lambda p, entries: sj.loss(p, entries, side, run["l2_factors"], run["l2_core"])))
    for step in run["steps"]:
        entries = sj.Entries(np.array(step["indices"]), np.array(step["values"]))
        for _ in range(run["inner_steps"]):
            params = jax.tree.map(lambda p, g: p - run["step_size"] * g, params, gradient(params, entries))
    predictions = sj.predict(params, run["test"]["indices"], side)
    np.testing.assert_allclose(predictions, run["expected"]["test_predictions"], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("indices", "side", "message"),
    [
        ([[2, 0]], None, "index 2 in mode 0"),
        ([[0, 0]], [np.ones((5, 3)), None], "3 columns"),
        ([[0, 0]], [None], "each of"),
    ],
)
def test_the_loss_refuses_what_it_would_misread(indices, side, message):
    with pytest.raises(sj.InputError, match=message):
        sj.loss(sj.Params(np.ones((1, 1)), (np.ones((2, 1)), np.ones((2, 1)))), sj.Entries(indices, [1.0]), side)


def test_own_rows_are_an_identity_beside_the_features(hasty):
    train, test = small_problem()
    features, optimizer = np.random.default_rng(0).random((12, 3)), optax.sgd(2e-3)
    sides = [features, None, None], [np.hstack([features, np.eye(12)]), None, None]
    own, plain = sj.siita(2, optimizer, l2_factors=0.3, own_rows=True), sj.siita(2, optimizer, l2_factors=0.3)
    start = own.init(KEY, (12, 10, 4), sides[0])
    stacked = start.params._replace(factors=(np.vstack(start.params.factors[0]), *start.params.factors[1:]))
    (first, info), (second, _) = (
        own.step(start, train, sides[0]),
        plain.step(plain.init(KEY, (12, 10, 4), sides[1])._replace(params=stacked), train, sides[1]),
    )
    predictions = own.predict(first, test.indices, sides[0])
    np.testing.assert_allclose(predictions, plain.predict(second, test.indices, sides[1]), rtol=1e-4)
    assert float(info.loss) == pytest.approx(float(sj.loss(first.params, train, sides[0], 0.3)), rel=1e-5)

    more = [np.vstack([features, features[:1]]), None, None]
    grown = own.grow(first, (13, 10, 4), more)
    np.testing.assert_allclose(own.predict(grown, test.indices, more), predictions, rtol=1e-5)
    assert np.any(grown.params.factors[0].own[0])
    assert not np.any(grown.params.factors[0].own[12:])


def test_the_gradient_through_sparse_features_costs_their_non_zeros():
    def scratch_bytes(width):
        features = scipy.sparse.csr_array((np.ones(600), (np.arange(600) // 3, np.arange(600) % 100)), (200, width))
        params = sj.Params(np.ones((3, 3)), (np.ones((width, 3)), np.ones((5, 3))))
        entries = sj.Entries(np.random.default_rng(0).integers(0, (200, 5), (2000, 2)), np.ones(2000))
        gradient = jax.jit(jax.grad(lambda params: sj.loss(params, entries, [features, None])))
        return gradient.lower(params).compile().memory_analysis().temp_size_in_bytes

    assert scratch_bytes(10_000) < scratch_bytes(100) + 1e6
