"""One solve of a study, as a worker carries it out."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TypeVar

from numba.core import event

from adaptgrid.numerics.errors import held_warnings
from adaptgrid.problem.problem import Problem
from adaptgrid.solver.solution import Solution
from adaptgrid.solver.solve import solve
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.sparse_grid.schemes import Theta

Result = TypeVar("Result")

# Seconds. Imports and cold caches would show in the time of anything quicker.
_SHORT = 1.0


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solve that ended. `error` is None if the problem has no exact solution."""

    solution: Solution
    seconds: float
    error: float | None
    warning: str


@dataclass(frozen=True)
class Job:
    """The arguments of one solve. Whatever is None is left to the solver."""

    grid: Adaptive | None
    steps: int | None = None
    tol: float | None = None

    @property
    def scheme(self) -> Theta | None:
        return None if self.steps is None else Theta(self.steps)

    @property
    def fineness(self) -> tuple[float, int, int]:
        """A key that sorts the runs of a sweep from coarse to fine."""
        assert self.grid is not None
        return -self.grid.tol, self.steps or 0, self.grid.order

    @property
    def arguments(self) -> str:
        """The keywords of `solve`, as a user would type them."""
        if self.grid is None:
            return f"tol={self.tol:g}"
        grid, plain = self.grid, Adaptive(1.0)
        limits = "".join(
            f", {field.name}={getattr(grid, field.name)!r}"
            for field in fields(grid)[2:]
            if getattr(grid, field.name) != getattr(plain, field.name)
        )
        scheme = "" if self.steps is None else f", scheme=Theta({self.steps})"
        return f"grid=Adaptive({grid.tol:g}, order={grid.order}{limits}){scheme}"

    def __call__(self, problem: Problem, norm: str) -> Outcome:
        with held_warnings() as noted:
            solution, seconds = _timed(
                lambda: solve(problem, tol=self.tol, grid=self.grid, scheme=self.scheme)
            )
        error = None if problem.exact is None else solution.error(norm=norm)
        return Outcome(solution, seconds, error, " ".join(dict.fromkeys(noted)))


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


def _timed(task: Callable[[], Result]) -> tuple[Result, float]:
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
