"""Two real processes on loopback."""

import json
import os
import socket
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import siita_jax as sj
from tests.problems import SHOP, SHOP_FLAGS, shop

SMALL_BATCHES = "from siita_jax.tables.entries import events; events.BATCH_ROWS = 300\n"
DIE_IN_THIRD_BATCH = """
import os
from siita_jax.model import driver
calls, run = [], driver.learn
driver.learn = lambda *a, **k: os.kill(os.getpid(), 9) if len(calls) == 2 else calls.append(0) or run(*a, **k)
"""


@pytest.fixture
def pair(spawn, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace("level=1", "level=0"))

    def run(command, preludes=("", ""), own_flags=("", "")):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            hosts = f"--coordinator=127.0.0.1:{free.getsockname()[1]} --processes=2 --peer_timeout=10"
        processes = [
            spawn(f"{command} {hosts} --process={n} {own_flags[n]}", preludes[n], no_proxy="127.0.0.1") for n in (0, 1)
        ]
        return [(process.communicate(timeout=150)[0], process.returncode) for process in processes]

    return run


@pytest.mark.parametrize("command", ["evaluate --method=siita", "sweep --l2s=0,1"])
def test_two_hosts_give_one_hosts_result_and_one_writes_it(pair, siita, command):
    (first, status), (second, other_status) = pair(f"{command} --splits=1 --out=two")
    assert (status, other_status) == (0, 0), first + second
    assert "Results are in" in first
    assert "Results are in" not in second
    siita(f"{command} --splits=1 --out=one")
    one, two = (json.loads(Path(out, "results.json").read_text())["mean_test_rmse"] for out in ("one", "two"))
    assert two == pytest.approx(one, rel=1e-3)


def test_when_a_process_dies_the_other_fails_and_the_run_resumes(pair, tmp_path):
    sales = shop()[0]
    sales.write_csv(tmp_path / "sales.csv")
    command = f"fit --data=sales.csv {SHOP_FLAGS} --method=siita --model=m --checkpoint_seconds=0"
    (survivor, status), _ = pair(command, (SMALL_BATCHES, SMALL_BATCHES + DIE_IN_THIRD_BATCH))
    assert status != 0
    assert "Traceback" not in survivor
    assert not (tmp_path / "m").exists()
    (first, status), (second, other_status) = pair(command, (SMALL_BATCHES, SMALL_BATCHES))
    assert (status, other_status) == (0, 0), first + second
    assert "after 2 batches" in first
    models = sj.Model.load(tmp_path / "m"), sj.Model.fit(sales, **SHOP, method="siita")
    np.testing.assert_allclose(*(model.predict(sales)["prediction"] for model in models), atol=0.01)


@pytest.mark.parametrize(
    ("second_table", "message"), [("other.csv", "hosts differ in their input"), ("absent.csv", "Could not read")]
)
def test_a_host_with_other_input_stops_both(pair, tmp_path, second_table, message):
    for seed, name in enumerate(["sales.csv", "other.csv"]):
        shop(seed=seed)[0].write_csv(tmp_path / name)
    command = f"fit {SHOP_FLAGS} --method=siita --model=m"
    (first, status), (second, other_status) = pair(command, own_flags=("--data=sales.csv", f"--data={second_table}"))
    assert 0 not in (status, other_status)
    assert message in first + second
    assert not (tmp_path / "m").exists()


def test_two_hosts_share_the_rows_of_the_default(pair, tmp_path):
    table = shop(3000)[0].with_columns(pl.col("store") + pl.col("date").dt.weekday().cast(pl.String))
    table.write_csv(tmp_path / "sales.csv")
    (first, status), (second, other_status) = pair(
        "fit --data=sales.csv --modes=store,product --value=sold --rank=2 --model=m"
    )
    assert (status, other_status) == (0, 0), first + second
    models = sj.Model.load(tmp_path / "m"), sj.Model.fit(table, ["store", "product"], "sold", rank=2)
    np.testing.assert_allclose(*(model.predict(table)["prediction"] for model in models), atol=0.01)
