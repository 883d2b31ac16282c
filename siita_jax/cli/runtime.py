"""Setting JAX up for a command: the compilation cache, other hosts, and the devices to use."""

import contextlib
import dataclasses
import glob
import itertools
import logging
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from absl.flags import FlagValues

from siita_jax.errors import InputError
from siita_jax.files import cache_folder
from siita_jax.limits import usable_cores
from siita_jax.tables.reading import log

_MOST_CACHE_BYTES = 2**29


def prune(folder: Path, most_bytes: int) -> None:
    """Remove the entries that were used longest ago."""
    entries = sorted(
        ((path.stat(), path) for path in folder.iterdir()), key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)
    )
    for total, (_, path) in zip(itertools.accumulate(stat.st_size for stat, _ in entries), entries):
        if total > most_bytes:
            path.unlink(missing_ok=True)


@dataclasses.dataclass
class _Repairing:
    """JAX warns of a damaged entry, but never writes over it; and of a read-only folder, once for every program."""

    show: Callable[..., None]
    has_noted: bool = False

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message).startswith("Error writing persistent compilation cache entry"):
            if not self.has_noted:
                folder, self.has_noted = jax.config.values["jax_compilation_cache_dir"], True
                log.info("Could not keep compiled programs in %s, so each run compiles them again.", folder)
            return
        match = re.match(r"Error reading persistent compilation cache entry for '([^']+)'", str(message))
        if match is None:
            return self.show(message, *details, **more)
        for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{glob.escape(match[1])}-*"):
            with contextlib.suppress(OSError):
                path.unlink()


def use_compilation_cache() -> None:
    """Unless the user has chosen a folder for JAX, compiled programs are kept in ours."""
    with contextlib.suppress(OSError):
        if jax.config.values["jax_compilation_cache_dir"] is None:
            (folder := cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            prune(folder, _MOST_CACHE_BYTES)
    if not isinstance(warnings.showwarning, _Repairing):
        warnings.showwarning = _Repairing(warnings.showwarning)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _join_hosts(flags: FlagValues) -> None:
    given = [value is not None for value in (flags.coordinator, flags.processes, flags.process)]
    if any(given) and not (all(given) and flags.process < flags.processes):
        raise InputError("Several hosts need --coordinator, --processes and, below that number, --process.")
    if all(given):
        # On JAX 0.12, hosts wait for each other for ever if their programs differ even in source locations.
        jax.config.update("jax_traceback_in_locations_limit", 0)
        jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
        jax.distributed.initialize(
            flags.coordinator,
            flags.processes,
            flags.process,
            heartbeat_timeout_seconds=flags.peer_timeout,
            coordinator_bind_address=flags.coordinator_bind or flags.coordinator,
        )
        if flags.process:
            logging.getLogger("siita_jax").setLevel(logging.WARNING)


def devices_for(flags: FlagValues, everything: bool = False) -> list[Any]:
    """Call this before any computation. With `everything`, each CPU core counts as a device."""
    use_compilation_cache()
    _join_hosts(flags)
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and not flags.coordinator and (flags.devices or everything):
        with contextlib.suppress(RuntimeError):  # JAX is already running, in a notebook or a test.
            jax.config.update("jax_num_cpu_devices", min(flags.devices or usable_cores(), 256))
    devices = jax.devices()
    count = flags.devices or (len(devices) if everything or flags.coordinator else 1)
    if count > len(devices) or (flags.coordinator and count != len(devices)):
        raise InputError(f"--devices={count}, but JAX sees {len(devices)}; on several hosts, all must be used.")
    return devices[:count]
