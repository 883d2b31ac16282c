"""What the benchmarks share: timing, measuring in a fresh process, and writing the result."""

import importlib
import json
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from siita_jax.errors import SiitaError
from siita_jax.files import atomic_write
from siita_jax.limits import usable_cores
from siita_jax.tables.reading import log

ROOT = Path(__file__).parents[2]


def best_seconds(action: Callable[[], Any], repeats: int = 5) -> float:
    """The fastest of several runs, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(action())
        times.append(time.perf_counter() - began)
    return min(times[1:])


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return action(), time.perf_counter() - began


def run_python(*arguments: str) -> tuple[str, float]:
    """A fresh interpreter's output and its wall time."""
    began = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise SiitaError(f"A benchmark's process failed. Is the `benchmarks` extra installed?\n{done.stderr[-2000:]}")
    return done.stdout, time.perf_counter() - began


def in_process(function: str, *arguments: Any, one_core: bool = False) -> dict[str, Any]:
    """Call `module:function` in a fresh interpreter; add its wall time and peak memory to the dict it returns.

    The peak comes from /proc, so this needs Linux: `getrusage` would count the parent too.
    """
    module, name = function.split(":")
    code = f"""
import json, os, pathlib
if {one_core}:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from {module} import {name}
result = {name}(*{arguments!r})
peak = pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
print("\\n" + json.dumps((result or {{}}) | {{"peak_mb": int(peak) / 1000}}))
"""
    output, seconds = run_python("-c", code)
    return json.loads(output.splitlines()[-1]) | {"process_seconds": seconds}


def measured_by(command: str) -> str:
    cores = f"{usable_cores()} {platform.machine()} core{'s' * (usable_cores() > 1)}"
    versions = f"Python {platform.python_version()} and JAX {jax.__version__} on the {jax.default_backend().upper()}"
    return f"Measured by `{command}` on {cores}, with {versions}."


def run(name: str, out: str, quick: bool) -> None:
    """Write `<name>.md`, and any figure, into `out`."""
    log.info("Running the %s benchmark.", name)
    with tempfile.TemporaryDirectory() as scratch:
        blocks = importlib.import_module(f"experiments.benchmarks.{name}").run(Path(out), Path(scratch), quick)
    content = "\n\n".join([*blocks, measured_by(f"python launch.py --benchmark={name}{' --quick' * quick}")]) + "\n"
    with atomic_write(Path(out) / f"{name}.md") as file:
        file.write(content.encode())
    print(content)
