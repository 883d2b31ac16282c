"""Reverse mode through each of the default's learners, against finite differences."""

import functools

import jax
import numpy as np
import pytest

import siita_jax as sj
from tests.problems import KEY

SHAPE = (5, 12)
RANDOM = np.random.default_rng(0)
CELLS = np.argwhere(RANDOM.random(SHAPE) < 0.8)
WAVES = np.sin(CELLS[:, 1] / 2) * (1 + CELLS[:, 0]) + 0.3 * RANDOM.normal(size=len(CELLS))
CASES = {
    "bayesian": (lambda knob: sj.bayesian_siita(1, effort=0.1, forgetting=knob), WAVES),
    "temporal": (lambda knob: sj.temporal_siita(3, rank=1, effort=0.1, forgetting=knob, memory=64), WAVES),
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
