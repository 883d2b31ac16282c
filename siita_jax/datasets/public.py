"""The paper's data sets, read from their distributed formats."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import scipy

from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.download import Source, locate
from siita_jax.datasets.synthetic import planted
from siita_jax.errors import InputError

ML_100K = Source(
    "ml-100k",
    "https://files.grouplens.org/datasets/movielens/ml-100k.zip",
    {
        "u.data": "06416e597f82b7342361e41163890c81036900f418ad91315590814211dca490",
        "u.item": "553841ebc7de3a0fd0d6b62a204ea30c1e651aacfb2814c7a6584ac52f2c5701",
        "u.user": "f120e114da2e8cf314fd28f99417c94ae9ddf1cb6db8ce0e4b5995d40e90e62c",
        "u.genre": "9757e0d3e6b298159a80dd48eaf938114690e911e39af97a76949ef1663610bb",
    },
)
ML_1M = Source(
    "ml-1m",
    "https://files.grouplens.org/datasets/movielens/ml-1m.zip",
    {
        "ratings.dat": "506d64ca44484487c11dc2d9a28de5c54948213e6b96285e298afe28d6ea4e0f",
        "movies.dat": "0140fc2356357c1a851d0f52e893a1e4d3696df632c4141cea8d5bc3d621f0b9",
        "users.dat": "1dc3a95300cb19f7c10e027daf29b8cdf1d908dab65b5edfb45950aa389a10a3",
    },
)
YELP = Source(
    "yelp",
    "https://raw.githubusercontent.com/madhavcsa/SIITA/cb936d498c8e3c3861de2e315f07de584553d700"
    "/datasets/YELP_1000x992x93.mat",
    {"YELP_1000x992x93.mat": "36028104ba3127004ea0af7218c6a9b0db015df02afec6d458bd5f3b7b4617f4"},
)
_WEEK_SECONDS = 7 * 24 * 3600
_ML_1M_RATINGS = 1_000_209


def _records(path: Path, separator: str) -> list[list[str]]:
    return [line.split(separator) for line in path.read_text("latin-1").split("\n") if line.strip()]


def _ratings(path: Path) -> np.ndarray:
    """Rows of user, movie, rating and timestamp."""
    text = path.read_bytes().strip().replace(b"::", b"\t")
    table = pl.read_csv(text, separator="\t", has_header=False)
    if table.width != 4 or not all(c.dtype.is_numeric() and not c.has_nulls() for c in table):
        raise ValueError(f"{path.name} needs four numbers on every line")
    return table.to_numpy()


def _shares(rows: int, labels: dict[int, Sequence[str]]) -> tuple[Any, tuple[str, ...]]:
    """A row per id, from 1, that spreads a weight of 1 over its labels. Raw 0/1 genres make SIITA stall."""
    names = sorted({label for own in labels.values() for label in own})
    matrix = np.zeros((rows, len(names)), np.float32)
    for number, own in labels.items():
        matrix[number - 1, [names.index(label) for label in own]] = 1 / max(len(own), 1)
    return scipy.sparse.csr_array(matrix), tuple(names)


def _movielens(
    name: str,
    ratings: np.ndarray,
    occupations: dict[int, Sequence[str]],
    genres: dict[int, Sequence[str]],
    titles: dict[int, str],
    growth: tuple[tuple[int, ...], tuple[int, ...]],
) -> Dataset:
    """`ratings` has no fourth column in a copy without timestamps."""
    columns = [ratings[:, 0] - 1, ratings[:, 1] - 1]
    shape = [max(occupations), max(genres)]
    if ratings.shape[1] > 3:
        columns.append((ratings[:, 3] - ratings[:, 3].min()) // _WEEK_SECONDS)
        shape.append(int(columns[-1].max()) + 1)
    order = len(shape)
    movie_side, categories = _shares(shape[1], genres)
    return Dataset(
        name,
        ("user", "movie", "week")[:order],
        tuple(shape),
        np.stack(columns, axis=1).astype(np.int32),
        ratings[:, 2].astype(np.float64),
        (_shares(shape[0], occupations)[0], movie_side, None)[:order],
        growth[0][:order],
        growth[1][:order],
        categories=categories,
        titles=tuple(titles.get(number + 1, "") for number in range(shape[1])),
    )


def _ml_100k(folder: Path) -> Dataset:
    names = [record[0] for record in _records(folder / "u.genre", "|")]
    movies = _records(folder / "u.item", "|")
    return _movielens(
        "ml-100k",
        _ratings(folder / "u.data"),
        {int(user[0]): [user[3]] for user in _records(folder / "u.user", "|")},
        {int(movie[0]): [name for name, flag in zip(names, movie[5:]) if int(flag)] for movie in movies},
        {int(movie[0]): movie[1] for movie in movies},
        ((19, 34, 2), (19, 34, 1)),
    )


def ml_1m_from(name: str, ratings: np.ndarray, folder: Path) -> Dataset:
    """MovieLens 1M's side tables around the given ratings.

    The paper gives no increments for it; these cover the complete set in 50 steps, like its others.
    """
    movies = _records(folder / "movies.dat", "::")
    return _movielens(
        name,
        ratings,
        {int(user[0]): [user[3]] for user in _records(folder / "users.dat", "::")},
        {int(movie[0]): movie[2].strip().split("|") for movie in movies},
        {int(movie[0]): movie[1] for movie in movies},
        ((121, 80, 3), (121, 80, 3)),
    )


def _ml_1m(folder: Path) -> Dataset:
    ratings = _ratings(folder / "ratings.dat")
    complete = len(ratings) == _ML_1M_RATINGS
    return ml_1m_from("ml-1m" if complete else f"ml-1m (partial: {len(ratings):,} ratings)", ratings, folder)


def _yelp(folder: Path) -> Dataset:
    data = scipy.io.loadmat(folder / next(iter(YELP.files)))["data"][0, 0]
    reviews, cities = data["tensor"].astype(np.int32), data["B_city"].astype(np.int32)
    shape = tuple(reviews[:, :3].max(axis=0).tolist())
    side = scipy.sparse.csr_array(
        (cities[:, 2].astype(np.float32), (cities[:, 0] - 1, cities[:, 1] - 1)), (shape[1], cities[:, 1].max())
    )
    return Dataset(
        "yelp",
        ("user", "business", "month"),
        shape,
        reviews[:, :3] - 1,
        reviews[:, 3].astype(np.float64),
        (None, side, None),
        start=(20, 20, 2),
        increment=(20, 20, 2),
        categories=tuple(f"city {n + 1}" for n in range(side.shape[1])),
        titles=tuple(f"business {n + 1}" for n in range(shape[1])),
    )


_READERS: dict[str, tuple[Source, Callable[[Path], Dataset]]] = {
    "ml-100k": (ML_100K, _ml_100k),
    "ml-1m": (ML_1M, _ml_1m),
    "yelp": (YELP, _yelp),
}
NAMES = ("synthetic", *_READERS)


def load_dataset(name: str = "synthetic", data_dir: str | Path | None = None) -> Dataset:
    """Load a data set by name, and download it if it is not found. docs/data.md has the sources and their terms.

    Args:
      name: "synthetic", "ml-100k", "ml-1m" or "yelp". The first is generated, and needs no files.
      data_dir: the folder with its files. By default they are looked for under `$SIITA_DATA_DIR`, and then in the
        cache.

    Returns:
      A `Dataset`.

    Example:
      >>> load_dataset("synthetic").shape
      (200, 150, 20)
    """
    if name == "synthetic":
        return planted()
    if name not in _READERS:
        raise InputError(f'There is no data set "{name}"; choose from {", ".join(NAMES)}.')
    source, read = _READERS[name]
    folder = locate(source, data_dir)
    try:
        return read(folder)
    except (ValueError, LookupError, OSError, pl.exceptions.PolarsError, scipy.io.matlab.MatReadError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"The files in {folder} are not {name} as distributed: {cause}.") from None
