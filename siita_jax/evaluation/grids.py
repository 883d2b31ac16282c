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
from siita_jax.evaluation import scoring, trials
from siita_jax.evaluation.finished import Finished
from siita_jax.evaluation.plans import Fold, Plan, step_errors, streams_of
from siita_jax.evaluation.protocol import Protocol
from siita_jax.evaluation.trials import Trial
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


def _at_once(protocol: Protocol, runs: Sequence[Run], devices: Sequence[Any]) -> Iterator[tuple[Run, Trial]]:
    """Runs that differ only in knobs, seeds and splits share a program; other shapes take turns."""
    streams, mesh = streams_of(protocol), Mesh(np.array(devices), (AXIS,))
    split = functools.lru_cache(maxsize=4)(lambda *which: streams.fold(protocol.split(*which)))
    groups: dict[Any, list[tuple[Run, dict[str, Any]]]] = {}
    for run in runs:
        plan, knobs = streams.plan(run.recipe)
        groups.setdefault((plan, *knobs), []).append((run, jax.tree.map(float_type().type, knobs)))
    per_device = int(np.clip(_ENTRIES_PER_DEVICE // len(protocol.data.values), 1, _RUNS_PER_DEVICE))
    side = place(streams.side, mesh, REPLICATED)
    for (plan, *_), members in groups.items():
        execute, size = (
            trials_program(plan, mesh, tuning().trials_at_once),
            mesh.size * min(per_device, -(-len(members) // mesh.size)),
        )
        for first in range(0, len(members), size):
            turn = members[first : first + size]
            inputs = [(knobs, split(*run[1:])) for run, knobs in turn + turn[:1] * (size - len(turn))]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *inputs)
            require_same_on_all_hosts((stacked, streams.side), mesh)
            results = jax.device_get(local(execute(place(stacked, mesh, SHARDED), side)))
            for position, (run, _) in enumerate(turn):
                sums, failed = step_errors(*jax.tree.map(lambda leaf, at=position: leaf[at], results))
                yield run, {"diverged_at": failed} if failed else trials.of_steps(protocol, sums)


def _in_turn(protocol: Protocol, runs: Sequence[Run], devices: Sequence[Any]) -> Iterator[tuple[Run, Trial]]:
    for run in runs:
        runner = trials.runner_for(protocol, run.recipe, devices if jax.process_count() > 1 else None)
        yield run, trials.trial(protocol, runner, protocol.split(*run[1:]))


def is_compiled(protocol: Protocol, recipe: Recipe) -> bool:
    """Whether a whole trial, with its measure, can be one program."""
    return protocol.scoring == "held_out" and not (protocol.is_ranked or trials.is_model(protocol, recipe.method))


def sweep(
    protocol: Protocol,
    recipes: Sequence[Recipe],
    runs: Sequence[tuple[int, int]],
    finished: Finished,
    devices: Sequence[Any],
) -> list[dict[str, Any]]:
    """A row for each recipe, seed and split, with its score on a tenth of the training entries.

    Compiled trials cost little, so each is also run as `evaluate` would run it.
    """
    at_once = is_compiled(protocol, recipes[0])
    every = [
        Run(recipe, *run, validation)
        for run, validation, recipe in itertools.product(runs, (True, False)[: 1 + at_once], recipes)
    ]
    pending = [run for run in every if finished.get((protocol.identity, run)) is None]
    results = (_at_once if at_once else _in_turn)(protocol, pending, devices)
    for run, result in tqdm(results, "runs", len(every), initial=len(every) - len(pending), disable=not is_writer()):
        finished.put((protocol.identity, run), result)

    def row(recipe: Recipe, run: tuple[int, int]) -> dict[str, Any]:
        validated, tested = (finished.get((protocol.identity, Run(recipe, *run, own))) or {} for own in (True, False))
        first = {"rmse": validated.get("mean_rmse")} if at_once else validated.get("measures", {})
        return {
            **{"recipe": recipe, "seed": run[0], "split": run[1]},
            **{f"validation_{name}": score for name, score in list(first.items())[:1]},
            **{f"{name}_test_rmse": tested.get(f"{name}_rmse") for name in ("mean", "final") if at_once},
            "diverged_at": validated["diverged_at"] or tested.get("diverged_at"),
        }

    return list(itertools.starmap(row, itertools.product(recipes, runs)))


def by_recipe(rows: Sequence[dict[str, Any]]) -> dict[Recipe, dict[str, float]]:
    """Mean scores of the recipes none of whose trials diverged, the best on the validation entries first."""
    means = {}
    for recipe in dict.fromkeys(row["recipe"] for row in rows):
        own = [row for row in rows if row["recipe"] == recipe]
        if not any(row["diverged_at"] for row in own):
            means[recipe] = {name: float(np.mean([row[name] for row in own])) for name in list(own[0])[3:-1]}

    def loss(recipe: Recipe) -> float:
        name, score = next(iter(means[recipe].items()))
        return scoring.as_loss(name.removeprefix("validation_"), score)

    return {recipe: means[recipe] for recipe in sorted(means, key=loss)}
