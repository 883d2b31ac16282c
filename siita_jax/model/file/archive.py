"""The model file as a zip: opening it, its manifest, its revision and its lock. It needs neither JAX nor polars."""

import functools
import hashlib
import json
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from siita_jax.errors import InputError
from siita_jax.tables.reading import log

FORMAT = "siita-jax model"
VERSION = 6
MANIFEST = "manifest.json"


@contextmanager
def opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with path.open("rb") as file:
            if file.read(43)[30:] != MANIFEST.encode():  # A zip's first member has its name at byte 30.
                raise InputError(f"{path} is not a siita-jax model file.")
            with zipfile.ZipFile(file) as archive:
                yield archive
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Could not read the model {path}: {error.strerror}.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        LookupError,
        ValueError,
        TypeError,
        RuntimeError,
        AttributeError,
    ) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Restore it from a copy, or fit again.") from None


def revision_of(archive: zipfile.ZipFile) -> str:
    return hashlib.sha256(repr([(m.filename, m.CRC) for m in archive.infolist()]).encode()).hexdigest()


def revision(path: Path) -> str:
    """Changes whenever the model in the file does."""
    with opened(path) as archive:
        return revision_of(archive)


def manifest_of(archive: zipfile.ZipFile, path: Path) -> dict[str, Any]:
    manifest = json.loads(archive.read(MANIFEST))
    if manifest.get("format") != FORMAT:
        raise InputError(f"{path} is not a siita-jax model file.")
    if manifest["version"] > VERSION:
        raise InputError(
            f"{path} has format {manifest['version']}, newer than the {VERSION} this version reads. Upgrade siita-jax."
        )
    if lacking := set(manifest.get("members", ())) - set(archive.namelist()):
        raise ValueError(f"it lacks {min(lacking)}")
    return manifest


def checked_manifest(path: Path) -> dict[str, Any]:
    """As it was saved, once every member's checksum holds."""
    with opened(path) as archive:
        manifest = manifest_of(archive, path)
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
        return manifest


def checkpoint_of(path: str | Path) -> Path:
    return Path(f"{path}.checkpoint").expanduser()


@functools.cache
def _lock(path: Path, process: int) -> filelock.BaseFileLock:
    """One for each process, since a forked child cannot use its parent's."""
    return filelock.FileLock(path.with_name(f"{path.name}.lock"))


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other writers of this model waiting. The system lifts the lock if its holder dies."""
    path = path.expanduser().resolve()
    lock = _lock(path, os.getpid())
    try:
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            log.info("Waiting for another process to finish with %s.", path.name)
            lock.acquire()
    except OSError as error:
        raise InputError(f"Could not write in {path.parent}: {error.strerror}.") from None
    try:
        for leftover in path.parent.iterdir():  # From a writer that was killed.
            if re.fullmatch(rf"\.{re.escape(path.name)}(\.checkpoint)?\.\d+\.partial", leftover.name):
                with suppress(OSError):
                    leftover.unlink()
        yield
    finally:
        lock.release()
