import re

import jax
import numpy as np
import optax
import pytest
import scipy.sparse

import siita_jax as sj
from siita_jax.backend.compilation import targeting, tuning
from siita_jax.datasets.synthetic import planted
from siita_jax.evaluation.finished import Finished
from siita_jax.evaluation.grids import sweep
from siita_jax.evaluation.learners import CompiledRunner
from siita_jax.evaluation.protocol import Protocol
from siita_jax.evaluation.trials import trial
from siita_jax.learners.recipes import Recipe
from siita_jax.streams.drivers import run_promptly
from siita_jax.streams.scan import scan_stream

DATA = planted((40, 30, 6), 3001)
ENTRIES = sj.Entries(DATA.indices, DATA.values.astype(np.float32))
STREAM = sj.Stream.from_labels(ENTRIES, DATA.steps("multi_aspect"))
KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("hasty")


@pytest.mark.parametrize(
    "learner",
    [sj.siita(3), sj.siita(3, optax.lbfgs(), 2), sj.temporal_siita(rank=2)],
    ids=["siita", "lbfgs", "temporal"],
)
def test_four_devices_give_one_devices_result(float64, learner):
    start = learner.init(KEY, DATA.shape, DATA.side)
    assert len(jax.devices()) == 4
    alone = run_promptly if learner.predict_std else sj.run_stream
    states = (
        alone(learner, start, STREAM, DATA.side)[0],
        sj.run_stream(learner, start, STREAM, DATA.side, devices=jax.devices())[0],
    )
    np.testing.assert_allclose(*(learner.predict(state, DATA.indices, DATA.side) for state in states), atol=1e-6)


def test_each_of_four_devices_holds_a_quarter_of_the_rows(float64):
    data = planted((1001, 300, 6), 9000)
    side = [scipy.sparse.csr_array(data.side[0]), scipy.sparse.csr_array(data.side[1]).toarray(), None]
    stream = sj.Stream.from_labels(sj.Entries(data.indices, data.values), data.steps("streaming"))
    learner = sj.bayesian_siita(2, time_mode=1)
    start = learner.init(KEY, data.shape, side)
    state, _ = sj.run_stream(learner, start, stream, side, devices=jax.devices(), keep_sharded=True)
    held = [
        {shard.data.shape[0] for table in jax.tree.leaves(rows) for shard in table.addressable_shards}
        for rows in state.rows
    ]
    assert held == [{251}, {75}, {6}]
    alone, _ = run_promptly(learner, start, stream, side)
    for predict in (learner.predict, learner.predict_std):
        np.testing.assert_allclose(predict(state, data.indices, side), predict(alone, data.indices, side), atol=1e-6)
    np.testing.assert_allclose(state.priors[1].persistence, alone.priors[1].persistence, atol=1e-6)


@pytest.mark.parametrize("method", ["siita", "bayesian"])
def test_a_batch_of_trials_with_a_gpus_settings_gives_each_trials_result(method):
    data, recipe = planted((40, 30), 2000), Recipe.of(method, {"rank": 2})
    protocol = Protocol(data)
    expected = [trial(protocol, CompiledRunner(protocol, recipe), protocol.split(0, n))["mean_rmse"] for n in range(4)]
    with targeting("cuda"):
        assert tuning()[:3] == (262_144, 16_384, 8)
        rows = sweep(Protocol(data), [recipe], protocol.runs([0], 4, 4), Finished(None), jax.devices()[:1])
    assert [row["mean_test_rmse"] for row in rows] == pytest.approx(expected, rel=1e-3)


def test_the_batch_setting_on_four_devices(float64):
    learner = sj.siita(2)._replace(max_passes=20)
    start = learner.init(KEY, DATA.shape, DATA.side)
    losses = [sj.run_batch(learner, start, ENTRIES, DATA.side, devices=d)[1].loss for d in (None, jax.devices())]
    np.testing.assert_allclose(*losses, rtol=1e-8)


@pytest.mark.parametrize("make", [sj.siita, sj.bayesian_siita, sj.temporal_siita])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_streams_lower_for_accelerators_without_host_callbacks(make, platform):
    learner = make()
    state = jax.eval_shape(lambda: learner.init(KEY, DATA.shape, DATA.side))
    with targeting(platform):
        program = jax.jit(lambda state, stream: sj.run_stream(learner, state, stream, DATA.side))
        text = jax.export.export(program, platforms=[platform])(state, STREAM).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search("custom_call|infeed|outfeed|stablehlo.send|stablehlo.recv", text)
    assert set(re.findall(r"precision = \[(\w+)", text)) == {"HIGHEST"}


def test_a_streams_scores_cover_the_steps_so_far():
    learner, steps = sj.running_mean(), [sj.Entries([[0, 0]], [v]) for v in np.float32([2, 4, 9])]
    stream = sj.Stream.from_steps(steps)
    start = learner.init(KEY, (1, 1))
    np.testing.assert_allclose(scan_stream(learner, start, stream, None, stream)[2].absolute_error, [0, 2, 8])


def test_one_chosen_device_holds_the_result():
    learner, device = sj.running_mean(), jax.devices()[2]
    state, _ = sj.run_stream(learner, learner.init(KEY, DATA.shape), STREAM, devices=[device])
    assert {d for leaf in jax.tree.leaves(state) for d in leaf.devices()} == {device}


@pytest.mark.parametrize("devices", [None, jax.devices()[:3]])
def test_the_drivers_run_under_jit(devices):
    learner = sj.running_mean()
    start = learner.init(KEY, DATA.shape)

    @jax.jit
    def means(entries):
        halves = [
            jax.tree.map(lambda column, part=part: column[part], entries) for part in (slice(999), slice(999, None))
        ]
        states = (
            sj.run_stream(learner, start, halves, devices=devices),
            sj.run_batch(learner, start, entries, devices=devices),
        )
        return [learner.predict(state, DATA.indices[:1]) for state, _ in states]

    np.testing.assert_allclose(means(ENTRIES), DATA.values.mean(), rtol=1e-4)
