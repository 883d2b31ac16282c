"""Timing a call, apart from what JAX compiles during it."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timed(NamedTuple):
    result: Any
    seconds: float
    compile_seconds: float


def timed(action: Callable[..., Any], *arguments: Any) -> Timed:
    spans: list[tuple[float, float]] = []

    def note(event: str, start_time: float, end_time: float, **kwargs: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    began = time.time()  # The clock that JAX reports by.
    try:
        result = action(*arguments)
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)
    ended, compiling, covered = time.time(), 0.0, began
    for start, end in sorted(spans):  # They nest, and overlap among threads.
        compiling, covered = compiling + max(end - max(start, covered), 0), max(covered, end)
    return Timed(result, ended - began - compiling, compiling)
