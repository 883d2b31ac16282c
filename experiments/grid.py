"""The grid of cells that the experiments share, each tuned, run and kept."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from experiments.tuning import CANDIDATES
from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.public import NAMES, load_dataset
from siita_jax.datasets.synthetic import planted
from siita_jax.evaluation.candidates import NEED_NO_TUNING, points_of
from siita_jax.evaluation.comparing import compare
from siita_jax.evaluation.finished import Finished
from siita_jax.evaluation.trials import average

Result = dict[str, Any]
CANDIDATES_EACH = 6


class Cell(NamedTuple):
    data: str
    missing: float
    rank: int | tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Grid:
    out: Path
    data: tuple[str, ...]
    missing: tuple[float, ...]
    ranks: tuple[int, ...]
    splits: int
    seed: int = 0
    own_methods: tuple[str, ...] = ()
    quick: bool = False
    data_dir: str | None = None
    read_file: Any = None  # From the name of a file to its `Dataset`.
    grids: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    rows: list[pl.DataFrame] = dataclasses.field(default_factory=list)  # Each split's figures, as they are measured.
    curves: list[pl.DataFrame] = dataclasses.field(default_factory=list)
    records: dict[str, Any] = dataclasses.field(default_factory=dict)  # Each data set's hash, commit and versions.
    finished: Finished = dataclasses.field(default_factory=lambda: Finished(None))  # Experiments share some cells.

    def cells(self) -> Iterator[Cell]:
        """Cells of one rank follow each other, since they share a compiled program."""
        for data, rank, missing in itertools.product(self.data, self.ranks, self.missing):
            yield Cell(data, missing, rank)

    def dataset(self, name: str, features: Sequence[str] | None = None) -> Dataset:
        """By default with the paper's side information: on real data, that of the second mode."""
        data = _load(name, self.quick, self.data_dir) if name in NAMES else self.read_file(name)
        if features is None and name not in ("ml-100k", "ml-1m", "yelp"):
            return data
        return data.with_features(data.modes[1:2] if features is None else features)

    def run(self, cell: Cell, setting: str, method: str, side: bool = True) -> Result:
        return self.measure(self.dataset(cell.data, None if side else ()), cell, setting, method)

    def untuned(self, cell: Cell, setting: str, method: str, **options: Any) -> Result:
        """Without timings."""
        return self.measure(
            self.dataset(cell.data), cell, setting, method, candidates=1, timed=False, options={method: options}
        )

    def candidates(self, method: str) -> list[dict[str, Any]]:
        return points_of(method, self.grids[method]) if method in self.grids else CANDIDATES.get(method, [{}])

    def measure(self, data: Dataset, cell: Cell, setting: str, method: str, timed: bool = True, **how: Any) -> Result:
        """`bayesian` and `mean` run untuned, and `bayesian` finds its own rank."""
        points = self.candidates(method)
        usual: dict[str, Any] = (
            {"grids": {method: points}, "candidates": min(len(points), CANDIDATES_EACH)}
            if method not in NEED_NO_TUNING and "candidates" not in how
            else {}
        )
        found = compare(
            data,
            [method],
            rank=cell.rank,
            settings=setting,
            missing=cell.missing,
            splits=self.splits,
            pick_by="mean_rmse",
            tune_once=True,
            timed=timed,
            seed=self.seed,
            finished=self.finished,
            **usual | how,
        )
        features = "+".join(mode for mode, side in zip(data.modes, data.side) if side is not None)
        (own,), labels = found.outcomes, {"data": pl.lit(data.name), "features": pl.lit(features)}
        self.rows.append(found.splits.with_columns(**labels))
        self.curves.append(found.curves.with_columns(**labels, options=pl.lit(found.splits["options"][0])))
        self.records.setdefault(f"{data.name} {features}".strip(), found.record)
        figures = {} if own.diverged else average(own.trials) | own.timings
        return {"diverged": own.diverged, "options": own.picks[0], **figures}


@functools.cache
def _load(name: str, quick: bool, data_dir: str | None) -> Dataset:
    return (
        planted((60, 40, 10), 3000)
        if quick and name == "synthetic"
        else load_dataset(name, data_dir and (Path(data_dir) / name if (Path(data_dir) / name).is_dir() else data_dir))
    )
