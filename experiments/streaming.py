"""One time slice arrives at each step: SIITA against TeCPSGD and OLSTEC."""

from experiments.comparison import compare
from experiments.grid import Grid
from experiments.report import Section


def run(grid: Grid) -> Section:
    return compare(grid, "Streaming", "streaming", ["tecpsgd", "olstec"])
