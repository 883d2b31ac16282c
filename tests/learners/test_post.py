"""POST against a run of its authors' code."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import siita_jax as sj

RUN = json.loads((Path(__file__).parents[1] / "reference" / "post.json").read_text())
STEPS = [sj.Entries(np.array(step["indices"]), np.array(step["values"])) for step in RUN["steps"]]


@pytest.mark.parametrize("devices", [1, 2])
def test_it_matches_the_authors_numbers(float64, devices):
    learner = sj.post(RUN["rank"], rounds=RUN["rounds"], tolerance=0)
    start = learner.init(jax.random.key(0), RUN["shape"])._replace(means=tuple(map(np.array, RUN["initial"]["means"])))
    state, _ = sj.run_stream(learner, start, STEPS, devices=jax.devices()[:devices])
    for found, expected in zip(state.means, RUN["expected"]["means"], strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(
        [state.noise_shape, state.noise_rate], RUN["expected"]["noise_shape_and_rate"], atol=1e-9
    )


def test_it_recovers_a_planted_tensor_with_honest_error_bars():
    random = np.random.default_rng(0)
    cells = random.integers(12, size=(6000, 3))
    values = np.prod([random.normal(size=(12, 2))[index] for index in cells.T], 0).sum(1) + random.normal(0, 0.3, 6000)
    learner, steps = sj.post(3), [sj.Entries(cells[n : n + 1000], values[n : n + 1000]) for n in range(0, 5000, 1000)]
    state, _ = sj.run_stream(learner, learner.init(jax.random.key(0), (12, 12, 12)), steps)
    errors = learner.predict(state, cells[5000:]) - values[5000:]
    assert errors.std() < 0.33
    assert np.mean(abs(errors) < 1.645 * learner.predict_std(state, cells[5000:])) == pytest.approx(0.9, abs=0.04)
