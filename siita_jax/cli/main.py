"""The entry point: pick the verb, and turn any error a user can mend into one line."""

import importlib
import io
import logging
import os
import sys
from collections.abc import Callable, Sequence

from siita_jax.cli.flags import VERBS, overview, parse
from siita_jax.errors import InputError, SiitaError


def _lost_a_peer(error: Exception) -> bool:
    return any(word in str(error).lower() for word in ("gloo", "nccl", "coordination service"))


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
        action()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (SiitaError, OSError, MemoryError) as error:
        print(f"siita: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except (RuntimeError, ValueError) as error:
        if not _lost_a_peer(error):
            raise
        print(
            "siita: another process has stopped. Run the command again on all hosts to resume.",
            file=sys.stderr,
        )
        os._exit(1)  # A normal exit would wait for the dead process.
    except KeyboardInterrupt:
        print("siita: interrupted", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]
    return 0


def dispatch(arguments: Sequence[str]) -> None:
    if not arguments or arguments[0] in ("help", "--help", "-h"):
        return print(overview())
    name = arguments[0]
    if name not in VERBS:
        raise InputError(f'There is no verb "{name}"; choose from {", ".join(VERBS)}.')
    values = parse(f"siita {name}", VERBS[name], arguments[1:])
    module = name if name in ("evaluate", "sweep") else "tables"
    getattr(importlib.import_module(f"siita_jax.cli.{module}"), name)(values)


def main(arguments: Sequence[str] | None = None) -> int:
    return guarded(lambda: dispatch(sys.argv[1:] if arguments is None else arguments))
