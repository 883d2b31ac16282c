"""Finding a public data set's files: a given folder, then SIITA_DATA_DIR, the cache, and a download."""

import dataclasses
import hashlib
import os
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from siita_jax.errors import InputError
from siita_jax.files import cache_folder

_TIMEOUT_SECONDS = (4, 30)  # To connect, and between blocks.


@dataclasses.dataclass(frozen=True)
class Source:
    """Where a data set is published, and the SHA-256 of each file we need."""

    name: str
    url: str
    files: Mapping[str, str]


def _missing(source: Source, folder: Path) -> list[str]:
    return [name for name in source.files if not (folder / name).is_file()]


def locate(source: Source, data_dir: str | Path | None = None) -> Path:
    """The folder that holds the source's files."""
    if data_dir is not None:
        if missing := _missing(source, Path(data_dir)):
            raise InputError(f"{data_dir} lacks {', '.join(missing)}. Get {source.name} from {source.url}")
        return Path(data_dir)
    shared = os.environ.get("SIITA_DATA_DIR")
    cached = cache_folder() / source.name
    for folder in [Path(shared) / source.name, cached] if shared else [cached]:
        if not _missing(source, folder):
            return folder
    _download(source, cached)
    return cached


def _download(source: Source, folder: Path) -> None:
    import pooch  # Slow to import, and rarely needed.

    by_hand = f"Get {source.url} and put {', '.join(source.files)} in {folder}, or pass --data_dir."
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        fetched = Path(scratch) / "download"
        try:
            pooch.HTTPDownloader(progressbar=True, timeout=_TIMEOUT_SECONDS)(source.url, fetched, None)
            contents = _contents(source, fetched)
        except (OSError, KeyError, zipfile.BadZipFile) as error:
            cause = (
                "the server's certificate could not be verified"
                if "CERTIFICATE" in str(error)
                else type(error).__name__
            )
            raise InputError(f"Could not download {source.name} ({cause}). {by_hand}") from None
        for name, content in contents.items():
            if source.files[name] != hashlib.sha256(content).hexdigest():
                raise InputError(f"The downloaded {name} does not have the expected checksum. {by_hand}")
        for name, content in contents.items():
            (Path(scratch) / name).write_bytes(content)
            (Path(scratch) / name).replace(folder / name)


def _contents(source: Source, fetched: Path) -> dict[str, bytes]:
    if not source.url.endswith(".zip"):
        return dict.fromkeys(source.files, fetched.read_bytes())
    with zipfile.ZipFile(fetched) as archive:
        members = {PurePosixPath(member).name: member for member in archive.namelist()}
        return {name: archive.read(members[name]) for name in source.files}
