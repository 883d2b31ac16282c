"""Finished trials, kept so that a run can be resumed. Whether the code is still the same is the user's to know."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from siita_jax.backend.devices import is_writer
from siita_jax.files import write_json
from siita_jax.tables.reading import log

_NAMES = "[0-9a-f]" * 32 + ".json"


class Finished:
    """A folder with a JSON file for each result. An earlier run's are reused with `resume`, and otherwise replaced."""

    def __init__(self, folder: Path | None, resume: bool = False) -> None:
        earlier = {path.name: path for path in folder.glob(_NAMES)} if folder else {}
        self._folder, self._resume = folder, resume
        self._earlier, self._stale = (earlier, []) if resume else ({}, list(earlier.values()))
        self._results: dict[str, Any] = {}
        self.reused = 0
        if self._stale:
            log.info(
                "%s holds %d finished trials, which this run replaces. --resume reuses them.", folder, len(earlier)
            )

    @staticmethod
    def _name(key: Any) -> str:
        return f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.json"

    def get(self, key: Any) -> Any:
        if path := self._earlier.pop(name := self._name(key), None):
            self._results[name] = json.loads(path.read_text())
            self.reused += 1
        return self._results.get(name)

    def put(self, key: Any, result: Any) -> None:
        """The first result removes the earlier run's, so that resuming never mixes two runs."""
        self._results[name := self._name(key)] = result
        if self._folder and is_writer():
            while self._stale:
                self._stale.pop().unlink(missing_ok=True)
            write_json(self._folder / name, result)

    def remember(self, key: Any, compute: Callable[..., Any], *arguments: Any) -> Any:
        if self.get(key) is None:
            self.put(key, compute(*arguments))
        return self.get(key)

    def report(self) -> None:
        if self._resume:
            log.warning("Resumed: reused %d of %d trials from an earlier run.", self.reused, len(self._results))
