"""What a result was made from: the data, the commit of the user's code, and the libraries."""

import hashlib
import importlib.metadata
import platform
import subprocess
from typing import Any

import numpy as np
import scipy

from siita_jax.datasets.dataset import Dataset

_PACKAGES = "siita-jax", "jax", "jaxlib", "optax", "numpy", "scipy"


def digest(*parts: Any) -> str:
    """Of some arrays, dense or sparse, any of which may be None."""
    found = hashlib.sha256()
    for part in parts:
        arrays = scipy.sparse.find(part) if scipy.sparse.issparse(part) else [] if part is None else [part]
        found.update(b"|" + b"".join(np.ascontiguousarray(array).tobytes() for array in arrays))
    return found.hexdigest()


def data_digest(data: Dataset) -> str:
    steps, covariates = (data.streaming_steps, data.arrival), data.source and data.source[0].cells.covariates
    sizes = data.shape, data.start, data.increment
    return digest(*sizes, data.indices, data.values, covariates, *steps, *data.side, *data.folds)


def _commit() -> str | None:
    """Of the working directory. It ends in "-dirty" if tracked files have changed since."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def provenance(data_hash: str) -> dict[str, Any]:
    versions = {"python": platform.python_version()} | {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {"data_sha256": data_hash, "git_commit": _commit(), "versions": versions}
