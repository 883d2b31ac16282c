"""No row is lost or learned twice."""

import concurrent.futures
import os
import pickle
import re
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest

import siita_jax as sj
from siita_jax import limits
from siita_jax.algebra import moments
from siita_jax.cli import runtime
from tests.problems import SHOP, SHOP_FLAGS, shop

SALES = shop()[0].sort("date")


def fit(table, **options):
    return sj.Model.fit(table, **SHOP | options, method="siita")


def learned(model):
    return int(re.search(r"learned: ([\d,]+)", model.describe())[1].replace(",", ""))


@pytest.mark.parametrize("modes", [SHOP["modes"], ["store", "product", "date"]])
@pytest.mark.parametrize(
    "export", [SALES[:1200], SALES[:1200].reverse(), SALES[500:1200].sample(700, shuffle=True, seed=0)]
)
def test_of_a_cumulative_or_rolling_export_only_the_new_rows_are_learned(export, modes, tmp_path):
    fit(SALES[:500], modes=modes).update(SALES[500:1000]).save(tmp_path / "m")
    model = sj.Model.load(tmp_path / "m")
    with pytest.raises(sj.InputError, match="already learned"):
        model.update(SALES[:1000].reverse())
    assert learned(model.update(export)) == 1200
    assert learned(model.update(export, force=True)) == 1200 + len(export)


def test_exports_are_recognised_beyond_the_rows_that_the_ledger_holds(monkeypatch):
    monkeypatch.setattr("siita_jax.tables.entries.ledger._MOST_ROWS", 10)
    model = fit(SALES[:1000]).update(SALES)
    assert (learned(model), len(model._contents.ledger.hashes)) == (1500, 10)


def test_a_row_may_truly_occur_again():
    assert learned(fit(SALES).update(pl.concat([SALES[::300], shop(50, 1)[0]]))) == 1555


def test_updates_from_several_threads_all_land():
    model = pickle.loads(pickle.dumps(fit(SALES[:700])))
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        list(threads.map(model.update, SALES[700:].iter_slices(100)))
    assert learned(model) == 1500


def test_every_data_flag_is_learned_and_overrides_a_flag_file(siita):
    for number, piece in enumerate(SALES.iter_slices(500)):
        piece.write_csv(f"{number}.csv")
    Path("flags").write_text("--data=0.csv\n--method=siita\n")
    siita(f"fit --flagfile=flags --data=1.csv --data 2.csv {SHOP_FLAGS} --model=m")
    assert "learned: 1,000" in siita("inspect --model=m")[0]
    assert 'New ids: 0 in "store", 0 in "product".' in siita("update --model=m --data=0.csv")[1]


def test_a_row_of_an_array_without_entries_is_unseen_until_it_has_one():
    array = np.arange(12.0).reshape(2, 3, 2)
    model = sj.Model.fit(np.where(np.arange(3)[:, None] == 1, np.nan, array), method="siita")
    assert model.predict(np.array([[0, 1, 0], [0, 2, 0]]))["unseen"].to_list() == ["mode1", None]
    assert model.update(array + 1).predict(np.array([[0, 1, 0]]))["unseen"].to_list() == [None]


def test_a_ctrl_c_that_a_callback_swallows_still_stops_the_command(spawn):
    prelude = """
import gc, signal, time
from siita_jax.cli import main
def swallowed(*_):
    gc.callbacks.clear()
    signal.raise_signal(signal.SIGINT)
main.dispatch = lambda _: (gc.callbacks.append(swallowed), gc.collect(), [time.sleep(0.01) for _ in range(3000)])
"""
    process = spawn("update", prelude)
    assert (process.wait(60), process.stdout.read()) == (130, "siita: interrupted\n")


def test_a_full_temporary_folder_is_named(monkeypatch):
    def short_write(*_):
        raise OSError("9000 requested and 12 written")

    monkeypatch.setattr(np, "save", short_write)
    with pytest.raises(sj.InputError, match=f"temporary folder {tempfile.gettempdir()}"):
        fit(shop(5000)[0])


def test_a_rank_that_cannot_work_is_refused_with_one_that_can(monkeypatch):
    with pytest.raises(sj.InputError, match="--rank=100 or less"):
        sj.Model.fit(SALES[:144], **SHOP, rank=128)
    monkeypatch.setattr(limits, "usable_memory", lambda: 1e8)
    with pytest.raises(sj.InputError, match=r"fits is --rank=\d\d\."):
        sj.Model.fit(SALES, **SHOP, rank=64)


def test_counts_go_on_beyond_float32():
    total, one = moments.Moments(*np.float32([2**24, 0, 0, 0])), moments.Moments(*np.float32([1, 0, 0, 0]))
    assert jax.lax.fori_loop(0, 1000, lambda _, total: moments.merge(total, one), total).weight == 2**24 + 1000


def test_the_compilation_cache_is_bounded_and_repaired(tmp_path):
    for age, name in enumerate(("jit_f-1-cache", "jit_g-2-cache", "jit_h-3-cache")):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    runtime.prune(tmp_path, 250)
    before = jax.config.values["jax_compilation_cache_dir"]
    try:
        jax.config.update("jax_compilation_cache_dir", str(tmp_path))
        with warnings.catch_warnings():
            runtime.use_compilation_cache()
            warnings.warn("Error reading persistent compilation cache entry for 'jit_g': truncated", stacklevel=1)
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
    assert [path.name for path in tmp_path.iterdir()] == ["jit_f-1-cache"]
