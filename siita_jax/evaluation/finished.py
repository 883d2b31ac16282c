"""Finished results, kept under a digest of everything that could change them, so that runs resume."""

import functools
import hashlib
import importlib
import json
import os
import re
import site
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import scipy

import siita_jax
from siita_jax.backend.arrays import float_type
from siita_jax.backend.devices import is_writer
from siita_jax.datasets.dataset import Dataset
from siita_jax.files import write_json
from siita_jax.learners.recipes import METHODS, Recipe

_NUMERICAL_CODE = (
    "backend/*.py",
    "algebra/*.py",
    "learners/**/*.py",
    "streams/*.py",
    "datasets/splits.py",
    "evaluation/trials.py",
    "evaluation/scoring.py",
)


@functools.cache
def _code_digest() -> str:
    """Defaults live in the code, so a change to it is a change of settings."""
    package = Path(siita_jax.__file__).parent
    files = [file for pattern in _NUMERICAL_CODE for file in sorted(package.glob(pattern))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _file_digest(file: str) -> str | None:
    try:
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    except OSError:
        return None


def _users_code(recipe: Recipe) -> dict[str, str | None]:
    """The digest of each loaded file that is neither installed nor ours, and of those of the method's own package."""
    if recipe.method in METHODS or callable(recipe.method):
        return {}
    libraries = (*sysconfig.get_paths().values(), *site.getsitepackages(), site.getusersitepackages())
    others = (
        *(folder for folder in libraries if folder != sysconfig.get_path("data")),
        str(Path(siita_jax.__file__).parent),
    )
    others, package = tuple(folder + os.sep for folder in others), re.split("[.:]", recipe.method)[0]
    files = ((name, getattr(module, "__dict__", {}).get("__file__")) for name, module in list(sys.modules.items()))
    own = [file for name, file in files if file and (name.split(".")[0] == package or not file.startswith(others))]
    return {file: _file_digest(file) for file in own}


def _source(recipe: Recipe) -> str | None:
    """The same name may lead to another file, if the path has changed."""
    if recipe.method in METHODS or callable(recipe.method):
        return None
    return importlib.import_module(recipe.method.partition(":")[0]).__file__


def data_digest(dataset: Dataset) -> str:
    digest = hashlib.sha256(repr((dataset.shape, dataset.start, dataset.increment)).encode())
    for part in (
        dataset.indices,
        dataset.values,
        dataset.streaming_steps,
        dataset.arrival,
        *dataset.side,
        *dataset.folds,
    ):
        arrays = scipy.sparse.find(part) if scipy.sparse.issparse(part) else [] if part is None else [part]
        digest.update(b"|" + b"".join(np.ascontiguousarray(array).tobytes() for array in arrays))
    return digest.hexdigest()


class Ledger:
    """A folder with one JSON file per result; or without a folder, no memory at all.

    A result of a user's method lists the user's files that were loaded, and holds only while those stay the same.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    def _path(self, recipe: Recipe, key: Any) -> Path:
        assert self.folder is not None
        named = Recipe("", recipe.options) if callable(recipe.method) else recipe  # Its key must then describe it.
        everything = repr((named, key, _code_digest(), jax.__version__, optax.__version__, float_type()))
        return self.folder / f"{hashlib.sha256(everything.encode()).hexdigest()[:32]}.json"

    def get(self, recipe: Recipe, key: Any) -> Any:
        if self.folder is None:
            return None
        try:
            saved = json.loads(self._path(recipe, key).read_text())
        except (FileNotFoundError, ValueError):
            return None
        is_current = all(_file_digest(file) == digest for file, digest in saved["code"].items())
        return saved["result"] if is_current and saved["source"] == _source(recipe) else None

    def put(self, recipe: Recipe, key: Any, result: Any) -> None:
        if self.folder is not None and is_writer():
            write_json(
                self._path(recipe, key), {"result": result, "code": _users_code(recipe), "source": _source(recipe)}
            )

    def remember(self, recipe: Recipe, key: Any, compute: Callable[..., Any], *arguments: Any) -> Any:
        result = self.get(recipe, key)
        if result is None:
            result = compute(*arguments)
            self.put(recipe, key, result)
        return result
