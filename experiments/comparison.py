"""SIITA against a setting's baselines: the shape of the paper's three main tables."""

from collections.abc import Sequence

from experiments import report
from experiments.grid import CANDIDATES_EACH, Cell, Grid, Result
from experiments.report import Claim, Section, published, rmse, seconds, shown
from siita_jax.learners.recipes import Recipe


def _losses(setting: str, results: dict[Cell, dict[str, Result]], baselines: Sequence[str]) -> str:
    found: dict[str, list[Cell]] = {}
    for cell, row in results.items():
        paper = published(setting, cell)
        failures = {
            "`siita` is above its published figure": rmse(row["siita"]) > paper.get("siita", float("inf")),
            "`bayesian` is not below the best published figure": rmse(row["bayesian"])
            >= min(paper.values(), default=float("inf")),
            **{
                f"the tuned `{b}` beats `{ours}`": rmse(row[b]) < rmse(row[ours])
                for ours in ("siita", "bayesian")
                for b in baselines
            },
        }
        for failure in filter(failures.get, failures):
            found.setdefault(failure, []).append(cell)
    lines = [
        f"- {failure}: " + "; ".join(" ".join(report.describe(cell)) for cell in cells) + "."
        for failure, cells in found.items()
    ]
    if not lines:
        return "No published figure and no tuned baseline beats `siita` or `bayesian` in any case."
    return "Where we lose (data, missing, rank):\n\n" + "\n".join(lines)


def compare(grid: Grid, title: str, setting: str, baselines: Sequence[str]) -> Section:
    own = [method for method in grid.own_methods if setting in Recipe(method).build().settings]
    ranked = [*baselines, "siita"]
    later = ["post"] * (setting != "batch")  # It is newer than the paper.
    methods = [*ranked, *later, *own, "mean", "bayesian"]
    results: dict[Cell, dict[str, Result]] = {cell: {} for cell in sorted(grid.cells())}
    for method in methods:
        for cell in grid.cells():
            results[cell][method] = grid.run(cell, setting, method)

    header = [
        "Data",
        "Missing",
        "Rank",
        *(name for m in ranked for name in (f"{m}, published", m)),
        *later,
        *(
            f"{m} ({len(grid.candidates(m))} of {CANDIDATES_EACH} candidates)"
            if len(grid.candidates(m)) < CANDIDATES_EACH
            else m
            for m in own
        ),
        "running mean",
        "bayesian",
    ]
    rows = [
        [
            *report.describe(cell),
            *(x for m in ranked for x in (published(setting, cell).get(m), shown(row[m]))),
            *(shown(row[m]) for m in methods[len(ranked) :]),
        ]
        for cell, row in results.items()
    ]
    panels, times = [], []
    for data in grid.data:
        cell = Cell(data, grid.missing[0], grid.ranks[0])
        named = {"running mean" if m == "mean" else m: result for m, result in results[cell].items()}
        panels += report.curves(
            f"{data}, {cell.missing:.0%} missing, rank {cell.rank}",
            named,
            "pass" if setting == "batch" else "time step",
        )
        times.append([*report.describe(cell), *(f"{seconds(results[cell][m]):.3f}" for m in methods if m != "mean")])
    blocks = [
        report.table(header, rows),
        _losses(setting, results, [*baselines, *later]),
        report.figure(grid.out, setting, "Test RMSE and learning time", panels),
        "Seconds to learn one split:",
        report.table(["Data", "Missing", "Rank", *(m for m in methods if m != "mean")], times),
    ]

    def finished(baseline: str) -> list[dict[str, Result]]:
        """A baseline that diverged has not been beaten."""
        return [row for row in results.values() if not row[baseline]["diverged"]]

    claims = [
        Claim.of(
            f"{title}: SIITA {quality} than {baseline}",
            (measure(row["siita"]) < measure(row[baseline]) for row in finished(baseline)),
        )
        for baseline in baselines
        for quality, measure in (("is more accurate", rmse), ("is faster", seconds))
    ]
    return Section(title, blocks, claims)
