"""Every mode grows at every step: SIITA against MAST."""

from experiments.comparison import compare
from experiments.grid import Grid
from experiments.report import Section


def run(grid: Grid) -> Section:
    return compare(grid, "Multi-aspect streaming", "multi_aspect", ["mast"])
