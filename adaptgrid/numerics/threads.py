"""The pool of plain threads that runs compiled loops.

Numba's own threading layers either abort when two Python threads enter them or do not survive
`fork`.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numba

from adaptgrid.numerics.clock import check_clock

Item = TypeVar("Item")
Result = TypeVar("Result")

_POOL_NAME = "adaptgrid-pool"


def thread_count() -> int:
    """Return how many threads to use: NUMBA_NUM_THREADS, which defaults to every core."""
    return int(numba.config.NUMBA_NUM_THREADS)


@cache
def _pool() -> futures.Executor:
    return futures.ThreadPoolExecutor(thread_count(), thread_name_prefix=_POOL_NAME)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def threaded(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `function` of every item, computed side by side."""
    nested = threading.current_thread().name.startswith(_POOL_NAME)
    if len(items) < 2 or thread_count() < 2 or nested:
        return [function(item) for item in _timed(items)]
    started: list[futures.Future[Result]] = []
    try:
        try:
            for item in items:
                started.append(_pool().submit(function, item))
        except RuntimeError as error:
            # Once the main thread has ended, no pool takes work or can even be imported.
            if "shutdown" not in str(error):
                raise
        rest = [function(item) for item in items[len(started) :]]
        return [future.result() for future in _timed(started)] + rest
    finally:
        for future in started:
            future.cancel()


def _timed(items: Sequence[Item]) -> Iterator[Item]:
    for item in items:
        check_clock()
        yield item


def in_blocks(function: Callable[[int, int], object], count: int, grain: int) -> None:
    """Call `function(start, stop)` on blocks that cover range(count), side by side.

    `grain` is the least number of items that is worth handing to a thread.
    """
    blocks = max(1, min(2 * thread_count(), count // max(grain, 1)))
    bounds = [count * block // blocks for block in range(blocks + 1)]
    threaded(lambda bound: function(*bound), list(pairwise(bounds)))
