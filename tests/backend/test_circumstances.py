"""`Model.fit` under the switches, threads, forks and caches that users have."""

import logging
import warnings

import jax
import numpy as np
import pytest

import siita_jax as sj
from siita_jax.cli import runtime
from tests.problems import SHOP, shop

SALES = shop(300)[0].with_columns(liked=np.arange(300) % 2)
FITS = """
import logging, multiprocessing, threading, time
import siita_jax as sj
random = __import__("numpy").random.default_rng(0)
table = {"a": random.integers(0, 3000, 9000), "b": random.integers(0, 9, 9000), "y": random.normal(size=9000)}
def fit():
    try:
        print(sj.Model.fit(table, ["a", "b"], "y", rank=2, effort=0.1).describe(), flush=True)
    except sj.SiitaError as error:
        print(error, flush=True)
"""


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bayesian"},
        {"method": "temporal"},
        {"method": "siita"},
        {"value": "liked"},
        {"value": None, "kind": "implicit"},
    ],
    ids=str,
)
def test_debugging_switches_change_nothing(options):
    def predictions():
        model = sj.Model.fit(SALES[:290], **SHOP | {"modes": ["store", "product", "date:week"]} | options, rank=2)
        return model.update(SALES[290:]).forget("store", "s1").predict(SALES)["prediction"]

    with jax.disable_jit(), jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        switched = predictions()
    np.testing.assert_array_equal(switched, predictions())


def test_a_fit_needs_no_jit_from_the_environment(spawn, tmp_path):
    SALES.write_csv(tmp_path / "sales.csv")
    process = spawn("fit --data=sales.csv --modes=store,product --value=sold --rank=2 --model=m", JAX_DISABLE_JIT="1")
    assert "Saved m" in process.communicate(timeout=120)[0]


def test_a_thread_may_outlive_the_main_one_and_a_forked_child_is_told_why_it_cannot_work(spawn):
    script = f"""{FITS}
fit()
child = multiprocessing.get_context("fork").Process(target=fit)
child.start()
child.join(60)
threading.Thread(target=lambda: (threading.main_thread().join(), fit())).start()
"""
    first, forked, late = spawn("--version", script).communicate(timeout=150)[0].partition("This process was forked")
    assert forked and "spawn" in late
    assert "learned: 9,000" in first and "learned: 9,000" in late


@pytest.fixture
def cache(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def test_a_fit_outlives_xlas_options(spawn):
    script = f"""
from siita_jax.backend import compilation
compilation._CPU_OPTIONS = {{f"{{name}}_withdrawn": value for name, value in compilation._CPU_OPTIONS.items()}}
{FITS}
fit()
"""
    assert "learned: 9,000" in spawn("--version", script).communicate(timeout=150)[0]


def test_a_read_only_cache_gets_one_note(cache, caplog):
    with warnings.catch_warnings(record=True) as raw, caplog.at_level(logging.INFO, "siita_jax"):
        runtime.use_compilation_cache()
        for name in "fgh":
            warnings.warn(f"Error writing persistent compilation cache entry for 'jit_{name}': denied", stacklevel=1)
    assert (raw, caplog.text.count("Could not keep compiled programs")) == ([], 1)


def test_a_command_keeps_its_first_kernel_in_a_cache_folder_that_it_had_to_make(spawn, tmp_path):
    SALES.write_csv(tmp_path / "sales.csv")
    command = "fit --data=sales.csv --modes=store,product --value=sold --model=sales.siita"
    output = spawn(command, JAX_COMPILATION_CACHE_DIR=str(folder := tmp_path / "new" / "cache")).communicate(
        timeout=200
    )
    assert list(folder.glob("jit_siita_kernel*")), output
