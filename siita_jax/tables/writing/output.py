"""Frames written out as files."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import polars as pl
import xopen

from siita_jax.errors import InputError
from siita_jax.files import atomic_write, scratch_failures
from siita_jax.tables.cells.formulas import defused
from siita_jax.tables.cells.frames import as_text

Title = Sequence[Sequence[str]]
_PARQUET, _FEATHER, _JSON_LINES = (".parquet", ".pq"), (".feather", ".arrow", ".ipc"), (".jsonl", ".ndjson")
_NOT_WRITTEN = (
    ".xlsx",
    ".xls",
    ".xlsm",
    ".ods",
    ".json",
    ".zip",
    ".7z",
    ".tar",
    ".npy",
    ".npz",
    ".pkl",
    ".h5",
    ".html",
)
_PACKED = (".gz", ".bz2", ".xz", ".zst")


def _line(cells: Sequence[str], separator: str) -> bytes:
    row = [defused(pl.Series(cells, dtype=pl.String)).replace("", None).to_list() or [None]]
    return pl.DataFrame(row, orient="row").write_csv(include_header=False, separator=separator).encode()


def _write_text(pieces: Iterable[pl.DataFrame], file: IO[bytes], separator: str, title: Title) -> None:
    for number, piece in enumerate(pieces):
        if number == 0:
            file.write(b"".join(_line(cells, separator) for cells in (*title, piece.columns)))
        columns = [c if c.dtype.is_numeric() or c.dtype.is_temporal() else defused(as_text(c)) for c in piece]
        file.write(
            pl.DataFrame({str(n): c for n, c in enumerate(columns)})
            .write_csv(include_header=False, separator=separator)
            .encode()
        )


def _write_parquet(pieces: Iterable[pl.DataFrame], file: IO[bytes], as_feather: bool) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        parts = []
        for number, piece in enumerate(pieces):
            parts.append(Path(scratch) / f"{number}.parquet")
            with scratch_failures():
                piece.write_parquet(parts[-1])
        whole = pl.concat(map(pl.scan_parquet, parts), how="vertical_relaxed")
        (whole.sink_ipc if as_feather else whole.sink_parquet)(file)


def is_typed_output(path: str | Path) -> bool:
    return bool({*_PARQUET, *_FEATHER, *_JSON_LINES} & set(Path(str(path).lower()).suffixes))


def _endings(path: str | Path) -> tuple[str, Any]:
    """The format's, and the packing's or None."""
    suffixes = ["", "", *Path(str(path).lower()).suffixes]
    pack = suffixes[-1][1:] if suffixes[-1] in _PACKED else None
    ending = suffixes[-2 if pack else -1]
    if ending in _NOT_WRITTEN or (pack and ending in (*_PARQUET, *_FEATHER)):
        raise InputError(f"Cannot write {path}: choose a name ending in .csv, .tsv, .jsonl, .parquet or .feather.")
    return ending, pack


def check_writable(path: str | Path | None) -> None:
    """Before the work that would be lost."""
    if path is None or path == "-":
        return
    _endings(path)
    target = Path(path).expanduser().absolute()
    folder = next(parent for parent in target.parents if parent.exists())
    is_device = target.exists() and not target.is_file()
    if target.is_dir() or not (is_device or (folder.is_dir() and os.access(folder, os.W_OK))):
        raise InputError(f"Could not write {path}: it is a folder, or its folder cannot be written.")


def write_table(
    pieces: Iterable[pl.DataFrame], path: str | Path | None, delimiter: str = ",", title: Title = ()
) -> None:
    """Write the format of the name's ending, without holding all pieces; with no path, or "-", print CSV."""
    delimiter = delimiter if delimiter in (";", "|", "\t") else ","
    if path is None or path == "-":
        sys.stdout.flush()
        return _write_text(pieces, sys.stdout.buffer, delimiter, title)
    ending, pack = _endings(path)
    delimiter = "," if (ending, delimiter) == (".csv", "\t") else delimiter
    with (
        atomic_write(path) as file,
        xopen.xopen(file, "wb", threads=0, format=pack) if pack else contextlib.nullcontext(file) as target,
    ):
        if ending in (*_PARQUET, *_FEATHER):
            _write_parquet(pieces, target, ending in _FEATHER)
        elif ending in _JSON_LINES:
            for piece in pieces:
                target.write(piece.write_ndjson().encode())
        else:
            _write_text(pieces, target, "\t" if ending in (".tsv", ".tab") else delimiter, title)
