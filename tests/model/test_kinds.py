"""Tables that are not series: their kinds, their memory, and the accidents that must not harm them."""

import copy
import json
import logging
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import siita_jax as sj
from experiments.benchmarks import rankers
from siita_jax.algebra import ranking
from siita_jax.datasets.synthetic import planted
from siita_jax.learners.kinds import Kind
from siita_jax.tables.typed.extremes import kinds_that_fit
from siita_jax.tasks import kinds, measures
from tests.problems import rmse

MODES = ["user", "item"]
RANDOM = np.random.default_rng(0)
USERS, ITEMS = RANDOM.normal(size=(120, 2)), RANDOM.normal(size=(90, 2))
USER, ITEM = np.divmod(RANDOM.permutation(120 * 90), 90)
SIGNAL = (USERS[USER] * ITEMS[ITEM]).sum(1)
NOISY = SIGNAL + 0.1 * RANDOM.normal(size=len(SIGNAL))
OUTCOMES = (RANDOM.random(len(SIGNAL)) < expit(2 * SIGNAL - 1.5)).astype(int)
TRAIN, TEST = slice(4000), slice(8000, None)


def table(values, rows=TRAIN):
    return pl.DataFrame({"user": USER, "item": ITEM, "y": values})[rows]


def predicted(model):
    return model.predict(table(NOISY, TEST))["prediction"].to_numpy()


def error(model):
    return rmse(predicted(model), NOISY[TEST])


@pytest.fixture(scope="module")
def fitted():
    return sj.Model.fit(table(NOISY), MODES, "y")


@pytest.mark.parametrize(
    ("values", "kind"),
    [([0, 1, 1], "binary"), ([1, 1], "implicit"), ([1, 3, 4, 4, 5], "real"), ([0, 0, 0, 1, 1, 2, 7, 9], "count"),
     ([0.5, 20], "positive"), ([-1, 30], "real"), ([0, 0], "real")],
)  # fmt: skip
def test_the_kind_is_the_narrowest_that_fits(values, kind):
    values = np.array(values, float)
    assert kinds.guessed(kinds_that_fit(values, None, None), values.min(), values.max(), values) == kind


@pytest.mark.parametrize("transform", ["none", "root", "log"])
def test_a_transform_is_undone_for_the_mean(transform):
    kind = Kind("positive", transform, 3.0)
    values = kind.decoded(np.random.default_rng(0).normal(2, 0.4, 10**6))
    np.testing.assert_allclose(
        np.ravel(kind.moments(np.array([2]), np.array([0.4]), True)), [values.mean(), values.std()], 0.005
    )
    np.testing.assert_allclose(
        np.ravel(kind.edges(np.array([2]), np.array([0.4]), 0.8)), np.quantile(values, [0.1, 0.9]), 0.005
    )


def test_skewed_amounts_need_no_logs_by_hand(fitted):
    model = sj.Model.fit(table(np.exp(NOISY / 2)), MODES, "y")
    assert "kind: positive, learned as logs" in model.describe()
    found = model.predict(table(np.exp(NOISY / 2), TEST), interval=0.9)
    assert (found["prediction"] - found["y"]).abs().mean() < 1.15 * np.abs(
        np.exp(predicted(fitted) / 2) - found["y"].to_numpy()
    ).mean()
    assert found["low"].min() >= 0
    assert 0.85 < found["y"].is_between(found["low"], found["high"]).mean() < 0.95


def test_thin_updates_learn_what_one_fit_does(fitted, tmp_path):
    model = sj.Model.fit(table(NOISY)[:80], MODES, "y")
    for number, piece in enumerate(table(NOISY)[80:].iter_slices(80)):
        model.update(piece)
        if number == 20:
            model.save(tmp_path / "m")
            model = sj.Model.load(tmp_path / "m")
    assert error(model) < error(fitted) + 0.005 < 0.125


@pytest.mark.parametrize(
    ("shape", "count", "described", "is_binary"),
    [((3000, 1000), 5000, MODES, False), ((3000, 1000), 5000, MODES, True), ((70_000, 15_000), 88_000, [], False)],
)
def test_an_entry_or_two_for_each_of_many_ids_is_enough(shape, count, described, is_binary):
    data = planted(shape, count + 2000)
    values = (data.values > 3.3).astype(int) if is_binary else data.values
    rows = pl.DataFrame({**dict(zip(MODES, data.indices.T)), "y": values})
    groups = {
        mode: {mode: np.arange(len(flags)), "group": np.array(data.categories)[flags.argmax(1)]}
        for mode, flags in zip(described, data.side)
    }
    model = sj.Model.fit(rows[:count], MODES, "y", groups)
    assert rmse(model.predict(rows[count:])["prediction"].to_numpy(), values[count:]) < 0.8 * values.std()


def test_without_a_memory_the_file_holds_no_entries(tmp_path):
    model = sj.Model.fit(table(NOISY), MODES, "y", memory=0).update(table(NOISY, slice(4000, 5000)))
    model.save(tmp_path / "m")
    assert b"memory/" not in (tmp_path / "m").read_bytes()
    assert error(model) < 0.12


def test_copies_of_rows_count_once_and_true_repeats_in_full(fitted):
    copies = sj.Model.fit(pl.concat([table(NOISY)] * 3), MODES, "y")
    np.testing.assert_allclose(copies.predict(table(NOISY))["std"], fitted.predict(table(NOISY))["std"], rtol=0.02)
    noises = np.random.default_rng(1).normal(0, 0.5, (4, len(SIGNAL)))
    once, repeated = (sj.Model.fit(pl.concat(table(SIGNAL + n) for n in noises[:k]), MODES, "y") for k in (1, 4))
    assert rmse(predicted(repeated), SIGNAL[TEST]) < 0.65 * rmse(predicted(once), SIGNAL[TEST])


def test_weights_are_relative_and_zero_drops_a_row(fitted):
    junk = table(-NOISY, slice(4000, 8000)).with_columns(w=0.0)
    model = sj.Model.fit(pl.concat([table(NOISY).with_columns(w=500.0), junk]), MODES, "y", weight="w")
    assert error(model) == pytest.approx(error(fitted), abs=0.005)
    with pytest.raises(sj.InputError, match=r'row 1: "-1.0" in column "w" is not a weight'):
        model.update(junk.with_columns(w=-1.0))


@pytest.mark.parametrize("wild", [999999.0, -1e30])
def test_one_wild_value_in_an_update_is_reported_and_does_no_harm(fitted, caplog, wild):
    new = table(NOISY, slice(4000, 4010)).with_columns(y=pl.when(pl.int_range(10) == 6).then(wild).otherwise("y"))
    model = copy.copy(fitted).update(new)
    assert f"row 7: {wild:.10g} in column" in caplog.text
    for after in (model, copy.copy(model).update(table(NOISY, slice(4010, 5000)))):
        assert error(after) < 1.02 * error(fitted)
        assert after.predict(new)["std"].max() < 0.2


def test_similar_ids_are_those_with_like_factors(fitted):
    cosines = ITEMS @ ITEMS[5] / np.linalg.norm(ITEMS, axis=1) / np.linalg.norm(ITEMS[5])
    found = fitted.similar("item", 5, 4)
    assert found.columns == ["rank", "item", "similarity"]
    assert "5" not in found["item"]
    assert cosines[found["item"].cast(int)].min() > 0.95
    with pytest.raises(sj.InputError, match='no entry with the item "x"'):
        fitted.similar("item", "x")


@pytest.mark.parametrize(("options", "trace"), [({}, "learned again"), ({"memory": 0}, "stays")])
def test_a_forgotten_id_is_unseen_and_the_others_keep_their_rows(options, trace, caplog):
    model = sj.Model.fit(table(NOISY), MODES, "y", **options).forget("user", 7)
    assert trace in caplog.text
    assert "7" not in model.ids("user")
    found = model.predict(table(NOISY, TEST))
    assert found.filter(pl.col("unseen").is_not_null())["user"].unique().to_list() == [7]
    others = found.filter(pl.col("user") != 7)
    assert rmse(others["prediction"], others["y"]) < 0.12
    assert ("remembers: 0" if options else f"remembers: {(USER[TRAIN] != 7).sum():,}") in model.describe()


def test_recommendations_leave_ids_out_and_keep_types(fitted):
    plain = fitted.recommend("item", {"user": [3, 999]}, 3)
    best = plain["item"][0]
    for how in ({"without": [int(best)]}, {"exclude": {"item": [best]}}):
        found = fitted.recommend("item", {"user": [3, 999]}, 2, **how)
        assert found["item"][:2].equals(plain["item"][1:3])
        assert (found["user"].to_list(), found["unseen"].to_list()) == ([3, 3, 999, 999], [None, None, "user", "user"])


def test_yes_or_no_values_get_calibrated_probabilities_and_widen(caplog):
    model = sj.Model.fit(table(OUTCOMES, slice(7500)), MODES, "y").update(table(OUTCOMES, slice(7500, 8000)))
    chances, truth = predicted(model), expit(2 * SIGNAL[TEST] - 1.5)
    assert model.describe().startswith("method: logistic")
    assert np.abs(chances - truth).mean() < 0.09
    tenths = (10 * chances).astype(int)
    gaps, counts = np.abs(np.bincount(tenths, chances - truth) / np.bincount(tenths)), np.bincount(tenths)
    assert gaps[counts >= 250].max() < 0.05
    assert gaps.max() < 0.15  # A table this small has only a few dozen entries to calibrate each rare tenth.
    model.update({"user": [0], "item": [0], "y": [2]})
    assert "the kind is now count" in caplog.text
    assert np.corrcoef(predicted(model), truth)[0, 1] > 0.8


@pytest.mark.parametrize(("kind", "value"), [("binary", 2), ("count", 0.5), ("positive", -1), ("implicit", -1)])
def test_a_value_outside_a_given_kind_is_an_error_with_its_line(kind, value):
    with pytest.raises(sj.InputError, match=f"row 2: .* does not fit the kind {kind}"):
        sj.Model.fit({"user": [0, 1], "item": [0, 0], "y": [1.0, float(value)]}, MODES, "y", kind=kind)


GROUPS = {"user": {"user": np.arange(130), "group": [f"g{n % 3}" for n in range(130)]}}
CLICKS = table(OUTCOMES, slice(None)).filter((USER % 3 == ITEM % 3) & (RANDOM.random(len(USER)) < 0.6)).drop("y")


def own_share(model, users, **options):
    """The share of recommendations from the user's own group of items."""
    best = model.recommend("item", {"user": users}, 5, **options)
    return (best["user"].cast(int) % 3 == best["item"].cast(int) % 3).mean()


def test_clicks_recommend_for_old_new_and_described_users():
    model = sj.Model.fit(CLICKS, MODES, side=GROUPS)
    assert own_share(model, np.arange(120), exclude=CLICKS) > 0.95
    assert own_share(model, np.arange(120, 130)) == 1
    model.update({"user": [200] * 6 + [2], "item": [2, 5, 8, 11, 14, 17, 92]})
    assert own_share(model, [200]) == own_share(model, np.arange(120)) == 1
    assert (model.similar("item", 4)["item"].cast(int) % 3 == 1).all()


def test_clicks_learned_with_step_rows_are_not_kept(tmp_path):
    model = sj.Model.fit(CLICKS, MODES, step_rows=100)
    model.save(tmp_path / "m")
    assert b"memory/" not in (tmp_path / "m").read_bytes()
    assert own_share(model, np.arange(120), exclude=CLICKS) > 0.95


def test_the_longest_modes_are_the_users_and_the_items_in_any_order(siita):
    CLICKS.select(pl.Series("device", np.arange(len(CLICKS)) % 2), pl.all()).write_csv("clicks.csv")
    siita("sweep --data=clicks.csv --modes=device,user,item --method=implicit --ranks=1,4 --splits=1 --out=r")
    results = json.loads(Path("r/results.json").read_text())
    assert results["pick"] == {"rank": 4}
    assert results["scores"]["siita"]["ndcg_at_10"] > 2 * results["scores"]["popularity"]["ndcg_at_10"]


def test_an_unused_number_is_a_question_and_a_column_of_ones_a_note(caplog):
    with pytest.raises(sj.InputError, match=r"--value=y.*--kind=implicit"):
        sj.Model.fit(table(NOISY), MODES)
    with caplog.at_level(logging.INFO, "siita_jax"):
        model = sj.Model.fit(CLICKS.with_columns(y=1), MODES, "y", GROUPS)
    assert "implicit, because every value is 1" in caplog.text
    assert own_share(model, np.arange(120)) == 1


def test_the_commands(siita):
    CLICKS.write_csv("clicks.csv")
    pl.DataFrame(GROUPS["user"]).write_csv("users.csv")
    flags = "--data=clicks.csv --modes=user,item --side=user=users.csv"
    siita(f"fit {flags} --model=m")
    assert len(siita("similar --model=m --mode=item --id=4 --k=3")[0].splitlines()) == 4
    assert "learned again without them" in siita("forget --model=m --mode=user --id=7")[1]
    assert siita("recommend --model=m --along=item --given=user=7 --without=1,4")[0].endswith(",user\n")
    siita(f"evaluate {flags} --splits=1 --out=r")
    scores = json.loads(Path("r/results.json").read_text())["scores"]
    assert scores["siita"]["ndcg_at_10"] > 2 * scores["popularity"]["ndcg_at_10"]


def test_the_scores_by_hand():
    found = measures.of_chances(np.array([1, 0, 1, 0.0]), np.array([0.9, 0.8, 0.8, 0.1]))
    assert found == pytest.approx(
        {"log_loss": -np.log(0.9 * 0.2 * 0.8 * 0.9) / 4, "auc": 3.5 / 4, "average_precision": 5 / 6}
    )
    assert measures.of_numbers("count", np.array([0, 4.0]), np.array([1, 2.0]))["poisson_deviance"] == pytest.approx(
        4 * np.log(2) - 1
    )
    best, wanted = pl.DataFrame({"u": [0, 0], "i": [5, 6], "rank": [1, 2]}), pl.DataFrame({"u": [0, 1], "i": [6, 6]})
    assert rankers.ranked(best, wanted, 2) == pytest.approx({"recall_at_2": 0.5, "ndcg_at_2": 0.5 / np.log2(3)})
    scores = np.random.default_rng(0).integers(0, 4, (20, 9))
    np.testing.assert_array_equal(ranking.top(scores, 4), np.argsort(-scores, 1, kind="stable")[:, :4])
