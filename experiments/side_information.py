"""SIITA with and without side information, in both streaming settings."""

from experiments import report
from experiments.grid import Cell, Grid
from experiments.report import Claim, Section, published, rmse, seconds, shown

VARIANTS = {
    "siita": ("siita", True),
    "siita without": ("siita", False),
    "running mean": ("mean", True),
    "bayesian": ("bayesian", True),
    "bayesian without": ("bayesian", False),
}


def run(grid: Grid) -> Section:
    blocks, pairs = [], []
    for setting in ("multi_aspect", "streaming"):
        results = {
            name: {c: grid.run(c, setting, *variant) for c in grid.cells()} for name, variant in VARIANTS.items()
        }
        rows, panels = [], []
        for cell in sorted(grid.cells()):
            paper, (with_side, without, *rest) = published(setting, cell), (r[cell] for r in results.values())
            figures = paper.get("siita"), shown(with_side), paper.get("siita_without_side"), shown(without)
            rows.append(
                [*report.describe(cell), *figures, *map(shown, rest), f"{seconds(with_side) / seconds(without):.2f}"]
            )
            pairs.append((cell.data, with_side, without))
        for data in grid.data:
            cell = Cell(data, grid.missing[-1], grid.ranks[0])
            panels += report.curves(
                f"{data}, {cell.missing:.0%} missing, rank {cell.rank}", {n: r[cell] for n, r in results.items()}
            )
        header = [
            "Data",
            "Missing",
            "Rank",
            "siita, published",
            "siita",
            "without, published",
            *list(VARIANTS)[1:],
            "siita's time, with ÷ without",
        ]
        blocks += [
            f"### {setting}",
            report.table(header, rows),
            report.figure(grid.out, f"side_{setting}", "With and without side information", panels),
        ]
    claims = [
        Claim.of(
            "On ML-100K, SIITA is more accurate without side information",
            (rmse(b) < rmse(a) for d, a, b in pairs if d == "ml-100k"),
        ),
        Claim.of(
            "On YELP, SIITA is more accurate with side information",
            (rmse(a) < rmse(b) for d, a, b in pairs if d == "yelp"),
        ),
        Claim.of("SIITA is faster with side information", (seconds(a) < seconds(b) for _, a, b in pairs)),
    ]
    return Section("With and without side information", blocks, claims)
