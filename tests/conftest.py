"""Every test gets four simulated devices, a private cache, a quick compiler and no network."""

import functools
import gc
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
OFFLINE = f"import runpy; runpy.run_path({str(ROOT / 'tests' / 'offline.py')!r})"
runpy.run_path(str(ROOT / "tests" / "offline.py"))
os.environ["SIITA_CACHE_DIR"] = tempfile.mkdtemp(prefix="siita-tests-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
# Most tests compile a large program for tiny data. These flags halve that time, and the programs run slower.
QUICK_COMPILER = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_extra_options=xla_cpu_disable_slp_vectorizer,xla_cpu_disable_loop_unrolling,xla_cpu_optimize_for_size",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),  # An unknown flag is fatal.
]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILER))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads would take time from the other worker.
os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "0")  # With no idle core, a handover to a thread only waits.
gc.set_threshold(50_000)  # Tracing makes many objects and few cycles.
jax.config.update("jax_cpu_enable_async_dispatch", False)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def pytest_collection_modifyitems(items):
    """The folders of quick tests go last, so that neither worker waits long for the other."""
    items.sort(key=lambda item: item.path.parent.name in ("algebra", "tables"))


@pytest.fixture
def hasty(monkeypatch):
    """Compile sooner still, for a program that has next to nothing to compute. Returns such a `jit`."""
    from siita_jax.backend import compilation

    quick = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    usual, options = compilation._options, compilation._options() | compilation._accepted(quick)
    # The kernels are kept for later tests, which may have much to compute.
    monkeypatch.setattr(compilation, "_options", lambda is_small=False: usual(True) if is_small else options)
    return functools.partial(jax.jit, compiler_options=options)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("SIITA_DATA_DIR")
    if not folder or not (Path(folder) / "ml-100k").is_dir():
        pytest.skip("set SIITA_DATA_DIR to test on real data")
    return Path(folder).resolve()


@pytest.fixture
def siita(capfd, tmp_path, monkeypatch):
    """Run the command in this process, in a scratch folder; returns (standard output, standard error)."""
    from siita_jax.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        capfd.readouterr()
        returned = main(command.split())
        out, err = capfd.readouterr()
        assert returned == status, err
        return out, err

    return run


@pytest.fixture
def spawn(tmp_path):
    """Start the command as a process of its own; any still running at the end are killed."""
    started = []

    def start(command, prelude="", **environment):
        code = f"{OFFLINE}\n{prelude}\nfrom siita_jax.cli.main import main\nraise SystemExit(main())"
        started.append(
            subprocess.Popen(
                [sys.executable, "-c", code, *command.split()],
                cwd=tmp_path,
                env=os.environ | environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
