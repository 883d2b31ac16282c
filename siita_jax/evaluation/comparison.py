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

from siita_jax.evaluation.protocol import Protocol
from siita_jax.evaluation.scoring import as_loss, heading
from siita_jax.evaluation.trials import Trial, average
from siita_jax.figures.panels import Panel, draw_panels
from siita_jax.files import atomic_write, write_json
from siita_jax.tables.writing.output import write_table

_IN_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_IN_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "–": "--", "[": "{[}", "*": "{*}"}
_IN_LATEX |= {mark: "\\" + mark for mark in "&%$#_{}"}
_FAR_WORSE = 4  # Curves that differ by more get a log scale.


class Outcome(NamedTuple):
    """One method under one protocol. `candidates` is 0 if it needs no tuning, and a run is a seed and a split."""

    method: str
    protocol: Protocol
    candidates: int
    runs: list[tuple[int, int]]
    picks: list[dict[str, Any]]
    trials: list[Trial]
    timings: dict[str, Any]

    @property
    def diverged(self) -> int:
        return sum(bool(trial["diverged_at"]) for trial in self.trials)

    @property
    def missing(self) -> float | None:
        is_used = self.protocol.scoring in ("held_out", "latest") and not self.protocol.data.folds
        return self.protocol.missing if is_used else None

    @property
    def labels(self) -> dict[str, Any]:
        return {"setting": self.protocol.setting, "scoring": self.protocol.scoring, "missing": self.missing}

    def scores(self, measure: str) -> np.ndarray:
        """NaN where it lacks this measure."""
        return np.array([trial["measures"].get(measure) for trial in self.trials], float)


def markdown_text(content: Any) -> str:
    """Keep text from being read as Markdown or HTML."""
    return re.sub(r"([\\`*\[\]<>|&$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(str(content).split()))


def _latex_text(content: str) -> str:
    return " ".join(content.split()).translate(str.maketrans(_IN_LATEX))  # type: ignore[arg-type]


def paired_test(differences: np.ndarray, overlap: float) -> float:
    """The p of a two-sided t-test. Splits share training entries, so it has Nadeau and Bengio's correction.

    `overlap` is the ratio of test entries to training entries.
    """
    count = len(differences)
    error = np.sqrt(differences.var(ddof=1) * (1 / count + overlap))
    return (
        float(2 * scipy.stats.t.sf(abs(differences.mean()) / error, count - 1))
        if error
        else float(not differences.any())
    )


def _p_value(own: Outcome, best: Outcome, measure: str) -> str:
    """Several seeds of one fold count as one. With a single fixed split, the test is over its seeds."""
    differences, folds = own.scores(measure) - best.scores(measure), len(own.protocol.data.folds)
    if own is best or len(differences) < 2 or np.isnan(differences).any():
        return "–"
    if folds > 1:
        p = paired_test(differences.reshape(-1, folds).mean(0), 1 / (folds - 1))
    else:
        share = own.trials[0]["entries"] / len(own.protocol.data.values) if own.missing is None else own.missing
        p = paired_test(differences, share / (1 - share) if own.protocol.is_random else 0)
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def _mean_and_error(scores: np.ndarray, best: float) -> str:
    """With as many decimals as the `best` score needs."""
    if np.isnan(scores).any():
        return "–"
    decimals = int(np.clip(3 - np.floor(np.log10(max(abs(best), 1e-9))) - (abs(best) < 1), 0, 9))
    error = f" ± {scores.std(ddof=1) / np.sqrt(len(scores)):.{decimals}f}" if len(scores) > 1 else ""
    return f"{scores.mean():.{decimals}f}{error}"


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The results of `compare`. A notebook shows it as a table."""

    name: str
    outcomes: Sequence[Outcome]
    gains: Sequence[str]
    candidates: int
    is_tuned_once: bool
    picked_by: str | None
    record: dict[str, Any]

    @property
    def measures(self) -> list[str]:
        names = dict.fromkeys(name for own in self.outcomes for t in own.trials for name in t.get("measures", ()))
        return sorted(names, key=lambda name: name == "mean_rmse") or ["rmse"]

    @property
    def splits(self) -> pl.DataFrame:
        """A frame with a row for each method and split, and a column for each measure."""
        names = [*self.measures, *(name for name in ("nll", "crps", "coverage") if name not in self.measures)]
        rows = [
            {"method": own.method, "split": split}
            | {name: trial.get("measures", {}).get(name) for name in names}
            | {"seed": seed, **own.labels, "candidates": own.candidates}
            | {"options": json.dumps(pick, default=str), "diverged_at": trial["diverged_at"]}
            for own in self.outcomes
            for (seed, split), pick, trial in zip(own.runs, own.picks, own.trials)
        ]
        types = dict.fromkeys([*names, "missing"], pl.Float64) | {"diverged_at": pl.Int64}
        return pl.DataFrame(rows, schema_overrides=types, infer_schema_length=None)

    @property
    def curves(self) -> pl.DataFrame:
        """A frame with the test error after each step."""
        rows = [
            (own.method, split, seed, *own.labels.values(), step, *figures)
            for own in self.outcomes
            for (seed, split), trial in zip(own.runs, own.trials)
            for step, figures in enumerate(zip(*trial.get("steps", {}).values()), 1)
        ]
        names = "method split seed setting scoring missing step test_entries rmse mae"
        return pl.DataFrame(
            rows, dict(zip(names.split(), (str, int, int, str, str, float, int, int, float, float))), orient="row"
        )

    def _groups(self) -> list[tuple[str, list[Outcome]]]:
        return [(key.title, list(own)) for key, own in itertools.groupby(self.outcomes, lambda own: own.protocol)]

    @property
    def _shown(self) -> list[str]:
        """The NLL of a chance is its log loss."""
        return [name for name in self.measures if name != "nll" or "log_loss" not in self.measures]

    def _cells(self, group: list[Outcome]) -> list[list[tuple[str, bool]]]:
        """Each is a text, and whether it is its column's best."""
        finished = [own for own in group if not own.diverged]

        def best_in(name: str) -> Outcome:
            return min(finished, key=lambda own: as_loss(name, own.scores(name).mean(), self.gains))

        rows = []
        for own in group:
            cells = [(own.method, False), (str(own.candidates or "needs none"), False)]
            if own.diverged:
                cells += [
                    (f"diverged in {own.diverged} of {len(own.trials)}", False),
                    *[("–", False)] * len(self._shown),
                ]
            else:
                texts = {n: _mean_and_error(own.scores(n), best_in(n).scores(n).mean()) for n in self._shown}
                cells += [(text, own is best_in(name) and text != "–") for name, text in texts.items()]
                cells.append((_p_value(own, best_in(self._shown[0]), self._shown[0]), False))
            rows.append(cells)
        return rows

    @property
    def _header(self) -> list[str]:
        return ["Method", "Candidates", *map(heading, self._shown), "p"]

    @property
    def _caption(self) -> str:
        protocol, count = self.outcomes[0].protocol, len(self.outcomes[0].trials)
        splits = count if protocol.is_random else len(protocol.data.folds) or 1
        kind = "random split" if protocol.is_random else "published fold" if protocol.data.folds else "fixed split"
        over = f"{splits} {kind}{'s' * (splits > 1)}" + f" with {count // splits} seeds" * (count > splits)
        parts = [
            f"Test scores on {self.name}"
            + (f": means ± standard errors over {over}." if count > 1 else f", on {over}.")
        ]
        if self.candidates > 1:
            where, by = (
                "the first split" if self.is_tuned_once else "each split",
                heading(self.picked_by or self.measures[0]),
            )
            parts.append(
                f"Each tuned method had {self.candidates} candidates, "
                f"picked by the {by} on a validation part of {where}."
            )
        else:
            parts.append("No method was tuned: each had 1 candidate.")
        lacking = [own.method for own in self.outcomes if not own.diverged and np.isnan(own.scores("mean_rmse")).any()]
        if lacking and "mean_rmse" in self.measures:
            parts.append(f"{' and '.join(dict.fromkeys(lacking))} learned all the training entries at once.")
        if count > 1:
            how = "allowing for the splits' overlap" if splits > 1 else "over the seeds alone"
            parts.append(f"p is of a paired t-test of the {self._header[2]} against the best, {how}.")
        return " ".join(parts)

    @property
    def markdown(self) -> str:
        """The table in Markdown, with its caption."""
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
        """The table in LaTeX, with its caption. It needs the package booktabs."""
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
        """Draw the test RMSE after each step, as the mean over the splits. A single pass is drawn as a level line.

        Args:
          path: the .png file to write.
        """
        panels = []
        for title, group in self._groups():
            lines = {own.method: average(own.trials)["rmse_per_step"] for own in group if not own.diverged}
            longest = max(map(len, lines.values()), default=1)
            lines = {name: line * (longest if len(line) == 1 else 1) for name, line in lines.items()}
            known = [error for line in lines.values() for error in line if error] or [1]
            step = "pass" if group[0].protocol.setting == "batch" else "time step"
            panels.append(
                Panel(f"{self.name}, {title}", step, "test RMSE", lines, log=max(known) > _FAR_WORSE * min(known))
            )
        draw_panels(Path(path), panels, min(len(panels), 2))

    def write(self, folder: str | Path) -> None:
        """Write splits.csv, curves.csv, results.json, table.md, table.tex and curves.png.

        Args:
          folder: where they go. It is made if need be.
        """
        (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
        write_table([self.splits], folder / "splits.csv")
        write_table([self.curves], folder / "curves.csv")
        write_json(folder / "results.json", self.record)
        for name, text in (("table.md", self.markdown), ("table.tex", self.latex)):
            with atomic_write(folder / name) as file:
                file.write(text.encode())
        if len(self.curves):
            self.draw(folder / "curves.png")
