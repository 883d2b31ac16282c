"""Writing files so that a kill or a full disk never leaves half of one."""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import platformdirs
import polars as pl

from siita_jax.errors import InputError


@contextlib.contextmanager
def scratch_failures() -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(
            f"Could not write in the temporary folder {tempfile.gettempdir()}: "
            f"{getattr(error, 'strerror', None) or 'it may be full'}. Free some space, or set TMPDIR."
        ) from None


def _sync_folder(folder: Path) -> None:
    """Or a power cut could undo the rename. Some systems cannot open or sync a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def atomic_write(path: str | Path, is_private: bool = False) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on the disk.

    If it replaces one, only its owner can read it until then; and for good, if it `is_private`.
    """
    path = Path(path).expanduser()
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # A pipe or a device must be written, not replaced.
        try:
            with path.open("wb") as file:
                yield file
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(f"Could not write {path}: {error.strerror or error}.") from None
        return
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        partial.touch(0o600 if is_private or target.exists() else 0o666, exist_ok=False)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists() and not is_private:
            with contextlib.suppress(PermissionError):  # In another group, it stays private.
                if (group := target.stat().st_gid) != partial.stat().st_gid:
                    os.chown(partial, -1, group)
                shutil.copymode(target, partial)
        partial.replace(target)
        _sync_folder(target.parent)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(
            f"Could not write {path}: {getattr(error, 'strerror', None) or error}. It is unchanged."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_json(path: str | Path, content: Any) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=1, allow_nan=False).encode() + b"\n")


def cache_folder() -> Path:
    """Where downloads and compiled programs are kept."""
    return Path(os.environ.get("SIITA_CACHE_DIR") or platformdirs.user_cache_dir("siita-jax"))
