"""Compiled kernels on disk, beside JAX's own cache. That one finds a program only after tracing it again."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from siita_jax.backend.compilation import Program, unchecked
from siita_jax.backend.threads import Shared
from siita_jax.files import atomic_write

_PACKAGE = Path(__file__).parents[1]
_CPU_INFO = Path("/proc/cpuinfo")
_SHORTEST_CACHED = "jax_persistent_cache_min_compile_time_secs"


def _processor() -> Any:
    """Its instructions, which the machine code relies on. Machines and containers with the same ones share kernels."""
    with contextlib.suppress(OSError, StopIteration), _CPU_INFO.open() as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.processor(), np.show_config("dicts")["SIMD Extensions"]


@functools.cache
def _circumstances() -> bytes:
    """All that shapes a kernel besides its arguments: our code, JAX, and the processor."""
    code = b"".join(
        file.read_bytes()
        for folder in ("backend", "algebra", "learners")
        for file in sorted((_PACKAGE / folder).rglob("*.py"))
    )
    versions = jax.__version__, jaxlib.__version__, platform.python_version(), os.environ.get("XLA_FLAGS")
    return hashlib.sha256(code + repr((platform.machine(), _processor(), versions)).encode()).digest()


@Shared
@contextlib.contextmanager
def _outside_jaxs_cache() -> Iterator[None]:
    """An executable that JAX loads from its own cache cannot be saved with its machine code, so none goes there."""
    usual = jax.config.values[_SHORTEST_CACHED]
    jax.config.update(_SHORTEST_CACHED, float("inf"))
    try:
        yield
    finally:
        jax.config.update(_SHORTEST_CACHED, usual)


def stored(function: Callable[..., Any], arguments: str, compile_: Callable[[], Any]) -> Any:
    """`compile_()`, or what it gave before for this function of ours, if JAX has a folder for its cache."""
    compile_ = _outside_jaxs_cache()(compile_)
    folder, is_ours = jax.config.values["jax_compilation_cache_dir"], function.__module__.startswith("siita_jax.")
    if not (is_ours and jax.config.values["jax_enable_compilation_cache"] and folder and Path(folder).is_dir()):
        return compile_()
    device = jax.local_devices()[0]
    key = hashlib.sha256(_circumstances() + repr((function.__module__, function.__name__, arguments, device)).encode())
    path = Path(folder) / f"siita{function.__name__}-{key.hexdigest()}"
    with contextlib.suppress(Exception):  # Whatever is wrong with an entry, compiling again mends it.
        from jax.experimental.serialize_executable import deserialize_and_load

        code, takes, gives = pickle.loads(zlib.decompress(path.read_bytes()))
        return deserialize_and_load(code, takes, gives, execution_devices=[device])
    executable = compile_()
    with contextlib.suppress(Exception), atomic_write(path) as file:  # A kernel that is not saved only costs time.
        from jax.experimental.serialize_executable import serialize

        file.write(zlib.compress(pickle.dumps(serialize(executable)), 1))
    return executable


@functools.lru_cache(maxsize=64)
def _for_shapes(function: Callable[..., Any], static: Any, structure: Any, shapes: Any, is_wide: bool) -> Any:
    def siita_stored(*arrays: Any) -> Any:
        """Its name keeps it apart from the programs in JAX's own cache."""
        return function(static, *arrays)

    def compile_() -> Any:
        likes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
        return Program(siita_stored).lower(*likes).compile()

    return stored(function, repr((static, structure, shapes, is_wide)), compile_)


def run(function: Callable[..., Any], static: Any, *arrays: Any) -> Any:
    """`function(static, *arrays)` from NumPy to NumPy, by a stored program for these shapes.

    It must not call LAPACK, which JAX loads only while it traces such a call.
    """
    leaves, structure = jax.tree.flatten(arrays)
    shapes = tuple((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in leaves)
    executable = _for_shapes(function, static, structure, shapes, jax.enable_x64.value)
    with unchecked():
        return jax.tree.map(np.asarray, executable(*arrays))
