"""One method beside the simple answers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from tqdm import tqdm

from siita_jax.backend.devices import is_writer
from siita_jax.evaluation import trials
from siita_jax.evaluation.finished import Finished
from siita_jax.evaluation.protocol import Protocol
from siita_jax.evaluation.references import MEAN, references
from siita_jax.evaluation.trials import Trial
from siita_jax.learners.recipes import Recipe

OURS = "siita"  # The name of a `Model`'s answers, whichever method it has.


class Evaluation(NamedTuple):
    """`trials` has a list for each answer by its name. The method's is first."""

    protocol: Protocol
    trials: dict[str, list[Trial]]
    timings: dict[str, Any]

    @property
    def own(self) -> list[Trial]:
        return next(iter(self.trials.values()))

    @property
    def summary(self) -> dict[str, Any]:
        """As results.json has it."""
        names = dict.fromkeys(name for own in self.trials.values() for name in own[0]["measures"])
        scores = {
            method: {name: trials.mean_of([trial["measures"].get(name) for trial in own]) for name in names}
            for method, own in self.trials.items()
        }
        splits = [{name: trial[name] for name in trial.keys() - {"steps", "measures"}} for trial in self.own]
        protocol = {"title": self.protocol.title, "setting": self.protocol.setting, "scoring": self.protocol.scoring}
        return {
            "protocol": protocol,
            "kind": self.protocol.kind,
            "readings": self.own[0]["entries"],
            "scores": scores,
            **trials.average(self.own),
            **self.timings,
            **({"running_mean": trials.average(self.trials[MEAN])} if MEAN in self.trials else {}),
            "splits": [dict(sorted(own.items())) | trial["measures"] for own, trial in zip(splits, self.own)],
        }


def evaluated(
    protocol: Protocol, recipe: Recipe, runs: Sequence[tuple[int, int]], finished: Finished, devices: Any
) -> Evaluation:
    """`runs` has each trial's seed and split. A divergence is raised."""
    runner, simple = trials.runner_for(protocol, recipe, devices), references(protocol)
    name = OURS if trials.is_model(protocol, recipe.method) else str(recipe.method)
    found: dict[str, list[Trial]] = {shown: [] for shown in (name, *simple)}
    for run in tqdm(runs, f"{recipe.method} on {protocol.data.name}", unit="split", disable=not is_writer()):
        split, key = protocol.split(*run), ("evaluate", protocol.identity, recipe, run)
        found[name].append(finished.remember(key, trials.learned_and_scored, protocol, runner, split))
        for shown in simple.keys() - {name}:
            found[shown].append(trials.learned_and_scored(protocol, simple[shown], split))
    return Evaluation(protocol, found, trials.timings(runner, protocol.split(*runs[0])))
