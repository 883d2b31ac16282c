import errno
import json
import os
import re
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import siita_jax as sj
from siita_jax.model import driver
from siita_jax.tables.entries import events
from tests.problems import SHOP, SHOP_FLAGS, shop

SALES, STORES = shop()
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def saved(tmp_path):
    sj.Model.fit(SALES, **SHOP, method="siita", step_size=1e-5).save(tmp_path / "m.siita")
    for seed in (1, 2):
        shop(100, seed)[0].write_csv(tmp_path / f"{seed}.csv")
    return tmp_path / "m.siita"


@pytest.mark.parametrize("method", ["bayesian", "siita", "nn_siita"])
def test_format_1_opens_whole(method):
    model, expected = sj.Model.load(FIXTURES / f"format-1-{method}.siita"), pl.read_csv(FIXTURES / "format-1.csv")
    np.testing.assert_allclose(model.predict(expected)["prediction"], expected[method], rtol=1e-5)
    model.update(shop(50, 9)[0], side={"store": STORES})
    assert "learned: 350 entries" in model.describe()


@pytest.mark.parametrize("name", ["bayesian", "temporal", "logistic", "implicit", "own_rows"])
def test_format_2_opens_whole(name):
    model, expected = sj.Model.load(FIXTURES / f"format-2-{name}.siita"), pl.read_csv(FIXTURES / "format-2.csv")
    np.testing.assert_allclose(model.predict(expected)["prediction"], expected[name], rtol=1e-4, atol=1e-6)
    model.update(shop(20, 9)[0].with_columns(liked=1))
    assert "learned: 320 entries" in model.describe()


@pytest.mark.parametrize("name", ["bayesian", "temporal", "logistic", "implicit", "own_rows"])
def test_a_states_arrays_keep_their_saved_names(name, tmp_path):
    def arrays(path):
        with zipfile.ZipFile(path) as archive:
            return {member: archive.read(member) for member in archive.namelist() if re.match(kept, member)}

    kept = "state/(?!memory|calibration|pending|dynamics/drift|.*log_sizes)"  # These have moved, or are not needed.
    sj.Model.load(FIXTURES / f"format-2-{name}.siita").save(tmp_path / "m")
    assert arrays(FIXTURES / f"format-2-{name}.siita").items() <= arrays(tmp_path / "m").items()


def test_format_1_keeps_its_error_bars(tmp_path):
    expected = pl.read_csv(FIXTURES / "format-1-std.csv")
    sj.Model.load(FIXTURES / "format-1-bayesian.siita").save(tmp_path / "m")
    np.testing.assert_allclose(sj.Model.load(tmp_path / "m").predict(expected)["std"], expected["then"], rtol=1e-3)


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["manifest.json"] = json.dumps(json.loads(members["manifest.json"]) | change)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-50]), "truncated or damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000] + bytes(9) + path.read_bytes()[3009:]), "damaged"),
        (lambda path: path.write_text("store,product\n"), "not a siita-jax model"),
        (lambda path: rewritten(path, {"version": 99}), "format 99, newer"),
        (lambda path: rewritten(path, {"method": "os:getcwd"}), "A model can use"),
        (lambda path: rewritten(path, {"sizes": {"capacity": [1, 1, 1]}}), "damaged"),
        (Path.unlink, "No such file"),
    ],
)
def test_a_bad_file_gets_a_clear_error(saved, damage, message):
    damage(saved)
    with pytest.raises(sj.InputError, match=message):
        sj.Model.load(saved)


def test_inspect_does_not_vouch_for_a_damaged_file(saved, siita):
    with zipfile.ZipFile(saved) as archive:
        middle = archive.getinfo("state/params/factors/0.npy").header_offset + 200
    saved.write_bytes(saved.read_bytes()[:middle] + bytes(9) + saved.read_bytes()[middle + 9 :])
    assert "damaged" in siita("inspect --model=m.siita", 1)[1]


def test_a_failed_update_leaves_the_old_model(saved, siita, monkeypatch):
    before = saved.read_bytes()
    Path("bad.csv").write_text(Path("1.csv").read_text() + "s1,1,2024-01-01,oops\n")
    assert "line 102" in siita("update --model=m.siita --data=bad.csv", 1)[1]
    SALES.with_columns(pl.col("sold") * 1e9).write_csv("huge.csv")
    assert "diverged at step 1" in siita("update --model=m.siita --data=huge.csv", 1)[1]
    assert "--overwrite" in siita(f"fit --model=m.siita --data=1.csv {SHOP_FLAGS}", 1)[1]

    def full_disk(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full_disk)
    assert "No space left" in siita("update --model=m.siita --data=1.csv", 1)[1]
    assert saved.read_bytes() == before
    assert not list(Path().glob("*.partial"))


def test_a_kill_while_writing_leaves_the_old_model_and_no_lock(saved, spawn, siita):
    before = saved.read_bytes()
    die = "import os; from siita_jax.model.file import storage; storage._members = lambda _: os.kill(os.getpid(), 9)"
    assert spawn("update --model=m.siita --data=1.csv", die).wait(120) == -9
    assert saved.read_bytes() == before
    assert list(Path().glob("*.partial"))
    siita("update --model=m.siita --data=1.csv")
    assert not list(Path().glob("*.partial"))


def test_two_updates_at_once_both_land(saved, spawn):
    processes = [spawn(f"update --model=m.siita --data={seed}.csv") for seed in (1, 2)]
    assert [process.wait(180) for process in processes] == [0, 0]
    assert "learned: 1,700 entries" in sj.Model.load(saved).describe()


def test_saving_over_someone_elses_update_is_refused(saved):
    first, second = (sj.Model.load(saved).update(shop(100, seed)[0]) for seed in (1, 2))
    first.save(saved)
    with pytest.raises(sj.InputError, match="updated since"):
        second.save(saved)


def test_an_interrupted_fit_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(events, "BATCH_ROWS", 300)
    options = {**SHOP, "method": "siita", "checkpoint": tmp_path / "checkpoint", "checkpoint_seconds": 0}
    batches, learn = [], driver.learn

    def interrupted_once(*arguments, **keywords):
        batches.append(None)
        if len(batches) == 4:
            raise KeyboardInterrupt
        return learn(*arguments, **keywords)

    monkeypatch.setattr(driver, "learn", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        sj.Model.fit(SALES, **options)
    resumed, after_resuming = sj.Model.fit(SALES, **options), len(batches)
    assert resumed.predict(SALES).equals(sj.Model.fit(SALES, **SHOP, method="siita").predict(SALES))
    assert after_resuming - 4 == len(batches) - after_resuming - 3
    other = sj.Model.fit(SALES, **options, seed=1)
    assert not other.predict(SALES).equals(resumed.predict(SALES))


@pytest.mark.parametrize("method", ["bayesian", "temporal", "logistic", "implicit"])
def test_format_3_opens_whole_and_updates(method):
    model, expected = sj.Model.load(FIXTURES / f"format-3-{method}.siita"), pl.read_csv(FIXTURES / "format-3.csv")
    np.testing.assert_allclose(model.predict(expected)["prediction"], expected[method], rtol=1e-4, atol=1e-5)
    assert model.check
    updated = model.update(expected).predict(expected)["prediction"]
    assert 0 < (updated - expected[method]).abs().mean() < 1


@pytest.mark.parametrize("method", ["bayesian", "temporal", "logistic", "implicit"])
def test_format_4_opens_whole_and_updates(method):
    """Each has passed its memory, and the series have shifted."""
    model, expected = sj.Model.load(FIXTURES / f"format-4-{method}.siita"), pl.read_csv(FIXTURES / "format-4.csv")
    np.testing.assert_allclose(model.predict(expected)["prediction"], expected[method], rtol=1e-4, atol=1e-5)
    assert model.check and len(model.track) == 2
    updated = model.update(expected).predict(expected)["prediction"]
    assert 0 < (updated - expected[method]).abs().mean() < 1


def test_format_5_opens_whole_and_updates():
    """It has a pair of modes, a filter and weights of its answers."""
    model, expected = sj.Model.load(FIXTURES / "format-5-bayesian.siita"), pl.read_csv(FIXTURES / "format-5.csv")
    np.testing.assert_allclose(model.predict(expected)["prediction"], expected["bayesian"], rtol=1e-4, atol=1e-5)
    assert "on the filter" in model.describe() and len(model.update(expected).track) == 2
