"""The library's exceptions and its warning."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_log: ContextVar[list[str] | None] = ContextVar("log", default=None)
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class InputError(ValueError):
    """An argument cannot be used. The message names it and says what to change."""


class ConvergenceError(RuntimeError):
    """A solve cannot go on.

    Attributes:
        time: When it failed.
        place: Where it failed: a number in one dimension, a tuple in more.
        solution: The `Solution` up to the last step that succeeded.
    """

    def __init__(
        self,
        message: str,
        time: float | None = None,
        place: float | tuple[float, ...] | None = None,
    ) -> None:
        super().__init__(message)
        self.time = time
        self.place = place
        self.solution: Any = None


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for."""


def warn_inaccurate(message: str) -> None:
    """Issue an `AccuracyWarning`, and log it if a log is open."""
    if (log := _log.get()) is not None and message not in log:
        log.append(message)
    if (held := _held.get()) is None:
        warn_at_caller(message, AccuracyWarning)
    else:
        held.append(message)


def warn_at_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the first caller outside the library."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "adaptgrid":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def logged_warnings(log: list[str]) -> Iterator[None]:
    """Add to `log` each new accuracy warning of this thread. It is still issued."""
    token = _log.set(log)
    try:
        yield
    finally:
        _log.reset(token)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Yield a list that takes the accuracy warnings of this thread, which are then not issued."""
    token = _held.set(held := list[str]())
    try:
        yield held
    finally:
        _held.reset(token)
