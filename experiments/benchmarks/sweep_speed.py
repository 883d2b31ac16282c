"""One sweep against the same trials as separate commands."""

import itertools
from pathlib import Path

from experiments import report
from experiments.benchmarks.harness import run_python

STEP_SIZES = ("1e-6", "2e-6", "5e-6", "1e-5", "2e-5", "3e-5", "5e-5", "1e-4")
PENALTIES = ("0", "0.01", "0.1", "1")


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
    note = "SIITA on the synthetic data, as whole commands, both with the compilation cache filled."
    return [
        "# Sweep speed",
        note,
        report.table(["Trials", "siita sweep, s", "siita evaluate each, s", "Speed-up"], rows),
    ]
