"""One solve of a study, as a worker carries it out."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np
from numba.core import event

from adaptgrid.numerics.errors import held_warnings
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.bsde import BSDE, BSDEModel
from adaptgrid.problem.bsde_paths import exact_start
from adaptgrid.problem.problem import Problem
from adaptgrid.solver.solve import UserGrid, solve
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.sparse_grid.schemes import Theta
from adaptgrid.stepping.scheme import Scheme

Result = TypeVar("Result")

# Seconds. Imports and cold caches would show in the time of anything quicker.
_SHORT = 1.0


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solve that ended.

    Attributes:
        solution: A `Solution`, or the result of a BSDE.
        errors: As for `distances`, from the exact solution. None if there is none.
        start: For a BSDE Y₀ and Z₀, and Γ₀ if it has one.
    """

    solution: Any
    seconds: float
    errors: list[float] | None
    warning: str
    start: Sequence[FloatArray] = ()

    def distances(self, other: "Outcome", norm: str) -> list[float]:
        """Return that of u in the `norm`, or for a BSDE those of the values at the `start`."""
        if self.start:
            return _gaps(self.start, other.start)
        return [self.solution.error(other.solution, norm)]


@dataclass(frozen=True)
class Job:
    """The arguments of one solve. Whatever is None is left to the solver.

    Attributes:
        rank: Higher for a finer grid.
        family: From the number of steps to the scheme.
    """

    grid: UserGrid | None
    steps: int | None = None
    tol: float | None = None
    rank: float = field(default=0.0, compare=False)
    family: Callable[[int], Scheme] = field(default=Theta, compare=False)

    @property
    def scheme(self) -> Scheme | None:
        return None if self.steps is None else self.family(self.steps)

    @property
    def fineness(self) -> tuple[float, int, float]:
        """A key that sorts the runs of a sweep from coarse to fine."""
        assert self.grid is not None
        return self.rank, self.steps or 0, degree(self.grid)

    def __call__(self, problem: Problem | BSDE, norm: str) -> Outcome:
        result: Any
        with held_warnings() as noted:
            result, seconds = _timed(
                lambda: solve(problem, tol=self.tol, grid=self.grid, scheme=self.scheme)
            )
            if isinstance(problem, BSDE):
                start = [result.y0, result.z0, *([result.gamma0] if problem.gamma else [])]
                errors = _gaps(start, exact_start(BSDEModel(problem))) if problem.exact else None
            else:
                start, errors = [], [result.error(norm=norm)] if problem.exact else None
        return Outcome(result, seconds, errors, " ".join(dict.fromkeys(noted)), start)


def degree(grid: UserGrid) -> float:
    """Return the order of a grid as a number, which is infinite if an axis is spectral."""
    orders = np.ravel(np.array(grid.order, dtype=object))
    return max(math.inf if isinstance(order, str) else order for order in orders)


def arguments(grid: UserGrid | None, scheme: Scheme | None, tol: float | None = None) -> str:
    """Return the keywords of `solve`, as a user would type them."""
    if grid is None:
        return f"tol={tol:g}"
    text = f"grid={grid!r}"
    if isinstance(grid, Adaptive):
        plain = Adaptive(1.0)
        limits = "".join(
            f", {own.name}={getattr(grid, own.name)!r}"
            for own in fields(grid)[2:]
            if getattr(grid, own.name) != getattr(plain, own.name)
        )
        text = f"grid=Adaptive({grid.tol:g}, order={grid.order!r}{limits})"
    if isinstance(scheme, Theta) and scheme == Theta(scheme.steps):
        return f"{text}, scheme=Theta({scheme.steps!r})"
    return text if scheme is None else f"{text}, scheme={scheme!r}"


def _gaps(these: Sequence[FloatArray], those: Sequence[FloatArray]) -> list[float]:
    pairs = zip(these, those, strict=True)
    return [float(np.abs(np.ravel(one) - np.ravel(other)).max()) for one, other in pairs]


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
