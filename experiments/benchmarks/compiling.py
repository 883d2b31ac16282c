"""How long a stream and its gradient take to compile, for some learners."""

import jax
import numpy as np

import siita_jax as sj
from experiments import report
from experiments.benchmarks.harness import in_process, timed

# Each constructor, the option to differentiate by, and its value.
_LEARNERS = {
    "siita": ("relative_step", 0.003),
    "post": ("tolerance", 1e-3),
    "dynamic_siita": ("span", 500.0),
    "bayesian_siita": ("forgetting", 0.95),
    "temporal_siita": ("forgetting", 0.95),
}
_ENTRIES, _STEPS = 1000, 30


def measure(name: str) -> dict[str, float]:
    random, shape, (option, value) = np.random.default_rng(0), (10, 8, _STEPS), _LEARNERS[name]
    cells = random.integers(0, shape, (_ENTRIES, 3))
    values = random.random(_ENTRIES)
    stream = sj.Stream.from_labels(sj.Entries(cells, values), cells[:, 2], _STEPS)

    def error(setting: float) -> jax.Array:
        learner = getattr(sj, name)(**{option: setting})
        state, _ = sj.run_stream(learner, learner.init(jax.random.key(0), shape), stream)
        return ((learner.predict(state, cells) - values) ** 2).mean()

    program, compiling = timed(lambda: jax.jit(jax.grad(error)).lower(value).compile())
    return {"compiling": compiling, "running": timed(lambda: float(program(value)))[1]}


def blocks(quick: bool) -> list[str]:
    rows = []
    for name in ["post"] if quick else _LEARNERS:
        found = in_process(f"{__name__}:measure", name)
        rows.append([name, _LEARNERS[name][0], f"{found['compiling']:.0f}", f"{found['running']:.1f}"])
    note = (
        f"Here `error` runs {_ENTRIES:,} entries through a learner in {_STEPS} steps, and we take "
        "`jax.jit(jax.grad(error))` by one of the learner's options. Each row is a fresh process without a cache. "
        "Compiling includes tracing."
    )
    header = ["Learner", "Option", "Seconds to compile", "Seconds to run"]
    return ["## A gradient through a whole stream", note, report.table(header, rows)]
