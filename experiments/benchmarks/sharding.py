"""The Bayesian learner's rows cut among CPU devices and among processes: memory, agreement and traffic."""

import functools
import math
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import siita_jax as sj
from experiments import report
from experiments.benchmarks.harness import in_process
from siita_jax.backend.compilation import Program
from siita_jax.backend.devices import mesh_of
from siita_jax.streams import mesh as meshes
from siita_jax.streams import sharding
from siita_jax.streams.scan import scan_stream

_STEP, _STEPS = 4096, 8
_NOTE = """\
This is `run_stream` with `keep_sharded=True`, for `bayesian_siita` at rank 12. The modes have {shape} rows, and the
stream has {steps} steps of {step:,} entries. The devices are simulated on the CPU, and processes talk over loopback.

"State" is what one device holds afterwards, and "Working" is the compiled program's working memory on it. "Difference"
is the largest change in 1,000 predictions, beside those of one device."""


def _stream(rows: int) -> sj.Stream:
    random, shape = np.random.default_rng(0), (rows, rows // 4)
    indices = (random.random((_STEP * _STEPS, 2)) ** 3 * shape).astype(np.int32)
    values = sum(random.normal(size=n)[index] for n, index in zip(shape, indices.T)) + random.normal(size=len(indices))
    return sj.Stream.from_labels(sj.Entries(indices, values.astype(np.float32)), np.arange(len(values)) // _STEP)


def _exchanges(compiled: str) -> list[int]:
    """The bytes of each collective operation of a program."""
    results = re.findall(r"= (\(.*?\)|\S+) all-(?:reduce|gather)\(", compiled)
    shapes = (re.findall(r"(\w+)\[([\d,]*)\]", result) for result in results)
    return [
        sum((1 if kind == "pred" else 4) * math.prod(map(int, filter(None, shape.split(",")))) for kind, shape in found)
        for found in shapes
    ]


def measured(rows: int, devices: int, coordinator: str = "", process: int = 0) -> dict[str, Any]:
    if coordinator:
        jax.config.update("jax_traceback_in_locations_limit", 0)
        jax.distributed.initialize(coordinator, devices, process, coordinator_bind_address=coordinator)
    else:
        jax.config.update("jax_num_cpu_devices", devices)
    learner, stream = sj.bayesian_siita(), _stream(rows).padded()
    start, side = learner.init(jax.random.key(0), (rows, rows // 4)), (None, None)
    state, _ = sj.run_stream(learner, start, stream, devices=jax.devices(), keep_sharded=True)
    mesh = mesh_of(jax.devices())

    def learn(state: sj.State, stream: sj.Stream, side: Any) -> Any:
        return scan_stream(learner, state, stream, side, None)[:2]

    scan = meshes.over(mesh, learn, functools.partial(sharding.specs_of, learner, devices))
    compiled: Any = Program(scan).lower(state, *meshes.placed((stream, side), mesh)).compile()
    return {
        "held": sum(leaf.addressable_data(0).nbytes for leaf in jax.tree.leaves(state)),
        "working": compiled.memory_analysis().temp_size_in_bytes,
        "exchanges": _exchanges(compiled.as_text()),
        "predictions": np.asarray(learner.predict(state, stream.entries.indices[:1000])).tolist(),
    }


def _on_two_processes(rows: int) -> dict[str, Any]:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{free.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        first, _ = pool.map(functools.partial(in_process, f"{__name__}:measured", rows, 2, coordinator), (0, 1))
    return first


def blocks(quick: bool) -> list[str]:
    rows = 2**12 if quick else 800_000
    results = {f"{n} device(s)": in_process(f"{__name__}:measured", rows, n) for n in (1, 2, 4)}
    results["2 processes"] = _on_two_processes(rows)
    alone = results["1 device(s)"]
    table = [
        [
            name,
            f"{r['held'] / 1e6:.1f}",
            f"{r['held'] / alone['held']:.3f}",
            f"{r['working'] / 1e6:.1f}",
            f"{np.abs(np.subtract(r['predictions'], alone['predictions'])).max():.1e}",
            ", ".join(f"{size / 1e3:,.0f}" for size in sorted(r["exchanges"], reverse=True) if size >= 1000) or None,
        ]
        for name, r in results.items()
    ]
    header = ["Where", "State, MB", "÷ one device's", "Working, MB", "Difference", "Exchanges of 1 kB or more, kB"]
    note = _NOTE.format(shape=f"{rows:,} + {rows // 4:,}", steps=_STEPS, step=_STEP)
    return ["## Several devices", note, report.table(header, table)]
