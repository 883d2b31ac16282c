"""Several methods on the same splits, each tuned on as many candidates."""

import base64
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from siita_jax.backend.devices import is_writer
from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.from_table import table_dataset
from siita_jax.errors import InputError
from siita_jax.evaluation import scoring
from siita_jax.evaluation.candidates import CANDIDATES, NEED_NO_TUNING, Grid, Options, points_of, spread_over
from siita_jax.evaluation.comparison import Comparison, Outcome
from siita_jax.evaluation.finished import Ledger
from siita_jax.evaluation.runner import runner_for
from siita_jax.evaluation.trials import Benchmark
from siita_jax.learners.base import SETTINGS, Learner
from siita_jax.learners.recipes import Method, Recipe, takes
from siita_jax.tables.cells.tensors import is_tensor
from siita_jax.tables.modes.naming import open_new
from siita_jax.tables.reading import Reading, log


class _Contest(NamedTuple):
    """What all methods share in one setting, with one share missing. `measures` are the user's own."""

    benchmark: Benchmark
    kind: str
    seed: int
    measures: Mapping[str, scoring.Measure]
    pick_by: str | None
    gains: Sequence[str]
    ledger: Ledger
    devices: Any
    program_digest: Callable[[Recipe], str]

    def _run(self, recipe: Recipe, split: int, validation: bool) -> dict[str, Any]:
        data, (train, test) = self.benchmark.dataset, self.benchmark.masks(self.seed, split, validation)
        trial, predict = runner_for(self.benchmark, recipe, self.devices).learned(
            self.benchmark.split(self.seed, split, validation)
        )
        if trial["diverged_at"]:
            return trial
        trial["measures"] = scoring.of_task(data, self.kind, train, test, predict)
        if not np.isfinite(list(trial["measures"].values())).all():
            return {"diverged_at": len(trial["steps"]["rmse"])}
        if self.kind != "implicit":
            trial["measures"]["mean_rmse"] = trial["mean_rmse"]
        if self.measures:  # Their code may change, so it is the predictions that are kept.
            trial["predictions"] = base64.b64encode(predict(data.indices[test].astype(np.int32)).tobytes()).decode()
        return trial

    def trial(self, recipe: Recipe, split: int, validation: bool = False) -> dict[str, Any]:
        key = self.benchmark.identity, self.program_digest(recipe), self.seed, split, validation, bool(self.measures)
        trial = dict(self.ledger.remember(recipe, ("compare", *key), self._run, recipe, split, validation))
        if saved := trial.pop("predictions", None):
            values = np.asarray(self.benchmark.dataset.values)[self.benchmark.masks(self.seed, split, validation)[1]]
            own = scoring.of_user(self.measures, values, np.frombuffer(base64.b64decode(saved)))
            trial["measures"] = own | {name: score for name, score in trial["measures"].items() if name not in own}
        return trial

    def pick(self, candidates: Sequence[Recipe], split: int) -> Recipe:
        """By a tenth of the split's training entries."""

        def loss(recipe: Recipe) -> float:
            if not (found := self.trial(recipe, split, validation=True).get("measures")):
                return np.inf
            if (name := self.pick_by or next(iter(found))) not in found:
                raise InputError(f'There is no measure "{name}" to pick by; there are {", ".join(found)}.')
            return float(np.nan_to_num(-found[name] if name in self.gains else found[name], nan=np.inf))

        return min(candidates, key=loss) if len(candidates) > 1 else candidates[0]

    def timings(self, recipe: Recipe) -> dict[str, Any]:
        def measured() -> dict[str, Any]:
            return runner_for(self.benchmark, recipe, self.devices).timings(self.benchmark.split(self.seed, 0))

        key = "timings", self.benchmark.identity, self.program_digest(recipe), self.seed
        return self.ledger.remember(recipe, key, measured)


def _named(methods: Any) -> dict[str, Method]:
    if not isinstance(methods, Mapping):
        methods = [methods] if isinstance(methods, str | Learner) else list(methods)
        if any(isinstance(method, Learner) for method in methods):
            raise InputError('A Learner has no name of its own. Give the methods as a dict, like {"ours": learner}.')
        names = [method if isinstance(method, str) else getattr(method, "__name__", repr(method)) for method in methods]
        if len(set(names)) < len(names):
            raise InputError(f"Two methods have one name, among {', '.join(names)}.")
        methods = dict(zip(names, methods))
    if not methods:
        raise InputError("There is no method to compare.")
    return {str(name): (lambda own=m: own) if isinstance(m, Learner) else m for name, m in methods.items()}


def _candidates(
    methods: Mapping[str, Method], grids: Mapping[str, Grid], count: int | None
) -> tuple[dict[str, list[Options]], int]:
    """For each method but those that need no tuning, and their common number."""
    found = {name: points_of(name, grid) for name, grid in grids.items()}
    usual: dict[str, list[Options]] = {
        name: CANDIDATES.get(m, [{}]) if isinstance(m, str) else [{}]
        for name, m in methods.items()
        if name not in found and m not in NEED_NO_TUNING
    }
    sizes = {name: len(points) for name, points in (found | usual).items()}
    count = min(sizes.values(), default=1) if count is None else count
    for name, size in sizes.items():
        if not 1 <= count <= size:
            raise InputError(f"Every method is to get {count} candidates, but the grid of {name} has {size}.")
    found = {name: spread_over(points, count) for name, points in found.items()}
    return found | {name: points[:count] if count > 1 else [{}] for name, points in usual.items()}, count


def _program_digest(benchmark: Benchmark, recipe: Recipe) -> str:
    return hashlib.sha256(benchmark.program_text(recipe).encode()).hexdigest() if callable(recipe.method) else ""


def compare(
    data: Any,
    methods: Mapping[str, Any] | Sequence[Any],
    *,
    grids: Mapping[str, Grid] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    rank: Any = None,
    candidates: int | None = None,
    settings: str | Sequence[str] = "multi_aspect",
    missing: float | Sequence[float] = 0.2,
    splits: int = 5,
    test: Any = None,
    steps: Any = None,
    measures: Mapping[str, scoring.Measure] | None = None,
    higher_is_better: Sequence[str] = (),
    pick_by: str | None = None,
    tune_once: bool = False,
    timed: bool = False,
    seed: int = 0,
    out: str | Path | None = None,
    finished: str | Path | None = None,
    devices: Sequence[Any] | None = None,
) -> Comparison:
    """Tune each method on a validation part of each split, and score it on that split's test entries.

    Args:
      data: a `Dataset`, or a tensor.
      methods: by name. Each is a built-in one like "siita", "module:function", a constructor, or a `Learner`.
      grids: by name, the values of the constructor's options, like `{"ours": {"step": [0.01, 0.1]}}`.
      options: by name, those that are fixed.
      rank: for each constructor that takes one, but for the methods that need no tuning.
      candidates: how many settings each method may try; by default as many as the smallest grid has. A method of
        your own without a grid has one, and the others then run with their defaults too.
      missing: the shares of the cells that random splits hold out.
      test: instead, the mask of a published fold's test entries; or several masks.
      steps: the step at which each entry arrives, from 0.
      measures: your own, as functions of (values, predictions). They come before the task's.
      higher_is_better: the names of those that are no losses.
      pick_by: the measure to tune by; by default the first.
      tune_once: on the first split alone. That is quicker, but its validation entries are other splits' test entries.
      timed: also time each method's steps on the first split.
      out: a folder for the tables, the curves and the finished trials, from which the same call resumes.
      finished: another folder for those trials, which several comparisons may share.
    """
    if is_tensor(data):
        data = table_dataset(open_new(data, None, None, Reading()), {}, {}, ())
    if not isinstance(data, Dataset):
        raise InputError(
            f"`data` is an sj.Dataset or a tensor, not a {type(data).__name__}. For a file, use `siita compare`."
        )
    named, grids, options = _named(methods), grids or {}, options or {}
    for name in (grids.keys() | options.keys()) - named.keys():
        raise InputError(f'"{name}" has a grid or options, but the methods are {", ".join(named)}.')
    folds, arrival = (
        data.folds if test is None else tuple(np.atleast_2d(test)),
        data.arrival if steps is None else steps,
    )
    data = dataclasses.replace(data, folds=folds, arrival=arrival)
    settings, shares = (
        [settings] if isinstance(settings, str) else settings,
        [None] if folds else np.atleast_1d(missing).tolist(),
    )
    if splits < 1 or not settings or not set(settings) <= set(SETTINGS):
        raise InputError(f"`splits` must be at least 1, and `settings` some of {', '.join(SETTINGS)}.")
    points, count = _candidates(named, grids, candidates)
    recipes = {}
    for name, method in named.items():
        ranked = {"rank": rank} if takes(method, "rank") and method not in NEED_NO_TUNING else {}
        fixed = options.get(name, {})
        recipes[name] = [
            Recipe.of(method, ranked | point | dict(fixed) if name not in grids else ranked | dict(fixed) | point)
            for point in points.get(name, [{}])
        ]
        if not set(settings) & set(recipes[name][0].build().settings):
            recipes[name][0].check_serves(settings[0])
    finished = Path(finished) if finished else Path(out) / "finished" if out else None
    gains, ledger = (*scoring.GAINS, *map(str.lower, higher_is_better)), Ledger(finished)
    kind, outcomes = scoring.kind_of(data), []
    for setting, share in itertools.product(settings, shares):
        benchmark = Benchmark(data, setting, share or 0)
        digest = functools.cache(functools.partial(_program_digest, benchmark)) if finished else lambda recipe: ""
        contest = _Contest(benchmark, kind, seed, measures or {}, pick_by, gains, ledger, devices, digest)
        for name, own in ((name, own) for name, own in recipes.items() if setting in own[0].build().settings):
            log.info("%s, %s%s: %s", data.name, setting, f", {share:.0%} missing" if share else "", name)
            pick = functools.cache(functools.partial(contest.pick, own))
            picks = [pick(0 if tune_once else split) for split in range(benchmark.splits(splits))]
            trials = [contest.trial(recipe, split) for split, recipe in enumerate(picks)]
            timings = contest.timings(picks[0]) if timed and not trials[0]["diverged_at"] else {}
            chosen = [dict(recipe.options) for recipe in picks]
            outcomes.append(Outcome(name, setting, share, len(own) if name in points else 0, chosen, trials, timings))
    found = Comparison(data.name, outcomes, gains, count, tune_once)
    if out and is_writer():
        found.write(out)
    return found
