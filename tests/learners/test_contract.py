"""What every learner must do."""

import dataclasses

import chex
import jax
import numpy as np
import pytest
import scipy.sparse

import siita_jax as sj
from tests.problems import KEY, by_slice, dense_cp, rmse, sample

SHAPE = (14, 12, 4)
RANDOM = np.random.default_rng(0)
SIDE = [None, scipy.sparse.csr_array(RANDOM.random((12, 5)).round(1)), None]
TRAIN, TEST = sample(dense_cp([RANDOM.random((n, 2)) + 1 for n in SHAPE]), 0.7)
STEPS = [step._replace(weights=np.ones(len(step.values))) for step in by_slice(TRAIN)]
LEARNERS = {
    "siita": sj.siita(2),
    "nn_siita": sj.nn_siita(2, own_rows=True),
    "bayesian": sj.bayesian_siita(3),
    "dynamic": sj.dynamic_siita(2, time_mode=2),
    "temporal": sj.temporal_siita(rank=2),
    "logistic": sj.logistic_siita(2, passes=3),
    "implicit": sj.implicit_siita(2, absence=6.0, penalty=0.5, passes=2),
    "mast": sj.mast(2, iterations=30, center=False),
    "aircp": sj.aircp(2, iterations=30, center=False),
    "olstec": sj.olstec(2, center=False),
    "tecpsgd": sj.tecpsgd(2, step_size=0.01, l2=1.0),
    "mean": sj.running_mean(),
}


@pytest.fixture(scope="module", params=LEARNERS)
def learner(request):
    return LEARNERS[request.param]


@pytest.fixture(scope="module")
def steps(learner):
    """Logistic gets values below 1, as shares of ones. Implicit's zeros weigh much, so its strengths clearly count."""
    return [step._replace(values=step.values / 50) if learner is LEARNERS["logistic"] else step for step in STEPS]


@pytest.fixture(scope="module")
def start(learner):
    return learner.init(KEY, SHAPE, SIDE)


@pytest.fixture(scope="module")
def trained(learner, start, steps):
    for step in steps:
        start, _ = learner.step(start, step, SIDE)
    return start


def test_learning_lowers_the_error(learner, start, trained, steps):
    truth = 1 if learner is LEARNERS["implicit"] else steps[-1].values
    before, after = (rmse(learner.predict(s, steps[-1].indices, SIDE), truth) for s in (start, trained))
    assert after < 0.8 * before
    chex.assert_trees_all_equal_shapes_and_dtypes(start, trained)


def test_implicit_feedback_ranks_unseen_cells_of_a_users_own_group_first():
    is_own = np.arange(40)[:, None] % 2 == np.arange(30) % 2
    has_happened = is_own & (np.random.default_rng(0).random(is_own.shape) < 0.5)
    learner, cells = sj.implicit_siita(2, penalty=0.5), np.argwhere(has_happened)
    state = learner.step(learner.init(KEY, is_own.shape), sj.Entries(cells, np.ones(len(cells))))[0]
    own, other = (learner.predict(state, np.argwhere(mask)) for mask in (is_own & ~has_happened, ~is_own))
    assert own.min() > 0.3 > 0.1 > other.max()


def test_scan_jit_and_vmap_agree_with_stepping(learner, start, trained, steps, hasty):
    stream = sj.Stream.from_steps(steps)

    def predictions(state, scale):
        scaled = dataclasses.replace(stream, entries=stream.entries._replace(values=scale * stream.entries.values))
        return learner.predict(sj.run_stream(learner, state, scaled, SIDE)[0], TEST.indices, SIDE)

    same, doubled = hasty(jax.vmap(predictions, (None, 0)))(start, np.array([1.0, 2.0]))
    np.testing.assert_allclose(same, learner.predict(trained, TEST.indices, SIDE), rtol=0.01, atol=0.01)
    assert doubled.mean() > 1.1 * same.mean()


def test_padding_changes_nothing(learner, start, steps):
    indices, values, _ = steps[0]
    places = np.arange(0, len(values), 3)
    padded = sj.Entries(
        np.insert(indices, places, np.subtract(SHAPE, 1), 0),
        np.insert(values, places, 1e6),
        np.insert(np.ones(len(values)), places, 0),
    )
    states = [learner.step(start, e, SIDE)[0] for e in (padded, sj.Entries(indices, values, np.ones(len(values))))]
    np.testing.assert_allclose(*(learner.predict(s, TEST.indices, SIDE) for s in states), rtol=0.01, atol=0.01)


def test_an_empty_step_changes_nothing(learner, trained):
    chex.assert_trees_all_equal(learner.step(trained, sj.Entries([], [], []), SIDE)[0], trained)
    assert learner.predict(trained, np.zeros((0, 3), int), SIDE).shape == (0,)


def test_zero_is_an_observation(learner, start, steps):
    indices, values, weights = steps[0]
    with_zeros = sj.Entries(indices, np.where(np.arange(len(values)) % 2, values, 0), weights)
    predictions = [learner.predict(learner.step(start, e, SIDE)[0], indices, SIDE) for e in (with_zeros, steps[0])]
    assert predictions[0].mean() < 0.75 * predictions[1].mean()


def test_growth_keeps_what_was_learned(learner, trained):
    side = [None, scipy.sparse.vstack([SIDE[1], SIDE[1][:3]]), None]
    grown = learner.grow(trained, (20, 15, 4), side)
    np.testing.assert_allclose(
        learner.predict(grown, TEST.indices, side), learner.predict(trained, TEST.indices, SIDE), atol=1e-4
    )
    assert np.isfinite(learner.predict(grown, [[19, 14, 3]], side)).all()
    with pytest.raises(sj.InputError, match="out of range"):
        learner.predict(grown, [[20, 0, 0]], side)
    with pytest.raises(sj.InputError, match="shrink"):
        learner.grow(grown, SHAPE, SIDE)


def test_overflow_is_a_divergence(learner, trained):
    with pytest.raises(sj.DivergenceError, match="step 5") as caught:
        column = "weights" if learner is LEARNERS["implicit"] else "values"  # It takes the values' logs.
        learner.step(trained, STEPS[0]._replace(**{column: 1e36 * STEPS[0].values}), SIDE)
    chex.assert_trees_all_equal(caught.value.state, trained)


@pytest.mark.parametrize(
    ("entries", "side", "message"),
    [
        (([[0, 12, 0]], [1.0]), SIDE, "index 12 in mode 1"),
        (([[0, 0, 0], [-1, 0, 0]], [1.0, 1.0]), SIDE, "Entry 1 has index -1"),
        (([[2**32, 0, 0]], [1.0]), SIDE, "out of range"),
        (([[0.5, 0, 0]], [1.0]), SIDE, "integers"),
        (([[0, 0]], [1.0]), SIDE, r"\(entries, 3\)"),
        (([[0, 0, 0]], [np.nan]), SIDE, "finite"),
        (([[0, 0, 0]], [1e39]), SIDE, "finite in float32"),
        (([[0, 0, 0]], [1.0, 2.0]), SIDE, "`values` has shape"),
        (([[0, 0, 0]], [1.0]), None, "5 features"),
        (([[0, 0, 0]], [1.0]), [None, np.ones((11, 5)), None], r"needs \(12, 5\)"),
        (([[0, 0, 0]], [1.0]), [None, np.full((12, 5), np.nan), None], "features of mode 1"),
    ],
)
def test_bad_input_is_refused(learner, start, entries, side, message):
    with pytest.raises(sj.InputError, match=message):
        learner.step(start, sj.Entries(*entries), side)


@pytest.mark.parametrize(
    ("make", "shape", "message"),
    [
        (lambda: sj.siita(3), (5,), "from 2 to 12 modes"),
        (lambda: sj.siita((3, 3)), (5, 5, 5), "3 modes"),
        (lambda: sj.siita(0), (5, 5), "from 1 to 256"),
        (lambda: sj.siita(200), (5, 5, 5, 5), "limit"),
        (lambda: sj.bayesian_siita(256), (10**9, 10**9), "GB"),
        (lambda: sj.bayesian_siita(forgetting=0), (5, 5), "forgetting"),
        (lambda: sj.olstec(), (5, 5), "3 modes"),
        (lambda: sj.mast((2, 3)), (5, 5), "one rank"),
    ],
)
def test_impossible_settings_are_refused(make, shape, message):
    with pytest.raises(sj.InputError, match=message):
        make().init(KEY, shape)
