"""The same stream by the host route, by a compiled step, and with an accelerator's settings."""

import collections
from unittest import mock

import jax
import numpy as np
import pytest
from jax import lax

import siita_jax as sj
from siita_jax.backend.compilation import targeting
from siita_jax.evaluation.learners import CompiledRunner, LearnerRunner
from siita_jax.evaluation.protocol import Protocol
from siita_jax.evaluation.trials import runner_for, timings, trial
from siita_jax.learners.recipes import Recipe
from tests.problems import KEY

DATA = sj.load_dataset("synthetic")
ENTRIES = sj.Entries(DATA.indices, DATA.values)


def test_a_step_that_the_user_compiles_learns_the_same_even_with_a_mode_of_one_row(hasty):
    learner, entries = sj.bayesian_siita(1), sj.Entries(np.array([[0, 0], [0, 1], [0, 2]]), np.array([1.0, 2.0, 4.0]))
    plain, jitted = (step(learner.init(KEY, (1, 3)), entries)[0] for step in (learner.step, hasty(learner.step)))
    np.testing.assert_allclose(*(learner.predict(state, entries.indices) for state in (plain, jitted)), atol=1e-3)


def decisions(action):
    """The loop tests and the branches in the programs that `action` traces and runs."""
    counts = collections.Counter()
    fori_loop, while_loop, cond = lax.fori_loop, lax.while_loop, lax.cond

    def count(name, number):
        jax.debug.callback(lambda found: counts.update({name: int(found)}), number)

    def counted_fori_loop(lower, upper, *rest, **more):
        if isinstance(upper, jax.core.Tracer):
            count("tests", upper - lower + 1)
        return fori_loop(lower, upper, *rest, **more)

    def counted_while_loop(condition, body, carry):
        count("tests", 1)
        return while_loop(condition, lambda now: (count("tests", 1), body(now))[1], carry)

    def counted_cond(*arguments):
        count("branches", 1)
        return cond(*arguments)

    with mock.patch.multiple(lax, fori_loop=counted_fori_loop, while_loop=counted_while_loop, cond=counted_cond):
        jax.block_until_ready(action())
        jax.effects_barrier()
    return counts["tests"], counts["branches"]


@pytest.mark.parametrize(("constructor", "most_per_step"), [(sj.siita, 0), (sj.bayesian_siita, 30)])
def test_an_accelerator_decides_little_at_run_time_and_learns_the_same(constructor, most_per_step):
    stream, found = sj.Stream.from_labels(ENTRIES, 2 * DATA.indices[:, -1]), {}  # Every other step is empty.

    def learn(platform):
        learner = constructor(3)
        state, info = sj.run_stream(learner, learner.init(KEY, DATA.shape, DATA.side), stream, DATA.side)
        assert int(state.layout.steps) == DATA.shape[-1] and not info.loss[1::2].any()
        found[platform] = learner.predict(state, DATA.indices, DATA.side)

    on_a_cpu = sum(decisions(lambda: learn("cpu")))
    with targeting("cuda"):
        assert sum(decisions(lambda: learn("cuda"))) <= most_per_step * stream.steps < on_a_cpu
    np.testing.assert_allclose(found["cuda"], found["cpu"], atol=0.02)


def test_a_trial_on_the_host_scores_as_its_program_does():
    protocol, recipe = Protocol(DATA, "streaming"), Recipe.of("bayesian", {"rank": 3})
    host, split = runner_for(protocol, recipe), protocol.split(0, 1)
    assert type(host) is LearnerRunner
    found, expected = (
        trial(protocol, runner, split)["measures"] for runner in (host, CompiledRunner(protocol, recipe))
    )
    assert found == pytest.approx(expected, rel=0.005, abs=0.002)
    assert len(timings(host, split)["step_seconds"]) == protocol.steps.max() + 1
