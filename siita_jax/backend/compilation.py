"""What is chosen per platform: chunk sizes, matmul precision and compiler options."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from siita_jax.backend.arrays import is_traced
from siita_jax.backend.threads import refuse_after_fork


class Tuning(NamedTuple):
    entry_chunk: int
    row_chunk: int
    trials_at_once: int
    precision: str
    waits_to_branch: bool = True  # A device must tell its host which way a loop or a branch goes.


# CPU chunks fit the cache. Accelerator chunks are sized to fill the device and have not been timed.
# Accelerators round float32 products to 10 or 7 bits unless told not to, which ruins sums of squares.
_CPU = Tuning(entry_chunk=1024, row_chunk=64, trials_at_once=1, precision="default", waits_to_branch=False)
_TUNINGS = {
    "cpu": _CPU,
    "cuda": Tuning(entry_chunk=262_144, row_chunk=16_384, trials_at_once=8, precision="highest"),
    "tpu": Tuning(entry_chunk=65_536, row_chunk=8_192, trials_at_once=8, precision="highest"),
}
_platform: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)
_own_program = contextvars.ContextVar("own_program", default=False)


def current_platform() -> str:
    return _platform.get() or jax.default_backend()


def tuning() -> Tuning:
    return _TUNINGS.get(current_platform(), _TUNINGS["cuda"])


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def targeting(platform: str) -> contextlib.AbstractContextManager[None]:
    """Tune for another platform than this machine's, as `jax.export` needs."""
    return _setting(_platform, platform)


_FUSING = "xla_cpu_experimental_ynn_fusion_type"
# On a CPU, a chunk's operations are too small to repay a library call or a second thread.
_CPU_OPTIONS = {
    _FUSING: "",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


# Small loops compile sooner with these, and run as fast.
_QUICKLY_COMPILED = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    """Any option may be withdrawn, and only speed depends on them."""
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except Exception:
        return {name: value for name, value in options.items() if len(options) > 1 and _accepted({name: value})}
    return options


@functools.cache
def _options(is_small: bool = False) -> dict[str, Any]:
    return _accepted(_CPU_OPTIONS | (_QUICKLY_COMPILED if is_small else {})) if jax.default_backend() == "cpu" else {}


def reductions_fuse() -> bool:
    """Whether the program being traced compiles a multiply-and-sum into one loop."""
    return current_platform() != "cpu" or (_own_program.get() and _FUSING in _options())


@contextlib.contextmanager
def own_conventions() -> Iterator[None]:
    """Our code as it was written to run, whatever debugging switches the caller leaves on.

    It broadcasts, its loops must be compiled, and its padding may hold NaNs. It reports a divergence itself.
    """
    refuse_after_fork()
    with jax.numpy_rank_promotion("allow"), jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


class Program:
    """`jax.jit` with this platform's precision and options, for a function that no other program encloses."""

    def __init__(self, function: Callable[..., Any], is_small: bool = False, **jit: Any) -> None:
        @functools.wraps(function)
        def tuned(*arguments: Any) -> Any:
            with _setting(_own_program, True), jax.default_matmul_precision(tuning().precision):
                return function(*arguments)

        with own_conventions():
            jitted = jax.jit(tuned, compiler_options=_options(is_small), **jit)
        self._call, self.lower = own_conventions()(jitted.__call__), own_conventions()(jitted.lower)

    def __call__(self, *arguments: Any) -> Any:
        return self._call(*arguments)


def is_tracing() -> bool:
    """Whether this code runs inside a `jit`, even if all its arguments are constants."""
    return is_traced(checkpoint_name(np.int32(0), "probe"))  # Of all operations, this one does least outside a `jit`.


def compiled(function: Callable[..., Any], is_small: bool = False, **jit_arguments: Any) -> Callable[..., Any]:
    """`Program(function)` when called from the host; inside another program, a plain `jit`."""
    own = functools.cache(lambda: Program(function, is_small, **jit_arguments))
    nested = jax.jit(function, **jit_arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Only an outermost `jit` takes options, and an enclosing one may have passed us constants alone.
        if is_traced(arguments) or is_tracing():
            with jax.default_matmul_precision(tuning().precision), own_conventions():
                return nested(*arguments)
        return own()(*arguments)

    return call


def bucket(size: int, smallest: int = 64) -> int:
    """Round a length up to one of few values, so that programs are reused as sizes change."""
    rounded = smallest
    while rounded < size:
        if rounded < 2**16:
            rounded *= 4
        elif rounded < 2**20:
            rounded *= 2
        else:  # Memory now matters more than compilations.
            rounded += 2 ** (rounded.bit_length() - 3)
    return rounded


def finely(size: int, smallest: int = 256) -> int:
    """As `bucket`, with at most a quarter to spare, for work that follows the capacity."""
    stride = 2 ** max(size.bit_length() - 3, 0)
    return max(-(-size // stride) * stride, smallest)
