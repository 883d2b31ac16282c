"""A `Learner`'s trials: as one compiled program, or on NumPy where a stream is too short to repay that."""

import functools
import itertools
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import polars as pl
from jax.sharding import Mesh

from siita_jax.backend.arrays import hosted, pad_rows
from siita_jax.backend.compilation import Program, compiled
from siita_jax.backend.devices import local, mesh_of, require_same_on_all_hosts
from siita_jax.backend.threads import one_blas_thread
from siita_jax.errors import DivergenceError
from siita_jax.evaluation.plans import Fold, Plan, key_of_split, step_errors, streams_of
from siita_jax.evaluation.protocol import Protocol, Split
from siita_jax.evaluation.runners import Learned, Runner
from siita_jax.evaluation.timing import timed
from siita_jax.learners.base import State, learn
from siita_jax.learners.recipes import Recipe
from siita_jax.streams import mesh as meshes
from siita_jax.streams.drivers import prompt_route, run_promptly
from siita_jax.streams.scan import scan_stream
from siita_jax.streams.stream import Stream
from siita_jax.tasks.blend import Z
from siita_jax.tasks.task import Scorer

_PIECE = 2**13  # Cells predicted at once.
_TIMED_GROUPS = 200  # Each costs a call of the whole program.

_key_of_split = compiled(key_of_split)  # Each of its operations would be compiled by itself.


class _State(Learned):
    def __init__(self, runner: "LearnerRunner", state: State) -> None:
        self._runner, self._state = runner, state

    def update(self, rows: np.ndarray) -> None:
        own = self._runner
        self._state = run_promptly(own.learner, self._state, own.streams.turn(rows), own.streams.side, own.devices)[0]

    def answers(self, rows: np.ndarray) -> pl.DataFrame:
        indices = np.asarray(self._runner.streams.protocol.data.indices, np.int32)[rows]
        found = pl.DataFrame(dict(zip(("prediction", "std"), self._runner.predicted(self._state, indices, True))))
        mean, reach = pl.col("prediction"), Z * pl.col("std")
        return found.with_columns(low=mean - reach, high=mean + reach) if "std" in found else found

    def scorer(self, indices: Sequence[np.ndarray], along: int) -> Scorer:
        def scores(queries: slice, block: slice) -> np.ndarray:
            columns = np.broadcast_arrays(
                *(r[block] if n == along else r[queries, None] for n, r in enumerate(indices))
            )
            cells = np.stack(columns, -1).reshape(-1, len(columns)).astype(np.int32)
            return self._runner.predicted(self._state, cells, False)[0].reshape(columns[0].shape)

        return scores


class LearnerRunner(Runner):
    """On NumPy. Its kernels are compiled by the first steps that need them, so one run gives both kinds of time."""

    def __init__(self, protocol: Protocol, recipe: Recipe, devices: Sequence[Any] | None = None) -> None:
        self.streams, self.learner, self.devices = streams_of(protocol), recipe.build(), devices
        self._timings: dict[str, Any] = {}

    def predicted(self, state: State, indices: np.ndarray, with_std: bool) -> np.ndarray:
        """The means, and if they are wanted and known the standard deviations, as rows."""
        predictors = self.learner.predict, with_std and self.learner.predict_std
        return np.array([own(state, indices, self.streams.side) for own in predictors if own], float)

    def _run(self, fold: Fold) -> Any:
        steps, side = [], self.streams.side

        def clocked(*arguments: Any) -> Any:
            results, *times = timed(learn, self.learner, *arguments)
            steps.append(times)
            return results

        state = self.learner.init(_key_of_split(fold.seed), self.streams.protocol.data.shape, side)
        with one_blas_thread():
            scan = hosted(functools.partial(scan_stream, self.learner._replace(update=clocked)))
            results = scan(state, fold.train, side, fold.test)
        seconds, compiling = np.reshape(steps, (-1, 2)).T.tolist()
        return results, {"fit_seconds": sum(seconds), "step_seconds": seconds, "compile_seconds": sum(compiling)}

    def fit(self, split: Split) -> tuple[Learned, np.ndarray]:
        (state, *history), timings = self._run(self.streams.fold(split))
        self._timings = self._timings or (timings if split.part.max() <= 0 else {})
        sums, failed = step_errors(*history)
        if failed:
            raise DivergenceError(failed, None, self.learner.advice)
        return _State(self, state), sums

    def timings(self, split: Split) -> dict[str, Any]:
        return self._timings or self._run(self.streams.fold(split))[1]


@functools.lru_cache(maxsize=32)
def _programs(plan: Plan, mesh: Mesh | None) -> tuple[Any, ...]:
    predictors = [Program(functools.partial(plan.predict, with_std)) for with_std in (False, True)]
    return Program(plan.start), Program(meshes.over(mesh, plan.run)), predictors


class CompiledRunner(LearnerRunner):
    def __init__(self, protocol: Protocol, recipe: Recipe, devices: Sequence[Any] | None = None) -> None:
        super().__init__(protocol, recipe, devices)
        self._mesh, (plan, self._knobs) = mesh_of(devices), self.streams.plan(recipe)
        self._start, self._program, self._predictors = _programs(plan, self._mesh)

    def predicted(self, state: State, indices: np.ndarray, with_std: bool) -> np.ndarray:
        pieces = (pad_rows(indices[first : first + _PIECE], _PIECE) for first in range(0, len(indices), _PIECE))
        found = [self._predictors[with_std](self._knobs, state, piece, self.streams.side) for piece in pieces]
        return np.concatenate(found, 1, dtype=float)[:, : len(indices)]

    def _arguments(self, state: State, train: Stream, test: Stream) -> Any:
        require_same_on_all_hosts((self._knobs, train, test, self.streams.side), self._mesh)
        return jax.block_until_ready(meshes.placed((self._knobs, state, train, test, self.streams.side), self._mesh))

    def _timed(self, state: State, train: Stream, test: Stream) -> tuple[Any, float]:
        arguments = self._arguments(state, train, test)
        began = time.perf_counter()
        results = jax.block_until_ready(self._program(*arguments))
        seconds = time.perf_counter() - began
        return results if self._mesh is None else local(results), seconds

    def _compiled(self, fold: Fold) -> State:
        """A fresh state. The first call also times the compiling."""
        began, state = time.perf_counter(), self._start(self._knobs, fold.seed, self.streams.side)
        self._program.lower(*self._arguments(state, fold.train, fold.test)).compile()
        self._timings = self._timings or {"compile_seconds": time.perf_counter() - began}
        return state

    def _run(self, fold: Fold) -> Any:
        return self._timed(self._compiled(fold), fold.train, fold.test)[0], {}

    def timings(self, split: Split) -> dict[str, Any]:
        """A scan has no clock inside it, so the steps are replayed one by one through the same program, less the
        time it takes when every step is empty. Long streams are timed in groups, and passes as their mean.
        """
        fold = self.streams.fold(split)
        state, train, untested = self._compiled(fold), fold.train, fold.test.only(0, 0)
        (_, infos, _), whole = self._timed(state, train, untested)
        if self.streams.protocol.setting == "batch":
            passes = int(np.isfinite(np.asarray(infos.loss)).sum())
            return self._timings | {"fit_seconds": whole, "step_seconds": [whole / max(passes, 1)] * passes}
        idle, seconds = min(self._timed(state, train.only(0, 0), untested)[1] for _ in range(3)), []
        edges = np.linspace(0, train.steps, min(train.steps, _TIMED_GROUPS) + 1, dtype=int).tolist()
        for first, stop in itertools.pairwise(edges):
            (state, _, _), elapsed = self._timed(state, train.only(first, stop), untested)
            seconds += [max(elapsed - idle, 0) / (stop - first)] * (stop - first)
        return self._timings | {"fit_seconds": whole, "step_seconds": seconds}


def learner_runner(protocol: Protocol, recipe: Recipe, devices: Sequence[Any] | None = None) -> LearnerRunner:
    recipe.check_serves(protocol.setting)
    route = prompt_route(recipe.build(), streams_of(protocol).whole.steps, devices)
    runner = CompiledRunner if protocol.setting == "batch" else route.either(LearnerRunner, CompiledRunner)
    return runner(protocol, recipe, devices)
