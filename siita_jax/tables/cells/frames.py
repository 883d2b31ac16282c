"""Frames and arrays from Python, as polars frames."""

import contextlib
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.sparse import is_sparse

_BLANKS = ("NAType", "NaTType", "MaskedConstant")


def is_array(source: Any) -> bool:
    is_table = (
        hasattr(source, "columns") or hasattr(source, "iloc") or getattr(getattr(source, "dtype", None), "names", False)
    )
    return is_sparse(source) or (hasattr(source, "ndim") and not is_table)


def is_pandas(source: Any) -> bool:
    return hasattr(source, "iloc") and hasattr(source, "columns")


def cell_text(cell: Any) -> str:
    if isinstance(cell, list | tuple | set | np.ndarray):
        return "|".join(map(cell_text, cell))
    whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return str(int(cell) if whole else cell)


def _from_pandas(series: Any, name: str) -> pl.Series:
    """Without pyarrow, which polars' own conversion needs. NaN is pandas' blank."""
    if str(series.dtype).startswith("period["):
        series = series.dt.to_timestamp()
    if str(series.dtype).endswith("[pyarrow]"):  # Whoever has such a column has pyarrow too.
        return pl.Series(series.array.__arrow_array__()).alias(name)
    if str(series.dtype).startswith(("Float", "Int", "UInt")):  # Nullable.
        values = pl.Series(name, series.to_numpy(series.dtype.numpy_dtype, na_value=0))
        return values.set(pl.Series(series.isna().to_numpy()), None)
    if (zone := getattr(series.dtype, "tz", None)) is not None:
        instants = _from_pandas(series.dt.tz_convert(None), name).dt.replace_time_zone("UTC")
        with contextlib.suppress(pl.exceptions.PolarsError):  # A zone without a name is written out as offsets.
            return instants.dt.convert_time_zone(str(zone))
    elif isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufM":
        values = series.to_numpy()
        return pl.Series(name, values.astype("M8[us]") if values.dtype.kind == "M" else values, nan_to_null=True)
    cells = [None if blank else cell_text(cell) for cell, blank in zip(series, series.isna())]
    return pl.Series(name, cells, pl.String)


def from_sequence(cells: Any, name: str) -> pl.Series:
    """Cells of several types become text, where polars would turn some of them into blanks."""
    if isinstance(cells, pl.Series):
        return cells.alias(name)
    if type(cells).__module__.startswith("pandas"):
        return _from_pandas(sys.modules["pandas"].Series(cells), name)
    if type(cells).__module__.startswith("pyarrow") and hasattr(cells, "__len__"):
        return pl.Series(cells).alias(name)
    if np.ma.isMaskedArray(cells) and cells.ndim == 1:
        return from_sequence(cells.data, name).set(pl.Series(np.ma.getmaskarray(cells)), None)
    if isinstance(cells, str | bytes) or not hasattr(cells, "__len__") or getattr(cells, "ndim", 1) == 0:
        cells = [cells]
    if hasattr(cells, "__array__") and (cells := np.asarray(cells)).dtype.kind != "O":
        return pl.Series(name, cells.astype("M8[us]") if cells.dtype.kind == "M" else cells)
    cells = [None if type(c).__name__ in _BLANKS or (isinstance(c, float) and c != c) else c for c in cells]
    if len({(type(cell), getattr(cell, "tzinfo", None)) for cell in cells if cell is not None}) <= 1:
        with contextlib.suppress(TypeError, OverflowError, pl.exceptions.PolarsError):
            if (series := pl.Series(name, cells)).dtype != pl.Object and not getattr(series.dtype, "time_zone", None):
                return series
    return pl.Series(name, [None if cell is None else cell_text(cell) for cell in cells], pl.String)


def _from_columns(source: Mapping[Any, Any]) -> pl.DataFrame:
    columns = [from_sequence(cells, str(name)) for name, cells in source.items()]
    longest = max(columns, key=len, default=None)
    for number, (column, given) in enumerate(zip(columns, source.values())):
        if longest is not None and len(column) != len(longest):
            if hasattr(given, "__len__") and not isinstance(given, str) and len(column) != 1:
                raise InputError(
                    f'The column "{column.name}" has {len(column)} cells, and "{longest.name}" {len(longest)}.'
                )
            columns[number] = column.new_from_index(0, len(longest))
    return pl.DataFrame(columns)


def as_frame(source: Any) -> pl.DataFrame:
    if isinstance(source, pl.DataFrame):
        return source
    if is_pandas(source):
        if all(name is not None and name not in source.columns for name in source.index.names):
            source = source.reset_index()
        if source.columns.has_duplicates:
            raise InputError(f'The frame has two columns called "{source.columns[source.columns.duplicated()][0]}".')
        return pl.DataFrame([_from_pandas(series, str(name)) for name, series in source.items()])
    if isinstance(source, list | tuple) and source and all(hasattr(r, "keys") or hasattr(r, "_asdict") for r in source):
        records = [record._asdict() if hasattr(record, "_asdict") else record for record in source]
        source = {name: [r.get(name) for r in records] for name in dict.fromkeys(key for r in records for key in r)}
    elif isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    try:
        if isinstance(source, Mapping):
            return _from_columns(source)
        if hasattr(source, "__arrow_c_stream__"):
            return pl.DataFrame(source)
    except InputError:
        raise
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"Could not read the table: {str(error).splitlines()[0]}.") from None
    raise InputError(f"Expected a path, a frame, a dict of columns or a list of records; got {type(source).__name__}.")


def dense_floats(matrix: Any) -> np.ndarray:
    """With NaN where it is masked."""
    return np.ma.asarray(matrix.toarray() if is_sparse(matrix) else matrix, float).filled(np.nan)


def rows_of(matrix: Any, ids: pl.Series) -> pl.DataFrame:
    """A side matrix as a table, whose first column has these ids."""
    features = {f"feature {n}": column for n, column in enumerate(dense_floats(matrix).T)}
    return pl.DataFrame({ids.name: ids, **features}, nan_to_null=True)


def distinct_names(names: Iterable[str]) -> list[str]:
    """A name that is taken gets a trailing underscore."""
    taken: list[str] = []
    for name in names:
        taken.append(name or "column")
        while taken[-1] in taken[:-1]:
            taken[-1] += "_"
    return taken


def concatenated(parts: list[pl.Series]) -> pl.Series:
    """As text if their types differ, as those of several files may."""
    return pl.concat(parts if len({part.dtype for part in parts}) == 1 else map(as_text, parts))


def labelled(columns: list[pl.Series]) -> pl.DataFrame:
    return pl.DataFrame(dict(zip(distinct_names(column.name for column in columns), columns)))


def as_text(series: pl.Series) -> pl.Series:
    if isinstance(series.dtype, pl.List | pl.Array):
        return series.cast(pl.List(pl.String)).list.join("|")
    if series.dtype.is_nested() or series.dtype in (pl.Object, pl.Duration):
        return pl.Series(series.name, [None if cell is None else cell_text(cell) for cell in series], pl.String)
    return series.cast(pl.String)
