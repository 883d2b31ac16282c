"""Events in time, triples, and items that are known by their words."""

import jax
import numpy as np
import polars as pl
import pytest

import siita_jax as sj
from siita_jax.learners.events import history
from tests.problems import KEY

MODES = ["user", "item", "day:step"]


def baskets():
    """Each user keeps buying three items of their own, and everyone buys the item of the fortnight."""
    random = np.random.default_rng(0)
    user, day, own = (
        random.integers(0, 80, 6000),
        np.sort(random.integers(0, 100, 6000)),
        random.integers(10, 90, (80, 3)),
    )
    choice = random.choice(3, 6000, p=[0.5, 0.3, 0.2])
    item = np.choose(choice, [own[user, random.integers(0, 3, 6000)], day // 15, random.integers(10, 90, 6000)])
    return pl.DataFrame({"user": user, "item": item, "day": day}), own


EVENTS, OWN = baskets()


@pytest.fixture(scope="module")
def fitted():
    return sj.Model.fit(EVENTS, MODES, rank=4)


def test_the_decayed_sums_match_a_loop_over_events():
    random = np.random.default_rng(1)
    cells = np.column_stack([random.integers(0, (6, 7), (60, 2)), random.permutation(60)])
    learner = sj.implicit_siita(2, time_mode=2, penalty=0.1)
    state = learner.step(learner.init(KEY, (6, 7, 60)), sj.Entries(cells, np.ones(60)))[0]
    pairs, recent, factor = np.zeros((6, 7, 4)), np.zeros((6, 3, 2)), np.asarray(state.rows[1].mean)
    for user, item, time in cells:
        pairs[user, item] += 0.5 ** ((59.5 - time) / np.maximum(60 * history.LIVES, 1))
        later = np.sum((cells[:, 0] == user) & (cells[:, 2] > time))
        recent[user] += np.outer(0.5 ** (later / history.OWN_LIVES), factor[item] / np.linalg.norm(factor[item]))
    keys, counts, used = jax.device_get(state.history.pairs)
    np.testing.assert_array_equal(keys[:used], np.argwhere(pairs[..., -1]))
    np.testing.assert_allclose(counts[:used], pairs[*keys[:used].T], rtol=1e-4)
    np.testing.assert_allclose(state.history.items, pairs.sum(0), rtol=1e-4)
    np.testing.assert_allclose(state.history.recent, recent, atol=1e-4)


def test_a_history_is_the_same_in_a_program_and_keeps_to_its_memory():
    steps = [sj.Entries(rows.to_numpy(), np.ones(len(rows))) for rows in EVENTS[:600].iter_slices(300)]
    learner = sj.implicit_siita(2, time_mode=-1, passes=1, effort=0.1, memory=300)
    state = start = learner.init(KEY, (80, 90, 100))
    for step in steps:
        state = learner.step(state, step)[0]
    scanned = sj.run_stream(learner, start, steps)[0]
    assert state.history.pairs.count == scanned.history.pairs.count == 300
    np.testing.assert_allclose(*(learner.predict(s, steps[1].indices) for s in (state, scanned)), atol=1e-3)


def test_repeats_and_what_is_popular_lately_come_first(fitted):
    best = fitted.recommend("item", {"user": range(80)}, 4)["item"].cast(int).to_numpy().reshape(80, 4)
    assert np.mean([np.isin([6, *own], found) for own, found in zip(OWN, best)]) > 0.9
    assert fitted.check[0]["found_more"]


@pytest.mark.parametrize(("along", "given"), [("item", "user"), ("user", "item")])
def test_predict_and_recommend_agree(fitted, along, given):
    best = fitted.recommend(along, {given: [3, 11, 999]}, 20)
    np.testing.assert_allclose(fitted.predict(best[:, :4])["prediction"], best["prediction"], atol=1e-4)


def test_a_new_click_counts_at_once_and_survives_saving(fitted, tmp_path):
    item = np.setdiff1d(np.arange(10, 90), EVENTS.filter(user=5)["item"])[0]
    click = {"user": [5, 5, 5], "item": item, "day": [100, 101, 102]}
    fitted.save(tmp_path / "m")
    sj.Model.load(tmp_path / "m").update(click).save(tmp_path / "m", overwrite=True)
    before, after = (m.recommend("item", {"user": [5]}, 6)["item"] for m in (fitted, sj.Model.load(tmp_path / "m")))
    assert str(item) not in before and str(item) in after


def test_a_hasty_fit_counts_every_event_once():
    model = sj.Model.fit(EVENTS, MODES, rank=4, effort=0.25)
    keys, _, count = model._contents.estimator.state.history.pairs
    kept = {(model.ids("user")[user], model.ids("item")[item]) for user, item in keys[:count]}
    assert kept == set(EVENTS.select("user", "item").cast(str).rows())
    assert model._contents.estimator.state.history.events == EVENTS.n_unique()
    best = model.recommend("item", {"user": range(80)}, 4)["item"].cast(int).to_numpy().reshape(80, 4)
    assert np.mean([np.isin([6, *own], found) for own, found in zip(OWN, best)]) > 0.9


def test_new_only_leaves_out_what_each_user_has_had(fitted):
    best = fitted.recommend("item", {"user": range(80)}, 5, new_only=True)
    assert best.equals(fitted.recommend("item", {"user": range(80)}, 5, exclude=EVENTS))


@pytest.mark.parametrize("options", [{"memory": 0}, {"step_rows": 3000}])
def test_without_a_memory_no_users_history_is_kept(options):
    model = sj.Model.fit(EVENTS, MODES, rank=4, **options)
    past = model._contents.estimator.state.history
    assert past.pairs is None and past.recent is None
    assert "6" in model.recommend("item", {"user": [1]}, 4)["item"]
    with pytest.raises(sj.InputError, match="cannot tell what is new"):
        model.recommend("item", {"user": [1]}, new_only=True)


def test_forget_removes_a_history_even_when_the_rows_have_passed_the_memory():
    model = sj.Model.fit(EVENTS, MODES, rank=4, memory=5000).forget("user", 7)
    keys, _, count = jax.device_get(model._contents.estimator.state.history.pairs)
    kept = {(model.ids("user")[user], model.ids("item")[item]) for user, item in keys[:count]}
    others = EVENTS.filter(pl.col("user") != 7).select("user", "item").cast(str)
    assert set(others[-4000:].rows()) <= kept <= set(others.rows())
    assert not keys[count:].any()


def test_evaluate_holds_out_the_latest_events(siita):
    EVENTS.write_csv("events.csv")
    out = siita("evaluate --data=events.csv --modes=user,item,day:step --scoring=latest --missing=0.05 --rank=4")[0]
    scores = {line[:7].strip(): float(line.split()[-1]) for line in out.splitlines()[1:4]}
    assert scores["siita"] > max(scores["what is"], scores["each us"]) > 0.3


def test_triples_in_which_every_mode_counts():
    """A tail belongs to the group that the head's and the relation's add up to, which no pair of ids reveals."""
    cells = np.indices((30, 6, 30)).reshape(3, -1).T
    table = pl.DataFrame(cells[(cells[:, 0] + cells[:, 1] - cells[:, 2]) % 3 == 0], ["head", "relation", "tail"])
    table = table.sample(fraction=0.7, shuffle=True, seed=0)
    model = sj.Model.fit(table, table.columns)
    for along in table.columns:
        best = model.recommend(along, table[:40].drop(along), 2).select(table.columns).cast(int)
        assert ((best["head"] + best["relation"] - best["tail"]) % 3 == 0).mean() > 0.95


@pytest.mark.parametrize("spelling", ["english", "chinese", "vectors", "pandas vectors"])
def test_a_new_item_is_ranked_by_what_describes_it(spelling, tmp_path):
    random, topic = np.random.default_rng(0), np.arange(64) % 2
    vectors = list(np.eye(8)[topic] + 0.1 * random.normal(size=(64, 8)))
    about = {
        "english": [f"A {('Space', 'garden')[t]} story, part {n}" for n, t in enumerate(topic)],
        "chinese": [f"第{n}个{('太空', '花园')[t]}的故事" for n, t in enumerate(topic)],
    }.get(spelling, vectors)
    side = pl.DataFrame({"item": np.arange(64), "about": about})
    if spelling == "pandas vectors":
        side = pytest.importorskip("pandas").DataFrame({"item": np.arange(64), "about": vectors})
    user = random.integers(0, 50, 900)
    clicks = {"user": user, "item": 2 * random.integers(0, 30, 900) + user % 2}
    sj.Model.fit(clicks, ["user", "item"], side={"item": side[:60]}, rank=2).save(tmp_path / "m")
    model = sj.Model.load(tmp_path / "m").update(side={"item": side[60:]})
    best = model.recommend("item", {"user": [0, 1]}, 2, without=range(60))
    assert (best["item"].cast(int) % 2).to_list() == [0, 0, 1, 1]
    assert ("name" in best.columns) == ("vectors" not in spelling)
    old = model.predict({"user": 0, "item": np.arange(0, 60, 2)})["prediction"]
    assert best["prediction"][0] == pytest.approx(old.mean(), rel=0.3)


def test_new_items_of_more_kinds_than_the_rank_are_ranked_by_their_words(tmp_path):
    """Each user buys three of forty kinds. Items from 240 on, one of each kind, have no entries."""
    random = np.random.default_rng(0)
    kinds, user = np.argsort(random.random((200, 40)))[:, :3], random.integers(0, 200, 3000)
    clicks = {"user": user, "item": kinds[user, random.integers(0, 3, 3000)] + 40 * random.integers(0, 6, 3000)}
    side = {"item": np.arange(280), "about": [f"a box of kind{n % 40} size{n % 7}" for n in range(280)]}
    sj.Model.fit(clicks, ["user", "item"], side={"item": side}, rank=4).save(tmp_path / "m")
    model = sj.Model.load(tmp_path / "m")
    best = model.recommend("item", {"user": range(200)}, 3, without=range(240))
    found = best["item"].cast(int).to_numpy().reshape(200, 3) - 240
    assert np.mean([np.isin(own, wanted) for own, wanted in zip(found, kinds)]) > 0.9
    old = model.predict(clicks)["prediction"]
    assert 0.5 * old.mean() < best["prediction"].mean() < 1.5 * old.mean()
    for along, given in (("item", {"user": [3, 999]}), ("user", {"item": [5, 250]})):
        best = model.recommend(along, given, 300).select("user", "item", "prediction")
        np.testing.assert_allclose(model.predict(best[:, :2])["prediction"], best["prediction"], atol=1e-4)


def test_an_update_extends_the_words_and_a_short_vector_is_refused():
    ratings = {"user": np.arange(60) % 6, "film": np.arange(60) // 2, "y": np.arange(60) * 0.1}
    side = {"film": np.arange(30), "title": [f"the long tale {n}" for n in range(30)], "vector": np.eye(30, 3).tolist()}
    model = sj.Model.fit(ratings, ["user", "film"], "y", {"film": side}, method="siita")
    assert "text, with 3 words" in model.describe() and "vectors of 3 numbers" in model.describe()
    new = {"film": [30, 31], "title": ["the odd dog", "a dog"], "vector": [[0.5] * 3] * 2}
    assert "text, with 4 words" in model.update(side={"film": new}).describe()
    with pytest.raises(sj.InputError, match="has 2 numbers; the model's have 3"):
        model.update(side={"film": new | {"vector": [[0.5] * 2] * 2}})
