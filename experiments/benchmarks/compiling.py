"""How long a stream and its gradient take to compile, for each learner."""

from pathlib import Path

import jax
import numpy as np

import siita_jax as sj
from experiments import report
from experiments.benchmarks.harness import in_process, timed

# Each constructor, the option to differentiate by, and its value.
_LEARNERS = {
    "siita": ("relative_step", 0.003),
    "nn_siita": ("relative_step", 0.003),
    "mast": ("alpha", 0.3),
    "aircp": ("l2", 0.3),
    "olstec": ("forgetting", 0.99),
    "tecpsgd": ("step_size", 0.01),
    "post": ("tolerance", 1e-3),
    "dynamic_siita": ("span", 500.0),
    "logistic_siita": ("effort", 1.0),
    "implicit_siita": ("penalty", 4.5),
    "bayesian_siita": ("forgetting", 0.95),
    "temporal_siita": ("forgetting", 0.95),
}
_ENTRIES = 1000
_CASES = {
    "30 steps": (30, {}),
    "300 steps": (300, {}),
    "30 steps, unoptimised": (30, {"xla_backend_optimization_level": 0}),
}


def measure(name: str, steps: int, options: dict[str, int]) -> dict[str, float]:
    random, shape, (option, value) = np.random.default_rng(0), (10, 8, steps), _LEARNERS[name]
    cells = random.integers(0, shape, (_ENTRIES, 3))
    values = random.random(_ENTRIES)
    stream = sj.Stream.from_labels(sj.Entries(cells, values), cells[:, 2], steps)

    def error(setting: float) -> jax.Array:
        learner = getattr(sj, name)(**{option: setting})
        state, _ = sj.run_stream(learner, learner.init(jax.random.key(0), shape), stream)
        return ((learner.predict(state, cells) - values) ** 2).mean()

    program, compiling = timed(lambda: jax.jit(jax.grad(error), compiler_options=options).lower(value).compile())
    return {"compiling": compiling, "running": timed(lambda: float(program(value)))[1]}


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    rows = []
    for name in ["tecpsgd"] if quick else _LEARNERS:
        found = [in_process(f"{__name__}:measure", name, *case) for case in _CASES.values()]
        rows.append([name, _LEARNERS[name][0], *("{compiling:.0f} + {running:.1f}".format(**own) for own in found)])
    note = (
        f"Seconds to compile and then to run `jax.jit(jax.grad(error))`, where `error` runs {_ENTRIES:,} entries "
        "through a learner with its default rank. Each figure is from a fresh process without a cache, and compiling "
        "includes tracing. The last column sets the compiler option `xla_backend_optimization_level` to 0."
    )
    header = ["Learner", "Option", *_CASES]
    return ["# Compiling a gradient", note, report.table(header, rows)]
