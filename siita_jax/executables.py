"""Compiled kernels on disk, beside JAX's own cache. That one finds a program only after tracing it again."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from siita_jax.errors import SiitaError
from siita_jax.files import atomic_write

_PACKAGE = Path(__file__).parent


@functools.cache
def _circumstances() -> bytes:
    """All that shapes a kernel besides its arguments: our code, JAX, and the processor."""
    code = b"".join(
        file.read_bytes() for room in ("algebra", "learners") for file in sorted((_PACKAGE / room).rglob("*.py"))
    )
    processor = platform.node(), platform.machine(), np.show_config("dicts")["SIMD Extensions"]
    versions = jax.__version__, jaxlib.__version__, platform.python_version(), os.environ.get("XLA_FLAGS")
    return hashlib.sha256(code + repr((processor, versions)).encode()).digest()


def stored(function: Callable[..., Any], arguments: str, compile_: Callable[[str], Any]) -> Any:
    """`compile_(a name)`, or what it gave before for this function of ours, if JAX has a folder for its cache."""
    folder, is_ours = jax.config.values["jax_compilation_cache_dir"], function.__module__.startswith("siita_jax.")
    if not (is_ours and jax.config.values["jax_enable_compilation_cache"] and folder and Path(folder).is_dir()):
        return compile_(function.__name__)
    device = jax.local_devices()[0]
    key = hashlib.sha256(_circumstances() + repr((function.__module__, function.__name__, arguments, device)).encode())
    path = Path(folder) / f"siita{function.__name__}-{key.hexdigest()}"
    with contextlib.suppress(Exception):  # Whatever is wrong with an entry, compiling again mends it.
        code, takes, gives = pickle.loads(zlib.decompress(path.read_bytes()))
        return deserialize_and_load(code, takes, gives, execution_devices=[device])
    # A new name keeps JAX's cache from answering: an executable loaded from there is saved without its machine code.
    executable = compile_(f"{function.__name__}_{uuid.uuid4().hex}")
    with contextlib.suppress(OSError, SiitaError), atomic_write(path) as file:
        file.write(zlib.compress(pickle.dumps(serialize(executable)), 1))
    return executable
