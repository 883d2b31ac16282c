"""What `forget` leaves in a model's file and beside it, and who can read those files."""

import hashlib
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import siita_jax as sj
from siita_jax.files import atomic_write
from siita_jax.tables.entries.ledger import id_hashes, row_hashes
from tests.problems import rmse

MODES = ["user", "item"]


def members(model, folder):
    model.save(folder / "m.siita", overwrite=True)
    with zipfile.ZipFile(folder / "m.siita") as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def array(content):
    return np.load(io.BytesIO(content))


def ratings(seed=0, secret=0):
    """And the users' attributes. Only the user zq7 depends on `secret`: in every value and attribute."""
    random, own = np.random.default_rng(seed), np.random.default_rng(100 + secret)
    places, tastes, (user, item) = (
        random.random((60, 2)),
        random.normal(size=40),
        np.nonzero(random.random((60, 40)) < 0.5),
    )
    values = (
        5 + np.sin(4 * places[user, 0]) * tastes[item] + np.cos(4 * places[user, 1]) + random.normal(0, 0.1, len(user))
    )
    values[user == 7], places[7] = own.uniform(0, 12, (user == 7).sum()), own.random(2)
    names, ages = np.array([f"zq{n}" if n == 7 else f"u{n}" for n in range(60)]), random.uniform(20, 60, 60)
    ages[7] = own.uniform(10, 19)
    table = pl.DataFrame({"user": names[user], "item": item.astype(str), "day": item, "v": values})
    table = table.with_columns(way=pl.when(user="zq7").then(pl.lit("zqway")).otherwise(pl.lit("shop")))
    side = {"user": names, "lat": 46 + places[:, 0], "lon": 8 + places[:, 1], "age": ages}
    side |= {"job": ["zqjob" if n == 7 else "ab"[n % 2] for n in range(60)], "name": np.char.add(names, "name")}
    return table.sample(fraction=1, shuffle=True, seed=seed), pl.DataFrame(side)


SETUPS = {
    "cells": {"modes": MODES, "value": "v", "covariates": ["way"]},
    "series": {"modes": ["user", "day:step"], "value": "v", "covariates": ["way"], "method": "temporal"},
    "events": {"modes": MODES, "kind": "implicit"},
}


def forgotten(setup, seed, secret, **options):
    """The last update has only that user's rows."""
    table, side = ratings(seed, secret)
    is_late = (pl.col("user") == "zq7") & (pl.col("day") > 30)
    bounds = {} if setup == "events" else {"bounds": {"zq7": (0, 50)}}
    model = sj.Model.fit(table.filter(~is_late), side={"user": side}, **SETUPS[setup], **bounds, **options)
    return model.update(table.filter(is_late)).forget("user", "zq7"), table, side


@pytest.mark.parametrize("memory", [{}, {"memory": 600}, {"memory": 0}], ids=["whole", "past", "none"])
@pytest.mark.parametrize(("setup", "seed"), [("cells", 0), ("cells", 1), ("series", 2), ("events", 3)])
def test_no_member_holds_the_id_its_attributes_or_a_digest_of_its_rows(setup, seed, memory, tmp_path):
    model, table, side = forgotten(setup, seed, 0, **memory)
    saved, own = members(model, tmp_path), table.filter(user="zq7")
    traces = [b"zq", *(np.array(value).tobytes() for value in own["v"])]
    if memory != {"memory": 0}:
        traces += [str(int.from_bytes(hashlib.sha256(b"zqway").digest()[:6])).encode()]
        traces += [repr(number).encode() for number in (*own["v"], side["age"][7])]
    assert [
        (name, trace)
        for name in saved
        for trace in traces
        if trace in saved[name] and (len(trace) > 2 or "json" in name)
    ] == []
    manifest, rows = json.loads(saved["manifest.json"]), model._contents.remembered
    assert manifest["track"] == [] and [table["digest"] for table in manifest["history"]] == [""]
    assert (
        array(saved["ledger/counts.npy"]).sum() == len(array(saved["ledger/hashes.npy"])) == (rows.size if rows else 0)
    )
    (age,) = (encoder for encoder in manifest["modes"][0]["side"]["encoders"] if encoder["column"] == "age")
    assert age["mean"] == pytest.approx(side.filter(pl.col("user") != "zq7")["age"].mean())
    model.update(table.filter(pl.col("user") != "zq7")[:20], {"user": side[:5]}, force=True)
    assert np.isfinite(model.predict(table)["prediction"].to_numpy()).all()


def test_the_ledger_is_that_of_the_other_rows(tmp_path):
    table = ratings()[0]
    saved = members(sj.Model.fit(table, MODES, "v").forget("user", "zq7"), tmp_path)
    others = table.filter(pl.col("user") != "zq7")
    hashes = row_hashes([id_hashes(others[name]) for name in MODES], [others["v"].to_numpy()])
    assert (array(saved["ledger/hashes.npy"]) == hashes).all() and array(saved["ledger/sums.npy"]) == hashes.sum()


@pytest.mark.parametrize("setup", ["cells", "series"])
def test_with_every_row_remembered_the_result_does_not_depend_on_what_was_forgotten(setup):
    (first, table, _), (second, *_) = (forgotten(setup, 0, secret) for secret in (0, 1))
    asked = table.filter(pl.col("user") != "zq7")
    assert rmse(first.predict(asked)["prediction"], second.predict(asked)["prediction"]) < 0.02


def test_past_the_memory_a_kernel_loses_that_landmark_and_keeps_the_others_features():
    table, side = ratings()
    others = table.filter(pl.col("user") != "zq7")
    model = sj.Model.fit(
        pl.concat([others[:600], table.filter(user="zq7")[:1], others[600:]]),
        MODES,
        "v",
        {"user": side[:, :3]},
        memory=0,
    )
    before, count = model.predict(others)["prediction"], model._contents.estimator.axes.bases[0].landmarks.shape[0]
    landmarks = model.forget("user", "zq7")._contents.estimator.axes.bases[0].landmarks.toarray()
    points = model._contents.schema.modes[0].side.matrix.toarray()
    assert len(landmarks) == count - 1 and sorted(landmarks.tolist()) == sorted(points.tolist())
    assert rmse(model.predict(others)["prediction"], before) < 0.02


def test_an_item_that_only_that_user_had_goes_too():
    table = pl.concat([ratings()[0].select(*MODES, "v"), pl.DataFrame({"user": "zq7", "item": "diary", "v": 1.0})])
    assert "diary" not in sj.Model.fit(table, MODES, "v").forget("user", "zq7").ids("item")


@pytest.mark.parametrize("ids", [None, "loose"])
def test_forget_takes_only_the_very_spelling(ids):
    model = sj.Model.fit(ratings()[0], MODES, "v", ids=ids)
    with pytest.raises(sj.InputError, match="no entry"):
        model.forget("user", "ZQ7")
    assert "zq7" in model.ids("user")


@pytest.mark.parametrize("setup", ["cells", "series"])
def test_without_a_memory_no_value_or_digest_of_a_small_table_is_kept(setup, tmp_path):
    table = ratings()[0].sort("day")
    model = sj.Model.fit(table[:-1], **SETUPS[setup], memory=0).update(table[-1])
    saved = members(model, tmp_path)
    assert not any(len(array(content)) for name, content in saved.items() if name.startswith(("ledger", "memory")))
    assert json.loads(saved["manifest.json"])["history"][-1]["digest"] == ""
    assert not any(np.float32(table["v"][-1]).tobytes() in content for content in saved.values())
    assert repr(table["v"][-1]).encode() not in saved["manifest.json"]


@pytest.fixture
def interrupted(tmp_path, monkeypatch):
    """A private model, and the checkpoint of an update that was never saved. Returns that update's rows."""
    monkeypatch.chdir(tmp_path)
    table = ratings()[0].sort(pl.col("user") != "zq7", maintain_order=True)
    sj.Model.fit(table[:-100], MODES, "v", memory=800).save("m")
    Path("m").chmod(0o600)
    sj.Model.load("m").update(table[-100:], checkpoint="m.checkpoint", checkpoint_seconds=0)
    return table[-100:]


def test_a_checkpoint_is_private_and_goes_when_the_model_is_saved(interrupted):
    assert Path("m.checkpoint").stat().st_mode & 0o777 == 0o600
    sj.Model.load("m").update(interrupted, checkpoint="elsewhere", checkpoint_seconds=0).save("m")
    assert (
        sorted(path.name for path in Path().iterdir()) == ["m", "m.lock"] and Path("m").stat().st_mode & 0o777 == 0o600
    )


def test_a_checkpoint_of_another_revision_is_not_resumed(interrupted):
    stale = Path("m.checkpoint").read_bytes()
    sj.Model.load("m").forget("user", "zq7").save("m")
    assert not Path("m.checkpoint").exists()
    Path("m.checkpoint").write_bytes(stale)
    assert "zq7" not in sj.Model.load("m").update(interrupted, checkpoint="m.checkpoint").ids("user")


def test_a_partial_file_is_no_more_readable_than_the_one_that_it_replaces(tmp_path):
    (path := tmp_path / "m").touch(0o640)
    with atomic_write(path) as file:
        assert os.fstat(file.fileno()).st_mode & 0o777 == 0o600
    assert path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("source", ["new", "format-3-bayesian.siita", "format-4-bayesian.siita"])
@pytest.mark.parametrize("lost", ["memory/values.npy", "memory/covariates.npy", "ledger/sums.npy", "modes/0/ids.json"])
def test_a_file_that_lacks_a_member_is_refused(source, lost, tmp_path):
    path = Path(__file__).parents[1] / "fixtures" / source
    if source == "new":
        sj.Model.fit(ratings()[0][:50], MODES, "v").save(path := tmp_path / "whole")
    content = bytearray(path.read_bytes())
    content[content.rfind(lost.encode()) + 8] ^= 1
    (tmp_path / "m").write_bytes(content)
    with pytest.raises(sj.InputError, match="damaged"):
        sj.Model.load(tmp_path / "m")
