"""Ctrl-C that cannot be lost. Python drops an exception that is raised inside a garbage-collection callback."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_RETRY_SECONDS = 0.02


def _is_stopping() -> bool:
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


@contextlib.contextmanager
def insistently() -> Iterator[None]:
    """After a Ctrl-C, raise KeyboardInterrupt again and again until one gets out."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    done, report = threading.Event(), sys.unraisablehook

    def insist() -> None:
        while not done.wait(_RETRY_SECONDS):
            _thread.interrupt_main()

    def interrupt(*_: Any) -> None:
        if insisting.ident is None:
            insisting.start()
        if not done.is_set() and not _is_stopping():
            raise KeyboardInterrupt

    insisting = threading.Thread(target=insist, daemon=True)
    signal.signal(signal.SIGINT, interrupt)
    on_termination = signal.signal(signal.SIGTERM, interrupt)  # So that temporary files are removed then too.
    sys.unraisablehook = lambda lost: None if lost.exc_type is KeyboardInterrupt else report(lost)
    try:
        yield
    except Exception:
        if insisting.ident is not None:  # An interrupted import or library may report something else.
            raise KeyboardInterrupt from None
        raise
    finally:
        done.set()
        if insisting.ident is not None:
            insisting.join()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, on_termination)
        sys.unraisablehook = report
