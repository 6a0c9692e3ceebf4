"""The clock of a solve, which ends it at its time limit and keeps its progress bar moving.

Nothing interrupts a thread from outside, so all long work calls `check_clock`: each call of a
user's function, each step, each iteration of a linear solver, each block of an assembly. The clock
is a context variable, so solves in other threads have their own.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


class TimeIsUp(BaseException):
    """The time limit has passed. Like `KeyboardInterrupt`, it is no failure to recover from.

    Attributes:
        run: The `FinishedRun` up to the last step, if a run was under way.
    """

    run: Any = None


@dataclass(eq=False)
class _Clock:
    deadline: float
    tick: Callable[[], None] | None


_clock: ContextVar[_Clock | None] = ContextVar("clock", default=None)


@contextmanager
def running_clock(seconds: float, tick: Callable[[], None] | None = None) -> Iterator[None]:
    """Allow so many seconds, within those of an enclosing clock. Each check calls `tick`."""
    outer = _clock.get()
    deadline = min(time.monotonic() + seconds, outer.deadline if outer else math.inf)
    token = _clock.set(_Clock(deadline, tick))
    try:
        yield
    finally:
        _clock.reset(token)


def check_clock() -> None:
    """Raise `TimeIsUp` at the first call past the deadline. Later calls leave time to clean up."""
    if (clock := _clock.get()) is None:
        return
    if clock.tick:
        clock.tick()
    if time.monotonic() > clock.deadline:
        clock.deadline = math.inf
        raise TimeIsUp
