"""Running trials one after another, with timings, and averaging them."""

import abc
import functools
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from siita_jax.backend import blocks
from siita_jax.backend.arrays import hosted, pad_rows
from siita_jax.backend.compilation import Program, compiled
from siita_jax.backend.devices import local, mesh_of, require_same_on_all_hosts
from siita_jax.backend.threads import one_blas_thread
from siita_jax.evaluation.trials import Benchmark, Fold, Plan, key_of_split
from siita_jax.learners.base import Learner
from siita_jax.learners.recipes import Recipe
from siita_jax.streams import mesh as meshes
from siita_jax.streams.drivers import prompt_route
from siita_jax.streams.scan import learn, scan_stream
from siita_jax.streams.stream import Stream

_PIECE = 2**13  # Cells predicted at once.
_TIMED_GROUPS = 200  # Each costs a call of the whole program.

_key_of_split = compiled(key_of_split)  # Each of its operations would be compiled by itself.


@functools.lru_cache(maxsize=32)
def _programs(plan: Plan, mesh: Mesh | None) -> tuple[Any, Any, Any]:
    return Program(plan.start), Program(meshes.over(mesh, plan.run)), Program(plan.predict)


class _Trials(abc.ABC):
    @abc.abstractmethod
    def learned(self, split: Fold) -> tuple[dict[str, Any], Callable[[np.ndarray], np.ndarray]]:
        """The trial's figures, and a function from indices to its final predictions."""

    def trial(self, split: Fold) -> dict[str, Any]:
        return self.learned(split)[0]


class Runner(_Trials):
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

    def learned(self, split: Fold) -> tuple[dict[str, Any], Callable[[np.ndarray], np.ndarray]]:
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


class _HostRun(NamedTuple):
    state: Any
    figures: dict[str, Any]
    step_seconds: list[float]
    compile_seconds: float


class HostRunner(_Trials):
    """The same by the host route, where a stream is too short to repay a program of its own.

    Its kernels are compiled by the first steps that need them. So one run gives the figures and both kinds of time.
    """

    def __init__(self, benchmark: Benchmark, learner: Learner) -> None:
        self.benchmark, self._learner = benchmark, learner
        self._first: tuple[Fold, _HostRun] | None = None

    def _run(self, split: Fold) -> _HostRun:
        if self._first and self._first[0] is split:
            return self._first[1]
        seconds, benchmark, compiled_before = [], self.benchmark, blocks.compile_seconds()

        def clocked(*arguments: Any) -> Any:
            began = time.perf_counter() - blocks.compile_seconds()
            results = learn(self._learner, *arguments)
            seconds.append(time.perf_counter() - blocks.compile_seconds() - began)
            return results

        state = self._learner.init(_key_of_split(split.seed), benchmark.dataset.shape, benchmark.side)
        scan = functools.partial(scan_stream, self._learner._replace(update=clocked))
        with one_blas_thread():
            state, *history = hosted(scan)(state, split.train, benchmark.side, split.test, benchmark.prequential)
        run = _HostRun(state, benchmark.summarise(*history), seconds, blocks.compile_seconds() - compiled_before)
        self._first = self._first or (split, run)
        return run

    def learned(self, split: Fold) -> tuple[dict[str, Any], Callable[[np.ndarray], np.ndarray]]:
        run = self._run(split)
        predict = functools.partial(self._learner.predict, run.state, side=self.benchmark.side)
        return run.figures, lambda indices: np.asarray(predict(indices), float)

    def compile_seconds(self, split: Fold) -> float:
        return self._run(split).compile_seconds

    def timings(self, split: Fold) -> dict[str, Any]:
        seconds = self._run(split).step_seconds
        return {"fit_seconds": sum(seconds), "step_seconds": seconds}


def runner_for(benchmark: Benchmark, recipe: Recipe, devices: Sequence[Any] | None = None) -> Runner | HostRunner:
    recipe.check_serves(benchmark.setting)
    if benchmark.setting == "batch":
        return Runner(benchmark, recipe, devices)
    route = prompt_route(learner := recipe.build(), benchmark.steps, devices)
    return route.either(HostRunner(benchmark, learner), None) or Runner(benchmark, recipe, devices)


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
