"""One sweep against the same trials as separate commands, and batches of trials as accelerators run them."""

import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from experiments import report
from experiments.benchmarks.harness import best_seconds, run_python
from siita_jax.backend.compilation import targeting, tuning
from siita_jax.backend.devices import AXIS
from siita_jax.datasets.public import load_dataset
from siita_jax.datasets.synthetic import planted
from siita_jax.evaluation.grids import trials_program
from siita_jax.evaluation.plans import Streams
from siita_jax.evaluation.protocol import Protocol
from siita_jax.learners.recipes import Recipe

STEP_SIZES = ("1e-6", "1e-5", "3e-5", "1e-4")
PENALTIES = ("0", "0.01", "0.1", "1")
_LEARNERS: dict[str, tuple[str, dict[str, Any]]] = {
    "siita": ("streaming", {}),
    "nn_siita": ("streaming", {}),
    "bayesian": ("streaming", {}),
    "temporal": ("streaming", {}),
    "mast": ("multi_aspect", {"iterations": 20}),
    "olstec": ("streaming", {}),
    "tecpsgd": ("streaming", {}),
    "aircp": ("batch", {"iterations": 20}),
    "mean": ("streaming", {}),
}


def _batched(method: str) -> list[str]:
    setting, options = _LEARNERS[method]
    with targeting("cuda"):
        data = planted((12, 8, 20), 1500) if method == "temporal" else load_dataset()
        streams, trials = Streams(protocol := Protocol(data, setting)), tuning().trials_at_once
        plan, _ = streams.plan(Recipe.of(method, options))
        splits = jax.tree.map(
            lambda *leaves: np.stack(leaves), *(streams.fold(protocol.split(0, n)) for n in range(trials))
        )
        programs = (trials_program(plan, Mesh(np.array(jax.devices()[:1]), (AXIS,)), n) for n in (1, trials))
        in_turn, at_once = (best_seconds(functools.partial(run, ({}, splits), streams.side), 1) for run in programs)
    return [method, f"{in_turn:.3f}", f"{at_once:.3f}", f"{at_once / in_turn:.1f}×"]


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    step_sizes = STEP_SIZES[:1] if quick else STEP_SIZES

    def seconds(verb: str, folder: str, *flags: str) -> float:
        return run_python("-m", "siita_jax", verb, "--method=siita", "--splits=1", f"--out={scratch / folder}", *flags)[
            1
        ]

    grid = f"--step_sizes={','.join(step_sizes)}", f"--l2s={','.join(PENALTIES)}"
    trials = [(f"--step_size={step}", f"--l2={l2}") for step, l2 in itertools.product(step_sizes, PENALTIES)]
    seconds("sweep", "warm-up", *grid)
    seconds("evaluate", "warm-up", *trials[0])
    together, apart = seconds("sweep", "sweep", *grid), sum(seconds("evaluate", "alone", *trial) for trial in trials)
    rows = [[len(trials), f"{together:.1f}", f"{apart:.1f}", f"{apart / together:.1f}×"]]
    note = (
        "One `siita sweep` runs all its trials in one program. Here it is beside a `siita evaluate` for each trial. "
        "Both run SIITA on the synthetic data, with a full compilation cache."
    )
    return [
        "# The speed of sweeps",
        note,
        report.table(["Trials", "siita sweep, s", "siita evaluate each, s", "Speed-up"], rows),
        "On a GPU, a sweep runs eight trials at once under `vmap`. The next table runs that program on one CPU device, "
        "to show how much work the batching adds. It says nothing of a GPU's time. MAST and AirCP make 20 iterations, "
        "and `temporal` gets a fuller tensor of 12 × 8 × 20.",
        report.table(
            ["Method", "In turn, s", "At once, s", "Ratio"], list(map(_batched, ["mean"] if quick else _LEARNERS))
        ),
    ]
