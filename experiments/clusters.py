"""NN-SIITA's clusters of the second mode, with and without side information, on all entries."""

from typing import Any

import jax
import numpy as np

import siita_jax as sj
from experiments import report
from experiments.grid import Grid
from experiments.report import Claim, Section
from siita_jax.algebra.purity import purities, top_rows
from siita_jax.datasets.dataset import Dataset
from siita_jax.errors import InputError
from siita_jax.evaluation.provenance import data_digest
from siita_jax.figures.panels import Panel
from siita_jax.learners.recipes import Recipe

RANKS = {"yelp": (5, 7, 3)}
DEFAULT_RANK = (3, 7, 3)
SIZES = (5, 10, 15, 20, 25)
NOTE = (
    "A cluster is the top w rows of one column of A·U among the rows inside the box so far, and its purity is the "
    "share of them in its commonest genre or city. With side information, rows with the same features have the same "
    "embedding; such ties go to the row with the lower id. Those features are also the categories that purity is "
    "measured on, so that purity is partly built in. The paper shows only curves. The running mean has no clusters; "
    "rows picked at random stand in for it."
)


def _top_rows_per_step(data: Dataset, recipe: Recipe, seed: int) -> list[Any]:
    learner, steps, tops = recipe.build(), data.steps("multi_aspect"), []
    assert learner.decompose is not None
    state = learner.init(jax.random.key(seed), data.shape, data.side)
    for step in range(steps.max() + 1):
        state, _ = learner.step(state, sj.Entries(data.indices[steps == step], data.values[steps == step]), data.side)
        factor = learner.decompose(state, data.side)[1][1][: data.start[1] + step * data.increment[1]]
        tops.append(top_rows(factor[:, 2:] if recipe.method == "bayesian" else factor, max(SIZES)).tolist())
    return tops


def _examples(data: Dataset, variant: str, clusters: np.ndarray) -> list[list[str]]:
    shares, commonest = purities(clusters, data.side[1])
    return [
        [
            data.name,
            variant,
            kind,
            f"{shares[c]:.0%} {data.categories[commonest[c]]}",
            "; ".join(data.titles[r] for r in clusters[c]),
        ]
        for kind, c in (("purest", shares.argmax()), ("noisiest", shares.argmin()))
    ]


def run(grid: Grid) -> Section:
    rows, panels, examples, outcomes = [], [], [], []
    for name in grid.data:
        data, rank = grid.dataset(name), RANKS.get(name, DEFAULT_RANK)
        if not data.categories:
            raise InputError(f"The experiment on clusters needs a data set with categories; {name} has none.")
        nn, random = Recipe.of("nn_siita", {"rank": rank}), np.random.default_rng(grid.seed)
        variants = {
            "nn_siita": (data, nn),
            "nn_siita without": (grid.dataset(name, ()), nn),
            "bayesian": (data, Recipe("bayesian")),
        }
        tops = {
            variant: grid.finished.remember(
                ("clusters", recipe, data_digest(given), grid.seed, SIZES), _top_rows_per_step, given, recipe, grid.seed
            )
            for variant, (given, recipe) in variants.items()
        }
        boxes = np.minimum(data.start[1] + data.increment[1] * np.arange(len(tops["nn_siita"])), data.shape[1])
        tops["random rows"] = [top_rows(random.random((box, 50)), max(SIZES)) for box in boxes]
        purity = {
            variant: np.array(
                [[purities(np.array(top)[:, :w], data.side[1])[0].mean() for top in steps] for w in SIZES]
            )
            for variant, steps in tops.items()
        }
        first = {variant: table[0].tolist() for variant, table in purity.items()}
        means = {variant: table.mean(1).tolist() for variant, table in purity.items()}
        panels += [
            Panel(f"{name}, w = {SIZES[0]}", "time step", "average purity", first),
            Panel(name, "w", "mean average purity", means, SIZES),
        ]
        rows += [[name, rank, w, None, *(f"{p[n].mean():.3f}" for p in purity.values())] for n, w in enumerate(SIZES)]
        examples += [row for v in list(tops)[:2] for row in _examples(data, v, np.array(tops[v][-1])[:, : SIZES[0]])]
        outcomes += list(purity["nn_siita"].mean(1) > purity["nn_siita without"].mean(1))
    blocks = [
        NOTE,
        report.table(["Data", "Rank", "w", "published", *purity], rows),
        report.figure(grid.out, "clusters", "Purity per step and against w", panels),
        report.table(["Data", "Method", "Cluster", "Purity", "Top rows after the last step"], examples),
    ]
    return Section(
        "Clusters", blocks, [Claim.of("NN-SIITA's clusters are purer with side information, for every w", outcomes)]
    )
