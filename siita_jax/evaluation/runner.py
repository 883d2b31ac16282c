"""Running trials one after another, with timings, and averaging them."""

import functools
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from siita_jax.backend.arrays import pad_rows
from siita_jax.backend.compilation import Program
from siita_jax.backend.devices import local, mesh_of, require_same_on_all_hosts
from siita_jax.evaluation.trials import Benchmark, Fold, Plan
from siita_jax.learners.recipes import Recipe
from siita_jax.streams import mesh as meshes
from siita_jax.streams.stream import Stream

_PIECE = 2**13  # Cells predicted at once.
_TIMED_GROUPS = 200  # Each costs a call of the whole program.


@functools.lru_cache(maxsize=32)
def _programs(plan: Plan, mesh: Mesh | None) -> tuple[Any, Any, Any]:
    return Program(plan.start), Program(meshes.over(mesh, plan.run)), Program(plan.predict)


class Runner:
    """Runs one recipe's trials on one benchmark."""

    def __init__(self, benchmark: Benchmark, recipe: Recipe, devices: Sequence[Any] | None = None) -> None:
        self.benchmark, self._mesh = benchmark, mesh_of(devices)
        plan, self._knobs = benchmark.plan(recipe)
        self._start, self._run, self._predict = _programs(plan, self._mesh)

    def _arguments(self, state: Any, train: Stream, test: Stream) -> Any:
        require_same_on_all_hosts((self._knobs, train, test, self.benchmark.side), self._mesh)
        return jax.block_until_ready(meshes.placed((self._knobs, state, train, test, self.benchmark.side), self._mesh))

    def _timed(self, state: Any, train: Stream, test: Stream) -> tuple[Any, float]:
        arguments = self._arguments(state, train, test)
        began = time.perf_counter()
        results = jax.block_until_ready(self._run(*arguments))
        seconds = time.perf_counter() - began
        return results if self._mesh is None else local(results), seconds

    def _fresh(self, split: Fold) -> Any:
        return self._start(self._knobs, split.seed, self.benchmark.side)

    def trial(self, split: Fold) -> dict[str, Any]:
        return self.learned(split)[0]

    def learned(self, split: Fold) -> tuple[dict[str, Any], Callable[[np.ndarray], np.ndarray]]:
        """The trial's figures, and a function from indices to its final predictions."""
        (state, infos, scores), _ = self._timed(self._fresh(split), split.train, split.test)

        def predict(indices: np.ndarray) -> np.ndarray:
            pieces = (pad_rows(indices[first : first + _PIECE], _PIECE) for first in range(0, len(indices), _PIECE))
            found = [self._predict(self._knobs, state, piece, self.benchmark.side) for piece in pieces]
            return np.concatenate(found, dtype=float)[: len(indices)]

        return self.benchmark.summarise(infos, scores), predict

    def compile_seconds(self, split: Fold) -> float:
        began = time.perf_counter()
        self._run.lower(*self._arguments(self._fresh(split), split.train, split.test)).compile()
        return time.perf_counter() - began

    def timings(self, split: Fold) -> dict[str, Any]:
        """Warm seconds for learning alone, without scoring: the whole run, and each step.

        A scan has no clock inside it, so the steps are replayed one by one through the same program, less the
        time it takes when every step is empty. Long streams are timed in groups, and passes as their mean.
        """
        state, untested = self._fresh(split), split.test.only(0, 0)
        self._run.lower(*self._arguments(state, split.train, untested)).compile()
        (_, infos, _), whole = self._timed(state, split.train, untested)
        if self.benchmark.setting == "batch":
            passes = int(np.isfinite(np.asarray(infos.loss)).sum())
            return {"fit_seconds": whole, "step_seconds": [whole / max(passes, 1)] * passes}
        idle = min(self._timed(state, split.train.only(0, 0), untested)[1] for _ in range(3))
        steps, seconds = split.train.steps, []
        for first, stop in itertools.pairwise(np.linspace(0, steps, min(steps, _TIMED_GROUPS) + 1, dtype=int)):
            (state, _, _), elapsed = self._timed(state, split.train.only(first, stop), untested)
            seconds += [max(elapsed - idle, 0) / int(stop - first)] * int(stop - first)
        return {"fit_seconds": whole, "step_seconds": seconds}


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def average(trials: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Means over splits, with the standard deviation between splits as the spread."""
    figures: dict[str, Any] = {}
    for name in ("mean", "final"):
        values = [trial[f"{name}_rmse"] for trial in trials]
        figures[f"{name}_test_rmse"] = _mean(values)
        figures[f"{name}_test_rmse_std"] = float(np.std(values, ddof=1)) if len(values) > 1 else 0.0
    figures["final_test_mae"] = _mean([trial["final_mae"] for trial in trials])
    figures["coverage_90"] = _mean([trial["coverage"] for trial in trials])
    figures["rmse_per_step"] = [_mean(step) for step in itertools.zip_longest(*(t["steps"]["rmse"] for t in trials))]
    return figures
