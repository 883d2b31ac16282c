"""SIITA with a term of its own for each row, beside the paper's model."""

from experiments import report
from experiments.grid import Cell, Grid
from experiments.report import Section, published, shown

_NOTE = """\
In the paper's model, rows with equal features get equal predictions. `own_rows=True` lifts that. Both models have the
paper's side information and their default settings, without tuning."""


def run(grid: Grid) -> Section:
    rows = []
    for data in grid.data:
        for setting in ("multi_aspect", "streaming"):
            for cell in (Cell(data, missing, grid.ranks[0]) for missing in grid.missing):
                results = [
                    grid.untuned(cell, setting, "siita"),
                    grid.untuned(cell, setting, "siita", own_rows=True),
                    grid.run(cell, setting, "mean"),
                ]
                rows.append(
                    [*report.describe(cell), setting, published(setting, cell).get("siita"), *map(shown, results)]
                )
    header = ["Data", "Missing", "Rank", "Setting", "siita, published", "siita", "with own rows", "running mean"]
    return Section("Rows of their own", [_NOTE, report.table(header, rows)], [])
