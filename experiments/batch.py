"""All entries at once: SIITA against AirCP."""

from experiments.comparison import compare
from experiments.grid import Grid
from experiments.report import Section


def run(grid: Grid) -> Section:
    return compare(grid, "Batch", "batch", ["aircp"])
