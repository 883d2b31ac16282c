"""A tensor as a table: its modes get names, and each of their rows an id, observed or not."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells import tensor_files
from siita_jax.tables.cells.columns import Column, simplified
from siita_jax.tables.cells.opening import open_table
from siita_jax.tables.cells.tensors import Tensor, is_tensor
from siita_jax.tables.modes import shapes
from siita_jax.tables.modes.ids import extended
from siita_jax.tables.modes.schema import NUMBER, Mode, ModeReader, Schema
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tables.reading import Reading, log
from siita_jax.tables.typed import units

_ENOUGH_CELLS, _BY_CHANCE = 2**18, 4  # The second is in standard errors.
TIMES = ("time", "t", "date", "step", "hour", "day", "week", "month", "year")


def _persistence(array: np.ndarray, axis: int) -> float:
    """The correlation of neighbours along an axis, less what chance may give. Every fibre counts alike."""
    fibres = np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis])
    fibres = np.ma.masked_invalid(fibres[:: fibres.size // _ENOUGH_CELLS + 1])
    fibres = (fibres := fibres - fibres.mean(1, keepdims=True)) / fibres.std(1, keepdims=True)
    found = np.ma.filled((fibres[:, 1:] * fibres[:, :-1]).mean(), 0)
    return float(found - _BY_CHANCE / np.sqrt(array.shape[axis]))  # The fibres may all be one pattern.


def smooth_axis(tensor: Tensor) -> int | None:
    """Of a dense array, the axis along which neighbours are most alike, if they clearly are."""
    if not tensor.is_dense or not len(tensor.values):
        return None
    array = np.full(tensor.shape, np.nan)
    array[*tensor.indices.T] = tensor.values
    found = [_persistence(array, axis) for axis in range(array.ndim)]
    return int(np.argmax(found)) if max(found) > 0 else None


def usual_modes(tensor: Tensor) -> list[str]:
    """A dim is the time if it is the first with dates, or else is named like one and counts its periods.

    Without dims, the smooth axis is a mode of numbers. As a time, it would lose an exact low rank.
    """
    if not tensor.dims:
        names = [str(n + 1) if tensor.first else f"mode{n}" for n in range(len(tensor.shape))]
        if (axis := smooth_axis(tensor)) is not None:
            log.info(
                'Neighbours along "%s" are alike, so it is taken as a mode of numbers. To avoid that, pass --modes.',
                names[axis],
            )
        return [name + f":{NUMBER}" * (n == axis) for n, name in enumerate(names)]
    dims = list(zip(tensor.dims, tensor.labels))
    dated = [dim for dim, labels in dims if labels is not None and labels.dtype in (pl.Date, pl.Datetime)]
    named = [dim for dim, labels in dims if dim.lower() in TIMES and (labels is None or labels.dtype.is_integer())]
    return [
        dim + f":{units.FOUND}" * ([dim] == dated[:1]) + ":step" * (not dated and [dim] == named[:1])
        for dim in tensor.dims
    ]


def aligned(tensor: Tensor, modes: Sequence[Mode]) -> list[int]:
    """For each mode, the tensor's axis: by its name if the tensor has dims, and else by its position."""
    if len(modes) != len(tensor.shape):
        raise InputError(f"The array has {len(tensor.shape)} modes, but {len(modes)} were named.")
    dims, names = list(map(simplified, tensor.dims)), [simplified(mode.name) for mode in modes]
    if dims and sorted(dims) != sorted(names):
        raise InputError(
            f"The array has the dims {', '.join(tensor.dims)}, but the modes are {', '.join(m.name for m in modes)}."
        )
    return list(map(dims.index, names)) if dims else list(range(len(modes)))


def labels_of(tensor: Tensor, axis: int) -> pl.Series:
    given = tensor.labels[axis] if tensor.labels else None
    return pl.Series(tensor.first + np.arange(tensor.shape[axis])) if given is None else given


def cells_of(tensor: Tensor, modes: Sequence[Mode], indices: np.ndarray) -> pl.DataFrame:
    return pl.DataFrame(
        {m.name: labels_of(tensor, axis).gather(indices[:, axis]) for m, axis in zip(modes, aligned(tensor, modes))}
    )


def shaped(tensor: Tensor, schema: Schema, reading: Reading) -> Shaped:
    if schema.covariates or schema.weight or schema.wide:
        raise InputError("An array has no columns for covariates, weights or named series. Give a table instead.")
    cells = cells_of(tensor, schema.modes, tensor.indices)
    cells = (
        cells.with_columns(pl.Series(schema.value, tensor.values)) if schema.value else cells.filter(tensor.values != 0)
    )
    for number, (mode, axis) in enumerate(zip(schema.modes, aligned(tensor, schema.modes))):
        labels = labels_of(tensor, axis)
        if mode.unit and tensor.labels and tensor.labels[axis] is not None:
            continue  # Its times are read like a table's.
        mode = dataclasses.replace(mode, unit="step" if mode.unit == units.FOUND else mode.unit)
        read = ModeReader(dataclasses.replace(mode, unit=None), reading).read
        ids = extended(
            mode.ids, read(Column(mode.name, labels, f"{tensor.name}, coordinate", 1 + np.arange(len(labels))))
        )[0]
        schema = schema.with_mode(number, unit=mode.unit, ids=ids, idle=(*mode.idle, *ids[len(mode.ids) :]))
    schema = dataclasses.replace(schema, habits=schema.habits | {"is_array": True})
    return shapes.long(schema, reading, open_table(cells, reading, (), lambda *_: True, tensor.name))


def asked(source: Any, schema: Schema, reading: Reading) -> Any:
    """The cells to predict, as a table: rows of indices, a sparse tensor's stored cells, or all of a dense one's."""
    names = [mode.name for mode in schema.modes]
    if isinstance(source, np.ndarray) and source.dtype.kind in "OSU":  # Ids that are text.
        return dict(zip(names, source.T))
    if not isinstance(tensor := tensor_files.opened(source, reading, len(names)), Tensor):
        return tensor
    is_listed = tensor.is_dense and not tensor.dims and tensor.shape[-1] == len(names) and len(tensor.shape) <= 2
    if is_listed and len(tensor.values) == math.prod(tensor.shape) and not (tensor.values % 1).any():
        listed = np.asarray(source) if is_tensor(source) else tensor.values.astype(np.int64)
        return dict(zip(names, listed.reshape(-1, len(names)).T))
    return cells_of(tensor, schema.modes, tensor.every_cell() if tensor.is_dense else tensor.indices)


def continued(tensor: Tensor, schema: Schema, along: str | None) -> Tensor:
    """For an update: its rows come after the model's in the mode `along`. Without one, it must cover the model."""
    labels, appended = list(tensor.labels or [None] * len(tensor.shape)), None if along is None else schema.find(along)
    for number, (mode, axis) in enumerate(zip(schema.modes, aligned(tensor, schema.modes))):
        if labels[axis] is not None:
            continue
        positions = mode.ids.cast(pl.Int64, strict=False)
        if positions.has_nulls() or mode.calendar:
            raise InputError(f'The ids of "{mode.name}" are no positions. Give a table, or a DataArray.')
        known = int(positions.to_numpy().max()) + 1
        if number == appended:
            labels[axis] = pl.Series(known + np.arange(tensor.shape[axis]))
        elif tensor.first + tensor.shape[axis] < known:
            raise InputError(
                f'The array has {tensor.shape[axis]:,} rows of "{mode.name}", and the model {known - tensor.first:,}. '
                f"If they are new rows, pass --append={mode.name}. Otherwise give the array the model's shape."
            )
    return dataclasses.replace(tensor, labels=tuple(labels))
