"""Timing side by side, and the tables that report it."""

import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

#: A quick task is repeated for this many seconds in its turn: its first call meets cold caches.
TURN = 0.1


def best_times(
    *tasks: Callable[[], object], seconds: float = 2.0, repeats: int = 3
) -> NDArray[np.float64]:
    """Return the least time of each task, over `seconds` and at least `repeats` rounds.

    The tasks take turns, so a busy machine slows all alike.
    """
    best, rounds, deadline = np.full(len(tasks), np.inf), 0, time.perf_counter() + seconds
    while rounds < repeats or time.perf_counter() < deadline:
        for index, task in enumerate(tasks):
            time.sleep(0.02)  # OpenMP's idle threads spin for a while, and would hold a core.
            turn = time.perf_counter()
            while (start := time.perf_counter()) < turn + TURN:
                task()
                best[index] = min(best[index], time.perf_counter() - start)
        rounds += 1
    return best


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("|", " | ".join(header), "|")
    print("|---" * len(header) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()
