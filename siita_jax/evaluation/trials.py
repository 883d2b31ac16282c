"""One trial: a method on one seeded split of a data set. `evaluate`, `sweep` and the experiments share it."""

import dataclasses
import functools
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np

from siita_jax.backend.compilation import bucket
from siita_jax.backend.entries import Entries
from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.splits import cell_numbers, hold_out
from siita_jax.errors import InputError
from siita_jax.evaluation.finished import data_digest
from siita_jax.learners.base import Info, State
from siita_jax.learners.layout import checked_entries, checked_side, new_layout
from siita_jax.learners.recipes import METHODS, Recipe
from siita_jax.streams.drivers import VALIDATION_SHARE
from siita_jax.streams.passes import scan_passes
from siita_jax.streams.scan import Scores, scan_stream
from siita_jax.streams.stream import Stream


class Fold(NamedTuple):
    seed: Any
    train: Stream
    test: Stream


def key_of_split(seed: Any) -> Any:
    return jax.random.fold_in(jax.random.key(seed[0]), seed[1])


class Plan(NamedTuple):
    """What shapes a trial's program. Real-valued options and the split are its arguments."""

    recipe: Recipe
    shape: tuple[int, ...]
    batch: bool
    prequential: bool
    edition: object = None  # A user's code may be edited between two runs, so each run traces it afresh.

    def start(self, knobs: dict[str, Any], seed: Any, side: Any) -> State:
        return self.recipe.build(knobs).init(key_of_split(seed), self.shape, side)

    def run(
        self, knobs: dict[str, Any], state: State, train: Stream, test: Stream, side: Any
    ) -> tuple[State, Info, Scores]:
        learner = self.recipe.build(knobs)
        if self.batch:
            return scan_passes(learner, state, train, side, test)
        return scan_stream(learner, state, train, side, test, self.prequential)

    def predict(self, knobs: dict[str, Any], state: State, indices: Any, side: Any) -> Any:
        return self.recipe.build(knobs).predict(state, indices, side)


class Benchmark:
    """A data set cut into steps, whose splits all have the same array sizes and so share one program."""

    def __init__(
        self, dataset: Dataset, setting: str, missing: float, prequential: bool = False, groups: Any = None
    ) -> None:
        """Entries with the same number in `groups`, by default those of one cell, are held out together."""
        if prequential and setting == "batch":
            raise InputError("Prequential scoring needs a stream; the batch setting has none.")
        self.dataset, self.setting, self.missing, self.prequential = dataset, setting, missing, prequential
        layout = new_layout(dataset.shape, dataset.side)
        self.side = checked_side(dataset.side, layout)
        self._entries = checked_entries(Entries(dataset.indices, dataset.values), layout)
        self._steps = dataset.steps(setting)
        self._cells = cell_numbers(dataset.indices) if groups is None else groups
        self._whole = Stream.from_labels(self._entries, self._steps)
        self._folds = [np.asarray(fold) for fold in dataset.folds]
        for number, fold in enumerate(self._folds):
            if fold.shape != self._cells.shape or set(np.unique(fold)) != {0, 1}:
                raise InputError(f"Fold {number} must be true for some of the entries, and false for the others.")
        if self._folds and prequential:
            raise InputError("Prequential scoring holds nothing out, so it takes no published fold.")
        self._edition = object()
        self._can_trace = functools.cache(self._can_trace)  # type: ignore[method-assign]

    @property
    def steps(self) -> int:
        return self._whole.steps

    def splits(self, wanted: int) -> int:
        return len(self._folds) or wanted

    @functools.cached_property
    def identity(self) -> tuple[Any, ...]:
        return (
            data_digest(self.dataset),
            zlib.crc32(self._cells.tobytes()),
            self.setting,
            self.missing,
            self.prequential,
        )

    def plan(self, recipe: Recipe) -> tuple[Plan, dict[str, Any]]:
        recipe.check_serves(self.setting)
        fixed, knobs = recipe.separate()
        if knobs and recipe.method not in METHODS and not self._can_trace(fixed, tuple(knobs)):
            fixed, knobs = recipe, {}
        edition = None if recipe.method in METHODS else self._edition
        return Plan(fixed, self.dataset.shape, self.setting == "batch", self.prequential, edition), knobs

    def _one_step(self, recipe: Recipe, knobs: dict[str, Any], key: Any, entries: Entries, side: Any) -> Any:
        """All that a learner does, in a small program."""
        learner = recipe.build(knobs)
        state, _ = learner.step(learner.init(key, self.dataset.shape, side), entries, side)
        state = learner.rewind(state) if learner.rewind else state
        return [predict(state, entries.indices, side) for predict in (learner.predict, learner.predict_std) if predict]

    def _small_arguments(self) -> tuple[Any, ...]:
        indices, values, _ = jax.tree.map(lambda column: column[:2], self._entries)
        return jax.random.key(0), Entries(indices, values, np.ones_like(values)), self.side

    def program_text(self, recipe: Recipe) -> str:
        """It changes with whatever a constructor has closed over."""
        return jax.jit(functools.partial(self._one_step, recipe, {})).lower(*self._small_arguments()).as_text()

    def _can_trace(self, fixed: Recipe, knobs: tuple[str, ...]) -> bool:
        """A user's constructor may branch on its options. Each of their values then needs a program of its own."""
        try:
            jax.eval_shape(
                functools.partial(self._one_step, fixed), dict.fromkeys(knobs, np.float32(1)), *self._small_arguments()
            )
        except (TypeError, KeyError, ValueError):
            return False
        return True

    def _stream(self, chosen: np.ndarray, labels: np.ndarray, steps: int) -> Stream:
        entries = Entries(self._entries.indices[chosen], self._entries.values[chosen])
        stream = Stream.from_labels(entries, labels[chosen], steps).padded(bucket(len(chosen)))
        return dataclasses.replace(stream, longest=self._whole.longest, chunk=self._whole.chunk)

    def _tenth_of(self, chosen: np.ndarray, seed: tuple[int, ...]) -> np.ndarray:
        tenth = np.zeros_like(chosen)
        tenth[chosen] = hold_out(self._cells[chosen], VALIDATION_SHARE, seed)
        return tenth

    def masks(self, seed: int, number: int, validation: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Of the training and the test entries. With `validation`, a tenth of the first takes the place of the second.

        Prequential scoring needs nothing held out, so it learns and scores every entry.
        """
        if self.prequential:
            test = train = np.ones(len(self._cells), bool)
        else:
            test = self._folds[number] > 0 if self._folds else hold_out(self._cells, self.missing, (seed, number))
            train = ~test
        if validation:
            test = self._tenth_of(train, (seed, number, 1))
            train = train & ~test
        return train, test

    def split(self, seed: int, number: int, validation: bool = False) -> Fold:
        train, test = self.masks(seed, number, validation)
        steps = self.steps
        if self.setting == "batch":
            stream = self._stream(train, self._tenth_of(train, (seed, number, 2)).astype(int), 2)
        else:
            stream = self._stream(train, self._steps, steps)
        return Fold(np.array([seed, number], np.uint32), stream, self._stream(test, self._steps, steps))

    def summarise(self, infos: Info, scores: Scores) -> dict[str, Any]:
        """A trial's figures as plain values. A step without test entries has None, and is skipped."""
        infos, scores = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), (infos, scores))
        made = ~np.isnan(infos.loss) | (infos.diverged > 0)
        entries, squared, absolute, covered = (column[made] for column in scores)
        failed = (infos.diverged[made] > 0) | ~np.isfinite(squared)
        if failed.any():
            return {"diverged_at": int(failed.argmax()) + 1}
        with np.errstate(invalid="ignore", divide="ignore"):
            rmse, mae, coverage = np.sqrt(squared / entries), absolute / entries, covered / entries
        last = slice(None) if self.prequential else slice(-1, None)
        total = entries[last].sum()
        final_rmse = np.sqrt(squared[last].sum() / total)
        figures = {
            "mean_rmse": final_rmse if self.setting == "batch" else np.nanmean(rmse),
            "final_rmse": final_rmse,
            "final_mae": absolute[last].sum() / total,
            "coverage": covered[last][entries[last] > 0].sum() / total,
            "steps": {"test_entries": entries, "rmse": rmse, "mae": mae, "coverage": coverage},
        }
        return {
            "diverged_at": None,
            **jax.tree.map(lambda x: np.where(np.isfinite(x), x, np.array(None)).tolist(), figures),
        }
