"""Which side information helps on MovieLens 1M: users', movies', both or none."""

import dataclasses

from experiments import report
from experiments.extra_data import movielens_1m_copies
from experiments.grid import Cell, Grid
from experiments.report import Claim, Section, rmse, seconds, shown

VARIANTS = {"both": (0, 1), "user only": (0,), "movie only": (1,), "none": ()}


def run(grid: Grid) -> Section:
    copies = [grid.dataset("synthetic")] if grid.quick else movielens_1m_copies()
    grid = dataclasses.replace(grid, splits=1)  # The paper shows single runs.
    rank, missing = grid.ranks[0], grid.missing[0]
    rows, panels, cases = [], [], []
    for data in copies:
        for setting, step in (("multi_aspect", "time step"), ("batch", "pass")):
            cell = Cell(data.name, missing, rank)
            tasks = {n: data.with_features([data.modes[m] for m in modes]) for n, modes in VARIANTS.items()}
            results = {name: grid.measure(own, cell, setting, "siita", candidates=1) for name, own in tasks.items()}
            references = {
                "running mean": grid.measure(tasks["both"], cell, setting, "mean"),
                "bayesian": grid.measure(tasks["both"], cell, setting, "bayesian"),
            }
            cells = [f"{shown(r)} ({seconds(r):.1f} s)" for r in [*results.values(), *references.values()]]
            rows.append([data.name, setting, None, *cells])
            panels.append(report.curves(f"{data.name}, {setting}", results | references, step)[0])
            cases.append(results)
    note = (
        f"SIITA with its defaults, at rank {rank} with {missing:.0%} missing, on one split, with the time to learn it; "
        "`bayesian` has both side tables. The paper shows only curves. A partial copy is named as such, and its "
        "figures are not those of the complete data set."
    )
    header = ["Data", "Setting", "published", *VARIANTS, "running mean", "bayesian"]
    blocks = [note, report.table(header, rows), report.figure(grid.out, "movielens_1m", "Test RMSE", panels)]
    claims = [
        Claim.of(
            "MovieLens 1M: user features alone are the most accurate",
            (min(c, key=lambda n: rmse(c[n])) == "user only" for c in cases),
        ),
        Claim.of(
            "MovieLens 1M: movie features alone are the least accurate",
            (max(c, key=lambda n: rmse(c[n])) == "movie only" for c in cases),
        ),
        Claim.of(
            "MovieLens 1M: both together are the fastest",
            (min(c, key=lambda n: seconds(c[n])) == "both" for c in cases),
        ),
    ]
    return Section("MovieLens 1M", blocks, claims)
