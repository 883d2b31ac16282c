"""Pieces of a Markdown report."""

import csv
import functools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from experiments.grid import Cell, Result
from siita_jax.evaluation.comparison import markdown_text
from siita_jax.figures.panels import Panel, draw_panels


class Claim(NamedTuple):
    """One of the paper's claims, and in how many of the cases measured it held."""

    text: str
    held: int
    cases: int

    @classmethod
    def of(cls, text: str, outcomes: Iterable[bool]) -> "Claim":
        outcomes = list(outcomes)
        return cls(text, sum(outcomes), len(outcomes))

    @property
    def verdict(self) -> str:
        if not self.cases:
            return "not measured"
        word = "held" if self.held == self.cases else "did not hold" if 2 * self.held < self.cases else "partly held"
        return f"{word}: {self.held} of {self.cases}"


class Section(NamedTuple):
    title: str
    blocks: list[str]
    claims: list[Claim]


@functools.cache
def _published() -> list[dict[str, str]]:
    return list(csv.DictReader(Path(__file__).with_name("published.csv").read_text().splitlines()))


def published(setting: str, cell: Cell) -> dict[str, float]:
    """The paper's test RMSE per method in this cell."""
    key = {"setting": setting, "data": cell.data, "missing": str(cell.missing), "rank": str(cell.rank)}
    rows = [row for row in _published() if key.items() <= row.items()]
    return {name: float(value) for row in rows for name, value in row.items() if value and name not in key}


def rmse(result: Result) -> float:
    return float("inf") if result["diverged"] else result["mean_test_rmse"]


def seconds(result: Result) -> float:
    return result.get("fit_seconds", float("inf"))


def shown(result: Result) -> str:
    return f"diverged in {result['diverged']} split(s)" if result["diverged"] else f"{rmse(result):.3f}"


def describe(cell: Cell) -> list[str]:
    return [cell.data, f"{cell.missing:.0%}", str(cell.rank)]


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join("–" if cell is None else markdown_text(cell) for cell in line) + " |" for line in lines
    )


def figure(folder: Path, name: str, caption: str, panels: Sequence[Panel]) -> str:
    draw_panels(folder / f"{name}.png", panels)
    return f"![{caption}]({name}.png)"


def curves(title: str, results: Mapping[str, Result], step: str = "time step") -> list[Panel]:
    """Test RMSE and learning time per step. A method that makes a single pass is drawn as a level line."""
    finite = {name: result for name, result in results.items() if not result["diverged"]}
    longest = max((len(result["rmse_per_step"]) for result in finite.values()), default=1)
    errors = {n: r["rmse_per_step"] * (longest if len(r["rmse_per_step"]) == 1 else 1) for n, r in finite.items()}
    panels = [Panel(title, step, "test RMSE", errors)]
    if step == "time step":
        times = {n: [1000 * s for s in r["step_seconds"]] for n, r in finite.items() if n != "running mean"}
        panels.append(Panel(title, step, "learning time (ms)", times, log=True))
    return panels


def document(introduction: str, sections: Sequence[Section]) -> str:
    claims = table(["Claim of the paper", "Here"], [(c.text, c.verdict) for s in sections for c in s.claims])
    parts = ["# The paper's experiments", introduction, claims]
    for section in sections:
        parts += [f"## {section.title}", *section.blocks]
    return "\n\n".join(parts) + "\n"
