"""Each baseline with its defaults, beside its published figure."""

import dataclasses

from experiments import report
from experiments.grid import Grid
from experiments.report import Section, published, rmse, shown

_SETTINGS = {"mast": "multi_aspect", "tecpsgd": "streaming", "olstec": "streaming", "aircp": "batch"}


def run(grid: Grid) -> Section:
    grid = dataclasses.replace(grid, splits=1)
    results = {(m, cell): grid.untuned(cell, s, m) for m, s in _SETTINGS.items() for cell in grid.cells()}
    paper = {(m, cell): published(_SETTINGS[m], cell).get(m) for m, cell in results}
    rows = [
        [*report.describe(cell), *(x for m in _SETTINGS for x in (paper[m, cell], shown(results[m, cell])))]
        for cell in sorted(grid.cells())
    ]
    header = ["Data", "Missing", "Rank", *(name for m in _SETTINGS for name in (f"{m}, published", m))]
    reached = [rmse(results[key]) <= figure for key, figure in paper.items() if figure]
    note = (
        f"With no setting but the rank, on one split. {sum(reached)} of {len(reached)} published figures are reached."
    )
    return Section("The baselines with their defaults", [note, report.table(header, rows)], [])
