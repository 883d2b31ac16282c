"""Finished results, kept under a digest of everything that could change them, so that runs resume."""

import functools
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy

import siita_jax
from siita_jax.backend.arrays import float_type
from siita_jax.backend.devices import is_writer
from siita_jax.datasets.dataset import Dataset
from siita_jax.files import write_json
from siita_jax.learners.recipes import Recipe

_NUMERICAL_CODE = (
    "backend/*.py",
    "algebra/*.py",
    "learners/**/*.py",
    "streams/*.py",
    "datasets/splits.py",
    "evaluation/trials.py",
)


@functools.cache
def _code_digest(method_file: str) -> str:
    """Defaults live in the code, so a change to it is a change of settings."""
    package = Path(siita_jax.__file__).parent
    files = [file for pattern in _NUMERICAL_CODE for file in sorted(package.glob(pattern))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in [*files, Path(method_file)])).hexdigest()


def data_digest(dataset: Dataset) -> str:
    digest = hashlib.sha256(repr((dataset.shape, dataset.start, dataset.increment)).encode())
    for part in (dataset.indices, dataset.values, dataset.streaming_steps, *dataset.side):
        arrays = scipy.sparse.find(part) if scipy.sparse.issparse(part) else [] if part is None else [part]
        digest.update(b"|" + b"".join(np.ascontiguousarray(array).tobytes() for array in arrays))
    return digest.hexdigest()


class Ledger:
    """A folder with one JSON file per result."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, recipe: Recipe, key: Any) -> Path:
        everything = repr((recipe, key, _code_digest(recipe.source_file()), jax.__version__, float_type()))
        return self.folder / f"{hashlib.sha256(everything.encode()).hexdigest()[:32]}.json"

    def get(self, recipe: Recipe, key: Any) -> Any:
        try:
            return json.loads(self._path(recipe, key).read_text())
        except (FileNotFoundError, ValueError):
            return None

    def put(self, recipe: Recipe, key: Any, result: Any) -> None:
        if is_writer():
            write_json(self._path(recipe, key), result)

    def remember(self, recipe: Recipe, key: Any, compute: Callable[..., Any], *arguments: Any) -> Any:
        result = self.get(recipe, key)
        if result is None:
            result = compute(*arguments)
            self.put(recipe, key, result)
        return result
