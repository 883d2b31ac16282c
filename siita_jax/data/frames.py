"""Frames and arrays from Python, as polars frames; and frames written out as files."""

import contextlib
import gzip
import sys
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl
import scipy.sparse

from siita_jax.data.files import atomic_write
from siita_jax.errors import InputError


def is_array(source: Any) -> bool:
    return scipy.sparse.issparse(source) or (hasattr(source, "ndim") and not hasattr(source, "columns"))


def is_pandas(source: Any) -> bool:
    return hasattr(source, "iloc") and hasattr(source, "columns")


def _cell_text(cell: Any) -> str:
    if isinstance(cell, list | tuple | set | np.ndarray):
        return "|".join(map(_cell_text, cell))
    whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return str(int(cell) if whole else cell)


def _from_pandas(series: Any, name: str) -> pl.Series:
    """Without pyarrow, which polars' own conversion needs. NaN is pandas' blank."""
    if getattr(series.dtype, "tz", None) is not None:
        series = series.dt.tz_convert(None)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufM":
        values = series.to_numpy()
        return pl.Series(name, values.astype("M8[us]") if values.dtype.kind == "M" else values, nan_to_null=True)
    cells = [None if blank else _cell_text(cell) for cell, blank in zip(series, series.isna())]
    return pl.Series(name, cells, pl.String)


def as_frame(source: Any) -> pl.DataFrame | pl.LazyFrame:
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return source
    if is_pandas(source):
        if all(name is not None and name not in source.columns for name in source.index.names):
            source = source.reset_index()
        if source.columns.has_duplicates:
            raise InputError(f'The frame has two columns called "{source.columns[source.columns.duplicated()][0]}".')
        return pl.DataFrame([_from_pandas(series, str(name)) for name, series in source.items()])
    if isinstance(source, Mapping):
        return pl.DataFrame(dict(source), strict=False)
    raise InputError(f"Expected a path, a pandas or polars frame, or a dict of columns; got {type(source).__name__}.")


def cells_of(array: Any, modes: list[str], value: str) -> pl.DataFrame:
    """A sparse array's stored cells, or a dense one's cells that are not NaN. Ids are positions from 0."""
    if len(modes) != array.ndim:
        raise InputError(f"The array has {array.ndim} modes, but {len(modes)} were named.")
    if scipy.sparse.issparse(array):
        coordinates, values = array.tocoo().coords, array.tocoo().data
    else:
        dense: np.ndarray = np.ma.filled(np.ma.asarray(array, float), np.nan)
        coordinates = np.nonzero(~np.isnan(dense))
        values = dense[coordinates]
    return pl.DataFrame({**dict(zip(modes, coordinates)), value: values})


def rows_of(matrix: Any, mode: str) -> pl.DataFrame:
    """A side matrix as a table whose ids are positions from 0."""
    dense = matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)
    if dense.ndim != 2:
        raise InputError(f'The features of "{mode}" have shape {dense.shape}; they need rows and columns.')
    features = {f"feature {n}": column for n, column in enumerate(dense.astype(float).T)}
    return pl.DataFrame({mode: np.arange(len(dense)), **features}, nan_to_null=True)


def distinct_names(names: Iterable[str]) -> list[str]:
    """A name that is taken gets a trailing underscore."""
    taken: list[str] = []
    for name in names:
        taken.append(name or "column")
        while taken[-1] in taken[:-1]:
            taken[-1] += "_"
    return taken


def labelled(columns: list[pl.Series]) -> pl.DataFrame:
    return pl.DataFrame(dict(zip(distinct_names(column.name for column in columns), columns)))


def defused(text: pl.Series) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Plain numbers are left."""
    risky = text.str.contains(r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])") & ~text.str.contains(
        r"^[+-]?\d*[.,]?\d+([eE][+-]?\d+)?$"
    )
    return ("'" + text).zip_with(risky.fill_null(False), text).alias(text.name)


def _write_text(pieces: Iterable[pl.DataFrame], file: IO[bytes], separator: str) -> None:
    for number, piece in enumerate(pieces):
        if number == 0:
            names = defused(pl.Series(piece.columns, dtype=pl.String))
            header = pl.DataFrame([names.to_list()], orient="row")
            file.write(header.write_csv(include_header=False, separator=separator).encode())
        columns = [c if c.dtype.is_numeric() or c.dtype.is_temporal() else defused(as_text(c)) for c in piece]
        file.write(pl.DataFrame(columns).write_csv(include_header=False, separator=separator).encode())


def as_text(series: pl.Series) -> pl.Series:
    if isinstance(series.dtype, pl.List):
        return series.cast(pl.List(pl.String)).list.join("|")
    if series.dtype.is_nested() or series.dtype in (pl.Object, pl.Duration):
        return pl.Series(series.name, [None if cell is None else _cell_text(cell) for cell in series], pl.String)
    return series.cast(pl.String)


def write_table(pieces: Iterable[pl.DataFrame], path: str | Path | None) -> None:
    """Write Parquet, TSV or CSV, by the name's ending, without holding all pieces; with no path, print CSV."""
    if path is None:
        sys.stdout.flush()
        return _write_text(pieces, sys.stdout.buffer, ",")
    suffixes = Path(path).suffixes
    if suffixes[-1:] in ([".xlsx"], [".xls"]):
        raise InputError(f"Cannot write {path}: choose a name ending in .csv, .tsv or .parquet.")
    with atomic_write(path) as file, contextlib.ExitStack() as stack:
        if suffixes[-1:] == [".parquet"]:
            scratch, parts = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
            for number, piece in enumerate(pieces):
                parts.append(scratch / f"{number}.parquet")
                piece.write_parquet(parts[-1])
            pl.scan_parquet(parts).sink_parquet(file)
        else:
            target: Any = stack.enter_context(gzip.GzipFile(None, "wb", 6, file)) if suffixes[-1:] == [".gz"] else file
            _write_text(pieces, target, "\t" if ".tsv" in suffixes else ",")
