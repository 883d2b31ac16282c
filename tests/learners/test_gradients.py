"""`jax.grad` through each learner, against finite differences."""

import functools

import jax
import numpy as np
import optax
import pytest

import siita_jax as sj
from tests.problems import KEY

SHAPE = (5, 12)
RANDOM = np.random.default_rng(0)
CELLS = np.argwhere(RANDOM.random(SHAPE) < 0.8)
WAVES = np.sin(CELLS[:, 1] / 2) * (1 + CELLS[:, 0]) + 0.3 * RANDOM.normal(size=len(CELLS))
CASES = {
    "bayesian": (lambda knob: sj.bayesian_siita(1, effort=0.1, forgetting=knob), WAVES),
    # Its settings are all counts, so the knob is the weight of the entries.
    "logistic": (lambda knob: sj.logistic_siita(1, effort=0.5, passes=2), 0.1 + 0.8 * (WAVES > 0)),
    "implicit": (lambda knob: sj.implicit_siita(1, penalty=knob, passes=2), 1 + np.abs(WAVES)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_in_the_values_and_a_setting_matches_finite_differences(float64, hasty, name):
    make, values = CASES[name]
    is_late = np.arange(len(CELLS)) % 20 == 0

    def predicted(run, point):
        weights = point[0] * np.ones(len(CELLS)) if name == "logistic" else None
        learner, stream = make(point[0]), sj.Stream.from_labels(sj.Entries(CELLS, point[1:], weights), 1 * is_late)
        return (learner.predict(run(learner, learner.init(KEY, SHAPE), stream, None)[0], CELLS[::7]) ** 2).sum()

    point = np.append(0.9, values)
    both = hasty(jax.value_and_grad(functools.partial(predicted, sj.run_stream)))
    gradient = np.asarray(both(point)[1])
    for direction in 1e-6 * np.vstack([np.eye(len(point))[:1], RANDOM.normal(size=(2, len(point)))]):
        difference = float(both(point + direction)[0] - both(point - direction)[0]) / 2
        assert gradient @ direction == pytest.approx(difference, rel=0.01, abs=1e-14)
    assert min(abs(gradient[0]), np.abs(gradient[1:]).max()) > 1e-3


CUBE = np.argwhere(RANDOM.random((5, 4, 3)) < 0.7)
CUBE = CUBE[CUBE[:, 0] != 3]  # A row without entries has no gradient, which a root must survive.
AMOUNTS = 1 + CUBE.sum(1) / 3 + 0.3 * RANDOM.normal(size=len(CUBE))
SIDE = [None, RANDOM.random((4, 3)), None]


def offsets(step):
    def model(params, cells, side):
        return params[cells[:, 0]]

    return sj.gradient_learner(lambda key, shape, side: jax.numpy.zeros(shape[0]), model, optax.sgd(step), 2)


OPTIONS = {
    "siita": (
        functools.partial(sj.siita, 2, inner_steps=2),
        {"relative_step": 0.01, "l2_factors": 0.1, "l2_core": 0.1},
    ),
    "nn_siita": (functools.partial(sj.nn_siita, 2, inner_steps=2, own_rows=True), {"relative_step": 0.1}),
    "gradient_learner": (offsets, {"step": 0.01}),
    "temporal": (functools.partial(sj.temporal_siita, rank=1, effort=0.1, memory=64), {"forgetting": 0.9}),
    "mast": (functools.partial(sj.mast, 2, iterations=3), {"alpha": 1e-3, "forgetting": 0.9, "eta": 0.1}),
    "aircp": (functools.partial(sj.aircp, 2, iterations=3), {"alpha": 0.1, "l2": 0.1, "eta": 0.1}),
    "olstec": (functools.partial(sj.olstec, 2), {"forgetting": 0.9, "l2": 1.0, "coefficient_l2": 1.0}),
    "tecpsgd": (functools.partial(sj.tecpsgd, 2), {"step_size": 0.01, "l2": 1.0}),
    "post": (functools.partial(sj.post, 2), {"rounds": 3.5, "tolerance": 1e-9}),  # They only count, so it is flat.
}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_gradient_in_each_option_matches_finite_differences(float64, hasty, name):
    (make, options), entries = OPTIONS[name], sj.Entries(CUBE, AMOUNTS)
    stream = sj.Stream.from_labels(entries, CUBE[:, 2] * (name != "aircp"))

    def error(options):
        learner = make(**options)
        state, _ = sj.run_stream(learner, learner.init(KEY, (5, 4, 3), SIDE), stream, SIDE)
        return ((learner.predict(state, CUBE, SIDE) - AMOUNTS) ** 2).mean()

    both = hasty(jax.value_and_grad(error))
    for option, slope in both(options)[1].items():
        higher, lower = (float(both(options | {option: options[option] * (1 + own)})[0]) for own in (1e-5, -1e-5))
        assert float(slope) * options[option] == pytest.approx((higher - lower) / 2e-5, rel=1e-3, abs=1e-9)
        assert (slope != 0) == (name != "post")
