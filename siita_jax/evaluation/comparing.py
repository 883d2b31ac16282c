"""Several methods on the same splits, each tuned on as many candidates."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from siita_jax.backend.devices import is_writer
from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.from_table import table_dataset
from siita_jax.errors import InputError
from siita_jax.evaluation import trials
from siita_jax.evaluation.candidates import CANDIDATES, NEED_NO_TUNING, Grid, Options, points_of, spread_over
from siita_jax.evaluation.comparison import Comparison, Outcome
from siita_jax.evaluation.finished import Finished
from siita_jax.evaluation.protocol import Protocol, scorings
from siita_jax.evaluation.provenance import data_digest, provenance
from siita_jax.evaluation.scoring import Measure, as_loss
from siita_jax.learners.base import Learner
from siita_jax.learners.recipes import Method, Recipe, takes
from siita_jax.tables.cells.sources import steady
from siita_jax.tables.reading import log, with_meanings

_USUAL_SPLITS = 5
_OF_A_TABLE = ("side", "side_columns", "covariates", "kind", "weight", "bounds", "holidays", "users", "items")
_OF_ERROR_BARS = ("nll", "crps", "coverage")


class _Entrant(NamedTuple):
    """One method under one protocol. `measures` are the user's own."""

    protocol: Protocol
    name: str
    recipes: Sequence[Recipe]
    measures: Mapping[str, Measure]
    finished: Finished
    devices: Any

    def _key(self, candidate: int, *more: Any) -> Any:
        method, options = self.recipes[candidate].method, self.recipes[candidate].options
        return self.protocol.identity, self.name, getattr(method, "__qualname__", method), candidate, options, *more

    def trial(self, candidate: int, run: tuple[int, int], validation: bool = False) -> trials.Trial:
        def made() -> trials.Trial:
            runner = trials.runner_for(self.protocol, self.recipes[candidate], self.devices)
            return trials.trial(self.protocol, runner, self.protocol.split(*run, validation), self.measures)

        return self.finished.remember(self._key(candidate, run, validation, list(self.measures)), made)

    def pick(self, by: str | None, gains: Sequence[str], run: tuple[int, int]) -> int:
        """On a tenth of the split's training entries. A method without that measure goes by the first that it has."""

        def loss(candidate: int) -> float:
            if not (found := self.trial(candidate, run, validation=True).get("measures")):
                return np.inf
            if by and by not in (*found, *_OF_ERROR_BARS):
                raise InputError(f'There is no measure "{by}" to pick by; there are {", ".join(found)}.')
            name = next(name for name in (by or "", *found) if found.get(name) is not None)
            return as_loss(name, found[name], gains)

        return min(range(len(self.recipes)), key=loss) if len(self.recipes) > 1 else 0

    def timings(self, candidate: int, run: tuple[int, int]) -> dict[str, Any]:
        def measured() -> dict[str, Any]:
            runner = trials.runner_for(self.protocol, self.recipes[candidate], self.devices)
            return trials.timings(runner, self.protocol.split(*run))

        return self.finished.remember(self._key(candidate, run, "timings"), measured)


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


def _dataset(data: Any, methods: Sequence[Method], test: Any, steps: Any, about: dict[str, Any]) -> Dataset:
    """`test` is one mask or column, or several. `about` describes a table."""
    is_several = (
        test is not None and not isinstance(test, str) and (np.ndim(test) > 1 or isinstance(next(iter(test)), str))
    )
    folds = [] if test is None else list(test) if is_several else [test]
    if isinstance(data, Dataset):
        if any(own is not None for own in about.values()) or any(isinstance(own, str) for own in (*folds, steps)):
            raise InputError("A Dataset has no columns to name. Give `test` and `steps` as arrays, or pass a table.")
        arrival = data.arrival if steps is None else np.asarray(steps)
        return dataclasses.replace(data, folds=tuple(map(np.asarray, folds)) or data.folds, arrival=arrival)
    modes, value, how = about.pop("modes"), about.pop("value"), with_meanings(about.pop("reading", None), about)
    for name in about.keys() - set(_OF_A_TABLE):
        raise InputError(f"`compare` has no argument `{name}`. A method's own go in `options`.")
    if isinstance(about.get("covariates"), str):
        about["covariates"] = [about["covariates"]]
    return table_dataset(steady(data), modes, value, how, methods, folds, steps, **about)


def compare(
    data: Any,
    methods: Mapping[str, Any] | Sequence[Any],
    *,
    modes: Sequence[str] | None = None,
    value: str | None = None,
    grids: Mapping[str, Grid] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    rank: Any = None,
    candidates: int | None = None,
    settings: str | Sequence[str] = "multi_aspect",
    missing: float | Sequence[float] = 0.2,
    scoring: str = "held_out",
    horizon: int | None = None,
    splits: int | None = None,
    seeds: Sequence[int] | int | None = None,
    test: Any = None,
    steps: Any = None,
    measures: Mapping[str, Measure] | None = None,
    higher_is_better: Sequence[str] = (),
    pick_by: str | None = None,
    tune_once: bool = False,
    timed: bool = False,
    seed: int = 0,
    out: str | Path | None = None,
    resume: bool = False,
    finished: str | Path | Finished | None = None,
    devices: Sequence[Any] | None = None,
    **about: Any,
) -> Comparison:
    """Tune each method on a validation part of each split, and score it on that split's test entries.

    Args:
      data: a `Dataset`; or a table or a tensor, as `Model.fit` takes it.
      methods: by name. Each is "auto" for the default of `Model.fit`, a built-in learner like "siita",
        "module:function", a constructor, or a `Learner`.
      modes: a table's id columns.
      value: its column of values.
      grids: by name, the values of the constructor's options, like `{"ours": {"step": [0.01, 0.1]}}`.
      options: by name, those that are fixed.
      rank: for each constructor that takes one, but for the methods that need no tuning.
      candidates: how many settings each method may try; by default as many as the smallest grid has. A method of
        your own without a grid has one, and the others then run with their defaults too.
      settings: how the entries arrive: "multi_aspect", "streaming" or "batch"; or several of those.
      missing: the shares of the cells that random splits hold out.
      scoring: "held_out"; "prequential", which predicts each step before learning it; "latest"; or "series".
      horizon: for series, the length of the hidden runs and of the forecasts.
      splits: how many random splits; by default 5. A fixed split is repeated so often, with further seeds.
      seeds: several to run each split with, or their number.
      test: a published fold: the mask or the column that marks its test rows; or several.
      steps: the step at which each row arrives, or its column.
      measures: your own, as functions of (values, predictions) or (values, predictions, std).
      higher_is_better: the names of those that are no losses.
      pick_by: the measure to tune by; by default the first.
      tune_once: on the first split alone. That is quicker, but its validation entries are other splits' test entries.
      timed: also time each method's steps on the first split.
      seed: of the splits and the methods.
      out: a folder for the tables, the curves and the finished trials.
      resume: reuse the trials that an earlier call has finished there. Nothing checks that your code is the same.
      finished: another folder for those trials.
      devices: those to share each step among.
      about: `side`, `covariates`, `reading` and the other arguments with which `Model.fit` describes a table.

    Returns:
      A `Comparison`, with a row for each trial in `splits`, and the table as `markdown` and `latex`.

    Example:
      >>> from siita_jax import load_dataset
      >>> compare(load_dataset("synthetic"), ["mean"], splits=2).splits["split"].to_list()
      [0, 1]
    """
    named, grids, options = _named(methods), grids or {}, options or {}
    for name in (grids.keys() | options.keys()) - named.keys():
        raise InputError(f'"{name}" has a grid or options, but the methods are {", ".join(named)}.')
    data = _dataset(data, list(named.values()), test, steps, about | {"modes": modes, "value": value})
    seeds = range(seed, seed + seeds) if isinstance(seeds, int) else [seed] if seeds is None else list(map(int, seeds))
    settings, shares = [settings] if isinstance(settings, str) else settings, np.atleast_1d(missing).tolist()
    if (splits is not None and splits < 1) or not (settings and seeds and shares):
        raise InputError("`splits` must be at least 1, and there must be a setting, a seed and a share missing.")
    if resume and not (out or finished):
        raise InputError("`resume` needs the folder `out` of the earlier run.")
    if len(shares) > 1 and (data.folds or scoring not in ("held_out", "latest")):
        raise InputError("Only random splits and the scoring latest hold out a share, so `missing` cannot be a list.")
    every = itertools.product(settings, scorings(scoring), shares)
    protocols = [Protocol(data, setting, name, share, horizon) for setting, name, share in every]
    points, count = _candidates(named, grids, candidates)
    recipes = {}
    for name, method in named.items():
        ranked = {"rank": rank} if method not in NEED_NO_TUNING and takes(method, "rank") else {}
        fixed = dict(options.get(name, {}))
        recipes[name] = [
            trials.recipe_for(protocols[0], method, ranked | (fixed | point if name in grids else point | fixed))
            for point in points.get(name, [{}])
        ]
    served = {
        name: settings if trials.is_model(protocols[0], own[0].method) else own[0].build().settings
        for name, own in recipes.items()
    }
    for name in (name for name in named if not set(settings) & set(served[name])):
        recipes[name][0].check_serves(settings[0])
    folder = finished or (out and Path(out) / "finished")
    kept = folder if isinstance(folder, Finished) else Finished(Path(folder) if folder else None, resume)
    gains, by, outcomes = tuple(map(str.lower, higher_is_better)), pick_by and pick_by.lower(), []
    record = provenance(data_digest(data))  # Before the trials, during which the code may be edited.
    for protocol, name in itertools.product(protocols, named):
        if protocol.setting not in served[name]:
            continue
        log.info("%s, %s: %s", data.name, protocol.title, name)
        entrant = _Entrant(protocol, name, recipes[name], measures or {}, kept, devices)
        runs = protocol.runs(seeds, splits, _USUAL_SPLITS)
        pick = functools.cache(functools.partial(entrant.pick, by, gains))
        picks = [pick(runs[0] if tune_once else run) for run in runs]
        found = list(map(entrant.trial, picks, runs))
        timings = entrant.timings(picks[0], runs[0]) if timed and not found[0]["diverged_at"] else {}
        chosen, tried = [dict(recipes[name][n].options) for n in picks], len(recipes[name]) * (name in points)
        outcomes.append(Outcome(name, protocol, tried, runs, chosen, found, timings))
    if kept is not folder:
        kept.report()
    comparison = Comparison(data.name, outcomes, gains, count, tune_once, by, record | {"reused_trials": kept.reused})
    if out and is_writer():
        comparison.write(out)
    return comparison
