"""The paper's remark that rank 10 does poorly, and that rank (10, 10, 2) does better."""

import itertools

from experiments import report
from experiments.grid import Cell, Grid
from experiments.report import Claim, Section, published, rmse, shown
from siita_jax.learners.base import SETTINGS

RANKS = (3, 10, (10, 10, 2))


def run(grid: Grid) -> Section:
    rows, errors = [], []
    for data, setting in itertools.product(grid.data, SETTINGS[:1] if grid.quick else SETTINGS):
        cells = [Cell(data, grid.missing[0], rank) for rank in RANKS]
        results = [grid.run(cell, setting, "siita") for cell in cells]
        references = [grid.run(cells[0], setting, method) for method in ("mean", "bayesian")]
        rows.append([data, setting, published(setting, cells[1]).get("siita"), *map(shown, results + references)])
        errors.append(list(map(rmse, results)))
    header = ["Data", "Setting", "rank 10, published", *(f"rank {rank}" for rank in RANKS), "running mean", "bayesian"]
    note = f"SIITA with {grid.missing[0]:.0%} missing. The paper gives no figure for rank (10, 10, 2)."
    claims = [
        Claim.of("Rank 10 is worse than rank 3", (ten > three for three, ten, _ in errors)),
        Claim.of("Rank (10, 10, 2) is better than rank 10", (narrow < ten for _, ten, narrow in errors)),
    ]
    return Section("Rank (10, 10, 2)", [note, report.table(header, rows)], claims)
