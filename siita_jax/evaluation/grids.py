"""Many trials in one compiled program, spread over all devices, and the pick among them."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh
from tqdm import tqdm

from siita_jax.backend.arrays import float_type
from siita_jax.backend.compilation import Program, tuning
from siita_jax.backend.devices import AXIS, REPLICATED, SHARDED, is_writer, local, place, require_same_on_all_hosts
from siita_jax.evaluation.finished import Ledger
from siita_jax.evaluation.trials import Benchmark, Fold, Plan
from siita_jax.learners.recipes import Recipe

_RUNS_PER_DEVICE = 8  # Results are saved after each round of this many.
_ENTRIES_PER_DEVICE = 2**24  # Bounds the memory that a round's splits take.


class Run(NamedTuple):
    recipe: Recipe
    seed: int
    split: int
    validation: bool


def trials_program(plan: Plan, mesh: Mesh, at_once: int) -> Any:
    """From stacked knobs and splits, and the side matrices, to each trial's infos and scores."""

    def share(runs: tuple[dict[str, Any], Fold], side: Any) -> Any:
        def one(run: tuple[dict[str, Any], Fold]) -> Any:
            knobs, (seed, train, test) = run
            return plan.run(knobs, plan.start(knobs, seed, side), train, test, side)[1:]

        results = lax.map(one, runs, batch_size=at_once if at_once > 1 else None)
        return lax.all_gather(results, AXIS, tiled=True)

    specs = SHARDED, REPLICATED
    return Program(jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=REPLICATED, check_vma=False))


def _execute(benchmark: Benchmark, runs: Sequence[Run], mesh: Mesh) -> Iterator[tuple[Run, dict[str, Any]]]:
    """Runs that differ only in knobs, seeds and splits share a program; other shapes take turns."""
    split = functools.lru_cache(maxsize=4)(benchmark.split)
    groups: dict[Any, list[tuple[Run, dict[str, Any]]]] = {}
    for run in runs:
        plan, knobs = benchmark.plan(run.recipe)
        groups.setdefault((plan, *knobs), []).append((run, jax.tree.map(float_type().type, knobs)))
    per_device = int(np.clip(_ENTRIES_PER_DEVICE // len(benchmark.dataset.values), 1, _RUNS_PER_DEVICE))
    side = place(benchmark.side, mesh, REPLICATED)
    for (plan, *_), members in groups.items():
        execute, size = (
            trials_program(plan, mesh, tuning().trials_at_once),
            mesh.size * min(per_device, -(-len(members) // mesh.size)),
        )
        for first in range(0, len(members), size):
            turn = members[first : first + size]
            inputs = [(knobs, split(*run[1:])) for run, knobs in turn + turn[:1] * (size - len(turn))]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *inputs)
            require_same_on_all_hosts((stacked, benchmark.side), mesh)
            results = jax.device_get(local(execute(place(stacked, mesh, SHARDED), side)))
            for position, (run, _) in enumerate(turn):
                yield run, benchmark.summarise(*jax.tree.map(lambda leaf, at=position: leaf[at], results))


def sweep(
    benchmark: Benchmark,
    recipes: Sequence[Recipe],
    seeds: Sequence[int],
    splits: int,
    ledger: Ledger,
    devices: Sequence[Any],
) -> list[dict[str, Any]]:
    """A row per recipe, seed and split.

    Each is run twice: without its test entries, for the validation error, and as `evaluate` would run it.
    """
    runs = [
        Run(recipe, seed, split, validation)
        for seed, split, validation, recipe in itertools.product(seeds, range(splits), (True, False), recipes)
    ]
    done = {run: ledger.get(run.recipe, (benchmark.identity, *run[1:])) for run in runs}
    pending = [run for run, result in done.items() if result is None]
    results = _execute(benchmark, pending, Mesh(np.array(devices), (AXIS,)))
    kept = len(done) - len(pending)
    for run, result in tqdm(results, "runs", len(done), initial=kept, disable=not is_writer()):
        done[run] = result
        ledger.put(run.recipe, (benchmark.identity, *run[1:]), result)

    def row(recipe: Recipe, seed: int, split: int) -> dict[str, Any]:
        validated, tested = (done[Run(recipe, seed, split, validation)] for validation in (True, False))
        return {
            "recipe": recipe,
            "seed": seed,
            "split": split,
            "validation_rmse": validated.get("mean_rmse"),
            "mean_test_rmse": tested.get("mean_rmse"),
            "final_test_rmse": tested.get("final_rmse"),
            "diverged_at": validated["diverged_at"] or tested["diverged_at"],
        }

    return list(itertools.starmap(row, itertools.product(recipes, seeds, range(splits))))


def by_recipe(rows: Sequence[dict[str, Any]]) -> dict[Recipe, dict[str, float]]:
    """Mean errors of the recipes none of whose trials diverged, the lowest validation error first."""
    means = {}
    for recipe in dict.fromkeys(row["recipe"] for row in rows):
        own = [row for row in rows if row["recipe"] == recipe]
        if not any(row["diverged_at"] for row in own):
            names = "validation_rmse", "mean_test_rmse", "final_test_rmse"
            means[recipe] = {name: float(np.mean([row[name] for row in own])) for name in names}
    return dict(sorted(means.items(), key=lambda item: item[1]["validation_rmse"]))
