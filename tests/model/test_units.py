"""Tables of samples × measures, each measure in its own unit."""

import numpy as np
import pandas as pd
import pytest

import siita_jax as sj

UNITS, LEVELS = [0.09, 12, 10, 0.4, 15, 0.05, 55000, 9], [1.7, 75, 50, 5.5, 125, 7.4, 250000, 70]
MODES = ["person", "measure"]


def people(noise=0.31):
    random = np.random.default_rng(0)
    hidden, loadings = random.normal(size=(400, 2)), random.normal(size=(2, 8))
    signal = 0.95 * hidden @ (loadings / np.linalg.norm(loadings, axis=0))
    return signal + noise * random.normal(size=(400, 8)), random.random((400, 8)) < 0.15


SCORES, HOLES = people()
HOLED = np.where(HOLES, np.nan, SCORES * UNITS + LEVELS)
FRAME = pd.DataFrame(HOLED, [f"p{n}" for n in range(400)], list("abcdefgh"))


def size(errors, holes=HOLES):
    return float(np.sqrt(np.mean(errors[holes] ** 2)))


def errors_of(filled):
    return (np.asarray(filled, float) - LEVELS) / UNITS - SCORES


@pytest.fixture(scope="module")
def by_hand():
    return size(sj.fill(np.where(HOLES, np.nan, SCORES), MODES) - SCORES)


@pytest.mark.parametrize("form", ["array", "index", "categories", "file", "long"])
def test_measures_are_filled_as_well_as_if_standardised(form, by_hand, tmp_path):
    if form == "array":
        filled = sj.fill(HOLED, MODES)
    elif form == "file":
        FRAME.to_csv(tmp_path / "people.csv")
        filled = sj.fill(tmp_path / "people.csv")[:, 1:].to_numpy()
    elif form == "long":
        long = FRAME.rename_axis("person").reset_index().melt("person", var_name="measure")
        filled = sj.fill(long, MODES, "value")["value"].to_numpy().reshape(8, -1).T
    else:
        given = FRAME.assign(sex=np.where(SCORES[:, 0] > 0, "f", "m")) if form == "categories" else FRAME
        filled = sj.fill(given)
        assert filled.drop(columns=FRAME.columns).equals(given.drop(columns=FRAME.columns))
        filled = filled[FRAME.columns]
    assert size(errors_of(filled)) < 1.05 * by_hand
    assert max(size(*own) for own in zip(errors_of(filled).T, HOLES.T)) < 0.6


def test_rescaling_one_measure_moves_the_others_less_than_a_seed_does():
    usual, reseeded = (errors_of(sj.fill(HOLED, MODES, seed=seed)) for seed in range(2))
    factors = np.r_[1, 1000, np.ones(6)]
    assert size(errors_of(sj.fill(HOLED * factors, MODES) / factors) - usual) < size(reseeded - usual)


def test_each_measure_has_its_own_noise():
    noise = np.array([0.05, 0.6] * 4)
    model = sj.Model.fit(people(noise)[0] * UNITS + LEVELS, MODES)
    stds = model.predict(np.c_[np.zeros(8, int), np.arange(8)])["std"].to_numpy() / UNITS
    assert np.median(stds[::2]) < 0.25 * stds[1::2].min()
    np.testing.assert_allclose(stds[1::2], 0.6, rtol=0.25)


def test_a_missing_view_in_another_unit_is_filled_like_ridge():
    random = np.random.default_rng(1)
    scores = random.normal(size=(200, 4)) @ random.normal(size=(4, 90)) / 2 + 0.4 * random.normal(size=(200, 90))
    units = np.repeat([2, 0.05], [60, 30])
    holed = scores * units + np.repeat([8, 0.5], [60, 30])
    holed[:50, 60:] = np.nan
    known = scores[50:, :60]
    ridge = scores[:50, :60] @ np.linalg.solve(known.T @ known + 60 * np.eye(60), known.T @ scores[50:, 60:])
    ours = (sj.fill(holed, ["sample", "feature"])[:50, 60:] - 0.5) / 0.05
    assert np.std(ours - scores[:50, 60:]) < 1.25 * np.std(ridge - scores[:50, 60:])


def test_scales_follow_an_update_a_file_the_factors_and_forget(tmp_path):
    stray = FRAME.drop(columns="g")
    stray.loc["p0", "f"] = 9999
    sj.Model.fit(stray).update(FRAME[["g"]]).forget("series", "a").save(tmp_path / "m")
    model, cells = sj.Model.load(tmp_path / "m"), np.argwhere(HOLES[:, 1:])
    found = model.predict({"series": FRAME.columns[1 + cells[:, 1]], "sample": FRAME.index[cells[:, 0]]})["prediction"]
    filled = HOLED.copy()
    filled[:, 1:][HOLES[:, 1:]] = found
    assert size(errors_of(filled)[:, 1:], HOLES[:, 1:]) < 0.45
    core, (measures, samples) = model.tucker()
    row = measures[model.ids("series").index("g")] @ core @ samples.T
    wanted = model.predict({"series": "g", "sample": model.ids("sample")})["prediction"]
    np.testing.assert_allclose(row, wanted, atol=0.01 * UNITS[6])


def test_the_smooth_axis_of_an_array_is_found(caplog):
    random = np.random.default_rng(2)
    scores = random.normal(size=(30, 48, 5)).cumsum(1) / 4
    holes, units = random.random(scores.shape) < 0.3, np.array([15, 0.6, 0.05, 20, 2])
    with caplog.at_level("INFO", "siita_jax"):
        filled = sj.fill(np.where(holes, np.nan, scores * units + 90))
    assert 'along "mode1" are alike' in caplog.text
    assert size((filled - 90) / units - scores, holes) < 0.25  # The steps are 0.25, and no measure follows another.
