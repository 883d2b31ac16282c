"""The entry point: pick the verb, and turn any error a user can mend into one line."""

import functools
import gc
import importlib
import io
import logging
import os
import sys
import traceback
from collections.abc import Callable, Sequence
from types import ModuleType

from siita_jax import __version__
from siita_jax.cli.flags import VERBS
from siita_jax.cli.interrupts import insistently
from siita_jax.cli.parsing import overview, parse
from siita_jax.errors import InputError, SiitaError

_PEER_LOST = "another process has stopped. Run the command again on all hosts to resume."


def _on_several_hosts() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def _failed(message: str, status: int = 1) -> int:
    print(f"siita: {message}", file=sys.stderr, flush=True)
    if _on_several_hosts():
        os._exit(status)  # A normal exit would wait minutes for the other hosts, while they wait for this one.
    return status


def guarded(action: Callable[[], None]) -> int:
    """Run a command with notes on standard error, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For terminals that lack some characters.
    log, handler = logging.getLogger("siita_jax"), logging.StreamHandler()
    log.addHandler(handler)
    before = log.level, log.propagate
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with insistently():
            action()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (SiitaError, OSError, MemoryError) as error:
        return _failed(str(error) or "out of memory")
    except KeyboardInterrupt:
        return _failed("interrupted", 130)
    except Exception as error:
        if not _on_several_hosts():
            raise
        lost_a_peer = any(word in str(error).lower() for word in ("gloo", "nccl", "coordination service"))
        return _failed(_PEER_LOST if lost_a_peer else traceback.format_exc())
    finally:
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]
    return 0


@functools.cache
def _verbs_of(module: str) -> ModuleType:
    """Imports make many objects and little garbage; searching them, now and at exit, would slow every command."""
    gc.disable()
    try:
        return importlib.import_module(f"siita_jax.cli.{module}")
    finally:
        gc.freeze()
        gc.enable()


def dispatch(arguments: Sequence[str]) -> None:
    if list(arguments[:1]) == ["--version"]:
        return print(f"siita-jax {__version__}")
    if not arguments or arguments[0] in ("help", "--help", "-h"):
        if not arguments[1:] or arguments[1].startswith("-"):
            return print(overview())
        arguments = [arguments[1], "--help"]
    name = arguments[0]
    if name not in VERBS:
        raise InputError(f'There is no verb "{name}"; choose from {", ".join(VERBS)}.')
    values = parse(f"siita {name}", VERBS[name], arguments[1:])
    getattr(_verbs_of(VERBS[name].module), name)(values)


def main(arguments: Sequence[str] | None = None) -> int:
    return guarded(lambda: dispatch(sys.argv[1:] if arguments is None else arguments))
