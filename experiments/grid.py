"""The grid of cells that the experiments share, each tuned, run and kept."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from experiments.tuning import CANDIDATES
from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.public import load_dataset
from siita_jax.datasets.synthetic import planted
from siita_jax.evaluation.finished import Ledger
from siita_jax.evaluation.runner import Runner, average
from siita_jax.evaluation.trials import Benchmark
from siita_jax.learners.recipes import Recipe
from siita_jax.tables.reading import log

Result = dict[str, Any]


class Cell(NamedTuple):
    data: str
    missing: float
    rank: int | tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Grid:
    out: Path
    data: tuple[str, ...]
    missing: tuple[float, ...]
    ranks: tuple[int, ...]
    splits: int
    seed: int = 0
    own_methods: tuple[str, ...] = ()
    quick: bool = False

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.out / "cells")

    def cells(self) -> Iterator[Cell]:
        """Cells of one rank follow each other, since they share a compiled program."""
        for data, rank, missing in itertools.product(self.data, self.ranks, self.missing):
            yield Cell(data, missing, rank)

    def dataset(self, name: str, features: Sequence[str] | None = None) -> Dataset:
        """By default with the paper's side information: on real data, that of the second mode."""
        data = _load(name, self.quick)
        if features is None and name == "synthetic":
            return data
        return data.with_features(data.modes[1:2] if features is None else features)

    def run(self, cell: Cell, setting: str, method: str, side: bool = True) -> Result:
        benchmark = _task(self, cell.data, setting, cell.missing, side)
        return self.measure(benchmark, method, cell.rank)

    def untuned(self, cell: Cell, setting: str, method: str, **options: Any) -> Result:
        """Without timings."""
        benchmark, recipe = (
            _task(self, cell.data, setting, cell.missing, True),
            Recipe.of(method, options | {"rank": cell.rank}),
        )
        key = benchmark.identity, "untuned", self.seed, self.splits
        return self.ledger.remember(recipe, key, self._test, benchmark, recipe)

    def measure(self, benchmark: Benchmark, method: str, rank: int | tuple[int, ...], tuned: bool = True) -> Result:
        """`bayesian` and `mean` run untuned, and `bayesian` finds its own rank."""
        options = {} if method in ("bayesian", "mean") else {"rank": rank}
        candidates = [
            Recipe.of(method, options | candidate) for candidate in CANDIDATES.get(method if tuned else "", [{}])
        ]
        key = benchmark.identity, candidates, self.seed, self.splits
        return self.ledger.remember(candidates[0], key, self._tune_and_test, benchmark, candidates)

    def _tune_and_test(self, benchmark: Benchmark, candidates: list[Recipe]) -> Result:
        data, method, rank = benchmark.dataset, candidates[0].method, dict(candidates[0].options).get("rank")
        features = " and ".join(mode for mode, side in zip(data.modes, data.side) if side is not None) or "no"
        problem = f"{data.name} with {features} features, {benchmark.setting}, {benchmark.missing:.0%} missing"
        log.info("%s: %s", problem, method if rank is None else f"{method} at rank {rank}")
        errors = [0.0]
        if len(candidates) > 1:
            validation = benchmark.split(self.seed, 0, validation=True)
            errors = [
                Runner(benchmark, recipe).trial(validation).get("mean_rmse") or float("inf") for recipe in candidates
            ]
        pick = candidates[errors.index(min(errors))]
        result = self._test(benchmark, pick)
        return result if result["diverged"] else result | Runner(benchmark, pick).timings(benchmark.split(self.seed, 0))

    def _test(self, benchmark: Benchmark, recipe: Recipe) -> Result:
        runner = Runner(benchmark, recipe)
        trials = [runner.trial(benchmark.split(self.seed, number)) for number in range(self.splits)]
        diverged = sum(trial["diverged_at"] is not None for trial in trials)
        return {"diverged": diverged, "options": dict(recipe.options), **({} if diverged else average(trials))}


@functools.cache
def _load(name: str, quick: bool) -> Dataset:
    return planted((60, 40, 10), 3000) if quick and name == "synthetic" else load_dataset(name)


@functools.lru_cache(maxsize=8)
def _task(grid: Grid, data: str, setting: str, missing: float, side: bool) -> Benchmark:
    return Benchmark(grid.dataset(data, None if side else ()), setting, missing)
