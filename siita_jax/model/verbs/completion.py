"""`fill` of a tensor: one with holes in, the complete one out, in the type that it came in."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.files import atomic_write
from siita_jax.model.model import Model
from siita_jax.model.verbs.prediction import check_interval
from siita_jax.tables.cells.tensors import Tensor, check_size
from siita_jax.tables.modes.arrays import cells_of
from siita_jax.tables.reading import check_shown, quietly
from siita_jax.tables.writing.output import check_writable, write_table


def is_array_file(out: str | Path | None) -> bool:
    return str(out).lower().endswith(".npy")


def save(array: np.ndarray, out: Any) -> None:
    with atomic_write(out) as file:
        np.save(file, array, allow_pickle=False)


def completed(
    tensor: Tensor,
    modes: Sequence[str] | None,
    value: str | None,
    side: Mapping[str, Any] | None,
    *,
    interval: float | None,
    check: bool,
    out: str | Path | None,
    **options: Any,
) -> Any:
    """An .npy file gets the array, or with an interval the three stacked; any other file a row per cell."""
    for name in ("add_times", "max_gap", "mark", "plot"):
        if (given := options.pop(name)) is not None and given is not False:
            raise InputError(f"--{name} is for tables, and for a matrix with a row per time; not for a tensor.")
    check_size(tensor.shape)
    check_interval(None, interval)
    check_writable(Path(out).with_suffix(".csv") if out and is_array_file(out) else out)
    with check_shown(check):
        model = Model.fit(tensor, modes, value, side, **options)
    places, schema = np.ravel_multi_index(tuple(tensor.indices.T), tensor.shape), model._contents.schema
    with np.errstate(invalid="ignore"):
        known = np.bincount(places, tensor.values, np.prod(tensor.shape)) / np.bincount(
            places, None, np.prod(tensor.shape)
        )
    cells, answers = cells_of(tensor, schema.modes, tensor.every_cell()), np.tile(known, (3 if interval else 1, 1))
    names = ["prediction", "low", "high"][: len(answers)]
    if (is_hole := np.isnan(known)).any():
        with quietly():
            found = model.predict(cells.filter(is_hole), interval=interval)[:, cells.width :]
        answers[:, is_hole] = found.rename(lambda name: name.rstrip("_")).select(names).to_numpy().T
    if out is None:
        results = tuple(tensor.like(own.reshape(tensor.shape)) for own in answers)
        return results if interval else results[0]
    if is_array_file(out):
        return save(answers.reshape((3, *tensor.shape) if interval else tensor.shape), out)
    return write_table([cells.hstack(list(map(pl.Series, [schema.value, *names[1:]], answers)))], out)
