"""The cores that share the kernels, and what a fork does to them."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import threadpoolctl

from siita_jax import limits
from siita_jax.errors import SiitaError

MOST_SIDE_BY_SIDE = 2**20  # Rows. With more, two jobs at once would take too much memory.


@functools.cache
def _owner() -> int:
    """The process that first computed. A forked child inherits this answer, but none of JAX's threads."""
    return os.getpid()


def refuse_after_fork() -> None:
    if _owner() != os.getpid():
        raise SiitaError(
            "This process was forked after JAX had started, and JAX would hang in it. Start workers afresh, "
            'with multiprocessing.get_context("spawn").'
        )


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(limits.usable_cores(), "siita")


class Shared:
    """A context that changes the whole process, for several threads. It ends only when the last caller has left."""

    def __init__(self, context: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._context, self._lock, self._callers, self._stack = context, threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._callers:
                self._stack.enter_context(self._context())
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._stack.close()


_libraries = functools.cache(threadpoolctl.ThreadpoolController)
# BLAS's own threads spin between small products, on the cores that the kernels need.
one_blas_thread = Shared(lambda: _libraries().limit(limits=1, user_api="blas"))


def as_the_caller(job: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread, which would not know of this one's 64-bit mode."""
    return functools.partial(_in_mode, jax.enable_x64.value, job)


def _in_mode(is_wide: bool, job: Callable[..., Any], *arguments: Any) -> Any:
    with jax.enable_x64(is_wide):
        return job(*arguments)


def beside(job: Callable[[], Any], is_wanted: bool = True) -> Callable[[], Any]:
    """Start `job` in a thread of its own, and return a function that waits for its result.

    Where that is not wanted or cannot be, the job runs only when its result is asked for.
    """
    if is_wanted and limits.usable_cores() > 1:
        with contextlib.suppress(RuntimeError):  # As in `in_parallel`.
            pool = ThreadPoolExecutor(1, "siita-beside")
            future = pool.submit(contextvars.copy_context().run, as_the_caller(job))
            pool.shutdown(wait=False)
            return future.result
    return job


def in_parallel(job: Callable[[Any], Any], items: Sequence[Any]) -> Iterable[Any]:
    """`map`, on all cores. The job must not itself call this, and must be safe to repeat."""
    if len(items) > 1:
        try:
            return _workers().map(as_the_caller(job), items)
        except RuntimeError:  # Python closes all pools when the main thread ends, though other threads go on.
            if threading.main_thread().is_alive() and not getattr(threading, "_SHUTTING_DOWN", False):
                raise
    return map(job, items)
