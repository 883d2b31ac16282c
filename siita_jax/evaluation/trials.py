"""One trial: a method on one split. `evaluate`, `sweep`, `compare` and the experiments are made of these."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import DivergenceError, InputError
from siita_jax.evaluation import scoring
from siita_jax.evaluation.learners import learner_runner
from siita_jax.evaluation.models import AUTO, ModelRunner
from siita_jax.evaluation.protocol import HELD, TRAIN, Protocol, Split
from siita_jax.evaluation.runners import Runner, error_sums, in_turn
from siita_jax.learners.recipes import Method, Recipe
from siita_jax.tasks.choosing import DEFAULTS

Trial = dict[str, Any]
_OF_EVENTS = ("logistic", "implicit")  # They need several passes, and settings that the check finds.
_FOR_MODELS = ("covariates", "weight", "bounds", "holidays")  # No `Learner` can be told of these.


def _told(protocol: Protocol, names: Sequence[str]) -> list[str]:
    return [name for name in names if protocol.data.source and protocol.source[0].arguments.get(name)]


def is_model(protocol: Protocol, method: Method) -> bool:
    """Whether the method runs as `Model` runs it, and not as a bare `Learner`."""
    needs_model = _told(protocol, (*_FOR_MODELS, "kind")) or protocol.scoring not in ("held_out", "prequential")
    return method in (AUTO, *_OF_EVENTS) or bool(needs_model and method in (*DEFAULTS, "siita", "nn_siita"))


def recipe_for(protocol: Protocol, method: Method, options: Mapping[str, Any]) -> Recipe:
    if is_model(protocol, method):  # `Model.fit` checks its options.
        given = {name: tuple(own) if isinstance(own, list) else own for name, own in options.items() if own is not None}
        return Recipe(method, tuple(sorted(given.items())))
    for name in _told(protocol, _FOR_MODELS):
        raise InputError(f"{getattr(method, '__name__', method)} cannot use --{name}. The method {AUTO} can.")
    return Recipe.of(method, options)


def runner_for(protocol: Protocol, recipe: Recipe, devices: Sequence[Any] | None = None) -> Runner:
    return (ModelRunner if is_model(protocol, recipe.method) else learner_runner)(protocol, recipe, devices)


def _plain(numbers: Any) -> Any:
    """For JSON, which has neither NaN nor infinity."""
    return np.where(np.isfinite(numbers := np.asarray(numbers, float)), numbers, np.array(None)).tolist()


@np.errstate(invalid="ignore", divide="ignore")
def of_steps(protocol: Protocol, sums: np.ndarray) -> Trial:
    """From `Runner.fit`'s sums. A step without test entries has None, and the mean skips it."""
    entries, (rmse, mae) = sums[0], (np.sqrt(sums[1] / sums[0]), sums[2] / sums[0])
    counted = rmse[-1:] if protocol.setting == "batch" else rmse[entries > 0]
    steps = {"test_entries": entries.tolist(), "rmse": _plain(rmse), "mae": _plain(mae)}
    errors = {"mean_rmse": _plain(counted.sum() / len(counted)), "final_rmse": steps["rmse"][-1]}
    return {"diverged_at": None, **errors, "steps": steps}


def learned_and_scored(
    protocol: Protocol, runner: Runner, split: Split, own: Mapping[str, scoring.Measure] | None = None
) -> Trial:
    """`trial`, but a divergence is raised."""
    (learned, sums), values = runner.fit(split), np.asarray(protocol.data.values, float)
    asked, answers, rankings = [], [], []
    for rows in in_turn(learned, split.part):
        asked.append(rows)
        answers += [learned.answers(rows)] if own or not protocol.is_ranked else []
        rankings += [scoring.of_rankings(protocol, learned, split.part, rows)] if protocol.is_ranked else []
    rows, found = np.concatenate(asked), pl.concat(answers or [pl.DataFrame({"prediction": [0.0]})], how="diagonal")
    if not found["prediction"].is_finite().all():
        raise DivergenceError(sums.shape[1], None, "Its predictions are not finite.")
    result: Trial
    if protocol.is_ranked:
        scores = {name: np.average([r[name] for r in rankings], weights=list(map(len, asked))) for name in rankings[0]}
        result = {"diverged_at": None, "steps": {"test_entries": [], "rmse": [], "mae": []}}
    else:
        if has_turns := split.part.max() > HELD:
            sums = np.transpose([error_sums(a["prediction"].to_numpy() - values[r]) for r, a in zip(asked, answers)])
        scores, result = scoring.of_values(protocol.kind, values[rows], found), of_steps(protocol, sums)
        if protocol.is_of_series:
            scores |= scoring.of_series(protocol, split.part, rows, found)
        elif runner.has_steps or has_turns:
            scores["mean_rmse"] = result["mean_rmse"]
        result["final_rmse"] = scores["rmse"]
    theirs = scoring.of_user(own, values[rows], found) if own else {}
    scores = theirs | {name: score for name, score in scores.items() if name not in theirs}
    return result | {"entries": len(rows), "measures": {name: _plain(score) for name, score in scores.items()}}


def trial(protocol: Protocol, runner: Runner, split: Split, own: Mapping[str, scoring.Measure] | None = None) -> Trial:
    """As plain values: its `measures`, the user's `own` first; its errors by `steps`; or the step it `diverged_at`."""
    try:
        return learned_and_scored(protocol, runner, split, own)
    except DivergenceError as error:
        return {"diverged_at": error.step}


def timings(runner: Runner, split: Split) -> dict[str, Any]:
    """Of learning all that the trial learns."""
    return runner.timings(split._replace(part=np.where(split.part > HELD, TRAIN, split.part)))


def mean_of(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def average(trials: Sequence[Trial]) -> dict[str, Any]:
    """Means over splits, with the standard deviation between splits as the spread."""
    figures: dict[str, Any] = {}
    for name in ("mean", "final"):
        values = [trial[f"{name}_rmse"] for trial in trials if trial.get(f"{name}_rmse") is not None]
        figures[f"{name}_test_rmse"] = mean_of(values)
        figures[f"{name}_test_rmse_std"] = float(np.std(values, ddof=1)) if len(values) > 1 else 0.0
    figures["final_test_mae"] = mean_of([trial["measures"].get("mae") for trial in trials])
    figures["coverage_90"] = mean_of([trial["measures"].get("coverage") for trial in trials])
    figures["rmse_per_step"] = [mean_of(step) for step in itertools.zip_longest(*(t["steps"]["rmse"] for t in trials))]
    return figures
