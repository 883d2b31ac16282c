"""What `compare` found: a row per split, a table with paired tests, and curves."""

import dataclasses
import itertools
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy

from siita_jax.evaluation.figures import Panel, draw_panels
from siita_jax.evaluation.runner import average
from siita_jax.files import atomic_write
from siita_jax.tables.writing.output import write_table

_HEADINGS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "auc": "AUC",
    "mean_rmse": "RMSE over steps",
    "poisson_deviance": "Poisson deviance",
    "ndcg_at_10": "NDCG@10",
    "recall_at_10": "recall@10",
}
_IN_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_IN_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "–": "--", "[": "{[}", "*": "{*}"}
_IN_LATEX |= {mark: "\\" + mark for mark in "&%$#_{}"}
_FAR_WORSE = 4  # Curves that differ by more get a log scale.


class Outcome(NamedTuple):
    """One method in one setting. `missing` is None for published folds, and `candidates` 0 if it needs no tuning."""

    method: str
    setting: str
    missing: float | None
    candidates: int
    picks: list[dict[str, Any]]
    trials: list[dict[str, Any]]
    timings: dict[str, Any]

    @property
    def diverged(self) -> int:
        return sum(bool(trial["diverged_at"]) for trial in self.trials)

    @property
    def title(self) -> str:
        return self.setting.replace("_", "-") + (f", {self.missing:.0%} missing" if self.missing else "")

    def scores(self, measure: str) -> np.ndarray:
        return np.array([trial["measures"][measure] for trial in self.trials])


def markdown_text(content: Any) -> str:
    """Keep text from being read as Markdown or HTML."""
    return re.sub(r"([\\`*\[\]<>|&$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(str(content).split()))


def _latex_text(content: str) -> str:
    return " ".join(content.split()).translate(str.maketrans(_IN_LATEX))  # type: ignore[arg-type]


def paired_test(differences: np.ndarray, missing: float | None) -> float:
    """The p of a two-sided t-test. Splits share training entries, so it has Nadeau and Bengio's correction."""
    count = len(differences)
    overlap = missing / (1 - missing) if missing else 1 / (count - 1)
    error = np.sqrt(differences.var(ddof=1) * (1 / count + overlap))
    return (
        float(2 * scipy.stats.t.sf(abs(differences.mean()) / error, count - 1))
        if error
        else float(not differences.any())
    )


def _mean_and_error(scores: np.ndarray, decimals: int) -> str:
    error = f" ± {scores.std(ddof=1) / np.sqrt(len(scores)):.{decimals}f}" if len(scores) > 1 else ""
    return f"{scores.mean():.{decimals}f}{error}"


@dataclasses.dataclass(frozen=True)
class Comparison:
    """`splits` is a frame with a row per method and split; `markdown` and `latex` are the table."""

    name: str
    outcomes: Sequence[Outcome]
    gains: Sequence[str]
    candidates: int
    is_tuned_once: bool

    @property
    def measures(self) -> list[str]:
        return list(next((t["measures"] for o in self.outcomes for t in o.trials if "measures" in t), ["rmse"]))

    @property
    def splits(self) -> pl.DataFrame:
        rows = [
            {"method": own.method, "split": split}
            | {name: trial.get("measures", {}).get(name) for name in self.measures}
            | {"setting": own.setting, "missing": own.missing, "candidates": own.candidates}
            | {"options": json.dumps(pick, default=str), "diverged_at": trial["diverged_at"]}
            for own in self.outcomes
            for split, (pick, trial) in enumerate(zip(own.picks, own.trials))
        ]
        types = dict.fromkeys([*self.measures, "missing"], pl.Float64) | {"diverged_at": pl.Int64}
        return pl.DataFrame(rows, schema_overrides=types, infer_schema_length=None)

    def _groups(self) -> list[tuple[str, list[Outcome]]]:
        return [(title, list(own)) for title, own in itertools.groupby(self.outcomes, lambda own: own.title)]

    def _cells(self, group: list[Outcome]) -> list[list[tuple[str, bool]]]:
        """Each is a text, and whether it is its column's best."""
        finished = [own for own in group if not own.diverged]
        best = {
            name: (max if name in self.gains else min)(finished, key=lambda own, name=name: own.scores(name).mean())  # type: ignore[misc]
            for name in (self.measures if finished else ())
        }
        rows = []
        for own in group:
            cells = [(own.method, False), (str(own.candidates or "needs none"), False)]
            if own.diverged:
                rows.append(
                    [
                        *cells,
                        (f"diverged in {own.diverged} of {len(own.trials)}", False),
                        *[("–", False)] * len(self.measures),
                    ]
                )
                continue
            for name, winner in best.items():
                size = abs(winner.scores(name).mean())
                decimals = (
                    int(np.clip(3 - np.floor(np.log10(max(size, 1e-9))) - (size < 1), 0, 9)) if np.isfinite(size) else 0
                )
                cells.append((_mean_and_error(own.scores(name), decimals), own is winner))
            first, winner = next(iter(best.items()))
            is_tested = own is not winner and len(own.trials) > 1
            p = paired_test(own.scores(first) - winner.scores(first), own.missing) if is_tested else None
            rows.append([*cells, ("–" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}", False)])
        return rows

    @property
    def _header(self) -> list[str]:
        return ["Method", "Candidates", *(_HEADINGS.get(name, name.replace("_", " ")) for name in self.measures), "p"]

    @property
    def _caption(self) -> str:
        count, is_published = len(self.outcomes[0].trials), self.outcomes[0].missing is None
        over = f"{count} {'published fold' if is_published else 'random split'}{'s' * (count > 1)}"
        parts = [
            f"Test scores on {self.name} after the last step"
            + (f": means ± standard errors over {over}." if count > 1 else f", on {over}.")
        ]
        if self.candidates > 1:
            where = "the first split" if self.is_tuned_once else "each split"
            parts.append(f"Each tuned method had {self.candidates} candidates, picked on a validation part of {where}.")
        else:
            parts.append("No method was tuned: each had 1 candidate.")
        if count > 1:
            parts.append(
                f"p is of a paired t-test of the {self._header[2]} against the best, allowing for the splits' overlap."
            )
        return " ".join(parts)

    @property
    def markdown(self) -> str:
        blocks = [markdown_text(self._caption)]
        for title, group in self._groups():
            rows = [
                [f"**{markdown_text(text)}**" if is_best else markdown_text(text) for text, is_best in row]
                for row in self._cells(group)
            ]
            lines = [list(map(markdown_text, self._header)), ["---"] * len(self._header), *rows]
            blocks += [f"{title.capitalize()}:", "\n".join(f"| {' | '.join(line)} |" for line in lines)]
        return "\n\n".join(blocks) + "\n"

    _repr_markdown_ = markdown.fget  # type: ignore[attr-defined]

    @property
    def latex(self) -> str:
        """It needs the package booktabs."""
        width = len(self._header)
        lines = [r"\begin{table}", r"\centering\small", rf"\caption{{{_latex_text(self._caption)}}}"]
        lines += [
            rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}",
            r"\toprule",
            " & ".join(map(_latex_text, self._header)) + r" \\",
        ]
        for title, group in self._groups():
            lines += [r"\midrule", rf"\multicolumn{{{width}}}{{l}}{{\emph{{{_latex_text(title.capitalize())}}}}} \\"]
            for row in self._cells(group):
                cells = (rf"\textbf{{{_latex_text(text)}}}" if is_best else _latex_text(text) for text, is_best in row)
                lines.append(" & ".join(cells) + r" \\")
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])

    def draw(self, path: str | Path) -> None:
        """The test RMSE after each step, as the mean over the splits. A single pass is drawn as a level line."""
        panels = []
        for title, group in self._groups():
            lines = {own.method: average(own.trials)["rmse_per_step"] for own in group if not own.diverged}
            longest = max(map(len, lines.values()), default=1)
            lines = {name: line * (longest if len(line) == 1 else 1) for name, line in lines.items()}
            known = [error for line in lines.values() for error in line if error] or [1]
            step = "pass" if group[0].setting == "batch" else "time step"
            panels.append(
                Panel(f"{self.name}, {title}", step, "test RMSE", lines, log=max(known) > _FAR_WORSE * min(known))
            )
        draw_panels(Path(path), panels, min(len(panels), 2))

    def write(self, folder: str | Path) -> None:
        """splits.csv, table.md, table.tex and curves.png."""
        (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
        write_table([self.splits], folder / "splits.csv")
        for name, text in (("table.md", self.markdown), ("table.tex", self.latex)):
            with atomic_write(folder / name) as file:
                file.write(text.encode())
        self.draw(folder / "curves.png")
