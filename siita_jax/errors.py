"""The errors a user is meant to read. The command prints them without a traceback."""

from typing import Any


class SiitaError(Exception):
    """The base of our errors. Its message says what is wrong, where, and how to mend it."""


class InputError(SiitaError, ValueError):
    """Input that cannot be used as given."""


class DivergenceError(SiitaError, FloatingPointError):
    """Learning left the finite numbers at `step` (from 1); `state` is the last finite state."""

    def __init__(self, step: int, state: Any, advice: str) -> None:
        super().__init__(f"Learning diverged at step {step}. {advice}")
        self.step = step
        self.state = state
        self.advice = advice
