"""Where a table comes from: files, folders, patterns, pipes and archives, or an object in Python."""

import bz2
import contextlib
import dataclasses
import glob
import gzip
import io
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

import fastexcel
import polars as pl
import zstandard

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.files import scratch_failures

_READ_FAILURES = (
    *(OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, zstandard.ZstdError),
    *(pl.exceptions.PolarsError, pl.exceptions.PanicException, fastexcel.FastExcelError, NotImplementedError),
)


@contextlib.contextmanager
def readable(name: object) -> Iterator[None]:
    try:
        yield
    except _READ_FAILURES as error:
        cause = getattr(error, "strerror", None) or (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f"Could not read {name}: {cause.rstrip('.')}.") from None


def _is_listed(name: str) -> bool:
    """Tools leave markers such as _SUCCESS beside their data."""
    return not any(part.startswith((".", "_", "~$")) for part in Path(name).parts)


class _Zstandard(io.RawIOBase):
    """The library's own reader takes a truncated file for a whole one."""

    def __init__(self, path: Path) -> None:
        self._file, self._ready = path.open("rb"), memoryview(b"")
        self._frame: Any = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            frame = self._frame
            packed = (frame and frame.eof and frame.unused_data) or self._file.read(2**12)
            if not packed:
                if not frame.eof:
                    raise EOFError("the compressed data ends early")
                return 0
            self._frame = frame = frame if frame and not frame.eof else zstandard.ZstdDecompressor().decompressobj()
            self._ready = memoryview(frame.decompress(packed))
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count

    def close(self) -> None:
        self._file.close()
        super().close()


_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: io.BufferedReader(_Zstandard(path)),
}


@dataclasses.dataclass(frozen=True)
class File:
    """A file, or a `member` of a zip archive. `keeps` holds on to the temporary copy of a pipe."""

    path: Path
    name: str
    member: str | None = None
    keeps: Any = None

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

    def _unpacker(self) -> Any:
        with self.path.open("rb") as file:
            start = file.read(10)
        return next((unpack for magic, unpack in _UNPACKERS.items() if start.startswith(magic)), None)

    @property
    def is_packed(self) -> bool:
        return bool(self.member or self._unpacker())

    def open(self) -> IO[bytes]:
        if self.member is None:
            return unpack(self.path) if (unpack := self._unpacker()) else self.path.open("rb")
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
        return [member for p in paths if not p.is_dir() for member in _members(File(p, str(p)))]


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
