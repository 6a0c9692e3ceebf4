"""The time that a task takes once its code is loaded."""

import sys
import time
from collections.abc import Callable
from typing import TypeVar

from numba.core import event

Result = TypeVar("Result")

# Seconds. Imports and cold caches would show in the time of anything quicker.
_SHORT = 1.0


class _Compiling(event.Listener):  # type: ignore[misc]
    """The time during which Numba compiles, or reads its cache, in any thread."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._since = 0.0, 0, time.perf_counter()

    def on_start(self, _: object) -> None:
        if not self._depth:
            self._since = time.perf_counter()
        self._depth += 1

    def on_end(self, _: object) -> None:
        now = time.perf_counter()
        self.seconds += now - self._since
        self._depth, self._since = max(self._depth - 1, 0), now


def timed(task: Callable[[], Result]) -> tuple[Result, float]:
    """Return the result and its seconds, less compilation. A short, cold task is run twice."""
    modules, compiling, start = len(sys.modules), _Compiling(), time.perf_counter()
    with event.install_listener("numba:compiler_lock", compiling):
        result = task()
    seconds = time.perf_counter() - start - compiling.seconds
    if seconds < _SHORT and (compiling.seconds or len(sys.modules) != modules):
        start = time.perf_counter()
        result = task()
        seconds = time.perf_counter() - start
    return result, seconds
