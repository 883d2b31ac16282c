"""Data that cannot be downloaded by name, found in folders under SIITA_DATA_DIR."""

import dataclasses
import os
from pathlib import Path

import polars as pl

from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.public import load_dataset, ml_1m_from
from siita_jax.errors import InputError


def _folder(name: str) -> Path:
    return Path(os.environ.get("SIITA_DATA_DIR", ".")) / name


def folder(name: str) -> Path:
    if not _folder(name).is_dir():
        raise InputError(f"There is no folder {_folder(name)}; docs/data.md says what it must hold.")
    return _folder(name)


def untimed_movielens_1m() -> Dataset:
    """All ratings as a user × movie matrix, from a copy without timestamps if there is one."""
    if not _folder("ml-1m-untimed").is_dir():
        whole = load_dataset("ml-1m")
        cut = {name: getattr(whole, name)[:2] for name in ("modes", "shape", "side", "start", "increment")}
        return dataclasses.replace(whole, name="ml-1m (no timestamps)", indices=whole.indices[:, :2], **cut)
    ratings = pl.read_csv(_folder("ml-1m-untimed") / "ratings.csv.gz").to_numpy()
    return ml_1m_from("ml-1m (partial: no timestamps)", ratings, _folder("ml-1m-tail"))


def movielens_1m_copies() -> list[Dataset]:
    """The complete data set, unless SIITA_DATA_DIR has the two partial copies in its place."""
    if _folder("ml-1m").is_dir() or not _folder("ml-1m-tail").is_dir():
        return [load_dataset("ml-1m")]
    tail = load_dataset("ml-1m", _folder("ml-1m-tail"))
    return [dataclasses.replace(tail, name="ml-1m (partial: last 20%)"), untimed_movielens_1m()]
