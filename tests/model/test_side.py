"""Side information, as users give it: it helps new ids, never harms, and the check says what it is worth."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy

import siita_jax as sj
from experiments.benchmarks import tasks

KNOWN, ALL, CONTEXTS = 70, 100, 30
PLACES = np.random.default_rng(0).uniform(-1, 1, (ALL, 2))
DISTANCES = scipy.spatial.distance.cdist(PLACES, PLACES)
NAMES = [f"s{n}" for n in range(ALL)]


def table_of(tensor, seen=0.6, known=KNOWN, seed=0):
    """Training rows, other cells of the known ids, and the new ids' cells."""
    random, (site, day) = np.random.default_rng(seed), np.indices(tensor.shape).reshape(2, -1)
    rows = pl.DataFrame({"site": [f"s{n}" for n in site], "day": day, "y": tensor.ravel()})
    is_seen = random.random(len(rows)) < seen
    return rows.filter(is_seen & (site < known)), rows.filter(~is_seen & (site < known)), rows.filter(site >= known)


def field(patterns, seed=1):
    random = np.random.default_rng(seed)
    return patterns @ random.normal(size=(patterns.shape[1], CONTEXTS)) + random.normal(0, 0.1, (ALL, CONTEXTS))


WAVY = field(np.column_stack([np.sin(3 * PLACES), np.cos(3 * PLACES[:, 0])]))
TRAIN, _, NEW = table_of(WAVY)
FEATURES = pl.DataFrame({"site": NAMES, "east": PLACES[:, 0], "north": PLACES[:, 1]})
NEAR = np.argwhere(np.triu(DISTANCES < 0.35, 1))
FORMS = {
    "features": FEATURES,
    "places across the date line": {
        "site": NAMES,
        "lat": 60 + PLACES[:, 1],
        "lon": (2 * PLACES[:, 0] + 360) % 360 - 180,
    },
    "similarities": {"site": NAMES} | dict(zip(NAMES[::-1], np.exp(-DISTANCES)[::-1])),
    "distances": {"site": NAMES} | dict(zip(NAMES, 1000 * DISTANCES)),
    "links": {"site": [NAMES[n] for n in NEAR[:, 0]], "other": [NAMES[n] for n in NEAR[:, 1]]},
    "weighted links": {
        "site": [NAMES[n] for n in NEAR[:, 0]],
        "other": [NAMES[n] for n in NEAR[:, 1]],
        "weight": 1 / DISTANCES[*NEAR.T],
    },
}


def fit(train, side=None, modes=("site", "day"), **options):
    return sj.Model.fit(train, list(modes), "y", None if side is None else {"site": side}, **options)


def error(model, rows, **given):
    return float(np.sqrt(((model.predict(rows, **given)["prediction"] - rows["y"]) ** 2).mean()))


def coverage(model, rows):
    return model.predict(rows, interval=0.9).select(pl.col("y").is_between("low", "high").mean()).item()


@pytest.fixture(scope="module")
def wavy():
    return fit(TRAIN, FEATURES)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_side_table_places_new_ids(form, tmp_path):
    model = fit(TRAIN, FORMS[form])
    assert error(model, NEW) < (0.55 if "links" in form else 0.35) * NEW["y"].std()
    assert 0.8 <= coverage(model, NEW) <= 0.97
    assert form.split()[-1 if "links" in form else 0].removesuffix("s").replace("feature", "number") in model.describe()
    model.save(tmp_path / "model")
    assert sj.Model.load(tmp_path / "model").predict(NEW).equals(model.predict(NEW))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_square_array_relates_the_rows_of_an_array(form):
    tensor = np.where(np.arange(ALL)[:, None] < KNOWN, WAVY, np.nan)
    model = sj.Model.fit(tensor, side={"mode0": form(np.exp(-3 * DISTANCES) * (DISTANCES < 1.5))})
    found = model.predict(np.argwhere(np.isnan(tensor)))["prediction"]
    assert "similarities among 100 ids" in model.describe()
    assert np.std(found.to_numpy() - WAVY[KNOWN:].ravel()) < 0.35 * WAVY.std()


def test_a_square_frame_and_its_file_relate_the_ids(tmp_path):
    (frame := pd.DataFrame(np.exp(-DISTANCES), NAMES, NAMES)).to_csv(tmp_path / "alike.csv")
    for side in (frame, tmp_path / "alike.csv"):
        assert "similarities among 100 ids" in fit(TRAIN[:50], side).describe()


def test_the_check_and_inspect_say_what_the_table_is_worth(wavy):
    score = wavy.check[-1]
    assert score["task"] == 'rows of held-out "site" ids'
    assert score["model"] == pytest.approx(error(wavy, NEW), rel=0.4)
    assert "\n  New ids: on " in wavy.describe()
    assert "%, mostly through kriging, whose leading columns are" in wavy.describe()


def test_far_from_all_ids_only_the_trend_goes_on_and_the_band_is_wide(wavy):
    cells, far = {"site": ["far"] * CONTEXTS, "day": range(CONTEXTS)}, {"site": ["far"], "east": [9], "north": [9]}
    found = wavy.predict(cells, {"site": far})
    assert np.std(found["prediction"].to_numpy() - WAVY[:KNOWN].mean(0)) < min(0.7 * WAVY.std(), found["std"].mean())
    assert found["std"].mean() > 2 * wavy.predict(NEW)["std"].mean()


def test_a_straight_trend_is_followed_beyond_the_known_ids():
    order = np.argsort(PLACES[:, 0])
    train, _, new = table_of(field(PLACES[order]))
    model = fit(train, FEATURES[order].with_columns(site=pl.Series(NAMES)))
    assert error(model, new) < 0.14


@pytest.mark.parametrize("form", ["links", "similarities"])
def test_relations_grow_in_an_update_and_forget_an_id(form, tmp_path):
    whole, is_known = pl.DataFrame(FORMS[form]), pl.col("site").is_in(NAMES[:KNOWN])
    is_early = is_known & pl.col("other").is_in(NAMES[:KNOWN]) if form == "links" else is_known
    model = fit(TRAIN, whole.filter(is_early).select(pl.exclude(NAMES[KNOWN:])))
    without = error(model, NEW)
    assert error(model.update(side={"site": whole.filter(~is_early)}), NEW) < 0.6 * without
    model.update(NEW.filter(pl.col("site") == "s99")).forget("site", "s3").save(tmp_path / "model")
    model = sj.Model.load(tmp_path / "model")
    assert "among 99 ids" in model.describe()
    assert error(model, NEW) < 0.6 * without


def test_numbers_that_happen_to_be_ids_are_no_links():
    numbered = TRAIN.with_columns(pl.col("site").str.strip_prefix("s"))
    assert "links" not in fit(numbered, {"site": range(ALL), "size": np.arange(ALL) % 7}).describe()
    with pytest.raises(sj.InputError, match="listed before with another"):
        fit(numbered, {"site": np.arange(2 * ALL) // 2, "genre": np.arange(2 * ALL) % 7})
    pairs = {"site": range(ALL), "x": np.arange(ALL) ^ 1}
    assert "50 links" in fit(numbered, pairs, side_columns={"site": ["x:links"]}).describe()


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ({"site": ["s0", "s1"], "friend": ["s1", "s2"], "w": [1, -2]}, 'row 2: "-2" in column "w" is not the weight'),
        ({"site": NAMES, "lat": [91, *range(99)][::-1], "lon": range(ALL)}, 'in column "lat" is beyond ±90'),
    ],
)
def test_a_bad_link_or_place_is_named(side, message):
    with pytest.raises(sj.InputError, match=message):
        fit(TRAIN, side)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("known", "columns"), [(20, 2), (20, 200), (70, 10), (70, 700)])
def test_random_features_cost_under_two_per_cent(seed, known, columns):
    random = np.random.default_rng([seed, columns])
    train, old, new = table_of(field(random.normal(size=(ALL, 3)), seed), known=known, seed=seed)
    plain, misled = fit(train), fit(train, pl.DataFrame({"site": NAMES, "x": random.normal(size=(ALL, columns))}))
    assert error(misled, old) < 1.02 * error(plain, old)
    assert error(misled, new) < 1.02 * error(plain, new)


def test_among_many_thin_ids_the_learner_gets_a_kernel_and_whole_ids_are_held_out():
    random = np.random.default_rng(0)
    places = random.uniform(-1, 1, (1500, 2))
    train, old, new = table_of(np.sin(4 * places) @ random.normal(1, 1, (2, 200)), seen=0.02, known=1400)
    model = fit(train, {"site": [f"s{n}" for n in range(1500)], "a": places[:, 0], "b": places[:, 1]})
    assert max(error(model, old), error(model, new)) < 0.3 * new["y"].std()
    assert model.check[-1]["model"] == pytest.approx(error(model, new), rel=0.5)


@pytest.mark.parametrize(("ids", "days", "time"), [(6000, 3, "day"), (700, 20, "day:step")])
def test_many_ids_in_few_contexts_or_as_series(ids, days, time):
    random = np.random.default_rng(0)
    size = random.uniform(1, 3, ids)
    tensor = size[:, None] ** 2 * random.uniform(1, 2, days) + random.normal(0, 0.1, (ids, days))
    train, _, new = table_of(tensor, seen=0.9, known=ids - 100)
    model = fit(train, {"site": [f"s{n}" for n in range(ids)], "size": size}, ["site", time])
    assert error(model, new) < 0.1 * tensor.std()
    assert 0.8 <= coverage(model, new) <= 0.97


def test_new_ids_of_series_and_of_yes_or_no_values():
    series = fit(TRAIN, FEATURES, ["site", "day:step"])
    assert "temporal" in series.describe()
    assert error(series, NEW) < 0.5 * NEW["y"].std()
    train, new = (rows.with_columns(y=(pl.col("y") > 0).cast(int)) for rows in (TRAIN, NEW))
    chances = fit(train, FORMS["similarities"]).predict(new)["prediction"]
    assert 0 < chances.min() < chances.max() < 1
    assert ((chances > 0.5) == new["y"]).mean() > 0.82


@pytest.mark.parametrize("form", ["similarities", "places across the date line", "links"])
def test_new_items_of_clicks(form):
    random = np.random.default_rng(0)
    home = random.integers(ALL, size=150)
    user, site = np.nonzero(random.random((150, ALL)) < 0.8 * (DISTANCES[home] < 0.5))
    clicks = pl.DataFrame({"user": user, "site": [NAMES[n] for n in site]}).filter(site < KNOWN)
    model = sj.Model.fit(clicks, ["user", "site"], side={"site": FORMS[form]}, users="user", items="site")
    best = model.recommend("site", {"user": np.unique(clicks["user"])}, 1, without=NAMES[:KNOWN])
    found = DISTANCES[home[best["user"].cast(int)], best["site"].str.strip_prefix("s").cast(int)]
    assert np.median(found) < 0.5 * np.median(DISTANCES)


def matches(count=3000, seed=0):
    random = np.random.default_rng(seed)
    home, away, forecast = *random.integers(40, size=(2, count)), random.normal(size=count)
    return pl.DataFrame({"site": home, "day": away, "x": forecast, "y": forecast + random.normal(0, 0.5, count)})


@pytest.mark.parametrize("options", [{}, {"memory": 0}, {"step_rows": 500}])
def test_a_covariate_that_predicts_the_value_is_not_made_worse(options, tmp_path):
    later = matches(seed=1)
    fit(matches(), covariates=["x"], **options).update(matches(200, 2)).save(tmp_path / "model")
    assert error(sj.Model.load(tmp_path / "model"), later) < 1.02 * (later["y"] - later["x"]).std()


def test_a_price_is_not_misled_by_dear_products_that_sell_well():
    rows = matches().with_columns(x=pl.col("x") / 4 + pl.col("site") / 10, deal=pl.Series(["a", "b", "c"] * 1000))
    rows = rows.with_columns(y=pl.col("site") / 2 - 2 * pl.col("x") + (pl.col("deal") == "b"))
    model = fit(rows, covariates=["x", "deal"])
    found = model.predict({"site": [3] * 3, "day": [3] * 3, "x": [0, 0.5, 0], "deal": ["a", "a", "b"]})["prediction"]
    np.testing.assert_allclose(found[1:] - found[0], [-1, 1], atol=0.05)


def test_covariates_of_yes_or_no_values_and_of_clicks():
    rows, later = (matches(seed=seed).with_columns(y=(pl.col("y") > 0).cast(int)) for seed in range(2))
    model = fit(rows, covariates=["x"])
    assert "logistic" in model.describe()
    assert ((model.predict(later)["prediction"] > 0.5) == later["y"]).mean() > 0.83
    with pytest.raises(sj.InputError, match="only where something happened"):
        sj.Model.fit(rows, ["site", "day"], kind="implicit", covariates=["x"])


def test_a_series_that_was_never_observed_takes_its_scale_from_its_peers():
    random, (land, what, year) = np.random.default_rng(0), np.indices((12, 3, 20)).reshape(3, -1)
    values = np.array([1, 100, 1e9])[what] * random.lognormal(0, 0.4, (12, 3))[land, what] * (1 + year / 50)
    rows = pl.DataFrame({"land": land, "what": what, "year": year, "y": values * random.lognormal(0, 0.02, len(year))})
    is_hidden = (land == 3) & (what == 0)
    model = fit(rows.filter(~is_hidden), None, ["land", "what", "year:step"])
    found = model.predict(rows.filter(is_hidden), interval=0.9)
    peers = rows.filter(what=0).join(found, on="year")
    assert peers.select(pl.col("y").is_between("low", "high").mean()).item() > 0.6
    assert found["high"].max() < 5
    assert set(found["unseen"]) == {"land+what"}
    assert model.predict(rows.filter(~is_hidden))["unseen"].is_null().all()


@pytest.mark.parametrize(
    ("task", "limit"),
    [
        (lambda: tasks.reactions("new_additives"), 13.0),
        (lambda: tasks.reactions("random90"), 12.9),
        (lambda: tasks.affinities("new_targets"), 0.52),
        (tasks.new_stations, 17.5),
        (tasks.server_room, 0.085),
        (tasks.fine_dust, 0.28),
        (tasks.football, 1.69),
        (tasks.flights, 12.4),
        (tasks.linked_ratings, 0.876),
    ],
)
def test_real_tables(task, limit, data_dir):
    task = task()
    model, test = sj.Model.fit(task.train, task.modes, task.value, **task.options), task.test
    assert error(model, test.with_columns(y=task.value)) < limit
    assert 0.8 <= coverage(model, test.with_columns(y=task.value)) <= 0.97


def test_indicators_are_filled_within_their_own_scale(data_dir):
    table = pl.read_csv(data_dir / "small" / "indicators.csv.gz", infer_schema_length=None)
    filled = sj.fill(table, ["country", "indicator", "year:year"], "value")["value"]
    assert (filled <= 10 * table.select(pl.col("value").max().over("indicator"))["value"]).all()
