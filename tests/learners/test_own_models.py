"""What the author of a new method does: an own model, likelihood, penalty or step; traces; and saved states."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import polars as pl
import pytest
import scipy

import siita_jax as sj
from siita_jax.algebra.likelihoods import LIKELIHOODS
from siita_jax.backend.compilation import targeting
from siita_jax.learners.gradient import stages
from siita_jax.learners.layout import checked_side, new_layout

pytestmark = pytest.mark.usefixtures("hasty")
KEY, RANDOM, SHAPE = jax.random.key(0), np.random.default_rng(0), (30, 20)
FEATURES = RANDOM.normal(size=(30, 4)) * (RANDOM.random((30, 4)) < 0.7)
SIDE = [scipy.sparse.csr_array(FEATURES), None]
CELLS = RANDOM.permutation(np.argwhere(np.ones(SHAPE)))
SCORES = (FEATURES @ RANDOM.normal(0, 0.4, (4, 2)) @ RANDOM.normal(size=(2, 20)))[*CELLS.T]
ENTRIES = sj.Entries(CELLS, SCORES)
STEPS = [sj.Entries(CELLS[n : n + 200], SCORES[n : n + 200]) for n in range(0, 600, 200)]


def learned(learner, steps=STEPS, side=SIDE, **how):
    return sj.run_stream(learner, learner.init(KEY, SHAPE, side), steps, side, **how)


def error(learner, state, side=SIDE):
    return float(np.sqrt(np.mean((learner.predict(state, CELLS, side) - SCORES) ** 2)))


def init_params(key, shape, side):
    keys = jax.random.split(key)
    return {"u": 0.3 * jax.random.normal(keys[0], (4, 2)), "v": 0.3 * jax.random.normal(keys[1], (shape[1], 2))}


def bilinear(params, indices, side):
    return ((side[0] @ params["u"])[indices[:, 0]] * params["v"][indices[:, 1]]).sum(1)


@pytest.mark.parametrize("how", ["in two stages", "in one", "on two devices"])
def test_siita_written_by_a_user_is_siita(how, monkeypatch):
    if how == "in one":
        monkeypatch.setattr(stages, "_cut", lambda *_: None.jaxpr)
    rule = optax.adam(0.01)
    built_in = sj.nn_siita(2, rule, l2_core=0.1)
    own = sj.gradient_learner(
        lambda key, shape, side: built_in.init(key, shape, side).params,
        sj.predict,
        rule,
        penalty=lambda params, side: 0.1 * (params.core**2).sum(),
        project=optax.projections.projection_non_negative,
    )
    (expected, losses), (found, info) = learned(built_in), learned(own, devices=jax.devices()[: 1 + ("devices" in how)])
    np.testing.assert_allclose(own.predict(found, CELLS, SIDE), built_in.predict(expected, CELLS, SIDE), atol=1e-3)
    np.testing.assert_allclose(info.loss, losses.loss, rtol=1e-3)


class Towers(nn.Module):
    columns: int

    @nn.compact
    def __call__(self, features, column):
        return (nn.Dense(4)(nn.tanh(nn.Dense(16)(features))) * nn.Embed(self.columns, 4)(column)).sum(-1)


def with_flax():
    def init(key, shape, side):
        return Towers(shape[1]).init(key, side[0][:1], jnp.zeros(1, int))

    def model(params, indices, side):
        columns = len(params["params"]["Embed_0"]["embedding"])
        return Towers(columns).apply(params, side[0][indices[:, 0]], indices[:, 1])

    return init, model


def with_equinox():
    def init(key, shape, side):
        return eqx.nn.MLP(4, 4, 16, 1, key=key), 0.1 * jax.random.normal(key, (shape[1], 4)), jnp.arange(3), 0.0

    def model(params, indices, side):
        return (jax.vmap(params[0])(side[0][indices[:, 0]]) * params[1][indices[:, 1]]).sum(1)

    return init, model


@pytest.mark.parametrize("parts", [with_flax, with_equinox, lambda: (init_params, bilinear)])
def test_a_model_learns_grows_and_resumes_from_a_file(parts, tmp_path):
    learner = sj.gradient_learner(*parts(), optax.adam(0.02))
    state, _ = learned(learner, STEPS * 8)
    assert error(learner, state) < 0.25 * SCORES.std()
    grown, new = learner.grow(state, (30, 21), SIDE), sj.Entries([[3, 20]], [2.0])
    np.testing.assert_allclose(*(learner.predict(own, CELLS, SIDE) for own in (state, grown)), atol=1e-6)
    sj.save_state(tmp_path / "state", grown)
    resumed = sj.load_state(tmp_path / "state", learner.init(KEY, SHAPE, SIDE))
    after = [learner.predict(learner.step(own, new, SIDE)[0], [[3, 20]], SIDE) for own in (grown, resumed)]
    assert after[0] == after[1] != learner.predict(grown, [[3, 20]], SIDE)


@pytest.mark.parametrize(
    "make", [sj.bayesian_siita, sj.temporal_siita, sj.post, sj.siita, lambda: sj.with_replay(sj.running_mean(), 300)]
)
def test_any_state_resumes_exactly_after_growth(make, tmp_path):
    learner = make()
    fresh = learner.init(KEY, SHAPE)
    state = learner.grow(learner.step(fresh, STEPS[0])[0], (31, 25))
    sj.save_state(tmp_path / "state", state)
    after = [learner.step(own, STEPS[1])[0] for own in (state, sj.load_state(tmp_path / "state", fresh))]
    np.testing.assert_array_equal(*(learner.predict(own, [[30, 24], [1, 2]]) for own in after))


def test_the_state_of_another_learner_or_a_torn_file_is_refused(tmp_path):
    sj.save_state(path := tmp_path / "state", sj.post(2).init(KEY, SHAPE))
    for other in (sj.post(3), sj.running_mean()):
        with pytest.raises(sj.InputError, match="another learner"):
            sj.load_state(path, other.init(KEY, SHAPE))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(sj.InputError, match="not a whole file"):
        sj.load_state(path, sj.post(2).init(KEY, SHAPE))


@pytest.mark.parametrize("small", [0, 2**18])
def test_a_sparse_side_matrix_acts_like_a_matrix(small, monkeypatch):
    monkeypatch.setattr("siita_jax.backend.sparse._SMALL", small)
    matrix, rows, table = checked_side(SIDE, new_layout(SHAPE, SIDE))[0], jnp.array([4, 0, 4]), RANDOM.random((4, 3))

    def uses(a):
        return a @ table, a @ table[:, 0], a[rows], a[:2], a.T @ FEATURES, FEATURES.T @ a, jnp.asarray(a), 2 * a, len(a)

    for found, expected in zip(jax.jit(uses)(matrix), uses(FEATURES)):
        np.testing.assert_allclose(found, expected, atol=1e-5)


DENSITIES = {
    "gaussian": lambda value, mean: scipy.stats.norm.logpdf(value, mean),
    "huber": lambda value, mean: -scipy.special.huber(1, value - mean),
    "bernoulli": scipy.stats.bernoulli.logpmf,
    "poisson": scipy.stats.poisson.logpmf,
    "negative_binomial": lambda value, mean: scipy.stats.nbinom.logpmf(value, 2, 2 / (2 + mean)),
    "gamma": lambda value, mean: scipy.stats.gamma.logpdf(value, 1, scale=mean),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_each_likelihoods_step_is_the_finite_difference_of_its_density(name, float64):
    values = {"bernoulli": [0, 1, 1], "gamma": [0.5, 1, 4]}.get(name, [0, 1, 4])
    scores, cells = np.array([0.3, -1.2, 2.0]), np.array([[0, 0], [1, 0], [2, 0]])
    learner = sj.gradient_learner(lambda *_: scores, lambda p, i, side: p[i[:, 0]], optax.sgd(1.0), 1, name)
    start = learner.init(KEY, (3, 1))
    step = learner.step(start, sj.Entries(cells, values))[0].params - scores
    above, below = (
        DENSITIES[name](np.array(values), learner.predict(start._replace(params=scores + h), cells))
        for h in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(step, (above - below) / 2e-6, atol=1e-7)


SOFTPLUS = (lambda score, value: jax.nn.softplus(score) - value * jnp.log(jax.nn.softplus(score)), jax.nn.softplus)


@pytest.mark.parametrize("likelihood", ["bernoulli", "poisson", "negative_binomial", "gamma", SOFTPLUS])
def test_the_defaults_respect_the_link(likelihood):
    means = scipy.special.expit(2 * SCORES - 1) if likelihood == "bernoulli" else 500 * np.exp(SCORES / 2)
    learner = sj.siita(3, likelihood=likelihood)
    _, _, errors = learned(
        learner, [sj.Entries(CELLS, means)] * 40, None, trace=lambda now: jnp.std(learner.predict(now, CELLS) - means)
    )
    assert errors[0] < 1.2 * means.std()
    assert errors[-1] < (0.55 if likelihood is SOFTPLUS else 0.35) * means.std()  # These means do not suit its link.


def test_impossible_values_and_unknown_names_are_explained():
    with pytest.raises(sj.DivergenceError, match="all values are from 0"):
        learned(sj.siita(2, likelihood="poisson"))
    with pytest.raises(sj.InputError, match="is one of gaussian"):
        sj.siita(likelihood="cauchy")
    with pytest.raises(sj.InputError, match="one number per cell"):
        learned(sj.gradient_learner(init_params, lambda *a: bilinear(*a)[:, None], optax.sgd(0.1)))


def test_a_laplacian_penalty_is_counted_in_the_loss():
    links = np.triu(RANDOM.random((20, 20)) < 0.2, 1) * RANDOM.random((20, 20))
    learner = sj.siita(2, penalty=sj.laplacian_penalty(links, 1, 3.0))
    state, info = learned(learner, [ENTRIES])
    rows, laplacian = np.asarray(state.params.factors[1]), scipy.sparse.csgraph.laplacian(links + links.T)
    expected = sj.loss(state.params, ENTRIES, SIDE) + 3 * np.trace(rows.T @ laplacian @ rows)
    assert info.loss[0] == pytest.approx(float(expected), rel=1e-4)


def test_a_cp_core_learns_a_matrix_in_one_pass_of_thin_steps():
    random = np.random.default_rng(1)
    cells = random.integers((400, 200), size=(45_000, 2))
    values = (random.normal(size=(400, 3))[cells[:, 0]] * random.normal(size=(200, 3))[cells[:, 1]]).sum(1)
    learner, stream = sj.siita(5, optax.sgd(0.01), core="cp"), sj.Entries(cells[:40_000], values[:40_000])
    state, _ = sj.run_stream(
        learner, learner.init(KEY, (400, 200)), sj.Stream.from_labels(stream, np.arange(40_000) // 256)
    )
    core, (users, items) = learner.decompose(state)
    assert np.count_nonzero(core) == np.count_nonzero(core.diagonal()) == 5
    assert np.std((users @ core @ items.T)[*cells[40_000:].T] - values[40_000:]) < 0.15 * values.std()


def test_a_replaced_step_or_predict_is_what_runs():
    plain = sj.siita(2)
    doubled = plain._replace(step=lambda state, e, side=None: plain.step(state, e._replace(values=2 * e.values), side))
    expected = learned(plain, [step._replace(values=2 * step.values) for step in STEPS])[0].params.core
    for devices in (None, jax.devices()[:2]):
        np.testing.assert_allclose(learned(doubled, devices=devices)[0].params.core, expected, atol=1e-3)
    mean = sj.running_mean()
    shifted = mean._replace(step=lambda state, e, side=None: mean.step(state, e._replace(values=e.values + 5), side))
    replayed = sj.with_replay(shifted._replace(predict=lambda *given: -mean.predict(*given)), 1000)
    assert replayed.predict(learned(replayed)[0], [[0, 0]], SIDE)[0] == pytest.approx(-5 - SCORES.mean(), abs=1e-3)


def test_sophia_learns():
    learner = sj.siita(2, optax.contrib.sophia(0.01))
    state, _ = learned(learner, STEPS * 10)
    assert error(learner, state) < 0.8 * error(learner, learner.init(KEY, SHAPE, SIDE))


@pytest.mark.parametrize(
    ("optimizer", "name"),
    [
        (optax.lookahead(optax.sgd(0.1), 5, 0.5), "lookahead"),
        (optax.contrib.dpsgd(0.1, 1.0, 0.1, 0), "dpsgd"),
        (optax.contrib.schedule_free_adamw(0.01), "schedule_free"),
        (optax.chain(optax.clip(1.0), optax.contrib.schedule_free_sgd(0.01)), "schedule_free"),
    ],
)
def test_an_optimizer_that_cannot_serve_is_refused_by_name(optimizer, name):
    with pytest.raises(sj.InputError, match=name):
        sj.siita(2, optimizer).init(KEY, SHAPE)


def test_nn_siita_applies_a_projection_of_ones_own_too():
    capped = sj.nn_siita(
        2, project=lambda params: jax.tree.map(lambda own: jnp.minimum(own, 0.35).at[0, 0].set(-1), params)
    )
    numbers = np.concatenate([own.ravel() for own in jax.tree.leaves(learned(capped)[0].params)])
    assert (numbers.min(), numbers.max()) == pytest.approx((0, 0.35))


def test_the_loss_and_the_model_multiply_as_precisely_as_the_platform_needs():
    params, entries = sj.Params(np.ones((2, 2)), (np.ones((3, 2)),) * 2), sj.Entries([[0, 1]], [1.0])
    with targeting("tpu"):
        for function in (
            lambda p: sj.loss(p, entries, [np.eye(3), None]),
            lambda p: sj.predict(p, [[0, 1]], [np.eye(3), None]),
        ):
            products = [
                line for line in jax.jit(function).lower(params).as_text().splitlines() if "dot_general" in line
            ]
            assert {"HIGHEST" in line for line in products} == {True}


@pytest.mark.parametrize("make", [sj.siita, sj.post, sj.bayesian_siita])
def test_growth_under_rbg_keys(make):
    with jax.default_prng_impl("rbg"):
        learner = make()
        state = learner.grow(learner.init(jax.random.key(0), SHAPE), (2000, 20))
        assert np.isfinite(learner.predict(state, [[1999, 3]])).all()


@pytest.mark.parametrize("make", [sj.siita, sj.post, sj.bayesian_siita, sj.logistic_siita])
def test_a_trace_has_the_factors_after_each_step(make):
    learner, steps = make(2), [step._replace(values=1.0 * (step.values > 0)) for step in STEPS]
    state, _, (cores, factors) = learned(learner, steps, trace=lambda now: learner.decompose(now, SIDE))
    core, last = learner.decompose(state, SIDE)
    np.testing.assert_allclose(cores[-1], core, atol=1e-5)
    np.testing.assert_allclose(factors[1][-1], last[1], atol=1e-5)
    assert len(cores) == 3
    assert not np.allclose(factors[1][0], last[1])


def test_cp_factors_give_the_predictions_and_know_which_rows_are_unseen():
    learner = sj.bayesian_siita(3, time_mode=None)
    state, _ = learner.step(learner.init(KEY, (31, 20)), ENTRIES)
    for found in (sj.cp_factors(state), jax.jit(sj.cp_factors)(state)):
        tensor = found.level + found.offsets[0][:, None] + found.offsets[1] + found.factors[0] @ found.factors[1].T
        np.testing.assert_allclose(tensor[*CELLS.T], learner.predict(state, CELLS), atol=1e-4)
        assert found.factor_stds[0][30].max() > 5 * found.factor_stds[0][:30].mean() > 0


def real(data_dir, file, modes, value, mask):
    table = pl.read_csv(data_dir / file, infer_schema_length=None)
    cells, values = table.select(pl.col(modes).rank("dense") - 1).to_numpy().astype(int), table[value].to_numpy()
    return cells, values, table[mask].to_numpy() == 1, tuple(cells.max(0) + 1)


@pytest.mark.parametrize(
    ("table", "likelihood", "by_time", "share"),
    [
        (("beijing-air/readings.csv.gz", ["station", "pollutant", "step"], "value", "fold0"), "gaussian", True, 0.9),
        (("hangzhou-metro/flows.csv.gz", ["station", "time"], "passengers", "random40"), "poisson", True, 0.9),
        (("hangzhou-metro/flows.csv.gz", ["station", "time"], "passengers", "random40"), "poisson", False, 0.6),
        (("kinship/terms.csv.gz", ["ego", "alter", "term"], "used", "random10"), "bernoulli", False, 0.95),
        (("kinship/terms.csv.gz", ["ego", "alter", "term"], "used", "random10"), "bernoulli", True, 1.0),
    ],
)
def test_the_defaults_beat_the_mean_on_real_streams(data_dir, table, likelihood, by_time, share):
    cells, values, is_test, shape = real(data_dir, *table)
    labels = cells[:, -1] if by_time else np.random.default_rng(0).permutation(len(cells)) // 1024
    learner, stream = (
        sj.siita(likelihood=likelihood),
        sj.Stream.from_labels(sj.Entries(cells[~is_test], values[~is_test]), labels[~is_test]),
    )
    found = np.asarray(learner.predict(sj.run_stream(learner, learner.init(KEY, shape), stream)[0], cells[is_test]))
    losses = [
        -DENSITIES["bernoulli"](values[is_test], p).mean()
        if likelihood == "bernoulli"
        else np.sqrt(np.mean((values[is_test] - p) ** 2))
        for p in (found, values[~is_test].mean())
    ]
    assert losses[0] < share * losses[1]
