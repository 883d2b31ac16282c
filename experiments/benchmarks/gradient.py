"""One SIITA gradient on a million entries: chunked, whole-batch, and as a fused compiled loop."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import siita_jax as sj
from experiments import report
from experiments.benchmarks import compiling
from experiments.benchmarks.harness import best_seconds, in_process
from siita_jax.algebra import tucker
from siita_jax.algebra.likelihoods import half_squared_error
from siita_jax.backend.compilation import Program
from siita_jax.backend.devices import mesh_of
from siita_jax.backend.entries import Entries, gather
from siita_jax.learners.gradient.objective import Scoring, window_loss
from siita_jax.learners.siita.learner import STAGES
from siita_jax.limits import usable_cores
from siita_jax.streams import mesh as meshes
from siita_jax.streams.stream import Stream

SHAPE = (6040, 3952, 149)
RANKS = (3, 5, 10)


def _fused_loop(r: int) -> Any:
    """The rank is a compile-time constant, and rows are copied out so that the inner loops vectorise."""
    import numba

    @numba.njit(fastmath=True)
    def gradient(core: Any, a: Any, b: Any, c: Any, indices: Any, values: Any) -> Any:
        flat = core.reshape(r, r * r).copy()
        for_core, for_a, for_b, for_c = np.zeros_like(flat), np.zeros_like(a), np.zeros_like(b), np.zeros_like(c)
        pair, partial = np.empty(r * r, np.float32), np.empty(r * r, np.float32)
        u, v, w = np.empty(r, np.float32), np.empty(r, np.float32), np.empty(r, np.float32)
        for n in range(len(values)):
            i, j, k = indices[n, 0], indices[n, 1], indices[n, 2]
            for p in range(r):
                u[p], v[p], w[p] = a[i, p], b[j, p], c[k, p]
            for p in range(r):
                for q in range(r):
                    pair[p * r + q], partial[p * r + q] = v[p] * w[q], 0
            residual = -values[n]
            for p in range(r):
                for q in range(r * r):
                    partial[q] += flat[p, q] * u[p]
            for q in range(r * r):
                residual += partial[q] * pair[q]
            for p in range(r):
                along_a = along_b = along_c = np.float32(0)
                scaled = residual * u[p]
                for q in range(r * r):
                    along_a += flat[p, q] * pair[q]
                    for_core[p, q] += scaled * pair[q]
                for q in range(r):
                    along_b += partial[p * r + q] * w[q]
                    along_c += partial[q * r + p] * v[q]
                for_a[i, p] += residual * along_a
                for_b[j, p] += residual * along_b
                for_c[k, p] += residual * along_c
        return for_core.reshape(r, r, r), for_a, for_b, for_c

    return gradient


def _whole_batch_loss(params: tucker.Params, entries: Entries) -> jax.Array:
    rows = gather(params.factors, entries.indices)
    return 0.5 * jnp.sum((tucker.contract(params.core, rows) - entries.values) ** 2)


def _chunked(params: tucker.Params, stream: Stream) -> tucker.Params:
    gradient = jax.grad(window_loss, 3)(
        Scoring(*STAGES, half_squared_error), stream.window(*stream.offsets), [None] * 3, params
    )
    return gradient


def measure(count: int) -> dict[str, Any]:
    """Milliseconds per rank and kernel, with a device per core. The kernels must agree on the gradient."""
    jax.config.update("jax_num_cpu_devices", usable_cores())
    mesh, random = mesh_of(jax.devices("cpu")), np.random.default_rng(0)
    indices, values = random.integers(0, SHAPE, (count, 3), np.uint32), random.standard_normal(count, np.float32)
    entries = Entries(indices.astype(np.int32), values)
    results = {}
    for rank in RANKS:
        core, *factors = (random.random(size, np.float32) / rank for size in [(rank,) * 3, *((n, rank) for n in SHAPE)])
        params = tucker.Params(core, tuple(factors))
        shared_out = meshes.placed((params, Stream.from_steps([entries])), mesh)
        kernels = {
            "chunked": functools.partial(Program(meshes.over(mesh, _chunked)), *shared_out),
            "whole": functools.partial(jax.jit(jax.grad(_whole_batch_loss)), *jax.device_put((params, entries))),
            "fused": functools.partial(_fused_loop(rank), core, *factors, indices, values),
        }
        for kernel in kernels.values():
            for ours, theirs in zip(jax.tree.leaves(kernels["chunked"]()), jax.tree.leaves(kernel())):
                np.testing.assert_allclose(ours, theirs, atol=0.01 * np.abs(ours).max())
        results[str(rank)] = {name: 1000 * best_seconds(kernel) for name, kernel in kernels.items()}
    return results


def _own_model(quick: bool) -> str:
    data, rule, ratios = sj.load_dataset("synthetic" if quick else "ml-100k"), optax.adam(0.003), []
    stream = Stream.from_labels(Entries(data.indices, data.values), data.steps("streaming"))
    for rank in RANKS:
        start = (built_in := sj.siita(rank, rule)).init(jax.random.key(0), data.shape, data.side)
        own = sj.gradient_learner(lambda *_, params=start.params: params, sj.predict, rule)  # type: ignore[misc]
        runs = [(own, own.init(jax.random.key(0), data.shape, data.side)), (built_in, start)]
        times = [best_seconds(functools.partial(sj.run_stream, *run, stream, data.side), 20) for run in runs]
        ratios.append(f"{times[0] / times[1]:.2f} at rank {rank}")
    return (
        f"On a warm stream of {data.name}, SIITA written with "
        f"`gradient_learner` takes this multiple of the built-in one's time: {', '.join(ratios)}."
    )


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    count, rows = 10**4 if quick else 10**6, []
    for cores, one_core in (("one", True), ("all", False)):
        results = in_process(f"{__name__}:measure", count, one_core=one_core)
        for rank in RANKS:
            ours, whole, fused = results[str(rank)].values()
            rows.append(
                [
                    cores,
                    rank,
                    f"{ours:.0f}",
                    f"{whole:.0f}",
                    f"{whole / ours:.1f}×",
                    f"{fused:.0f}",
                    f"{fused / ours:.2f}×",
                ]
            )
    header = [
        "Cores",
        "Rank",
        "Chunked, ms",
        "Whole-batch jax.grad, ms",
        "Our speed-up",
        "numba loop, ms",
        "Our speed-up",
    ]
    note = f"""\
This is one gradient of SIITA's loss on {count:,} entries of a {" × ".join(map(str, SHAPE))} tensor, in float32. Each
time is the best of five. Our kernel reads the entries in chunks. On all cores, it gives each core a share of them, as
`--devices` does. XLA threads the whole-batch gradient by itself. The hand-written numba loop has one thread."""
    one = "## One gradient of the paper's loss", note, report.table(header, rows), _own_model(quick)
    return ["# The speed of gradients", *one, *compiling.blocks(quick)]
