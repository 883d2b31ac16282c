"""Where a table comes from: files, folders, patterns, pipes and archives, or an object in Python."""

import contextlib
import dataclasses
import glob
import lzma
import os
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import polars as pl
import xopen

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.files import scratch_failures

TYPED = (b"PAR1", b"ARROW1")
_READ_FAILURES = (
    *(OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, xopen.zstd.ZstdError),
    *(pl.exceptions.PolarsError, pl.exceptions.PanicException, NotImplementedError),
    (xopen.isal_zlib or xopen.zlib_ng or zlib).error,
)


@contextlib.contextmanager
def readable(name: object, *more_failures: type[Exception]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_READ_FAILURES, *more_failures) as error:
        cause = getattr(error, "strerror", None) or (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f"Could not read {name}: {cause.rstrip('.')}.") from None


def _is_listed(name: str) -> bool:
    """Tools leave markers such as _SUCCESS beside their data."""
    return not any(part.startswith((".", "_", "~$")) for part in Path(name).parts)


@dataclasses.dataclass(frozen=True)
class File:
    """A file, or a `member` of a zip archive. `keeps` holds on to the temporary copy of a pipe.

    With `partitions`, it stands for all the files of that folder or pattern, whose subfolders are named like `store=7`.
    """

    path: Path
    name: str
    member: str | None = None
    keeps: Any = None
    partitions: Path | None = None

    def __str__(self) -> str:
        return self.name

    @property
    def suffixes(self) -> list[str]:
        return Path((self.member or self.name).lower()).suffixes

    @property
    def is_arrays(self) -> bool:
        """Whether it is an .npz archive, by its content."""
        if self.member or not zipfile.is_zipfile(self.path):
            return False
        with zipfile.ZipFile(self.path) as archive:
            return {Path(name).suffix for name in archive.namelist()} == {".npy"}

    @property
    def is_typed(self) -> bool:
        """Whether it is Parquet or Feather as it lies on the disk."""
        with self.path.open("rb") as file:
            return file.read(6).startswith(TYPED)

    def open(self) -> IO[bytes]:
        if self.member is None:
            return xopen.xopen(self.path, "rb", threads=0)
        with zipfile.ZipFile(self.path) as archive:
            if archive.getinfo(self.member).flag_bits & 1:
                raise InputError(f"{self} is encrypted. Unpack it first.")
            return archive.open(self.member)

    def check_unpacked(self, size: int) -> None:
        if size > max(limits.MAX_UNPACKED_BYTES, limits.MAX_PACKING * self.path.stat().st_size):
            raise InputError(
                f"{self} unpacks to over {size / 1e6:,.0f} MB, more than {limits.MAX_PACKING} times its size. "
                "If that is right, unpack it first."
            )

    def blocks(self, size: int) -> Iterator[bytes]:
        total = 0
        with self.open() as file:
            while block := file.read(size):
                self.check_unpacked(total := total + len(block))
                yield block

    def content(self) -> bytes:
        return b"".join(self.blocks(2**23))


def _spooled(name: str, path: Path | None) -> File:
    """A table is read more than once, and a pipe cannot be."""
    with scratch_failures(), contextlib.nullcontext(sys.stdin.buffer) if path is None else path.open("rb") as pipe:
        folder = tempfile.TemporaryDirectory()
        with (copy := Path(folder.name) / "pipe").open("wb") as file:
            shutil.copyfileobj(pipe, file)
    return File(copy, name, keeps=folder)


def _members(file: File) -> list[File]:
    if not zipfile.is_zipfile(file.path) or file.is_arrays:
        return [file]
    with zipfile.ZipFile(file.path) as archive:
        file.check_unpacked(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.endswith("/") and _is_listed(name)]
    if {"[Content_Types].xml", "mimetype"} & set(names):  # A workbook.
        return [file]
    return [dataclasses.replace(file, name=f"{file}/{name}", member=name) for name in sorted(names)]


def _files(name: str) -> list[File]:
    path = Path(name).expanduser()
    with readable(name):
        if path.is_dir():
            paths = sorted(p for p in path.rglob("*") if p.is_file() and _is_listed(str(p.relative_to(path))))
        elif name == "-" or path.is_fifo() or (path.is_char_device() and name == "/dev/stdin"):
            return _members(_spooled("standard input", None) if name == "-" else _spooled(name, path))
        elif path.exists() and not path.is_file():
            raise InputError(f"{name} is not a regular file.")
        else:
            paths = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True))) or [path]  # noqa: PTH207
        files = [File(p, str(p)) for p in paths if not p.is_dir()]
        below = set(files[0].path.parent.parts) - set(path.parts) if files else ()
        if any("=" in folder for folder in below) and files[0].is_typed:
            return [dataclasses.replace(files[0], name=name, partitions=path)]
        return [member for file in files for member in _members(file)]


class Files(tuple[File, ...]):
    """The files that make up one table."""

    def __str__(self) -> str:
        return str(self[0]) + f" and {len(self) - 1} more" * (len(self) > 1)


def steady(source: Any) -> Any:
    """`source` in a form that gives the same rows each time it is read."""
    if isinstance(source, str | os.PathLike):
        source = [source]
    if isinstance(source, list | tuple) and source and all(isinstance(item, str | os.PathLike) for item in source):
        found = [file for name in source for file in _files(os.fspath(name))]
        if not found:
            raise InputError(f"{source[0]} holds no table.")
        return Files({(file.path.resolve(), file.member): file for file in found}.values())
    if isinstance(source, pl.LazyFrame):  # Its order may differ from one run to the next.
        with readable("the table"):
            return source.collect()
    if hasattr(source, "iloc") and hasattr(source, "to_frame"):
        return source.to_frame("value" if source.name is None else source.name)
    return source


def is_frostt(source: Any) -> bool:
    return isinstance(source, Files) and ".tns" in source[0].suffixes
