"""Ids that change in time, two modes with the same ids, backtests and trajectories."""

from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import siita_jax as sj
from tests.problems import rmse

LEAGUE = ["home", "away", "week:step"]


def log_loss(chances, outcomes):
    return float(-np.mean(np.log(np.where(np.asarray(outcomes) > 0, chances, 1 - np.asarray(chances)))))


def answers(model, table):
    return model.predict(table)["prediction"].to_numpy()


def swapped(table, first="home", second="away"):
    return table.rename({first: second, second: first})


def league(weeks=60, teams=20, advantage=0.5, seed=0):
    """Each week's 20 margins; and the teams' strengths, which wander. The first team's rises by 3."""
    random, week = np.random.default_rng(seed), np.arange(20 * weeks) // 20
    strengths = random.normal(size=teams) + np.cumsum(random.normal(0, 0.1, (weeks, teams)), 0)
    strengths[:, 0] = np.linspace(-1.5, 1.5, weeks)
    home = random.integers(teams, size=len(week))
    away = (home + random.integers(1, teams, len(week))) % teams
    margins = advantage + strengths[week, home] - strengths[week, away] + random.normal(0, 0.7, len(week))
    names = np.array([f"team{chr(65 + n)}" for n in range(teams)])
    return pl.DataFrame({"home": names[home], "away": names[away], "week": week, "margin": margins}), strengths


MATCHES, STRENGTHS = league()


@pytest.fixture
def model():
    return sj.Model.fit(MATCHES, LEAGUE, "margin")


def tastes(is_binary):
    """6,000 rows, and a function that draws rows after all the users' tastes have changed."""
    random = np.random.default_rng(0)
    before, items, after = (random.normal(size=(rows, 2)) for rows in (100, 80, 100))

    def drawn(count, users=after):
        user, item = random.integers(100, size=count), random.integers(80, size=count)
        score = (users[user] * items[item]).sum(1)
        values = 1 * (random.random(count) < expit(2 * score)) if is_binary else random.normal(score, 0.3)
        return pl.DataFrame({"user": user, "item": item, "value": values})

    return drawn(6000, before), drawn


def test_ratings_are_learned_anew_after_all_tastes_change():
    old, drawn = tastes(False)
    model = sj.Model.fit(old, ["user", "item"], "value")
    for _ in range(6):
        model.update(drawn(500))
    test = drawn(3000)
    assert rmse(answers(model, test), test["value"]) < 0.75  # Answering 0 gives 1.5.


def test_after_a_change_a_stream_of_yes_or_no_is_no_worse_than_one_fit_of_all():
    old, drawn = tastes(True)
    model, later, test = sj.Model.fit(old, ["user", "item"], "value"), drawn(12_000), drawn(3000)
    for part in later.iter_slices(500):
        model.update(part)
    whole = sj.Model.fit(pl.concat([old, later]), ["user", "item"], "value")
    assert log_loss(answers(model, test), test["value"]) < 1.03 * log_loss(answers(whole, test), test["value"])


def test_pupils_who_improve_are_predicted_as_well_as_by_elo(caplog):
    random, count = np.random.default_rng(0), 15_000
    pupil, item, week = *random.integers(0, (150, 60), (count, 2)).T, np.sort(random.integers(40, size=count))
    ability = random.normal(size=(150, 1)) + np.cumsum(random.normal(0, 0.3, (150, 40)), 1)
    right = 1 * (ability[pupil, week] - random.normal(size=60)[item] > random.logistic(size=count))
    skill, hardness, elo = np.zeros(150), np.zeros(60), []
    for rows in np.split(np.arange(count), 1 + np.flatnonzero(np.diff(week))):
        elo.append(expit(skill[pupil[rows]] - hardness[item[rows]]))
        for row in rows:
            miss = right[row] - expit(skill[pupil[row]] - hardness[item[row]])
            skill[pupil[row]] += 0.4 * miss
            hardness[item[row]] -= 0.08 * miss
    table = pl.DataFrame({"pupil": pupil, "item": item, "week": week, "right": right})
    found = sj.backtest(table, ["pupil", "item", "week:step"], "right", start=30)
    assert found.scores["model"] < 1.02 * log_loss(np.concatenate(elo[30:]), right[week >= 30])
    assert found.measure == "log loss" and "--repeats=sum" not in caplog.text


def test_updates_after_too_few_cells_end_near_one_fit():
    random, cells = np.random.default_rng(1), np.argwhere(np.ones((30, 30, 30)))
    truth = np.einsum("ir,jr,kr->ijk", *random.normal(size=(3, 30, 3))).ravel()
    table = pl.DataFrame(cells, list("abc"), orient="row").with_columns(value=random.normal(truth, 0.1))
    given = table[random.permutation(len(table))[:1100]]
    model = sj.Model.fit(given[:600], list("abc"), "value")
    for part in given[600:].iter_slices(100):
        model.update(part)
    assert rmse(answers(model, table), truth) < 0.2


def test_the_chances_of_a_win_add_up_to_1_and_match_bradley_and_terrys():
    random = np.random.default_rng(0)
    skill, home = random.normal(size=100), random.integers(100, size=4000)
    away = (home + random.integers(1, 100, 4000)) % 100
    won = 1 * (skill[home] - skill[away] > random.logistic(size=4000))
    design = np.eye(100)[home] - np.eye(100)[away]
    fit = minimize(lambda s: 1500 * log_loss(expit(design[:1500] @ s), won[:1500]) + s @ s / 2, 0 * skill).x
    table = pl.DataFrame({"home": home, "away": away, "won": won})
    model = sj.Model.fit(table[:1500], ["home", "away"], "won")
    chances = answers(model, table[1500:])
    np.testing.assert_allclose(chances + answers(model, swapped(table[1500:])), 1, atol=0.02)
    assert log_loss(chances, won[1500:]) < 1.02 * log_loss(expit(design[1500:] @ fit), won[1500:])


def test_a_pair_that_is_listed_once_is_known_in_either_order():
    random = np.random.default_rng(0)
    drugs, lines = random.normal(size=(60, 3)), random.normal(1, 0.5, (6, 3))
    pairs = np.argwhere(np.triu(random.random((60, 60)) < 0.15, 1))
    (a, b), line = pairs.repeat(6, 0).T, np.tile(np.arange(6), len(pairs))
    values = random.normal((drugs[a] * drugs[b] * lines[line]).sum(1), 0.3)
    table = pl.DataFrame({"a": a, "b": b, "line": line, "value": values}).with_columns(pl.col("a", "b").cast(str) + "d")
    model = sj.Model.fit(table, ["a", "b", "line"], "value")
    assert rmse(answers(model, swapped(table, "a", "b")), values) < 0.45


def test_a_home_advantage_is_no_symmetry(model):
    asked = MATCHES[-200:].with_columns(week=60)
    assert np.mean(answers(model, asked) + answers(model, swapped(asked))) == pytest.approx(1, abs=0.25)


def test_a_team_that_was_seen_only_at_home_is_known_away():
    table = MATCHES.filter(pl.col("away") != "teamA")
    asked = {"home": [f"team{name}" for name in "BCDEFGHIJK"], "away": ["teamA"] * 10, "week": [60] * 10}
    found = sj.Model.fit(table, LEAGUE, "margin").predict(pl.DataFrame(asked))
    assert rmse(found["prediction"], 0.5 + STRENGTHS[-1, 1:11] - 1.5) < 0.8
    assert not any(found["unseen"])


def test_users_and_items_that_happen_to_have_the_same_numbers_are_no_pair():
    table = tastes(False)[0].filter(pl.col("item") < 79)
    assert len(sj.Model.fit(table, ["user", "item"], "value").ids("item")) == 79


def test_a_small_league_is_no_panel_of_series():
    random, skill, games = np.random.default_rng(0), np.zeros(30), []
    for year in range(21):
        skill, home = 0.7 * skill + random.normal(0, 0.5, 30), random.integers(30, size=17 * 16)
        near, any_other = home // 5 * 5 + (home + random.integers(1, 5, 272)) % 5, home + random.integers(1, 30, 272)
        away = np.where(random.random(272) < 0.5, near, any_other % 30)
        won = 1 * (0.3 + skill[home] - skill[away] > random.logistic(size=272))
        games.append(pl.DataFrame({"home": home, "away": away, "week": 52 * year + np.arange(272) // 16, "won": won}))
    past, test = pl.concat(games[:-1]), games[-1]
    ours = log_loss(answers(sj.Model.fit(past, LEAGUE, "won"), test), test["won"])
    assert ours < 1.02 * log_loss(past["won"].mean(), test["won"])


def test_a_draw_among_wins_leaves_the_answers_chances():
    table = MATCHES.with_columns(won=(pl.col("margin") > 0).cast(float))
    later = table[-20:].with_columns(won=pl.when(pl.int_range(20) == 0).then(0.5).otherwise("won"))
    chances = answers(sj.Model.fit(table[:-20], LEAGUE, "won").update(later), table.with_columns(week=60))
    assert chances.min() > 1e-4 and chances.max() < 1 - 1e-4


def test_the_track_scores_the_chances_that_predict_gave_and_none_is_certain(data_dir):
    table = pl.read_csv(data_dir / "streams" / "students.csv.gz", try_parse_dates=True)
    table = table.filter(pl.col("time") >= date(2005, 9, 1)).with_columns(day=pl.col("time").dt.date())
    model = sj.Model.fit(table.filter(pl.col("day") <= date(2005, 12, 19)), ["student", "item", "time:day"], "value")
    for rows in table.filter(pl.col("day") > date(2005, 12, 19)).sort("day").partition_by("day")[:15]:
        chances = answers(model, rows)
        record = model.update(rows).track[-1]
        assert np.abs(chances - 0.5).max() < 0.4999
        assert record["model"] == pytest.approx(log_loss(chances, rows["value"]), abs=1e-3)
        assert record["first"] == record["last"] == str(rows["day"][0])


def test_a_second_attempt_is_no_copy():
    attempt = {"pupil": ["a"], "item": ["x"], "right": [1]}
    table = tastes(True)[0].select(pupil=pl.col("user").cast(str), item=pl.col("item").cast(str), right="value")
    model = sj.Model.fit(table[:500], ["pupil", "item"], "right").update(attempt)
    assert "learned: 503 entries" in model.update({name: own * 2 for name, own in attempt.items()}).describe()
    with pytest.raises(sj.InputError, match="--force"):
        model.update(table[:500])


def test_a_new_period_alone_is_not_unseen(model):
    found = model.predict(pl.DataFrame({"home": ["teamA", "teamZ"], "away": ["teamB"] * 2, "week": [70, 70]}))
    assert [bool(own) for own in found["unseen"]] == [False, True]


def test_the_filter_is_saved_and_goes_on_alike(model, tmp_path):
    model.save(tmp_path / "m.siita")
    later, asked = MATCHES[:40].with_columns(pl.col("week") + 60), MATCHES[:50].with_columns(week=62)
    copy = sj.Model.load(tmp_path / "m.siita")
    np.testing.assert_array_equal(answers(copy, asked), answers(model, asked))
    np.testing.assert_allclose(answers(copy.update(later), asked), answers(model.update(later), asked), atol=1e-4)


@pytest.mark.parametrize("memory", [{}, {"memory": 300}])
def test_forgetting_a_team_removes_it_from_both_modes_and_leaves_the_others(memory):
    model = sj.Model.fit(MATCHES, LEAGUE, "margin", **memory)
    others = MATCHES.filter(pl.col("home") != "teamC", pl.col("away") != "teamC")[:200].with_columns(week=60)
    before = answers(model, others)
    model.forget("away", "teamC")
    assert "teamC" not in (*model.ids("home"), *model.ids("away"))
    assert rmse(answers(model, others), before) < 0.2 * before.std()


def test_a_series_that_wanders_is_forecast_no_worse_than_by_its_last_value():
    random, week = np.random.default_rng(5), np.arange(90).repeat(8)
    waves = np.cumsum(np.convolve(random.normal(0, 1, 90), np.ones(4), "same"))[:, None]
    values = 200 + waves * random.uniform(1, 3, 8) + np.cumsum(random.normal(size=(90, 8)), 0)
    table = pl.DataFrame({"state": np.tile(list("abcdefgh"), 90), "week": week, "cases": values.ravel()})
    found = sj.backtest(table, ["state", "week:step"], "cases", start=50)
    assert found.scores["model"] < rmse(values[49:-1], values[50:])


def test_a_backtest_gives_the_figures_of_a_loop_of_predict_and_update():
    table = MATCHES.sample(fraction=1, shuffle=True, seed=0).with_columns(
        mine=pl.when(pl.col("week") > 52).then(pl.col("margin") + 2)
    )
    found = sj.backtest(table, LEAGUE, "margin", start=50, forecasts=["mine"])
    model, parts = sj.Model.fit(table.filter(pl.col("week") < 50), LEAGUE, "margin"), []
    for week in range(50, 60):
        parts.append(model.predict(rows := table.filter(week=week), interval=0.9))
        model.update(rows)
    loop, ours = pl.concat(parts), found.predictions.sort("week", maintain_order=True)
    assert ours.columns == [*table.columns, "prediction", "std"]
    np.testing.assert_allclose(ours.select("prediction", "std"), loop.select("prediction", "std"), atol=1e-3)
    errors = [rmse(part["prediction"], part["margin"]) for part in parts]
    np.testing.assert_allclose(found.periods["model"], errors, rtol=1e-3)
    np.testing.assert_allclose([record["model"] for record in model.track], errors, rtol=1e-3)
    assert found.scores["model"] == pytest.approx(rmse(loop["prediction"], loop["margin"]), rel=1e-3)
    assert f"the RMSE is {found.scores['model']:.4g}"[:-1] in model.describe()
    assert found.scores["mine"] == pytest.approx(2) and found.periods["mine"].null_count() == 3
    assert found.coverage == pytest.approx(loop["margin"].is_between(loop["low"], loop["high"]).mean())
    assert found.scores["model"] < 0.9 * found.scores["an offset for each id"] and 0.83 < found.coverage < 0.97


def test_a_backtest_never_sees_the_periods_that_it_predicts():
    changed = MATCHES.with_columns(margin=pl.col("margin") + 5 * (pl.col("week") >= 56))
    first, second = (sj.backtest(own, LEAGUE, "margin", start=52, horizon=4).predictions for own in (MATCHES, changed))
    assert first["prediction"].equals(second["prediction"]) and len(first) == 160


@pytest.mark.parametrize(
    ("modes", "options", "message"),
    [
        (LEAGUE[:2], {"start": 50}, "needs a time"),
        (LEAGUE, {"start": 60}, "from 0 to 59"),
        (LEAGUE, {"start": 0}, "before and after"),
        (LEAGUE, {"start": 50, "horizon": 0}, "horizon"),
        (LEAGUE, {"start": 50, "forecasts": "theirs"}, "theirs"),
    ],
)
def test_an_impossible_backtest_is_refused(modes, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.backtest(MATCHES, modes, "margin", **options)


def test_a_trajectory_follows_the_planted_strength_within_its_band(model):
    found = model.trajectory("home", ["teamA", "teamB"])
    assert found.columns == ["id", "time", "offset", "std"]
    assert found["id"].unique(maintain_order=True).to_list() == ["teamA", "teamB"]
    own = found.filter(id="teamA")
    errors = own["offset"].to_numpy() - (STRENGTHS[:, 0] - STRENGTHS.mean(1))[own["time"].cast(int)]
    assert rmse(errors, 0) < 0.5 and np.mean(np.abs(errors) < 1.645 * own["std"].to_numpy()) > 0.7
    assert np.corrcoef(own["offset"], model.trajectory("away", "teamA")["offset"])[0, 1] < -0.9
    for mode, name, message in (("week", 3, "is the time"), ("home", "teamZ", "teamZ")):
        with pytest.raises(sj.InputError, match=message):
            model.trajectory(mode, name)


def test_the_commands_write_their_tables_and_pictures(siita):
    MATCHES.write_csv("matches.csv")
    flags = "--data=matches.csv --modes=home,away,week:step --value=margin"
    assert "RMSE on 60 rows in 3 periods" in siita(f"backtest {flags} --start=57 --out=test")[0]
    assert pl.read_csv("test/predictions.csv").columns == [*MATCHES.columns, "prediction", "std"]
    assert pl.read_csv("test/periods.csv").select("week", "rows").rows() == [(57, 20), (58, 20), (59, 20)]
    assert "hold the same ids" in siita(f"fit {flags} --model=m.siita")[1]
    assert siita("trajectory --model=m.siita --mode=home --id=teamA --plot=a.png")[0].startswith("id,time,offset,std")
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("a.png", "test/periods.png"))
